"""How the data choose an observation and its priors."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.special import logit

from jaxbeta.components.observations.bounds import at_bounds, cell, refuse_bounds, rests_on_bounds
from jaxbeta.components.observations.kinds import Beta, BetaBinomial, Observation, OrderedBeta, require_observation
from jaxbeta.components.observations.values import encode
from jaxbeta.components.spec import Numbers
from jaxbeta.data.rates import Rates
from jaxbeta.errors import InputError
from jaxbeta_kernels import observations as kernels
from jaxbeta_kernels.observations import Given
from jaxbeta_kernels.observations.ordered import SIDES

_CUTPOINT_SD = 3.0
_CUTPOINT_SPREAD = 3.0  # The other series then weigh at most a third of a value on a series' chance of a bound.


def choose_observation(given: Observation | None, rates: Rates) -> Observation:
    """The observation's kind and the bounds at which it has mass, with its priors still open."""
    require_observation(given)
    zeros, ones = map(np.any, at_bounds(rates))
    if given is None:
        given = BetaBinomial() if rates.trials is not None else OrderedBeta() if zeros or ones else Beta()
    if isinstance(given, OrderedBeta):
        return given.with_defaults(cutpoints="both" if zeros == ones else "lower" if zeros else "upper")
    return given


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
        several = np.isfinite(rates.values).any() and len(rates.names) > 1
        if panel and several and observation.cutpoint_mean is None:
            observation = observation.with_defaults(cutpoint_spread=_CUTPOINT_SPREAD)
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
                f"{cell(rates, time, series)}, where the link or the log density of {type(observation).__name__} is "
                "not finite. Check the value, and those two methods."
            )
    return observation


@jax.jit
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
