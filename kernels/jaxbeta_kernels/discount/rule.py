"""The nonlinear half of a step: how one observation changes the moments of the linear predictors."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jaxbeta_kernels.discount.families import Dispersed, Family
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
    the `size` of each observation, which is then the known log precision. For counts it is always the number of trials.
    """

    family: eqx.AbstractVar[Family]
    smooth: bool = eqx.field(default=True, static=True, kw_only=True)
    """Whether to centre quadrature rules closely, as derivatives need. Without, a result is as accurate and quicker."""
    closed_form: ClassVar[bool] = False
    """Whether an update is plain arithmetic, with no loop of its own."""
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

    def family_size(self, predictors: Float[Array, " predictor"], size: Float[Array, ""]) -> Float[Array, ""]:
        """What the family takes beside the mean's predictor."""
        return size if len(predictors) == 1 or self.family.discrete else predictors[1]

    def log_likelihood(self, value: Array, predictors: Float[Array, " predictor"], size: Array) -> Float[Array, ""]:
        """The log density of a working value if the predictors are known."""
        return self.family.log_density(value, predictors[0], self.family_size(predictors, size))

    def sample(self, key: PRNGKeyArray, predictors: Float[Array, " predictor"], size: Array) -> Float[Array, ""]:
        """A working value, given the predictors."""
        return self.family.sample(key, predictors[0], self.family_size(predictors, size))

    def scale(self, predictors: Float[Array, " predictor"], size: Array) -> Float[Array, ""]:
        """The variance on the link's scale to which a system's `ratios` refer: that of one observation."""
        if isinstance(self.family, Dispersed):
            return 1 / self.family.exact_information(predictors[0], self.family_size(predictors, size))
        return 1 / (1 + self.family.information(predictors[0], size))  # The 1 bounds it through a run of zeros.
