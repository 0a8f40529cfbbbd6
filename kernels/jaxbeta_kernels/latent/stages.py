"""A wide panel's states given normal pseudo-observations, at a cost that is linear in the series.

The offsets are drawn first, then the common states, and last each series' independent states. The first two stages are
approximate, so each adds to the log weight the ratio of its states' prior density to the one that it drew them from.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbeta_kernels.arrays import matmul
from jaxbeta_kernels.latent.blocks import KnownBlock
from jaxbeta_kernels.latent.joint import Conditioned, Panel, Path, Pseudo, Scalar
from jaxbeta_kernels.latent.parts import COPIES, Part, Rows, beside, joint_start, unit
from jaxbeta_kernels.latent.priors import ScalePrior
from jaxbeta_kernels.loops import lane_map, lane_scan
from jaxbeta_kernels.statespace import kalman
from jaxbeta_kernels.statespace.transition import apply

Signal = Float[Array, "time #series"]
White = dict[str, Any]


def draw(parts: dict[str, Part], seen: Pseudo, usual: Signal, white: White, with_paths: bool) -> Conditioned:
    """The draw. `usual` is a guess at the common signal, and `white` holds each stage's white variables."""
    log_weight, common, paths = jnp.zeros((), seen.values.dtype), usual, {}
    if "own" in parts:
        term, offsets, paths["own"] = _offsets(parts, seen.less(usual), white["own"], with_paths)
        log_weight += term
        seen = seen.less(offsets)
    if "common" in parts:
        term, common, paths["common"] = _common(parts, seen, usual, white["common"], with_paths)
        log_weight += term
        seen = seen.less(common)
    if "each" not in parts:
        return Conditioned(log_weight + _innovations(None, seen).log_likelihood, -seen.values, common, paths)

    def one(part: Part, seen: Pseudo) -> tuple[Scalar, Array, Path]:
        view = unit(part.dynamics.size if with_paths else 0, part.dynamics.size)

        def describe(given: tuple[Rows, Pseudo]) -> tuple[kalman.Step, kalman.Perturbation]:
            return given[1].perturbed(part.block(given[0]), view)

        drawn = kalman.draw(describe, part.start, part.initial, (part.rows, _alone(seen)), with_paths)
        return drawn.log_likelihood, drawn.pulls[:, 0], Path(drawn.viewed, drawn.shocks)  # type: ignore[arg-type]

    terms, pulls, paths["each"] = jax.vmap(one, (COPIES, -1), (0, -1, 1))(parts["each"], seen)
    return Conditioned(log_weight + terms.sum(), seen.gap(pulls), common, paths)


def _offsets(parts: dict[str, Part], seen: Pseudo, white: White, with_path: bool) -> tuple[Scalar, Panel, Path]:
    """Independent copies, each given its series, less their mean m.

    That mean is no unknown of the model, so it may have any distribution. It gets the one with which it was drawn:
    that of a signal which is observed in the weighted mean of what the offsets leave of the data.
    """
    own, each = parts["own"], parts.get("each")
    nuisance = each and each.with_white(white["nuisance_initial"], white["nuisance_shocks"])

    def one(own: Part, nuisance: Part | None, seen: Pseudo) -> tuple[Scalar, Signal, Path]:
        return _marginal_draw(own, nuisance, _alone(seen), with_path)

    by_series = jax.vmap(one, (COPIES, nuisance and COPIES, -1), (0, -1, 1))
    terms, signals, path = by_series(own, nuisance, seen._replace(white=white["sites"]))
    mean = signals.mean(-1)
    offsets = signals[:, 0] - mean
    if own.dynamics.regressors:
        # It is the coefficients that sum to zero, and not their effects, since a covariate may differ between series.
        coefficients = path.states[..., np.array(own.dynamics.regressors)] if with_path else path.states
        departures = (own.rows.covariates - own.rows.covariates.mean(-1, keepdims=True))[:, 0].mT
        excess = (departures * coefficients).sum(-1).mean(-1, keepdims=True)
        mean -= excess
        offsets += excess - (departures * coefficients.mean(1, keepdims=True)).sum(-1)

    variance = seen.variance if each is None else seen.variance + jax.vmap(each.variances)(each.rows.spreads).sum(1)
    summary = lane_map(lambda x: _mean(*x)[0], (seen.values - offsets, seen.observed / variance))
    left = Pseudo._make((*summary, mean))
    given_mean = _innovations(None, left.less(mean)).log_likelihood
    log_weight = terms.sum() + given_mean - _innovations(_mean_copy(own), left).log_likelihood
    return log_weight, offsets, jax.tree.map(lambda x: x - x.mean(1, keepdims=True), path)


def _common(
    parts: dict[str, Part], seen: Pseudo, usual: Signal, white: White, with_path: bool
) -> tuple[Scalar, Signal, Path]:
    """The common states, given one series that sums up the panel.

    Without independent states that is the weighted mean, which loses nothing. With them, each series is filtered about
    the usual common signal. The weighted mean of the errors, which discounts a gap or an outlier, is then taken for
    the errors of one average series.
    """
    common, each, covariates = parts["common"], parts.get("each"), parts["common"].rows.covariates
    errors, precisions = seen.values - usual, seen.observed / seen.variance
    if each is not None:
        filtered = jax.vmap(lambda part, seen: _innovations(part, _alone(seen)), (COPIES, -1), -1)(
            each, seen.less(usual)
        )
        errors, precisions = filtered.errors[:, 0], filtered.precisions[:, 0]

    def summed_up(row: tuple[Array, ...]) -> tuple[Any, ...]:
        errors, precisions, variance, spreads, usual, covariates = row
        (error, _, observed), shares = _mean(errors, precisions)
        noise = (shares**2 * variance).sum(keepdims=True)
        deviations = None if each is None else jnp.sqrt((shares**2 * each.variances(spreads)).sum(-1))
        averaged = [x if len(x) == 1 else matmul(shares[None], x) for x in (usual, covariates)]
        return Pseudo(error, noise, observed, None), deviations, *averaged  # type: ignore[arg-type]

    rows = errors, precisions, seen.variance, each and each.rows.spreads, usual, covariates
    summary, deviations, mean_usual, mean_covariates = lane_map(summed_up, rows)
    average = None
    if each is not None:
        average = _average_copy(each, deviations).with_white(white["nuisance_initial"], white["nuisance_shocks"])
        summary = summary._replace(values=_from_errors(average, summary))
    summary = summary._replace(values=summary.values + mean_usual, white=white["sites"])

    common = common._replace(rows=common.rows._replace(covariates=mean_covariates))
    log_weight, signal, path = _marginal_draw(common, average, summary, with_path)
    if covariates.shape[1] > 1:
        coefficients = path.states[:, np.array(common.dynamics.regressors)] if with_path else path.states
        signal += ((covariates - mean_covariates) * coefficients[:, None]).sum(-1)
    return log_weight, signal, path


def _marginal_draw(part: Part, nuisance: Part | None, seen: Pseudo, with_path: bool) -> tuple[Scalar, Signal, Path]:
    """A part's states given one series, which may hold a nuisance too.

    Returns:
        log p(states) − log p(states | y), which is log p(y) − log p(y | states); their signal; and their path, which
        has only the regressors' states unless it was asked for.
    """
    both = [part] if nuisance is None else [part, nuisance]
    start, initial = joint_start(both)
    own_states = unit(part.dynamics.size, len(initial))
    wanted = own_states if with_path else own_states[list(part.dynamics.regressors)]

    def describe(given: tuple[list[Rows], Pseudo]) -> tuple[kalman.Step, kalman.Perturbation]:
        blocks = [one.block(row) for one, row in zip(both, given[0], strict=True)]
        return given[1].perturbed(beside(blocks), jnp.concatenate([matmul(blocks[0].loading, own_states), wanted]))

    drawn = kalman.draw(describe, start, initial, ([one.rows for one in both], seen), with_path)
    signal, states = jnp.split(drawn.viewed, [1], axis=1)
    shocks = None if drawn.shocks is None else drawn.shocks[:, : len(part.dynamics.driven)]
    log_weight = drawn.log_likelihood - _innovations(nuisance, seen.less(signal)).log_likelihood
    return log_weight, signal, Path(states, shocks)  # type: ignore[arg-type]


def _alone(seen: Pseudo) -> Pseudo:
    """One series' observations, with an axis for that series."""
    return jax.tree.map(lambda x: x[:, None], seen)


def _innovations(part: Part | None, seen: Pseudo) -> kalman.Innovations:
    """Of a series that is a part's signal plus the noise, or with no part the noise alone."""
    if part is not None:
        return kalman.innovations(lambda given: given[1].step(part.block(given[0])), part.start, (part.rows, seen))
    by_series = jax.vmap(lambda x: lane_map(lambda x: x.observed * normal(x.values, x.variance), x), -1, -1)
    return kalman.Innovations(seen.values, seen.observed / seen.variance, by_series(seen).sum())


def normal(error: Array, variance: Array) -> Array:
    """The log density of a normal error, less its term in 2π."""
    return -0.5 * (jnp.log(variance) + error**2 / variance)


def _mean(values: Array, precisions: Array) -> tuple[tuple[Array, Array, Array], Float[Array, " series"]]:
    """At one time, the series' weighted mean, its variance and whether it is observed; and each one's share in it."""
    total = precisions.sum(keepdims=True)
    observed = (total > 0).astype(total.dtype)
    precisions += 1 - observed
    variance = 1 / precisions.sum(keepdims=True)
    shares = precisions * variance
    return ((shares * values).sum(keepdims=True), variance, observed), shares


def _mean_copy(own: Part) -> Part:
    """The mean of copies that share their scales and their weights."""
    shrinkage, dynamics = len(own.scales) ** -0.5, jax.tree.map(lambda x: x[0], own.dynamics)
    ones = jnp.ones(own.rows.shocks.shape[:2], own.scales.dtype)
    spreads = ones.at[:, np.array(dynamics.heavy, int)].set(own.rows.spreads[..., 0])
    rows = Rows(ones, shrinkage * spreads, own.rows.covariates.mean(-1))
    start = kalman.Start(own.start.mean[0], shrinkage * own.start.factor[0])
    every = tuple(range(len(dynamics.driven)))
    return Part(dataclasses.replace(dynamics, heavy=every), own.scales[0], start, own.initial[0], rows)


def _average_copy(each: Part, deviations: Float[Array, "time shock"]) -> Part:
    """One series that stands in for the mean of independent copies. Its shocks have these deviations."""
    dynamics, shocks = jax.tree.map(lambda x: x[0], each.dynamics), deviations.shape[1]
    first_damping = each.scales.shape[1] - len(dynamics.damped)
    dampings = dynamics.prior.blocks[len(dynamics.prior.blocks) - len(dynamics.damped) :]
    prior = ScalePrior((KnownBlock(np.eye(shocks, dtype=deviations.dtype)), *dampings))
    start = kalman.Start(jnp.zeros_like(each.initial[0]), each.start.factor.mean(0) * len(each.scales) ** -0.5)
    rows = Rows(deviations, deviations, each.rows.covariates.mean(-1))
    dynamics = dataclasses.replace(dynamics, prior=prior, heavy=tuple(range(shocks)))
    return Part(dynamics, each.scales[:, first_damping:].mean(0), start, start.mean, rows)


def _from_errors(part: Part, errors: Pseudo) -> Signal:
    """The series whose errors of prediction under a part are the values of `errors`."""

    def forward(carry: tuple[Array, Array], given: tuple[Rows, Pseudo]) -> tuple[tuple[Array, Array], Array]:
        step = given[1].step(part.block(given[0]))
        covariance, gains = kalman.conditioned(step, kalman.predicted(step, kalman.unpacked(carry[1])))
        mean = apply(step.transition, carry[0])
        value = matmul(step.loading, mean) + step.values
        return (mean + matmul(step.values, gains.gain), kalman.packed(covariance)), value

    return lane_scan(forward, (part.start.mean, part.start.triangle), (part.rows, errors))[1]
