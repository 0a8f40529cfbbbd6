"""How fast a component moves: the prior or the rule for the covariance W of its shocks."""

from typing import Any

import equinox as eqx
import numpy as np

from jaxbeta.components.spec import Numbers, Spec, as_array, numbers, one_each
from jaxbeta.errors import InputError


class Evolution(Spec):
    """The base of the rules."""


class HalfNormal(Evolution):
    """Independent shocks whose unknown standard deviations have half-normal priors: one `scale`, or one for each."""

    scale: Numbers = eqx.field(converter=numbers)

    def __check_init__(self) -> None:
        self.require("scale", _some_positive, "positive, or in a list 0 for a state that takes no shock")


class Pooled(Evolution):
    """For a component inside `Independent`: a standard deviation for each series, drawn toward the others'.

    Each is `scale` × a standard half-normal that all series share × a lognormal of its own, whose logarithm has the
    standard deviation `spread`.
    """

    scale: Numbers = eqx.field(converter=numbers)
    spread: Numbers = eqx.field(default=0.6, converter=numbers)

    def __check_init__(self) -> None:
        self.require("scale", _some_positive, "positive, or in a list 0 for a state that takes no shock")
        self.require_one_positive("spread")


class Wishart(Evolution):
    """Correlated shocks with an unknown covariance, distributed as SciPy's `invwishart(df, scale)`.

    `scale` is a matrix, its diagonal, or one number for the whole diagonal. The hierarchical paper's W(ν, S) on the
    inverse covariance is `Wishart(df=2ν, scale=2S)`.
    """

    df: Numbers = eqx.field(converter=numbers)
    scale: Numbers = eqx.field(converter=numbers)

    def __check_init__(self) -> None:
        self.require_one_positive("df")
        self.require("scale", lambda s: _eigenvalues(s) > 0, "positive, or a positive definite matrix")

    def matrix(self, size: int, place: str) -> Any:
        """The scale matrix for `size` shocks."""
        if self.df <= size - 1:
            raise InputError(f"{place}: a Wishart prior on {size} shocks needs df above {size - 1}, not {self.df}.")
        return _square(self.scale, size, f"{place}: Wishart scale")


class Fixed(Evolution):
    """Known shocks: their standard deviations `sd`, or their whole `covariance`. `Fixed(0)` never moves."""

    sd: Numbers = eqx.field(default=None, converter=numbers)
    covariance: Numbers = eqx.field(default=None, converter=numbers)

    def __check_init__(self) -> None:
        if (self.sd is None) == (self.covariance is None):
            raise InputError("Fixed: give either sd or covariance.")
        self.require("sd", lambda sd: np.isfinite(sd) & (sd >= 0), "zero or positive")
        self.require("covariance", lambda c: _eigenvalues(c) >= -1e-12 * c.max(), "a positive semidefinite matrix")

    def matrix(self, size: int, place: str) -> Any:
        """The covariance of `size` shocks."""
        given = self.covariance if self.sd is None else as_array(self.sd) ** 2
        return _square(given, size, f"{place}: Fixed")


class Discount(Evolution):
    """The share of information kept from one step to the next: one `factor` for the component, or one a state."""

    factor: Numbers = eqx.field(converter=numbers)

    def __check_init__(self) -> None:
        self.require("factor", lambda d: (d > 0) & (d <= 1), "above 0 and at most 1")


def _some_positive(scale: np.ndarray) -> bool:
    return bool((np.isfinite(scale) & (scale >= 0)).all() and scale.any())


def _eigenvalues(given: np.ndarray) -> np.ndarray:
    """Those of a symmetric matrix or of a diagonal, and NaN for anything else."""
    if not np.isfinite(given).all() or not np.allclose(given, given.T):
        return np.array(np.nan)
    return np.linalg.eigvalsh(given) if given.ndim == 2 else given


def _square(given: Numbers, size: int, place: str) -> Any:
    array = as_array(given)
    if array.ndim < 2:
        return np.eye(size) * one_each(array, size, place)
    if array.shape != (size, size):
        raise InputError(f"{place} has shape {array.shape}. Give a {size} × {size} matrix.")
    return array
