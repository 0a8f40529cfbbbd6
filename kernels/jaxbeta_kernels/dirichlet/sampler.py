"""The sampler of the dynamic Dirichlet model. Gaussian approximations choose its coordinates, and nothing else."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from jaxbeta_kernels.compiler import Keys
from jaxbeta_kernels.dirichlet import moves, scales, tails
from jaxbeta_kernels.dirichlet.density import Parts, Quadratic, log_softmax
from jaxbeta_kernels.dirichlet.predictor import Latent
from jaxbeta_kernels.dirichlet.problem import PROCESSES, Problem, State
from jaxbeta_kernels.dirichlet.start import rough_mean, starting_state
from jaxbeta_kernels.dirichlet.whitening import Whitening, rescaled
from jaxbeta_kernels.latent.blocks import Scales
from jaxbeta_kernels.latent.bulk import Bulk
from jaxbeta_kernels.latent.priors import ScalePrior
from jaxbeta_kernels.metropolis import Scalar, tuned
from jaxbeta_kernels.sampler import Sampler

Accepted = dict[str, Array]

# The acceptance rate that each kind of step aims at, and the widest that its angle may be.
_AIMS = {"states": (0.8, math.pi / 2), "scales": (0.4, 2.4)}


class Info(NamedTuple):
    """What a sweep reports."""

    acceptance: Accepted


class Tuning(NamedTuple):
    """The step sizes by move; and by process, the scales' bulk and the signal that the approximation is about."""

    steps: dict[str, Array]
    bulks: dict[str, Bulk]
    usual: dict[str, Parts]


def move_mean(keys: Keys, state: State, problem: Problem, tuning: Tuning) -> tuple[State, Accepted]:
    """The mean's states, and then every scale and the precision with those states as good as integrated out."""
    usual, steps, dispersion = tuning.usual["mean"], tuning.steps, state.dispersion.signal
    whitening = Whitening(problem.mean, state.mean, problem.mean_scoring(usual, dispersion))
    mean, white, of_states = moves.states(
        keys[0], whitening, lambda signal: problem.log_likelihood(signal, dispersion), steps["mean_states"]
    )
    state = state._replace(mean=mean)

    def height(at: State) -> Scalar:
        priors = problem.mean.log_prior(at.mean) + problem.dispersion.log_prior(at.dispersion)
        return problem.log_likelihood(at.mean.signal, at.dispersion.signal) + priors + scales.log_jacobian(problem, at)

    def place(proposed: Scales) -> tuple[State, Scalar]:
        at = scales.scattered(problem, state, proposed)
        mean, log_volume = rescaled(problem.mean, at.mean, problem.mean_scoring(usual, at.dispersion.signal), white)
        return at._replace(mean=mean), height(at._replace(mean=mean)) + log_volume

    start = scales.gathered(problem, state), state, height(state) + whitening.conditionals.log_volume
    prior = scales.coordinates(problem, state)["mean"]
    moved, of_scales = moves.scales(keys[1], place, start, prior, tuning.bulks["mean"], steps["mean_scales"])
    return moved, {"mean_states": of_states, "mean_scales": of_scales}


def move_dispersion(keys: Keys, state: State, problem: Problem, tuning: Tuning) -> tuple[State, Accepted]:
    """A moving precision's states and then its scales, given the mean."""
    predictor, usual, steps = problem.dispersion, tuning.usual["dispersion"], tuning.steps

    def likelihood(signal: Parts) -> Scalar:
        return problem.log_likelihood(state.mean.signal, signal)

    # Each free part tells a half about a log variance. An outlier's slope is cut, since a quadratic would overshoot.
    weight = problem.freedom[None] / 2
    quadratic = Quadratic(weight[None], jnp.minimum(jax.grad(likelihood)(usual), 4 * weight)).less(-usual)
    whitening = Whitening(predictor, state.dispersion, quadratic)
    now, white, of_states = moves.states(keys[0], whitening, likelihood, steps["dispersion_states"])

    def place(proposed: Scales) -> tuple[Latent, Scalar]:
        at, log_volume = rescaled(predictor, now._replace(scales=proposed), quadratic, white)
        return at, likelihood(at.signal) + predictor.log_prior(at) + log_volume

    start = now.scales, now, likelihood(now.signal) + predictor.log_prior(now) + whitening.conditionals.log_volume
    prior, bulk = scales.coordinates(problem, state)["dispersion"], tuning.bulks["dispersion"]
    moved, of_scales = moves.scales(keys[1], place, start, prior, bulk, steps["dispersion_scales"])
    return state._replace(dispersion=moved), {"dispersion_states": of_states, "dispersion_scales": of_scales}


def _learnt(bulk: Bulk, prior: ScalePrior, drawn: Scales, count: Scalar, settling: Int[Array, ""]) -> Bulk:
    """The way in from the start would leave false correlations, which proposals then follow and so confirm. Hence
    while a chain is `settling` its bulk has a short memory and no correlations, and from then on a long memory."""
    early, unit = count < settling, jnp.eye(prior.count, dtype=bool)
    bulk = bulk._replace(covariance=jnp.where(early & ~unit, 0, bulk.covariance))
    return bulk.after(prior, drawn, jnp.where(early, 0.07, 1.5 / (count - settling + 30)))


class Joint(Sampler):
    """One filter takes the states of all the parts, with the Dirichlet's whole information matrix at each time."""

    def init(self, key: PRNGKeyArray, problem: Problem) -> tuple[State, Tuning]:
        state, dtype = starting_state(key, problem), problem.values.dtype
        priors = scales.coordinates(problem, state)
        steps = {f"{name}_scales": jnp.ones(prior.count, dtype) for name, prior in priors.items()}
        steps |= {f"{name}_states": jnp.full((), 0.5, dtype) for name in PROCESSES}
        bulks = {name: Bulk.typical(prior, dtype) for name, prior in priors.items()}
        return state, Tuning(steps, bulks, {"mean": rough_mean(problem), "dispersion": state.dispersion.signal})

    def step(self, key: PRNGKeyArray, state: State, problem: Problem, tuning: Tuning) -> tuple[State, Info]:
        keys = jax.random.split(key, (3, 2))
        state = State(*map(tails.move, keys[0], (problem.mean, problem.dispersion), state))
        state, accepted = move_mean(keys[1], state, problem, tuning)
        if not problem.static_precision:
            state, of_dispersion = move_dispersion(keys[2], state, problem, tuning)
            accepted |= of_dispersion
        return state, Info(accepted)

    def adapt(
        self,
        tuning: Tuning,
        state: State,
        info: Info,
        problem: Problem,
        iteration: Int[Array, ""],
        warmup: Int[Array, ""],
    ) -> Tuning:
        """A Robbins-Monro step toward each acceptance rate, and one more term in averages that forget their start."""
        count, steps = iteration.astype(problem.values.dtype), dict(tuning.steps)
        for move, accepted in info.acceptance.items():
            aim, widest = _AIMS[move.partition("_")[2]]
            steps[move] = jnp.minimum(tuned(steps[move], accepted - aim, count), widest)
        priors = scales.coordinates(problem, state)
        drawn = {"mean": scales.gathered(problem, state), "dispersion": state.dispersion.scales}
        bulks = {name: _learnt(tuning.bulks[name], priors[name], drawn[name], count, warmup // 5) for name in PROCESSES}
        signals = {"mean": log_softmax(state.mean.signal), "dispersion": state.dispersion.signal}
        usual = {name: old + 4 / (count + 8) * (signals[name] - old) for name, old in tuning.usual.items()}
        return Tuning(steps, bulks, usual)

    def record(self, state: State, problem: Problem) -> dict[str, Array]:
        precision = jnp.exp(-state.dispersion.signal[0])
        found = {"mu": jnp.exp(log_softmax(state.mean.signal)).T}
        found["precision"] = precision[0] if problem.static_precision else precision
        for name in PROCESSES[: 1 if problem.static_precision else 2]:
            predictor = getattr(problem, name)
            found |= predictor.named(name, predictor.draws(getattr(state, name)))
        return found

    def carried(self, state: State, problem: Problem) -> dict[str, Array]:
        """The final states, the shocks' Cholesky factors, and the transitions' diagonals with any dampings."""
        found: dict[str, Array] = {}
        for name in PROCESSES:
            for kind, draw in getattr(problem, name).draws(getattr(state, name)).items():
                final = {"states": draw.states[problem.origin], "diagonal": draw.diagonal, "factor": draw.factor}
                found |= {f"final_{name}_{kind}_{what}": value for what, value in final.items() if value.size}
        return found
