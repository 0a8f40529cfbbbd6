"""Proposals for each series' own scales, from a short chain on a Gaussian model with the states integrated out.

That model's likelihood costs a tenth of the exact density. The chain is reversible, so its end is a proposal whose
Hastings ratio is known: Liu's (2001) surrogate transitions, a form of delayed acceptance (Christen and Fox 2005).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbeta_kernels.compiler import bounded_loop
from jaxbeta_kernels.latent.bulk import Bulk
from jaxbeta_kernels.latent.dynamics import Panel
from jaxbeta_kernels.latent.levels import BySeries
from jaxbeta_kernels.latent.metropolis import acceptance, log_uniform
from jaxbeta_kernels.latent.own_scales import OwnScales, own_prior, scatter_count
from jaxbeta_kernels.latent.problem import Problem, State
from jaxbeta_kernels.latent.sites import Data, Scatter, noise_factors
from jaxbeta_kernels.statespace.marginal import log_marginal

POWERS = (0.5, 2.0)
"""Of the deviations, in each of the bulks that proposals come from."""

_PROBE = 0.5
ROUNDS = 2


class Turn(NamedTuple):
    """One proposal's chain."""

    bulk: Int[Any, ""]
    screened: Bool[Any, ""]
    """Whether the Gaussian model has a say. Where it is poor, one step without it moves the scatter."""
    together: Bool[Any, ""]
    """Whether shared factors move, so that all series stand or fall together."""
    count: Int[Any, ""]
    steps: Int[Any, " step"]
    """The scale that each step moves. The shared factors are numbered after a series' own."""


def turns(problem: Problem) -> Turn:
    """Those of a sweep, stacked. The first has no steps: it finds the present density, which so compiles once."""
    assert problem.each is not None
    scatter, count = scatter_count(problem), own_prior(problem).count
    own, shared = list(range(scatter, count)), list(range(count, count + len(problem.each.pooled)))
    plan = [(0, False, False, []), *((n, True, False, list(range(count)) * ROUNDS) for n in range(len(POWERS)))]
    plan += [(0, True, True, (shared * 2 + own) * ROUNDS + shared * 2)] * bool(shared)
    plan += [(0, False, False, [n]) for n in range(scatter)]
    longest = max(len(steps) for *_, steps in plan)
    rows = [(*kinds, len(steps), steps + [0] * (longest - len(steps))) for *kinds, steps in plan]
    return Turn(*map(np.array, zip(*rows, strict=True)))


def mean_acceptance(plan: Turn, sums: Float[Array, "turn series scale"]) -> Float[Array, "bulk series scale"]:
    """That of the screened steps of each bulk and scale. Where there are none it is a half."""
    used = (plan.bulk == np.arange(len(POWERS))[:, None]) & plan.screened
    counts = np.array(
        [np.bincount(steps[:n], minlength=sums.shape[-1]) for steps, n in zip(plan.steps, plan.count, strict=True)]
    )
    counts = (used @ counts)[:, None]
    return jnp.where(
        counts > 0, jnp.where(used[..., None, None], sums, 0).sum(1) / np.maximum(counts, 1).astype(sums.dtype), 0.5
    )


class Screen:
    """The Gaussian model, about the `usual` signal and the `typical` scatter. It depends on nothing that moves."""

    def __init__(
        self, problem: Problem, data: Data, state: State, typical: OwnScales, usual: Panel, others: Panel
    ) -> None:
        self.problem, self.state, centred = problem, state, typical.placed(problem, state)
        scatter = Scatter(problem, data, centred)
        at = scatter.sites(usual + data.level_bias(centred), jnp.zeros_like(usual))
        (slope, weight), (_, less) = (
            data.scoring(at._replace(log_precision=at.log_precision - x)) for x in (0, _PROBE)
        )
        weight, less = jnp.maximum(weight, 1e-4), jnp.maximum(less, 1e-4)
        self.values = jnp.where(data.observed, at.predictor + slope / weight - others - scatter.lift, 0).T
        # A value's variance is taken to be linear in 1 / ζ.
        share = jnp.clip((weight / less - 1) / np.expm1(_PROBE).item(), 0, 1) * problem.static_precision
        self.fixed = jnp.where(data.observed, (1 - share) / weight, jnp.inf).T
        self.by_dispersion = (share / weight * jnp.exp(-centred.dispersion.signal)).T
        self.by_noise = 1 / state.weights["mean_noise"].T if "mean_noise" in state.weights else 1.0

    def log_likelihood(self, scales: OwnScales) -> BySeries:
        each, state = self.problem.each, scales.placed(self.problem, self.state)
        assert each is not None
        assert state.each is not None
        variances = self.fixed + self.by_noise * noise_factors(self.problem, state.noise_scales)[2].T ** 2
        if count := scatter_count(self.problem):
            variances += self.by_dispersion * scales.each[:, count - 1 : count].T ** 2
        loading = each.moving.loading[:, :, 0].T
        return log_marginal(
            each.evolution(each.scales(state.each)), each.moving.loaded, loading, self.values, variances
        )

    def propose(
        self,
        normals: Float[Array, "step+1 normal series"],
        turn: Turn,
        start: OwnScales,
        bulks: tuple[Bulk, Bulk],
        angles: Float[Array, "series scale+shared"],
    ) -> tuple[OwnScales, BySeries, Float[Array, "series scale+shared"]]:
        """The chain's end, the log Hastings ratios, and the summed acceptance probabilities of each scale."""
        problem, count, backward = self.problem, start.each.shape[1], normals[0, 0, 0] < 0
        assert problem.each is not None
        prior, shared_prior, each = (
            own_prior(problem),
            problem.each.shared,
            jax.vmap(Bulk.propose, (0, 1, 0, 0, None, 0)),
        )

        def step(number: Array, carry: tuple) -> tuple:
            """Step 0 finds the density at the start. Taking the steps in either order makes the chain reversible."""
            (now, height, first, accepted), draws = carry, normals[number]
            chosen = turn.steps[jnp.where(backward, turn.count - number, number - 1)]
            which = (jnp.arange(angles.shape[1]) == chosen) & (number > 0)
            angle, by_itself, together = angles.sum(1, where=which), which[:count].any(), which[count:].any()
            own, log_ratio = each(bulks[0], draws[2:], prior, now.each, which[:count], angle)
            shared, shared_ratio = bulks[1].propose(draws[2:, 0], shared_prior, now.shared, which[count:], angle[0])
            new = OwnScales(jnp.where(by_itself, own, now.each), jnp.where(together, shared, now.shared))
            new_height = new.log_prior(problem) + jnp.where(turn.screened, self.log_likelihood(new), 0)
            log_ratio = jnp.where(together, (new_height - height).sum() + shared_ratio, new_height - height + log_ratio)
            accept = (log_uniform(jnp.where(together, draws[:, :1], draws)) < log_ratio) | (number == 0)
            now = OwnScales(
                jnp.where(accept[:, None], new.each, now.each), jnp.where(accept[0], new.shared, now.shared)
            )
            accepted += jnp.where(which, acceptance(log_ratio)[:, None], 0)
            return now, jnp.where(accept, new_height, height), jnp.where(number == 0, new_height, first), accepted

        zeros = jnp.zeros_like(angles[:, 0])
        end, last, first, accepted = bounded_loop(
            turn.count + 1, len(turn.steps) + 1, step, (start, zeros, zeros, jnp.zeros_like(angles))
        )
        return end, first - last, accepted
