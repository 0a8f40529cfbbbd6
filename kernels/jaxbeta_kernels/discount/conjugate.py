"""Conjugate updating: the extended DGLM's, and West, Harrison and Migon's for counts."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbeta_kernels.beta import log_shares, logit_log_density
from jaxbeta_kernels.discount import quadrature
from jaxbeta_kernels.discount.equating import equate, log_gamma_moments, logit_moments
from jaxbeta_kernels.discount.families import Dispersed, Family, Gamma
from jaxbeta_kernels.discount.rule import Rule, Update
from jaxbeta_kernels.discount.system import Moments
from jaxbeta_kernels.newton import fine_tolerance, least_squares, maximise, smooth_tolerance

Kernel = Callable[[quadrature.Density, Array, Array], Array]


class Tau(NamedTuple):
    """The conjugate prior, in coordinates that cannot break its constraints."""

    weight: Array
    """τ₀, the number of observations that the prior is worth."""
    centre: Array
    """The link of the pseudo-observation whose statistic d₁ is τ₁ / τ₀."""
    size: Array
    """log φ̃, where 1 / 2φ̃ is how far τ₂ / τ₀ falls short of that pseudo-observation's d₂."""


class Matched(NamedTuple):
    """A conjugate prior, the mean f that it stands for, the log of its integral 1/κ, and its mean of y."""

    tau: Tau
    f: Array
    log_integral: Array
    mean: Array


class Conjugate(Rule):
    """Three parameters τ cannot match four moments (f₁, f₂, q₁₁, q₂₂), so they minimise Δ′ΩΔ.

    Attributes:
        weights: Ω, or None for the identity.
        two_stage: Match again, weighting each equation by its inverse variance under the first match.
        integration: How the normalising constants are found: "quadrature" or "laplace".
    """

    family: Dispersed
    weights: Float[Array, "4 4"] | None = eqx.field(default=None, kw_only=True)
    two_stage: bool = eqx.field(default=False, static=True, kw_only=True)
    integration: str = eqx.field(default="quadrature", static=True, kw_only=True)

    choices: ClassVar[dict[str, tuple[str, ...]]] = {"integration": ("quadrature", "laplace")}

    def match(self, predictor: Moments) -> tuple[Matched, Array]:
        target = jnp.concatenate([predictor.mean, jnp.diagonal(predictor.covariance)])
        tau, found = self._minimise(target, jnp.eye(4, dtype=target.dtype) if self.weights is None else self.weights)
        if self.two_stage:
            # The equations are the means of η and of its squared deviations, whose variances are q and 2q².
            variances = self.family.conjugate_moments(*tau)[2:]
            tau, again = self._minimise(target, jnp.diag(1 / jnp.concatenate([variances, 2 * variances**2])))
            found = found & again
        log_integral, mean, integrated = self._integrate(self._kernel(tau), tau)
        return Matched(tau, predictor.mean, log_integral, mean), found & integrated

    def mean(self, prior: Matched, size: Array) -> Array:
        return prior.mean

    def update(self, prior: Matched, value: Array, size: Array) -> Update:
        family, (count, centre, log_precision), kernel = self.family, prior.tau, self._kernel(prior.tau)
        pooled = family.pool(count, centre, value)
        scatter = count * family.deviance(centre, pooled) + family.deviance(value, pooled)
        fall = jnp.log((count + 2 * scatter * jnp.exp(log_precision)) / (count + 1))
        tau = Tau(count + 1, pooled, log_precision - fall)
        # The prior's kernel times the likelihood is a(y) times the posterior's kernel: this is a(y) κ(τ) / κ(τ*).
        log_integral, _, converged = self._integrate(lambda d, a, b: kernel(d, a, b) + d(value, a, b), tau)
        moments = family.conjugate_moments(*tau)
        return Update(moments[:2] - prior.f, jnp.diag(moments[2:]), log_integral - prior.log_integral, converged)

    def _minimise(self, target: Array, weights: Array) -> tuple[Tau, Array]:
        """The τ whose moments are nearest to `target`."""
        least = self.family.least_count
        unit = jnp.sqrt(target[2])
        scale = weights[2, 2] * target[2] ** 2 + weights[3, 3] * target[3] ** 2

        def tau(x: Array) -> Tau:
            return Tau(least + 2 / target[3] * jnp.exp(x[0]), target[0] + unit * x[1], target[1] + x[2])

        def objective(x: Array) -> Array:
            gap = target - self.family.conjugate_moments(*tau(x))
            return -0.5 * (gap[:, None] * weights * gap).sum() / scale

        # Where the two variances ask for very different counts, start from the better of them.
        start = jnp.zeros(3, target.dtype)
        other = start.at[0].set(jnp.log(self.family.conjugate_moments(*tau(start))[2] / target[2]))
        start = jnp.where(objective(other) > objective(start), other, start)
        # The objective is nearly flat in one direction, where a derivative magnifies what is left of the search.
        tolerance = (
            smooth_tolerance(start) / 10 if self.smooth and start.dtype == jnp.float64 else fine_tolerance(start)
        )
        top = maximise(objective, start, steps=80, max_step=1.0, tolerance=tolerance, stop_early=True)
        return tau(top.position), top.converged

    def _kernel(self, tau: Tau) -> Kernel:
        """The prior's log density over the two predictors, up to a constant."""

        def kernel(density: quadrature.Density, centre: Array, size: Array) -> Array:
            power = density(tau.centre, centre, size) - jnp.exp(size - tau.size) / 2
            return tau.weight * power + self.family.log_measure(centre) + size

        return kernel

    def _integrate(self, kernel: Kernel, near: Tau) -> tuple[Array, Array, Array]:
        """The log integral of a kernel shaped like the prior `near`, its mean of y, and whether they converged."""
        family, start = self.family, jnp.stack([near.centre, near.size])
        plain = family.mean(near.centre, near.size)
        if self.integration == "laplace":
            step = jnp.asarray([quadrature.longest_step(family), 2.0], start.dtype)
            top = quadrature.laplace(lambda x: kernel(family.log_density, *x), start, step)
            return top.log_integral, plain, top.converged
        nodes = quadrature.plane(
            family, kernel, start, lambda size: near.weight * family.information(near.centre, size), self.smooth
        )
        # The plain mean is exact for the normal and the gamma, and the inverse Gaussian's prior has none.
        mean = (nodes.weights * self.family.mean(*nodes.points)).sum() if self.family.link == "logit" else plain
        return nodes.log_integral, mean, nodes.converged


class ConjugateCounts(Rule):
    """A gamma prior for a Poisson mean, or a beta prior for a binomial probability, with exactly the moments (f, q).

    The prior is (f, offset, log size): the link of its mean is f + offset, and its size is its shape, or r + s.
    """

    family: Family

    def match(self, predictor: Moments) -> tuple[tuple[Array, Array, Array], Array]:
        f, q = predictor.mean[0], predictor.covariance[0, 0]
        if self.family.link == "logit":
            offset, log_total, found = equate("newton", f, q)
            return (f, offset, log_total), found
        start = jnp.log((1 + jnp.sqrt(1 + 2 * q)) / (2 * q))
        root = least_squares(lambda x: jnp.log(log_gamma_moments(x)[1] / q), start[None])
        return (f, -log_gamma_moments(root.position[0])[0], root.position[0]), root.converged

    def mean(self, prior: tuple[Array, Array, Array], size: Array) -> Array:
        return self.family.mean(prior[0] + prior[1], size)

    def update(self, prior: tuple[Array, Array, Array], value: Array, size: Array) -> Update:
        f, offset, log_size = prior
        centre = f + offset
        density: quadrature.Density
        if self.family.link == "logit":
            counts = jnp.stack([value, size - value])
            up, down = jnp.log1p(counts * jnp.exp(-log_size - jnp.stack(log_shares(centre))))
            move, new_size = up - down, log_size + jnp.log1p(size * jnp.exp(-log_size))
            (bias, variance), density = logit_moments(centre + move, new_size), logit_log_density
        else:
            growth = jnp.log1p(value * jnp.exp(-log_size))
            move, new_size = growth - jax.nn.softplus(centre - log_size), log_size + growth
            (bias, variance), density = log_gamma_moments(new_size), Gamma().log_density
        # Likelihood × prior / posterior is the same everywhere, and at the posterior's centre nothing cancels.
        at = centre + move
        ratio = density(at, centre, log_size) - density(at, at, new_size)
        log_density = self.family.log_density(value, at, size) + ratio
        return Update((offset + move + bias)[None], variance[None, None], log_density, jnp.ones((), bool))
