"""The distribution of a value given its linear predictors, and how data choose it and reach it."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from scipy.special import expit, logit

from jaxbeta.components.spec import Numbers, Spec, numbers
from jaxbeta.data.rates import Rates, Support
from jaxbeta.errors import InputError, require_known
from jaxbeta_kernels import observations as kernels
from jaxbeta_kernels.observations import Given
from jaxbeta_kernels.observations.ordered import CUTPOINTS, SIDES

Cells = Float[np.ndarray, "time series"]

_IN_SPELLS = 0.1  # The share of values that follow another on a bound.
_CUTPOINT_SD = 3.0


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
    """

    cutpoint_mean: Numbers | None = eqx.field(default=None, converter=numbers)
    cutpoint_sd: Numbers | None = eqx.field(default=None, converter=numbers)
    cutpoints: str | None = eqx.field(default=None, static=True)  # type: ignore[assignment]

    def __check_init__(self) -> None:
        for field in ("cutpoint_mean", "cutpoint_sd"):
            self.require(field, lambda x: x.shape in ((), (1,), (2,)) and np.isfinite(x).all(), "one number or two")
        self.require("cutpoint_mean", lambda x: x.size < 2 or x[0] <= x[1], "the lower cutpoint's, then the upper's")
        self.require_positive("cutpoint_sd")
        self.require("cutpoints", lambda name: name in SIDES, "'lower', 'upper' or 'both'")


class BetaBinomial(kernels.BetaBinomial, Observation):
    """Counts out of known trials: binomial, with a probability that is drawn from the beta."""


def require_observation(given: object) -> None:
    """Refuse anything but an observation or None."""
    if not isinstance(given, Observation | None):
        shown = f"the class {given.__name__}; add ()" if isinstance(given, type) else repr(given)
        raise InputError(
            "observation must be OrderedBeta(), BetaBinomial(), Beta() or an instance of your own subclass of "
            f"Observation, not {shown}. In a config, write observation = {{ ordered_beta = {{}} }}."
        )


def choose_observation(given: Observation | None, rates: Rates) -> Observation:
    """The observation's kind and the bounds at which it has mass, with its priors still open."""
    require_observation(given)
    zeros, ones = map(np.any, at_bounds(rates))
    if given is None:
        given = BetaBinomial() if rates.trials is not None else OrderedBeta() if zeros or ones else Beta()
    if isinstance(given, OrderedBeta):
        return given.with_defaults(cutpoints="both" if zeros == ones else "lower" if zeros else "upper")
    return given


def resolve_observation(given: Observation | None, rates: Rates) -> Observation:
    """The observation with every default filled in from `rates`, or an `InputError` if it cannot have given them."""
    observation = choose_observation(given, rates)
    if isinstance(observation, BetaBinomial):
        if rates.trials is None:
            raise InputError(
                "BetaBinomial needs the number of trials behind each value. Give trials= (--trials) when you read the "
                "data, or when you simulate."
            )
    elif isinstance(observation, OrderedBeta):
        observation = observation.with_defaults(**_cutpoint_priors(rates))
        massless = {0, 1} - set(SIDES[str(observation.cutpoints)])
        refuse_bounds(rates, massless, f"OrderedBeta(cutpoints={observation.cutpoints!r})", "Use cutpoints='both'")
    elif isinstance(observation, Beta):
        refuse_bounds(rates, {0, 1}, "the beta", "Use observation=OrderedBeta(), or leave the observation out")
    else:
        values, trials = encode(observation, rates)
        impossible = ~np.isnan(values) & ~np.asarray(_possible(observation, values, trials))
        for time, series in np.argwhere(impossible)[:1]:
            raise InputError(
                f"{_cell(rates, time, series)}, where the link or the log density of {type(observation).__name__} is "
                "not finite. Check the value, and those two methods."
            )
    return observation


@jax.jit
def _possible(observation: Observation, values: Array, trials: Array | None) -> Array:
    link, unknowns = observation.link(values, trials), observation.named(jnp.asarray(observation.start(), values.dtype))
    return jnp.isfinite(link + observation.log_density(values, Given(link, jnp.ones_like(link), trials, unknowns)))


def _cell(rates: Rates, time: int, series: int) -> str:
    value = rates.to_user_scale(rates.values[time, series])
    return f"{rates.names[series]!r} is {value:g} at {rates.index.astype(str)[time]}"


def at_bounds(rates: Rates) -> np.ndarray:
    """Where the zeros are, and the ones. A simulated value that only rounds to a bound is not on it."""
    if rates.support != "unit":
        return np.zeros((2, *rates.values.shape), bool)
    return np.stack([np.isneginf(rates.logits), np.isposinf(rates.logits)])


def rests_on_bounds(rates: Rates) -> bool:
    """Whether the rates stay at 0 or 1 for long spells."""
    bound = np.asarray(at_bounds(rates).any(0))
    return bool((bound[1:] & bound[:-1]).sum() > _IN_SPELLS * np.isfinite(rates.values).sum())


def refuse_bounds(rates: Rates, sides: set[int], name: str, remedy: str) -> None:
    """Refuse a zero if 0 is among `sides`, and a one if 1 is."""
    for side in sorted(sides):
        for time, series in np.argwhere(at_bounds(rates)[side])[:1]:
            raise InputError(f"{_cell(rates, time, series)}, on a bound, where {name} has no mass. {remedy}.")


def _cutpoint_priors(rates: Rates) -> dict[str, Numbers]:
    inside, counts = rates.logits[np.isfinite(rates.logits)], at_bounds(rates).sum(axis=(1, 2))
    if not (total := inside.size + counts.sum()):  # An empty grid, to simulate on.
        return {"cutpoint_mean": kernels.OrderedBeta().cutpoint_mean, "cutpoint_sd": kernels.OrderedBeta().cutpoint_sd}
    centre = inside.mean() if inside.size else 0.0
    means = centre + logit((counts + 0.5) / (total + 1.5)) * [1, -1]
    for side, bound in enumerate(at_bounds(rates) if rests_on_bounds(rates) else ()):
        edges = np.r_[rates.logits[1:][bound[:-1]], rates.logits[:-1][bound[1:]]]
        means[side] = np.median(edges[np.isfinite(edges)]) if np.isfinite(edges).any() else means[side]
    return {"cutpoint_mean": np.sort(means), "cutpoint_sd": _CUTPOINT_SD}


def unknown_names(observation: Observation) -> list[str]:
    """The names of the observation's own unknowns in the posterior."""
    size = len(observation.start())
    return list(jax.eval_shape(observation.named, jax.ShapeDtypeStruct((size,), "float32"))) if size else []


def true_unknowns(observation: Observation, key: PRNGKeyArray, fixed: Mapping[str, Any]) -> dict[str, Any]:
    """Those unknowns for a simulation: the ones among `fixed`, and the rest from the prior."""
    if not len(observation.start()):
        return {}
    truth = {name: float(fixed.get(name, drawn)) for name, drawn in _from_prior(observation, key).items()}
    lower, upper = truth.get(CUTPOINTS[0], -np.inf), truth.get(CUTPOINTS[1], np.inf)
    if not lower < upper:
        raise InputError(f"lower_cutpoint must be below upper_cutpoint, not {lower:g} and {upper:g}. Give both.")
    return truth


@jax.jit
def _from_prior(observation: Observation, key: PRNGKeyArray) -> dict[str, Array]:
    return observation.named(observation.sample_prior(key, jnp.result_type(float)))


def trials_for(observation: Observation, trials: Cells | None) -> Any:
    """`trials` if the observation reads them, with NaN where there are none."""
    if trials is None or isinstance(observation, Beta | OrderedBeta):
        return None
    return np.where(trials > 0, trials, np.nan)


def encode(observation: Observation, rates: Rates) -> tuple[Cells, Cells | None]:
    """The values as the observation takes them, NaN where missing, and any trials, which are 1 where there are none."""
    values, trials = rates.logits if observation.takes_logits else rates.values, trials_for(observation, rates.trials)
    if trials is None:
        return values, None
    return np.where(np.isnan(trials), np.nan, values), np.nan_to_num(trials, nan=1.0)


def links(observation: Observation, rates: Rates) -> Cells:
    """Roughly the predictor that each value points to, NaN where it is missing. It is finite at the bounds."""
    values, trials = encode(observation, rates)
    if isinstance(observation, Beta):
        return values
    return np.where(np.isnan(values), np.nan, np.asarray(_link(observation, values, trials), float))


@jax.jit
def _link(observation: Observation, values: Array, trials: Array | None) -> Array:
    return observation.link(values, trials)


@jax.jit
def sample(observation: Observation, key: PRNGKeyArray, given: Given) -> Array:
    """`observation.sample`, compiled, with a predictor and a log precision for every site."""
    predictor, log_precision = jnp.broadcast_arrays(given.predictor, given.log_precision)
    drawn = observation.sample(key, given._replace(predictor=predictor, log_precision=log_precision))
    return drawn.astype(predictor.dtype)


def simulated(observation: Observation, key: PRNGKeyArray, given: Given, grid: Rates) -> Rates:
    """`grid` with one draw in each cell. The trials are the grid's, and a cell without any stays missing."""
    trials: Any = encode(observation, grid)[1]
    drawn = sample(observation, key, given._replace(trials=trials))
    return decode(observation, np.asarray(drawn, float), grid)


def whole(trials: Cells) -> Cells:
    """The trials that a count is drawn from, where a sample's effective size is given."""
    return np.maximum(np.round(trials), 1)


def decode(observation: Observation, drawn: Cells, grid: Rates) -> Rates:
    """`grid` with these values, which are in the form that the observation gives them."""
    trials = trials_for(observation, grid.trials)
    drawn = drawn if trials is None else np.where(np.isnan(trials), np.nan, drawn)
    values, logits = (expit(drawn), drawn) if observation.takes_logits else (drawn, None)
    if trials is not None and isinstance(observation, BetaBinomial):
        values, logits = np.round(values * whole(trials)) / whole(trials), None
    kept = observation.support == "unit" and not isinstance(observation, Beta)
    return dataclasses.replace(grid, values=values, exact_logits=logits, boundary="keep" if kept else grid.boundary)
