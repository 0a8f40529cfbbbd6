"""Where a chain starts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbeta_kernels import beta
from jaxbeta_kernels.latent.blocks import Scales
from jaxbeta_kernels.latent.dynamics import Panel
from jaxbeta_kernels.latent.independent import Independent, IndependentState
from jaxbeta_kernels.latent.moves.tails import first_weights
from jaxbeta_kernels.latent.priors import ScalePrior
from jaxbeta_kernels.latent.problem import Problem, State
from jaxbeta_kernels.latent.process import Process, ProcessState
from jaxbeta_kernels.latent.sites import Column, Data, Scatter
from jaxbeta_kernels.latent.whitening import Approximation, Whitening
from jaxbeta_kernels.metropolis import normal_like


class Guess(NamedTuple):
    """Rough values of the predictors from a running median, of each series' dispersion, and of a value's precision."""

    mean: Panel
    dispersion: Column
    weight: Float[Array, ""]

    @classmethod
    def of(cls, data: Data) -> "Guess":
        links = jnp.clip(data.links, -15, 15) if data.is_rate else data.links
        links = jnp.where(data.observed, links, data.average(links))
        padded, seen = jnp.pad(links, ((0, 0), (1, 1)), "edge"), jnp.pad(data.observed, ((0, 0), (1, 1)))
        before, after = (jnp.where(seen[:, s], padded[:, s], links) for s in (slice(-2), slice(2, None)))
        mean = jnp.clip(links, jnp.minimum(before, after), jnp.maximum(before, after))
        pairs = data.observed & seen[:, :-2]
        change = jnp.abs(links - before).sum(where=pairs) / jnp.maximum(pairs.sum(dtype=links.dtype), 1)
        variance = jnp.where(change > 0, 0.4 * change**2, 0.0025)
        spread = (
            jnp.exp(sum(beta.log_shares(mean))).mean(1, keepdims=True) if data.is_rate else jnp.ones_like(mean[:, :1])
        )
        return cls(mean, jnp.log(variance * spread), jnp.minimum(1 / variance, 1e4))


def starting_state(key: PRNGKeyArray, problem: Problem) -> State:
    """Scales spread over the bulk of their priors, high common dampings, and signals that smooth a guess."""
    data, each, dtype = Data(problem), problem.each, problem.values.dtype
    guess, seen = Guess.of(data), data.observed.astype(dtype)

    def typical(prior: ScalePrior) -> tuple[Scales, Scales]:
        return prior.typical(dtype)

    bulks = [typical(process.prior) for process in problem.processes.values()]
    bulks.append(jax.tree.map(lambda x: jnp.stack([x] * len(seen)), typical(problem.noise)))
    bulks += [jax.vmap(typical, axis_size=len(seen))(each.moving.prior), typical(each.shared)] if each else []
    parameters = jnp.asarray(problem.observation.start(), dtype)
    template = [centre for centre, _ in bulks], parameters, guess.dispersion, seen, seen
    jitters, parameter_jitter, dispersion_jitter, mean_noise, dispersion_noise = normal_like(key, template)
    scales = [centre + 2 * spread * jnp.tanh(x) for (centre, spread), x in zip(bulks, jitters, strict=True)]
    # A random walk can follow any signal. With a low damping the first shocks may be so wild that any leap is accepted.
    for number, process in enumerate(problem.processes.values()):
        for place in process.prior.dampings:
            (centre, spread), x = bulks[number], jitters[number]
            near_top = centre + spread * (3 - 0.012 * jnp.exp(1.5 * jnp.tanh(x)))
            scales[number] = scales[number].at[place].set(near_top[place])

    def smooth(process: Process, scales: Scales, target: Array, weight: Panel) -> ProcessState:
        if process.known:
            return process.state(scales, process.common.blank(), None)
        target = jnp.broadcast_to(target, weight.shape)
        whitening = Whitening(key, process, Approximation(target, jnp.zeros_like(target), weight))
        return whitening.state(whitening.unwhiten(scales, whitening.blank()).at)

    # Series that have states of their own depart from the common ones by much more than their noise.
    weight = guess.weight * (seen / 10 if each else 0.9 * seen + 0.1 * seen.mean())
    average = (guess.mean * seen).sum() / jnp.maximum(seen.sum(), 1)
    mean = smooth(problem.mean, scales[0], guess.mean - (data.average(guess.mean) - average if each else 0), weight)
    target = guess.dispersion + 0.7 * dispersion_jitter
    # Beside states of a series' own, its changes say as little of a static precision as one value would.
    worth = 0.5 * seen.mean() / (seen.shape[1] if each and problem.static_precision else 1)
    dispersion = smooth(problem.dispersion, scales[1], target, jnp.full_like(seen, worth))
    noises = scales[2], mean_noise, dispersion_noise
    state = State(mean, None, dispersion, *noises, first_weights(problem), parameters + 0.3 * parameter_jitter)
    if not each:
        return state
    own = IndependentState(scales[3], scales[4], *each.blank(), seen)
    return state._replace(each=_fitted(each, own, Scatter(problem, data, state), data.links, mean.signal))


def continued_state(problem: Problem, state: State) -> State:
    """An earlier chain's unknowns, with independent states that follow the new values too. Where a bound hides the
    signal, they stay near where they were."""
    mean, dispersion = problem.mean.state(*state.mean[:3]), problem.dispersion.state(*state.dispersion[:3])
    state, each = state._replace(mean=mean, dispersion=dispersion), problem.given(state.weights).each
    if each is None or state.each is None:
        return state
    data, own = Data(problem), each.with_signal(state.each)
    links = jnp.where(jnp.isinf(data.values), state.mean.signal + own.signal, data.links)
    return state._replace(each=_fitted(each, own, Scatter(problem, data, state), links, state.mean.signal))


def _fitted(
    each: Independent, own: IndependentState, scatter: Scatter, links: Panel, common: Panel
) -> IndependentState:
    """Moving states that follow the data as closely as the scatter asks. From poorer ones any leap may be accepted.

    A value on a bound counts as one of unit precision at its link.
    """
    weight = jnp.where(scatter.data.observed, jnp.maximum(scatter.weight, 1) * scatter.share, 0)
    rest = links + scatter.bias - scatter.lift - common - each.fixed_signal(own.coefficients)
    conditionals = each.condition(each.scales(own), weight, weight * rest)
    return each.with_signal(own._replace(path=conditionals.unwhiten(each.blank()[0])[0]))
