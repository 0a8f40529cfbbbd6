"""How the data choose an observation and its priors."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool
from scipy.special import logit

from jaxbeta.components.observations.bounds import at_bounds, cell, refuse_bounds, rests_on_bounds
from jaxbeta.components.observations.coarse import Rounding
from jaxbeta.components.observations.kinds import (
    Beta,
    BetaBinomial,
    Observation,
    OrderedBeta,
    RoundedBeta,
    require_observation,
)
from jaxbeta.components.observations.values import Cells, encode, links, steps_of
from jaxbeta.components.spec import Numbers, one_each
from jaxbeta.data.rates import Rates, masked
from jaxbeta.errors import InputError
from jaxbeta_kernels import loops
from jaxbeta_kernels import observations as kernels
from jaxbeta_kernels.observations import Given
from jaxbeta_kernels.observations.ordered import SIDES
from jaxbeta_kernels.observations.rounded import LARGEST_STEP

_NAMES = {sides: name for name, sides in SIDES.items()}
BLUR = 0.15  # A value then stays put 99.9% of the time if its mean is in the middle of its interval.
_CUTPOINT_SD = 3.0
_CUTPOINT_SPREAD = 3.0  # The other series then weigh at most a third of a value on a series' chance of a bound.


def choose_observation(given: Observation | None, rates: Rates) -> Observation:
    """The observation's kind, any rounding, and the bounds at which it has mass, with its priors still open."""
    require_observation(given)
    given = given or _usual(rates)
    if isinstance(given, RoundedBeta):
        given = _with_steps(given, rates)
    if not isinstance(given, OrderedBeta) or given.cutpoints is not None:
        return given
    sides = tuple(np.flatnonzero(hidden(given, rates).any(axis=(1, 2))).tolist())
    return given.with_defaults(cutpoints=_NAMES[sides] if sides or isinstance(given, RoundedBeta) else "both")


def _usual(rates: Rates) -> Observation:
    if rates.trials is not None:
        return BetaBinomial()
    if Rounding.of(rates, rates.rounding).matters.any():
        return RoundedBeta()
    return OrderedBeta() if at_bounds(rates).any() else Beta()


def _with_steps(given: RoundedBeta, rates: Rates) -> RoundedBeta:
    if given.step is None and not np.isfinite(rates.values).any() and not rates.rounding.any():
        raise InputError("With no data, RoundedBeta needs its step. For whole percents, give step=0.01.")
    found = np.minimum(rates.rounding, LARGEST_STEP)
    steps = one_each(found if given.step is None else given.step, len(rates.names), "RoundedBeta: step")
    return dataclasses.replace(given, step=steps if np.ptp(steps) else steps[0]).with_defaults(blur=BLUR)


def hidden(observation: Observation, rates: Rates) -> Bool[np.ndarray, "2 time series"]:
    """The zeros, and the ones, that only a cutpoint explains. They hide the predictor."""
    found = at_bounds(rates) & isinstance(observation, OrderedBeta)
    if (steps := steps_of(observation)) is None:
        return found
    return found & ~Rounding.of(rates, steps * np.ones(len(rates.names))).explains[:, None]


def widened(observation: Observation, rates: Rates) -> Observation:
    """A resolved observation, with a cutpoint at any bound where the data now need one. Its priors stay."""
    if isinstance(observation, Beta) and at_bounds(rates).any():
        return OrderedBeta()
    if not isinstance(observation, OrderedBeta):
        return observation
    sides = {*SIDES[str(observation.cutpoints)], *np.flatnonzero(hidden(observation, rates).any(axis=(1, 2)))}
    name = _NAMES[tuple(sorted(sides))]
    return observation if name == observation.cutpoints else dataclasses.replace(observation, cutpoints=name)


def guides(observation: Observation, rates: Rates) -> tuple[Cells, Cells]:
    """The links from which a panel's priors are made: all of them, and those of the values that hide nothing."""
    values, censored = links(observation, rates), hidden(observation, rates).any(axis=0)
    if isinstance(observation, RoundedBeta) and observation.cutpoints != "none":
        values = np.where(censored, values, links(dataclasses.replace(observation, cutpoints="none"), rates))
    return values, np.where(censored, np.nan, values)


def resolve_observation(given: Observation | None, rates: Rates, *, panel: bool = False) -> Observation:
    """The observation with every default filled in from `rates`, or an `InputError` if it cannot have given them.

    For a model that fits the series together as a `panel`, each gets cutpoints of its own.
    """
    observation = choose_observation(given, rates)
    if isinstance(observation, BetaBinomial):
        if rates.trials is None:
            raise InputError(
                "BetaBinomial needs the number of trials behind each value. Give trials= (--trials) when you read the "
                "data, or when you simulate."
            )
    elif isinstance(observation, OrderedBeta):
        observation = _with_cutpoints(observation, rates, panel)
    elif isinstance(observation, Beta):
        refuse_bounds(rates, {0, 1}, "the beta", "Use observation=OrderedBeta(), or leave the observation out")
    else:
        values, trials = encode(observation, rates)
        impossible = ~np.isnan(values) & ~np.asarray(_possible(observation, values, trials))
        for time, series in np.argwhere(impossible)[:1]:
            raise InputError(
                f"{cell(rates, time, series)}, where the link or the log density of {type(observation).__name__} is "
                "not finite. Check the value, and those two methods."
            )
    return observation


def _with_cutpoints(observation: OrderedBeta, rates: Rates, panel: bool) -> OrderedBeta:
    sides, steps = set(SIDES[str(observation.cutpoints)]), steps_of(observation)
    exact = rates if steps is None else masked(rates, np.broadcast_to(steps > 0, rates.values.shape))
    name = f"{type(observation).__name__}(cutpoints={observation.cutpoints!r})"
    refuse_bounds(exact, {0, 1} - sides, name, "Use cutpoints='both'")
    if not sides:
        return observation
    several = np.isfinite(rates.values).any() and len(rates.names) > 1
    if panel and several and observation.cutpoint_mean is None:
        observation = observation.with_defaults(cutpoint_spread=_CUTPOINT_SPREAD)
    return observation.with_defaults(**_cutpoint_priors(rates))


@loops.jit
def _possible(observation: Observation, values: Array, trials: Array | None) -> Array:
    link, unknowns = observation.link(values, trials), observation.named(jnp.asarray(observation.start(), values.dtype))
    return jnp.isfinite(link + observation.log_density(values, Given(link, jnp.ones_like(link), trials, unknowns)))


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
