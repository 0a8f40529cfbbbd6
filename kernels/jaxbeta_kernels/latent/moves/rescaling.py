"""How the mean's signal follows a move of the scatter about it, that is, of the dispersion and the noise.

Given the signal, its residuals pin their own variance. So each residual is scaled with the deviation that it has given
the observation and the signal at neighbouring times. Each series' level follows too, since the lower the precision of
a small rate, the further its logits lie below its logit mean.
"""

import jax
import jax.numpy as jnp

from jaxbeta_kernels.compiler import log, once
from jaxbeta_kernels.latent import levels
from jaxbeta_kernels.latent.dynamics import Panel
from jaxbeta_kernels.latent.levels import Cost, LevelChange
from jaxbeta_kernels.latent.problem import Problem, State
from jaxbeta_kernels.latent.sites import Column, Data, Scatter


class Rescaling:
    """How the mean's signal in `start` follows. It stays put if its levels cannot take a change."""

    def __init__(self, problem: Problem, data: Data, start: State) -> None:
        self.problem, self.data, self.start = problem, data, start
        self.level = LevelChange(problem.mean, start.mean, walk=True) if levels.can_walk(problem.mean) else None
        self.constant = LevelChange(problem.mean, start.mean, walk=False) if levels.can_shift(problem.mean) else None
        self.scatter, self.bias = self.scatter_of(start), self._bias(start)
        self.before, self.residual = self._precision(self.scatter), start.signal - data.links - self.bias

    def scatter_of(self, state: State) -> Scatter:
        return Scatter(self.problem, self.data, state)

    def _precision(self, scatter: Scatter) -> Panel:
        return scatter.weight * scatter.share + (self.level.stiffness() if self.level else 0.0)

    def _bias(self, state: State) -> Column:
        return self.data.level_bias(state) if self.constant else jnp.zeros_like(self.data.links[:, :1])

    def _change(self, scatter: Scatter) -> tuple[Panel, Panel]:
        """What is added to the signal, and the ratio by which its residuals grow."""
        ratio = jnp.sqrt(self.before / self._precision(scatter)) if self.level else jnp.ones_like(self.before)
        return self.residual * (ratio - 1), ratio

    def cost(self, state: State, scatter: Scatter, extra: Panel | float = 0.0) -> Cost:
        """The log density, but for the dispersion's prior, once the signal has followed and moved by `extra`."""
        shift, (change, ratio) = self._bias(state) - self.bias, self._change(scatter)
        at = scatter.sites(state.signal + shift + change + extra, state.mean_noise)
        log_jacobians = log(ratio * scatter.width)
        sites = once(self.data.log_joint(at) - 0.5 * state.dispersion_noise**2 + log_jacobians)
        cost = Cost(jax.vmap(self.problem.noise.log_density)(state.noise_scales))
        cost = cost + self.constant.cost(shift) if self.constant else cost
        return cost + (self.level.cost(change + extra, sites) if self.level else Cost(sites.sum(1)))

    def apply(self, state: State, extra: Panel | float = 0.0) -> State:
        """The state that `cost` speaks of."""
        mean = state.mean
        if self.level:
            mean = self.level.apply(self._change(self.scatter_of(state))[0] + extra)
        if self.constant:
            mean = LevelChange(self.problem.mean, mean, walk=False).apply(self._bias(state) - self.bias)
        return state._replace(mean=mean)

    def gap_widths(self) -> Panel | None:
        """How far the signal may move by itself where data are missing, if nothing else moves it well there.

        In a large panel the pairs move a missing series only as far as its partner's noise allows.
        """
        if not (self.problem.moves_gaps and self.level):
            return None
        missing = ~self.data.observed
        return missing * jax.lax.rsqrt(self.level.stiffness(missing.sum(0, dtype=self.before.dtype)))

    def dispersion_weight(self, scatter: Scatter) -> Panel:
        """Roughly what each site says about its dispersion when the signal follows: ½ for plain beta noise."""
        pinned = self.level.stiffness() / self._precision(scatter) if self.level else 1.0
        weight = jnp.where(self.data.observed, 0.5 * scatter.share**2 * pinned, 0)
        if self.data.is_beta:
            return weight
        # A bound or a count of few trials hardly depends on the precision, and so says little about it.
        wider = self.data.peak(scatter.log_precision - 0.5, scatter.parameters)[1]
        return weight * jnp.clip(2.5 * (1 - wider / jnp.maximum(scatter.weight, 1e-9)), 0.03, 1) ** 2
