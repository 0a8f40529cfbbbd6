"""Priors for the coefficients of an autoregression, which are positive and sum to less than one.

Each is normalised for each order, since its constant does not cancel between orders. Lists give the intercept's
value and then each lag's, up to the largest order.
"""

import abc
import functools
from collections.abc import Callable

import equinox as eqx
import numpy as np
from jaxtyping import Float
from scipy import special

from jaxbeta.components.priors import Gamma
from jaxbeta.components.spec import Numbers, Spec, numbers, one_each
from jaxbeta.errors import InputError
from jaxbeta_kernels.autoregression.priors import NormalPrior, Prior, RootPrior, StickPrior

_GRID = np.linspace(0, 1, 513)
_NARROWEST = 1e-4
_BATCH = 256


class SimplexPrior(Spec):
    """The base of the four priors."""

    @abc.abstractmethod
    def density(self, max_order: int) -> Prior:
        """The density of each order, up to a constant."""

    @abc.abstractmethod
    def log_integrals(self, max_order: int, precision: Gamma) -> Float[np.ndarray, " order"]:
        """The log of that density's integral, for each order from 1 on."""

    @abc.abstractmethod
    def draw(
        self, rng: np.random.Generator, order: int, max_order: int, precision: Callable[[int], np.ndarray]
    ) -> tuple[Float[np.ndarray, " coefficient"], float]:
        """The `order` + 1 coefficients and the precision, given a function that draws from the latter's own prior."""


class TruncatedNormal(SimplexPrior):
    """Independent normals, cut to the simplex. The default `mean` is its centre, 1 / (k + 2) at order k."""

    mean: Numbers = eqx.field(default=None, converter=numbers, kw_only=True)
    variance: Numbers = eqx.field(default=100.0, converter=numbers, kw_only=True)

    def __check_init__(self) -> None:
        self.require("mean", np.isfinite, "finite")
        self.require_positive("variance")

    @property
    def _repulsion(self) -> float:
        return 0.0

    def density(self, max_order: int) -> NormalPrior:
        mean = _table(self, "mean", max_order, lambda order: 1 / (order + 2))
        variance = one_each(self.variance, max_order + 1, f"{type(self).__name__}: variance")
        return NormalPrior(mean, variance, np.asarray(self._repulsion))  # type: ignore[arg-type]

    def log_integrals(self, max_order: int, precision: Gamma) -> np.ndarray:
        if np.min(self.variance) < _NARROWEST:
            raise InputError(f"{self!r} is too narrow to normalise. Fix the order, or give a variance from 1e-4 on.")
        return _normal_integrals(self, max_order, precision)

    def draw(
        self, rng: np.random.Generator, order: int, max_order: int, precision: Callable[[int], np.ndarray]
    ) -> tuple[np.ndarray, float]:
        prior = self.density(max_order)
        mean, sd = np.asarray(prior.mean[order - 1, : order + 1]), np.sqrt(prior.variance[: order + 1])

        def attempt() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            # Uniform points suit a wide prior and normal ones a narrow prior. Either is exact after rejection.
            uniform = rng.dirichlet(np.ones(order + 2), _BATCH)[:, :-1]
            normal = mean - sd * special.ndtri(rng.random(uniform.shape) * special.ndtr(mean / sd))
            alpha, zeta = np.concatenate([uniform, normal]), precision(2 * _BATCH)
            slack = 1 - alpha.sum(1)
            cost = np.pad(0.5 * (((uniform - mean) / sd) ** 2).sum(1), (0, _BATCH))
            if self._repulsion:
                cost += self._repulsion / (zeta**2 * alpha[:, 0] * slack)
            return alpha, zeta, np.where(slack > 0, -cost, -np.inf)

        return _reject(self, rng, attempt)


class Repulsive(TruncatedNormal):
    """The truncated normal times exp(−`strength` / (ζ² α₀ (1 − Σα))), which keeps both beta shapes away from zero.

    It is a joint prior of the coefficients and the precision ζ, so it also tilts the gamma prior toward larger ζ.
    """

    strength: Numbers = eqx.field(default=10.0, converter=numbers, kw_only=True)

    def __check_init__(self) -> None:
        self.require_one_positive("strength")

    @property
    def _repulsion(self) -> float:
        return self.strength


class StickBreaking(SimplexPrior):
    """Each coefficient in turn takes a Beta(a, b) fraction of what is left. The default is Beta(k + 1, k + 2)."""

    a: Numbers = eqx.field(default=None, converter=numbers)
    b: Numbers = eqx.field(default=None, converter=numbers)

    def __check_init__(self) -> None:
        self.require_positive("a")
        self.require_positive("b")

    def density(self, max_order: int) -> StickPrior:
        a, b = _table(self, "a", max_order, lambda k: k + 1), _table(self, "b", max_order, lambda k: k + 2)
        return StickPrior(a, b)  # type: ignore[arg-type]

    def log_integrals(self, max_order: int, precision: Gamma) -> np.ndarray:
        prior = self.density(max_order)
        return np.tril(special.betaln(prior.a, prior.b), 1).sum(1)

    def draw(
        self, rng: np.random.Generator, order: int, max_order: int, precision: Callable[[int], np.ndarray]
    ) -> tuple[np.ndarray, float]:
        prior = self.density(max_order)
        fractions = rng.beta(prior.a[order - 1, : order + 1], prior.b[order - 1, : order + 1])
        return fractions * np.cumprod(np.append(1, 1 - fractions[:-1])), precision(1)[0]


class ReciprocalRoots(SimplexPrior):
    """Real reciprocal roots λ with (1 + λ) / 2 ~ Beta(a, b), cut to the simplex, and a uniform stationary mean.

    Real roots reach only part of the simplex, so this prior also rules out some coefficients.
    """

    a: Numbers = eqx.field(default=1.0, converter=numbers)
    b: Numbers = eqx.field(default=1.0, converter=numbers)

    def __check_init__(self) -> None:
        for field in "ab":
            self.require(field, lambda x: x.ndim == 0 and 1 <= x <= 100, "one number from 1 to 100")

    def density(self, max_order: int) -> RootPrior:
        return RootPrior(np.asarray(self.a), np.asarray(self.b))  # type: ignore[arg-type]

    def _height(self, root: np.ndarray) -> np.ndarray:
        return (1 + root) ** (self.a - 1) * (1 - root) ** (self.b - 1)

    def log_integrals(self, max_order: int, precision: Gamma) -> np.ndarray:
        # The sizes of the negative roots and α₁, which is flat, add up to the positive root.
        sums = [np.ones_like(_GRID)]
        for _ in range(max_order - 1):
            sums.append(_convolve(sums[-1], self._height(-_GRID)))
        return np.log(np.trapezoid(np.array(sums) * self._height(_GRID), _GRID))

    def draw(
        self, rng: np.random.Generator, order: int, max_order: int, precision: Callable[[int], np.ndarray]
    ) -> tuple[np.ndarray, float]:
        def attempt() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            shares = rng.dirichlet(np.ones(order + 1), _BATCH)
            roots = np.column_stack([1 - shares[:, 0], -shares[:, 2:]])
            highest = self._height(_GRID).max() * self._height(-_GRID).max() ** (order - 1)
            return roots, precision(_BATCH), np.log(self._height(roots) + 1e-300).sum(1) - np.log(highest)

        roots, zeta = _reject(self, rng, attempt)
        polynomial = np.poly(roots)
        return np.append(rng.random() * polynomial.sum(), -polynomial[1:]), zeta


def _table(prior: Spec, field: str, max_order: int, default: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """A field's value for each order and coefficient."""
    ones, given = np.ones((max_order, max_order + 1)), getattr(prior, field)
    if given is None:
        return ones * default(np.arange(1, max_order + 1)[:, None])
    return ones * one_each(given, max_order + 1, f"{type(prior).__name__}: {field}")


def _reject(prior: Spec, rng: np.random.Generator, attempt: Callable[[], tuple]) -> tuple[np.ndarray, float]:
    """The first point and precision to be accepted, from batches of them with their log probabilities."""
    for _ in range(4000):
        points, precisions, log_accept = attempt()
        accepted = np.flatnonzero(-rng.exponential(size=len(points)) < log_accept)
        if accepted.size:
            return points[accepted[0]], precisions[accepted[0]]
    raise InputError(f"{prior!r} has almost no mass on the simplex. Widen it, or give the coefficients as parameters.")


def _convolve(f: np.ndarray, g: np.ndarray) -> np.ndarray:
    """∫₀ˣ f(s) g(x − s) ds on the grid, by the trapezoidal rule."""
    return (np.convolve(f, g)[: len(f)] - (f[0] * g + g[0] * f) / 2) * _GRID[1]


@functools.lru_cache(maxsize=64)
def _normal_integrals(prior: TruncatedNormal, max_order: int, precision: Gamma) -> np.ndarray:
    """The lags enter only through their sum, whose density is a convolution. That leaves a triangle to integrate."""
    density = prior.density(max_order)
    nodes, weights = special.roots_sh_legendre(192)
    rest, part = nodes[:, None], nodes  # α₀ = rest × part, and the slack is rest × (1 − part).
    area = weights[:, None] * weights * rest
    if density.repulsion:
        zeta, products = special.gammaincinv(precision.shape, nodes) / precision.rate, np.linspace(-45, 0, 901)
        kept = np.exp(-density.repulsion / np.maximum(zeta**2 * np.exp(products)[:, None], 1e-200)) @ weights
        area = area * np.interp(np.log(rest**2 * part * (1 - part)), products, kept)

    integrals = []
    for order, mean in enumerate(np.asarray(density.mean), 1):
        lags = np.exp(-0.5 * (_GRID - mean[1 : order + 1, None]) ** 2 / density.variance[1 : order + 1, None])
        total = np.interp(1 - rest, _GRID, functools.reduce(_convolve, lags))
        integrals.append(np.sum(area * total * np.exp(-0.5 * (rest * part - mean[0]) ** 2 / density.variance[0])))
    if not min(integrals) > 1e-280:
        raise InputError(f"{prior!r} has almost no mass on the simplex. Widen it, or move its mean inside.")
    return np.log(integrals)
