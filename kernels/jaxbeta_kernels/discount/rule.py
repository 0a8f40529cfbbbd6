"""The nonlinear half of a step: how one observation changes the moments of the linear predictors."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
from jaxtyping import Array, Bool, Float, PyTree

from jaxbeta_kernels.discount.families import Family
from jaxbeta_kernels.discount.system import Moments


class Update(NamedTuple):
    """What one observation says."""

    shift: Float[Array, " predictor"]
    """f* − f, which may be far smaller than the rounding error of f."""
    covariance: Float[Array, "predictor predictor"]
    log_density: Float[Array, ""]
    """The predictive density of the observation, on its family's working scale."""
    converged: Bool[Array, ""]


class Rule(eqx.Module):
    """A prior for the parameters of a family, and its update.

    The first predictor is the mean's. A second is the log precision; a rule with one predictor takes in its place
    the `size` of each observation: the known log precision, or the binomial's number of trials.
    """

    family: eqx.AbstractVar[Family]
    smooth: bool = eqx.field(default=True, static=True, kw_only=True)
    """Whether to centre quadrature rules closely, as derivatives need. Without, a result is as accurate and quicker."""
    choices: ClassVar[dict[str, tuple[str, ...]]] = {}
    """The values that each named option may take."""

    def __check_init__(self) -> None:
        for field, choices in self.choices.items():
            if getattr(self, field) not in choices:
                raise ValueError(f"{field} must be one of {choices}, not {getattr(self, field)!r}.")

    @abc.abstractmethod
    def match(self, predictor: Moments) -> tuple[PyTree, Bool[Array, ""]]:
        """The prior that stands for these moments, and whether it was found."""

    @abc.abstractmethod
    def update(self, prior: Any, value: Float[Array, ""], size: Float[Array, ""]) -> Update:
        """The effect of one value, given on the family's working scale."""

    @abc.abstractmethod
    def mean(self, prior: Any, size: Float[Array, ""]) -> Float[Array, ""]:
        """The expected observation."""
