"""The states that a move of the series' scales integrates out: each series' own, or in a small panel all of them.

With few series the common states are hardly better known than the series' own, and each kind pins the scales of the
other. One filter of them all ends that, but its cost grows as the cube of their number.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.linalg import block_diag

from jaxbeta_kernels.compiler import is_parallel, log, once, total
from jaxbeta_kernels.latent.dynamics import Panel
from jaxbeta_kernels.latent.problem import Problem, State
from jaxbeta_kernels.latent.whitening import Approximation
from jaxbeta_kernels.statespace.information import Conditionals, Evidence, Evolution, Path, States, condition
from jaxbeta_kernels.statespace.lane_scores import Lanes, steering
from jaxbeta_kernels.statespace.scores import Variances, score
from jaxbeta_kernels.statespace.transition import Sparse

_MOST_STATES = 20


def is_small(problem: Problem) -> bool:
    """Whether one filter takes all the states of the mean. All scales then stand or fall together, which needs a better
    Gaussian model than counts have."""
    mean, each = problem.mean, problem.each
    if each is None or mean.known or mean.own or (problem.trials is not None and mean.series > 1):
        return False
    independent = all(len(rows) == 1 for part in (mean.common, each.moving) for rows in part.prior.columns)
    return independent and mean.common.size + mean.series * each.moving.size <= _MOST_STATES


class Apart:
    """Each series' moving states in a lane of their own, at the scales and weights of `state`.

    Attributes:
        held: The rest of the signal.
    """

    def __init__(self, problem: Problem, state: State) -> None:
        problem = problem.given(state.weights)
        assert problem.each is not None
        assert state.each is not None
        self.state, self.own, self.each, self.common = state, state.each, problem.each, problem.mean.common
        self.evolution, self.path = self.each.evolution(self.each.scales(self.own)), self.own.path
        self.fixed = self.each.fixed_signal(self.own.coefficients)
        self.held = self.fixed + state.mean.signal

    def condition(self, approximation: Approximation) -> Conditionals:
        return self.each.condition(
            self.each.scales(self.own), approximation.weight, approximation.less(self.held).linear
        )

    def signal(self, states: States) -> Panel:
        return self.held + self.each.moving_signal(states)

    def log_density(self, path: Path) -> Float[Array, " *series"]:
        """With the terms in the weights."""
        weights = self.evolution.precisions
        return self.evolution.log_density(path) + (0 if weights is None else log(weights).sum((0, 1)) / 2)

    def steering(self, values: Lanes, variances: Lanes) -> Float[Array, ""]:
        """A number with the gradient of the log likelihood of normal values, in the scales, weights and variances."""
        moving = self.each.moving
        damped = [state for _, state in moving.damped]
        return steering(self.evolution, damped, moving.loaded, moving.loading[:, :, 0].T, values, variances)

    def placed(self, path: Path, states: States) -> State:
        own = self.own._replace(path=path, signal=self.fixed + self.each.moving_signal(states))
        return self.state._replace(each=own)


def _blocks(common: Array, lanes: Float[Array, "row column series"]) -> Array:
    """The block-diagonal matrix whose rows and columns are the common ones, and then by state and series the others."""
    (rows, columns, series), unit = lanes.shape, np.eye(lanes.shape[2], dtype=bool)[:, None]
    spread = jnp.where(unit, lanes[:, None], 0).reshape(rows * series, columns * series)
    return jax.scipy.linalg.block_diag(common, spread)


def _stacked(common: Array, lanes: Array) -> Array:
    return jnp.concatenate([common, lanes.reshape(lanes.shape[0] * lanes.shape[1], *lanes.shape[2:])])


class Together(Apart):
    """The common states and every series' moving ones as one system."""

    def __init__(self, problem: Problem, state: State) -> None:
        super().__init__(problem, state)
        common, moving, series = self.common, self.each.moving, problem.mean.series
        first, lanes = common.evolution(state.mean.scales), self.evolution
        pattern = block_diag(common.pattern, np.kron(moving.pattern, np.eye(series)))
        own = common.size + np.arange(moving.size * series).reshape(-1, series)
        self.evolution = Evolution(
            _stacked(first.initial_mean, lanes.initial_mean),
            _blocks(first.initial_factor, lanes.initial_factor),
            Sparse(_blocks(first.transition.matrix, lanes.transition.matrix), pattern=pattern),
            _blocks(first.shock_factor, lanes.shock_factor),
            _stacked(common.precisions, self.each.precisions).T,
            None,
            first.targets + tuple((int(state),) for rows in lanes.targets for state in own[rows[0]]),
        )
        self.path, self.held = jax.tree.map(_stacked, state.mean.common, self.own.path), self.fixed
        self.loaded = [(*common.loaded, *column[list(moving.loaded)].tolist()) for column in own.T]

    @property
    def loading(self) -> Float[Array, "time series state"]:
        common, own = (
            self.common.spread_out(self.common.loading.T),
            self.each.moving.loading[:, :, 0].transpose(2, 0, 1),
        )
        times, series, _ = own.shape
        own = jnp.where(np.eye(series, dtype=bool)[:, None], self.each.moving.spread_out(own)[..., None], 0)
        common = jnp.broadcast_to(common, (times, series, self.common.size))
        return once(jnp.concatenate([common, own.reshape(times, series, -1)], 2))

    def _conditionals(self, weight: Lanes, linear: Lanes) -> Conditionals:
        loading = self.loading
        matrix = total(once(weight[..., None] * loading)[..., None] * loading[:, :, None], 1)
        return condition(self.evolution, Evidence(matrix, total(linear[..., None] * loading, 1)))

    def condition(self, approximation: Approximation) -> Conditionals:
        return self._conditionals(approximation.weight.T, approximation.less(self.held).linear.T)

    def _split(self, x: Array, count: int) -> tuple[Array, Array]:
        return x[:count], x[count:].reshape(-1, len(self.loaded), x.shape[1])

    def signal(self, states: States) -> Panel:
        common, own = self._split(states, self.common.size)
        return self.held + self.common.signal(common) + self.each.moving_signal(own)

    def log_marginal(self, values: Lanes, variances: Lanes) -> Float[Array, ""]:
        """The joint density at the mode, times the volume of the map to white variables."""
        found = self._conditionals(1 / variances, values / variances)
        path, states = found.unwhiten(jax.tree.map(jnp.zeros_like, found.centre))
        errors = values - (self.signal(states) - self.held).T
        sites = jnp.where(variances < jnp.inf, log(variances) + errors**2 / variances, 0).sum()
        return found.log_volume + self.log_density(path) - sites / 2

    def steering(self, values: Lanes, variances: Lanes) -> Float[Array, ""]:
        if is_parallel():
            return self.log_marginal(values, variances)
        system, driven = self.evolution, np.array(self.evolution.targets, int).ravel()
        assert system.precisions is not None
        squares = (system.shock_factor**2).sum(0) / system.precisions
        padded = jnp.pad(squares, ((0, 0), (0, 1)))
        places = [driven.tolist().index(n) if n in driven else -1 for n in range(len(system.initial_mean))]
        at = Variances(jnp.diagonal(system.transition.matrix), padded[:, np.array(places)], variances)
        start = system.initial_mean, (system.initial_factor[:, None] * system.initial_factor).sum(2)
        start, transition, fixed = jax.lax.stop_gradient((start, system.transition, at))
        slopes = score(start, transition, fixed, self.loading, self.loaded, values)
        return sum(jnp.sum(slope * x) for slope, x in zip(slopes, at, strict=True))  # type: ignore[return-value]

    def placed(self, path: Path, states: States) -> State:
        counts = self.common.size, len(self.common.driven)
        (start, own_start), (shocks, own_shocks) = map(self._split, path, counts)
        common, own = self._split(states, counts[0])
        signal = jnp.broadcast_to(self.common.signal(common), self.fixed.shape)
        mean = self.state.mean._replace(common=Path(start, shocks), signal=signal)
        return super().placed(Path(own_start, own_shocks), own)._replace(mean=mean)


def integrated(problem: Problem, state: State) -> Apart:
    return (Together if is_small(problem) else Apart)(problem, state)
