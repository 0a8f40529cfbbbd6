"""Reversible-jump MCMC for the beta autoregression. Every shape is that of the largest order."""

from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxbeta_kernels.arrays import select
from jaxbeta_kernels.autoregression.mode import newton_proposal
from jaxbeta_kernels.autoregression.posterior import Problem, State, log_posterior
from jaxbeta_kernels.autoregression.proposal import Noise, Proposal
from jaxbeta_kernels.autoregression.roots import root_jump
from jaxbeta_kernels.metropolis import acceptance
from jaxbeta_kernels.sampler import Sampler

# STAY weighs the current state with the code that weighs the candidates, so the likelihood is compiled once.
STAY, JUMP, WALK, REDRAW = range(4)
_ROOT_JUMPS = 4
_WALK_ACCEPTANCE = 0.3


class Tuning(NamedTuple):
    """Each candidate order's proposal, the log probability of jumping to it, and the step of the random walk."""

    proposals: Proposal
    log_choice: Float[Array, " candidate"]
    log_step: Float[Array, ""]


class Info(NamedTuple):
    """The acceptance probability of each move."""

    jump_acceptance: Float[Array, ""]
    walk_acceptance: Float[Array, ""]
    acceptance: Float[Array, ""]


class _Weighed(NamedTuple):
    """A state with the noise that gives it, and the log density of that noise under the proposal and the posterior."""

    state: State
    noise: Noise
    proposed: Float[Array, ""]
    target: Float[Array, ""]


class ReversibleJump(Sampler):
    """A sweep is a jump between orders, a random walk, and a fresh draw from the order's Newton-centred proposal.

    With `jump="modes"` the jump draws an order and then all its parameters from that order's proposal. With
    `jump="roots"` it adds or removes one reciprocal root. The walk is on the proposal's noise, so it follows the
    faces of the simplex, and it frees a chain from any corner that the proposal underrates.
    """

    jump: Literal["modes", "roots"] = eqx.field(default="modes", static=True)

    def init(self, key: PRNGKeyArray, problem: Problem) -> tuple[State, Tuning]:
        proposals, heights = jax.vmap(newton_proposal, (0, None))(problem.orders, problem)
        centres = State(problem.orders, proposals.centre[:, :-1], proposals.centre[:, -1])
        _, proposed, log_jacobian = jax.vmap(Proposal.locate)(proposals, centres)
        # Posterior over proposal, at the centre, estimates each order's probability. No order is left out.
        log_masses = heights - proposed - log_jacobian
        choice = 0.9 * jax.nn.softmax(log_masses) + 0.1 / len(heights)
        first = jax.random.categorical(key, log_masses / 2)
        return jax.tree.map(lambda x: x[first], centres), Tuning(proposals, jnp.log(choice), jnp.zeros_like(choice[0]))

    def step(self, key: PRNGKeyArray, state: State, problem: Problem, tuning: Tuning) -> tuple[State, Info]:
        moves = [STAY, JUMP, WALK, REDRAW] if self.jump == "modes" else [STAY, WALK, REDRAW]
        if self.jump == "roots":
            key, root_key = jax.random.split(key)
            noise = jax.random.logistic(root_key, (_ROOT_JUMPS, 3), state.shares.dtype)
            state, jumps = jax.lax.scan(lambda state, noise: root_jump(noise, state, problem), state, noise)

        noise = jax.random.logistic(key, (len(moves), len(state.shares) + 3), state.shares.dtype)
        start = _Weighed(state, jnp.zeros_like(noise[0, 2:]), *jnp.zeros((2,), noise.dtype))
        end, accepted = jax.lax.scan(lambda now, x: _move(*x, now, problem, tuning), start, (jnp.array(moves), noise))
        return end.state, Info(accepted[1] if self.jump == "modes" else jumps.mean(), accepted[-2], accepted[-1])

    def adapt(
        self,
        tuning: Tuning,
        state: State,
        info: Info,
        problem: Problem,
        iteration: Int[Array, ""],
        warmup: Int[Array, ""],
    ) -> Tuning:
        gain = jax.lax.rsqrt(jnp.asarray(iteration + 10, tuning.log_step.dtype))
        return tuning._replace(log_step=tuning.log_step + gain * (info.walk_acceptance - _WALK_ACCEPTANCE))

    def record(self, state: State, problem: Problem) -> dict[str, Array]:
        return {
            "order": state.order,
            "coefficients": problem.prior.weights(state.shares)[:-1],
            "precision": state.precision,
        }


def _move(
    move: Int[Array, ""], noise: Float[Array, " draw"], now: _Weighed, problem: Problem, tuning: Tuning
) -> tuple[_Weighed, Float[Array, ""]]:
    """One Metropolis-Hastings move. The first two noises choose the order and decide on acceptance."""
    (choose, decide), fresh = jax.nn.sigmoid(noise[:2]), noise[2:]
    here = now.state.order - problem.orders[0]
    there = jnp.where(move == JUMP, jnp.sum(jnp.cumsum(jnp.exp(tuning.log_choice))[:-1] < choose), here)
    proposal = jax.tree.map(lambda x: x[there], tuning.proposals)

    step = jnp.exp(tuning.log_step) * 2 * jax.lax.rsqrt((now.state.order + 2).astype(noise.dtype))
    drawn = proposal.draw(jnp.where(move == WALK, now.noise + step * fresh, fresh))
    state = select(move == STAY, now.state, drawn)
    located, proposed, log_jacobian = proposal.locate(state)
    new = _Weighed(state, located, proposed + tuning.log_choice[there], log_posterior(state, problem) - log_jacobian)

    log_ratio = new.target - now.target - jnp.where(move == WALK, 0, new.proposed - now.proposed)
    probability = acceptance(log_ratio)
    accept = (decide < probability) | (move == STAY)
    return select(accept, new, now), probability
