"""Passing movement between the common states and every series' own, while each series' signal stays as it is.

Precise data pin the sum of the two, so neither could move far given the other. Given the sums only the priors matter.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbeta_kernels.latent.blocks import Scales
from jaxbeta_kernels.latent.bulk import NORMALS, Bulk
from jaxbeta_kernels.latent.dynamics import Dynamics
from jaxbeta_kernels.latent.independent import Independent, IndependentState
from jaxbeta_kernels.latent.metropolis import acceptance, log_uniform, normal_like
from jaxbeta_kernels.latent.problem import Problem, State
from jaxbeta_kernels.statespace.information import Conditionals, Evidence, Evolution, Path, States, condition
from jaxbeta_kernels.statespace.transition import Sparse

_ROUNDS = 2
_LAGGED = np.array([[1, 0], [1, 0]])

Angles = Float[Array, "2 twin"]
"""For each twin's deviation and its damping."""


class _Chains(NamedTuple):
    """Some states of a system, each as the autoregression of its own shocks: xₜ = damping xₜ₋₁ + sd εₜ."""

    mean: Array
    initial_sd: Array
    damping: Array
    sd: Array
    precisions: Array

    @classmethod
    def of(cls, dynamics: Dynamics, scales: Scales, states: Any, shocks: Any) -> "_Chains":
        evolution = dynamics.evolution(scales)
        diagonals = (matrix[states, states] for matrix in (evolution.initial_factor, evolution.transition.matrix))
        sd, precisions = evolution.shock_factor[states, shocks], dynamics.precisions[shocks]
        return cls(evolution.initial_mean[states], *diagonals, sd, precisions)

    def evolution(self) -> Evolution:
        """Of (xₜ, xₜ₋₁), with a lane for each chain."""

        def first(x: Array) -> Array:
            return jnp.stack([x, jnp.zeros_like(x)])

        transition = Sparse(jnp.stack([first(self.damping), first(jnp.ones_like(self.sd))]), pattern=_LAGGED)
        start = first(self.mean), first(self.initial_sd)[:, None]
        return Evolution(*start, transition, first(self.sd)[:, None], self.precisions.T[:, None], ((0,),))


class _Own:
    """The log prior of every series' own twins, as a quadratic in what the common ones gain."""

    def __init__(self, chains: _Chains, path: Path) -> None:
        """The arrays of `chains` are by twin and then series, as those of `path`."""
        self.chains, self.path = chains, path
        stiffness, force = (
            chains.precisions / chains.sd[..., None] ** 2,
            chains.precisions * path.shocks / chains.sd[..., None],
        )
        self.stiffness, self.force = stiffness.sum(1), force.sum(1)
        self.damping = (stiffness * chains.damping[..., None]).sum(1) / self.stiffness
        apart, first = self.damping[:, None] - chains.damping[..., None], jnp.arange(path.shocks.shape[-1]) == 0
        at_start = (chains.initial_sd**-2).sum(1)[:, None], (path.initial[..., 0] / chains.initial_sd).sum(1)[:, None]
        self.lag_stiffness = (stiffness * apart**2).sum(1) + jnp.where(first, at_start[0], 0)
        self.lag_force = (force * apart).sum(1) + jnp.where(first, at_start[1], 0)

    def log_density(self, gain: States) -> Float[Array, " twin"]:
        step = gain[0] - self.damping * gain[1]
        by_lag = gain[1] * (self.lag_force - 0.5 * self.lag_stiffness * gain[1])
        return (step * (self.force - 0.5 * self.stiffness * step) + by_lag).sum(1)

    def evidence(self, now: States) -> Evidence:
        """The same, in the common states themselves, which are `now` at present."""
        step, lag = jnp.stack([jnp.ones_like(self.damping), -self.damping]), np.array([False, True])[:, None, None]
        matrix = self.stiffness * step[:, None] * step + jnp.where(lag[:, None] & lag, self.lag_stiffness, 0)
        vector = self.force * step + jnp.where(lag, self.lag_force, 0) + (matrix * now).sum(1)
        return Evidence(jnp.moveaxis(matrix, -1, 0), jnp.moveaxis(vector, -1, 0))

    def without(self, gain: States) -> Path:
        """The own draws once they have given up `gain`."""
        chains = jax.tree.map(lambda x: x[..., None], self.chains)
        steps = gain[0][:, None] - chains.damping * gain[1][:, None]
        initial = self.path.initial - gain[1][:, None, :1] / chains.initial_sd
        return Path(initial, self.path.shocks - steps / chains.sd)


def _paths(
    key: PRNGKeyArray, problem: Problem, state: State, usual: Bulk, angles: Angles
) -> tuple[Scales, Path, Path, Angles]:
    """Steps on each twin's common deviation and damping with its path integrated out, and then a new path."""
    common, each, now = problem.mean.common, problem.each, state.each
    assert each is not None
    assert now is not None
    states, own_states = np.array(each.twins).T
    shocks, own_shocks = (
        np.array([d.driven.index(n) for n in ns]) for d, ns in ((common, states), (each.moving, own_states))
    )
    own_chains = jax.vmap(lambda d, s: _Chains.of(d, s, own_states, own_shocks), out_axes=1)(
        each.moving, each.scales(now)
    )
    own = _Own(own_chains, Path(now.path.initial[own_states], now.path.shocks[own_shocks]))
    positions = np.array([common.positions(n) for n in states]).T
    moves = positions[..., None] == np.arange(len(state.mean.scales))

    def evolution(scales: Float[Array, "twin scale"]) -> Evolution:
        return jax.vmap(_Chains.of, (None, 0, 0, 0))(
            common, scales[:, : common.prior.count], states, shocks
        ).evolution()

    first = jnp.stack([state.mean.scales] * len(states))
    path = Path(state.mean.common.initial[states][None], state.mean.common.shocks[shocks][None])
    before = evolution(first).states(path)
    evidence = own.evidence(before)
    white = condition(evolution(first), evidence).whiten(path)[0]

    def place(conditionals: Conditionals, white: Path) -> tuple[Path, States, Float[Array, " twin"]]:
        path, after = conditionals.unwhiten(white)
        height = own.log_density(after - before) + conditionals.evolution.log_density(path) - white.log_density
        return path, after - before, height + conditionals.log_volume

    def step(current: tuple, turn: tuple[Array, ...]) -> tuple[tuple, Array]:
        (scales, white, height, drawn), (which, angle, renew, normals) = current, turn
        propose = jax.vmap(Bulk.propose, (0, 1, None, 0, 0, 0))
        proposed, log_ratio = propose(bulks, normals[2:], problem.mean.prior, scales, which, angle)
        proposed, log_ratio = jnp.where(which, proposed, scales), jnp.where(which.any(1), log_ratio, 0)
        offered = jax.tree.map(lambda new, old: jnp.where(renew, new, old), fresh, white)
        *new, new_height = place(condition(evolution(proposed), evidence), offered)
        new_height += jax.vmap(problem.mean.prior.log_density)(proposed)
        log_ratio += new_height - height
        accept = (log_uniform(normals) < log_ratio)[:, None]
        kept = jax.tree.map(lambda a, b: jnp.where(accept, a, b), (proposed, offered, new), (scales, white, drawn))
        return (*kept[:2], jnp.where(accept[:, 0], new_height, height), kept[2]), acceptance(log_ratio)

    # The first turn moves nothing and finds the present density, and the last draws new white variables.
    bulks, rounds = jax.vmap(usual.marginal)(moves.any(0)), _ROUNDS * bool(moves.any())
    which = np.concatenate([0 * moves[:1], *[moves] * rounds, 0 * moves[:1]]).astype(bool)
    fresh, normals = normal_like(key, (white, jnp.zeros((len(which), 2 + NORMALS, len(states)), angles.dtype)))
    turns = (
        which,
        jnp.concatenate([angles[:1], *[angles] * rounds, angles[:1]]),
        np.arange(len(which)) == len(which) - 1,
    )
    start = first, white, jnp.full_like(angles[0], -jnp.inf), [path, jnp.zeros_like(before)]
    (scales, _, _, (path, gain)), accepted = jax.lax.scan(step, start, (*turns, normals))

    def placed(whole: Path, states: np.ndarray, shocks: np.ndarray, part: Path) -> Path:
        return Path(whole.initial.at[states].set(part.initial), whole.shocks.at[shocks].set(part.shocks))

    return (
        jnp.where(moves.any((0, 1)), scales.sum(0, where=moves.any(0)), state.mean.scales),
        placed(state.mean.common, states, shocks, Path(path.initial[0], path.shocks[0])),
        placed(now.path, own_states, own_shocks, own.without(gain)),
        accepted[1:-1].reshape(rounds, *angles.shape).mean(0) if rounds else jnp.ones_like(angles),
    )


def _starts(key: PRNGKeyArray, each: Independent, common: Path, now: IndependentState) -> tuple[Path, IndependentState]:
    """A new draw of the initial states, along the orthonormal directions that leave every signal as it is."""
    own, size = jnp.concatenate([now.path.initial, now.coefficients]), len(common.initial)
    draws = jnp.concatenate([common.initial.ravel(), own.ravel()])
    change = jax.random.normal(key, each.ambiguous.shape[:1], draws.dtype) - (each.ambiguous * draws).sum(1)
    draws += (each.ambiguous * change[:, None]).sum(0)
    initial, coefficients = jnp.split(draws[size:].reshape(own.shape), [len(now.path.initial)])
    now = now._replace(path=now.path._replace(initial=initial), coefficients=coefficients)
    return common._replace(initial=draws[:size, None]), now


def move(key: PRNGKeyArray, problem: Problem, state: State, usual: Bulk, angles: Angles) -> tuple[State, Angles]:
    """The state, and the acceptance probabilities. `usual` is the bulk of the mean's scales."""
    each, now, (paths_key, starts_key) = problem.each, state.each, jax.random.split(key)
    assert each is not None
    assert now is not None
    scales, common, accepted = state.mean.scales, state.mean.common, angles
    if each.twins:
        scales, common, path, accepted = _paths(paths_key, problem, state, usual, angles)
        now = now._replace(path=path)
    if len(each.ambiguous):
        common, now = _starts(starts_key, each, common, now)
    mean = problem.mean.state(scales, common, state.mean.own)
    return state._replace(mean=mean, each=each.with_signal(now)), accepted
