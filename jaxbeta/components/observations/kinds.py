"""The distributions of a value given its linear predictors, as users name them."""

from typing import Any, ClassVar, get_args

import equinox as eqx
import numpy as np

from jaxbeta.components.spec import Numbers, Spec, numbers
from jaxbeta.data.rates import Support
from jaxbeta.errors import InputError, require_known
from jaxbeta_kernels import observations as kernels
from jaxbeta_kernels.observations.ordered import SIDES
from jaxbeta_kernels.observations.rounded import LARGEST_STEP


class Observation(Spec, kernels.Observation):
    """The base of an observation of your own: give it `log_density(value, given)` and `sample(key, given)`.

    `given` holds `predictor`, `log_precision`, `trials` and `parameters`. If the values are no rates, set `support` to
    "real", and give `link` and `mean` too. Fields are saved with a fit, so they must be numbers or static strings.
    """

    support: ClassVar[Support] = "unit"

    def __init_subclass__(cls, **kwargs: Any) -> None:
        before = dict(Spec.kinds)
        super().__init_subclass__(**kwargs)
        taken = before.get(cls.kind, cls)
        if taken.__module__.startswith("jaxbeta.") and taken.__module__ != cls.__module__:
            Spec.kinds[cls.kind] = taken
            raise InputError(f"Saved fits know jaxbeta's own {taken.__name__} by that name. Give your class another.")

    def __check_init__(self) -> None:
        name, own = type(self).__name__, type(self)
        require_known(f"support of {name}", [self.support], get_args(Support))
        if self.support == "real" and (own.link is Observation.link or own.mean is Observation.mean):
            raise InputError(f"{name} is no rate, so it needs its own link(value, trials) and mean(given).")


class Beta(kernels.Beta, Observation):
    """The beta distribution, for rates strictly between 0 and 1. It takes no account of trials."""


class OrderedBeta(kernels.OrderedBeta, Observation):
    """A beta with mass at 0 and 1: P(0) = σ(c₀ − η) and P(1) = σ(η − c₁), where η is the logit of the beta's mean.

    Attributes:
        cutpoint_mean: The means of the normal priors of c₀ and c₁, which are restricted to c₀ < c₁. By default they
            give the data's shares of zeros and ones at the data's mean logit. For rates that rest on a bound for long
            spells, they are the median logit just before and after a spell.
        cutpoint_sd: Their standard deviation, or one for each; 3 by default.
        cutpoints: "lower", "upper" or "both". By default, data that reach only one bound get only its cutpoint.
        cutpoint_spread: The scale of the logistic by which each series' cutpoints depart from the panel's, in a
            `HierarchicalBeta`. With 0 all series share them. It is 3 by default, and 0 if `cutpoint_mean` is given.
    """

    cutpoint_mean: Numbers | None = eqx.field(default=None, converter=numbers)
    cutpoint_sd: Numbers | None = eqx.field(default=None, converter=numbers)
    cutpoints: str | None = eqx.field(default=None, static=True)  # type: ignore[assignment]
    cutpoint_spread: float | None = eqx.field(default=None, converter=numbers, static=True)

    def __check_init__(self) -> None:
        for field in ("cutpoint_mean", "cutpoint_sd"):
            self.require(field, lambda x: x.shape in ((), (1,), (2,)) and np.isfinite(x).all(), "one number or two")
        self.require("cutpoint_mean", lambda x: x.size < 2 or x[0] <= x[1], "the lower cutpoint's, then the upper's")
        self.require_positive("cutpoint_sd")
        self.require("cutpoint_spread", lambda x: x.ndim == 0 and 0 <= x < np.inf, "one number, 0 or more")
        if not isinstance(self, RoundedBeta):
            self.require("cutpoints", lambda name: bool(SIDES.get(name)), "'lower', 'upper' or 'both'")


class RoundedBeta(OrderedBeta, kernels.RoundedBeta):  # type: ignore[misc]
    """A beta that is seen only to the nearest multiple of a step, so that each value stands for an interval.

    It takes the arguments of `OrderedBeta` too. By default a bound has a cutpoint only if rounding does not explain
    the values on it, and `cutpoints` may be "none".

    Attributes:
        step: On the scale of proportions: one number, or one for each series. By default it is `Rates.rounding`.
        blur: The least deviation of the beta, in steps; 0.15 by default. Less slows the sampler.
    """

    step: Numbers | None = eqx.field(default=None, converter=numbers, kw_only=True)
    blur: Numbers | None = eqx.field(default=None, converter=numbers, kw_only=True)

    def __check_init__(self) -> None:
        wanted = f"a proportion from 0 to {LARGEST_STEP}, or one for each series"
        self.require("step", lambda x: x.ndim < 2 and ((x >= 0) & (x <= LARGEST_STEP)).all(), wanted)
        self.require("blur", lambda x: x.ndim == 0 and 0 <= x < np.inf, "one number, 0 or more")
        self.require("cutpoints", lambda name: name in SIDES, "'none', 'lower', 'upper' or 'both'")


class BetaBinomial(kernels.BetaBinomial, Observation):
    """Counts out of known trials: binomial, with a probability that is drawn from the beta."""


def require_observation(given: object) -> None:
    """Refuse anything but an observation or None."""
    if not isinstance(given, Observation | None):
        shown = f"the class {given.__name__}; add ()" if isinstance(given, type) else repr(given)
        raise InputError(
            "observation must be OrderedBeta(), RoundedBeta(), BetaBinomial(), Beta() or an instance of your own "
            f"subclass of Observation, not {shown}. In a config, write observation = {{ ordered_beta = {{}} }}."
        )
