"""Joint-distribution tests. Start from the prior, alternate sweeps with fresh data, and the prior must remain.

The replicates are independent, so each statistic's change has an exact standard error.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm, rankdata

import jaxbeta as jb
from jaxbeta_kernels import beta
from jaxbeta_kernels.latent import levels, model
from jaxbeta_kernels.latent.dynamics import centred
from jaxbeta_kernels.latent.metropolis import normal_like
from jaxbeta_kernels.latent.model import Data, State
from jaxbeta_kernels.latent.moves import scales
from jaxbeta_kernels.latent.moves.rescaling import Rescaling
from jaxbeta_kernels.latent.moves.surrogate import Surrogate
from jaxbeta_kernels.latent.whitening import Whitening

pytestmark = pytest.mark.usefixtures("x64")
TIMES, ROUNDS = 7, 6
H, W = jb.HalfNormal, jb.Wishart


def half_normal(dispersion=None, level=-1.0):
    mean = (
        jb.Trend(2, initial_mean=[level, 0], initial_sd=[0.3, 0.05], evolution=H([0.2, 0.05]))
        + jb.Seasonal(5, initial_sd=0.2, evolution=H(0.1))
        + jb.Offsets(initial_sd=0.3, evolution=H(0.2))
        + jb.Noise(H(0.2))
    )
    moving = (
        jb.Trend(1, initial_mean=-3.5, initial_sd=0.7, evolution=H(0.3))
        + jb.Offsets(initial_sd=0.7, evolution=H(0.3))
        + jb.Noise(H(0.5))
    )
    return jb.HierarchicalBeta(mean, dispersion or moving)


def wishart():
    mean = (
        jb.Trend(
            2, damping=0.8, initial_mean=[-1, 0], initial_sd=[0.3, 0.05], evolution=W(6, [[0.1, 0.02], [0.02, 0.01]])
        )
        + jb.Regression("x", initial_sd=0.2)
        + jb.BySeries(jb.Trend(1, damping=0.7, initial_sd=0.3, evolution=W(5, 0.1)))
    )
    dispersion = jb.Trend(1, initial_mean=-3.5, initial_sd=0.7, evolution=W(5, 0.2)) + jb.Offsets(
        initial_sd=0.7, evolution=W(5, 0.2)
    )
    return jb.HierarchicalBeta(mean, dispersion, joint_noise=W(6, [[0.1, 0.1], [0.1, 0.6]]))


def seasonal_offsets():
    own = jb.BySeries(jb.Fourier(4, 1, initial_sd=0.2, evolution=H(0.1))) + jb.BySeries(
        jb.Regression("x", initial_sd=0.2)
    )
    return jb.HierarchicalBeta(half_normal().mean + own, STATIC)


def moving_season():
    season = jb.Seasonal(5, shocks="all", initial_sd=0.2, evolution=W(8, 0.05))
    level = jb.Trend(1, initial_mean=-1, initial_sd=0.3, evolution=H(0.2))
    return jb.HierarchicalBeta(level + season + jb.Noise(H(0.2)), STATIC)


STATIC = jb.Static(initial_mean=-3.5, initial_sd=0.8)
slow = pytest.mark.slow
CASES = [
    pytest.param("tuned", half_normal(), 3, id="tuned-half-normal"),
    pytest.param("tuned", wishart(), 9, id="tuned-wishart-pairs"),
    pytest.param("gibbs", half_normal(STATIC), 3, id="gibbs-half-normal-static"),
    pytest.param("gibbs", wishart(), 2, id="gibbs-wishart"),
    pytest.param("gibbs", half_normal(), 3, id="gibbs-half-normal", marks=slow),
    pytest.param("tuned", half_normal(STATIC), 1, id="tuned-static-one-series", marks=slow),
    pytest.param("tuned", seasonal_offsets(), 4, id="tuned-seasonal-offsets", marks=slow),
    pytest.param("tuned", moving_season(), 2, id="tuned-moving-season", marks=slow),
    pytest.param("gibbs", moving_season(), 2, id="gibbs-moving-season", marks=slow),
    pytest.param("tuned", half_normal(level=-6.0), 2, id="tuned-rare", marks=slow),
]


def problem_for(spec, series):
    rng = np.random.default_rng(0)
    values = rng.uniform(0.2, 0.35, (TIMES, series))
    values[:2, 0] = values[4, -1] = np.nan
    covariates = pd.DataFrame({f"x:s{i}": rng.normal(size=TIMES) for i in range(series)})
    rates = jb.Rates(values, pd.RangeIndex(TIMES), tuple(f"s{i}" for i in range(series)), covariates=covariates)
    spec = spec.resolve(rates)
    return spec, jax.tree.map(jnp.asarray, spec.problems(rates)[0])


def prior_state(key, problem):
    """With no data, the standardised mean noise is e₁ itself."""
    keys, series = jax.random.split(key, 6), problem.logits.shape[1]

    def process_state(process, scale_key, path_key):
        common, own = normal_like(path_key, (process.common.blank(), process.own and process.own.blank(series)))
        return process.state(process.prior.sample(scale_key, float), common, jax.tree.map(centred, own))

    noise_scales = jax.vmap(lambda k: problem.noise.sample(k, float))(jax.random.split(keys[4], series))
    mean, dispersion = process_state(problem.mean, *keys[:2]), process_state(problem.dispersion, *keys[2:4])
    return State(mean, dispersion, noise_scales, *jax.random.normal(keys[5], (2, series, TIMES)))


def scores(name, spec, series, replicates):
    """The z-score of the change in the mean and in the spread of each recorded number, on the scale of ranks."""
    spec, template = problem_for(spec, series)
    sampler = spec.sampler(name)
    _, tuning = jax.jit(sampler.init)(jax.random.key(0), template)
    if name == "tuned":  # The first approximation has no slope, and over so few times is too weak to matter.
        weight = jnp.ones((series, TIMES))
        usual = tuning.averages.dispersion._replace(slope=0.3 * jnp.cos(jnp.cumsum(weight, 1)), weight=weight)
        tuning = tuning._replace(averages=tuning.averages._replace(dispersion=usual))

    def with_logits(logits):
        return dataclasses.replace(template, logits=logits)

    def replicate(key):
        def round_(carry, key):
            state, problem = carry[0], with_logits(carry[1])
            data_key, sweep_key = jax.random.split(key)
            at = model.sites(problem, Data.of(problem), state)
            logits = beta.sample_logit(data_key, at.logit_mean, at.log_precision).T
            problem = with_logits(jnp.where(jnp.isnan(template.logits), jnp.nan, logits))
            state = model.with_noise(problem, Data.of(problem), state, at.noise)
            moved, _ = sampler.step(sweep_key, state, problem, tuning)
            return (moved, problem.logits), (state, moved, problem.logits)

        keys = jax.random.split(key, ROUNDS + 1)
        _, (before, after, logits) = jax.lax.scan(
            round_, (prior_state(keys[0], template), jnp.nan * template.logits), keys[1:]
        )
        ends = jax.tree.map(lambda first, last: jnp.stack([first[0], last[-1]]), (before, logits), (after, logits))
        return jax.lax.map(statistics, ends)

    def statistics(end):
        state, problem = end[0], with_logits(end[1])
        found = sampler.record(state, problem)
        found = {k: v for k, v in found.items() if not k.endswith("_factor")}
        noise = model.sites(problem, Data.of(problem), state).noise
        squares = [state.mean.common.log_density, state.dispersion.common.log_density, (noise**2).sum()]
        squares += [(state.dispersion_noise**2).sum(), jnp.nansum(found["log_likelihood"])]
        squares += [path.log_density.sum() for path in (state.mean.own, state.dispersion.own) if path is not None]
        return jnp.concatenate([jnp.stack(squares), *(jnp.nan_to_num(v).ravel() for v in found.values())])

    found = np.asarray(
        jax.jit(lambda keys: jax.lax.map(replicate, keys))(jax.random.split(jax.random.key(1), replicates))
    )
    assert np.isfinite(found).all()
    ranks = rankdata(found.reshape(2 * replicates, -1).round(9), axis=0).reshape(found.shape) / (2 * replicates) - 0.5
    changes = np.concatenate([ranks[:, 1] - ranks[:, 0], ranks[:, 1] ** 2 - ranks[:, 0] ** 2], axis=1)
    moving = changes.std(0) > 1e-3
    assert moving.mean() > 0.8
    return changes[:, moving].mean(0) / changes[:, moving].std(0) * np.sqrt(replicates)


def limit(z):
    """Exceeded by chance in one run of a thousand."""
    return norm.isf(0.0005 / len(z))


@pytest.mark.parametrize(("name", "spec", "series"), CASES)
def test_a_sweep_keeps_the_joint_distribution(name, spec, series):
    z = scores(name, spec, series, 1500)
    assert np.abs(z).max() < limit(z)


@slow
@pytest.mark.parametrize(("name", "spec", "series"), CASES[:4])
def test_it_does_so_over_many_replicates(name, spec, series):
    z = scores(name, spec, series, 20_000)
    assert np.abs(z).max() < limit(z)


def forget_the_residuals_jacobian(patch):
    change = Rescaling._change
    patch.setattr(Rescaling, "_change", lambda self, scatter: (change(self, scatter)[0], 1.0))


def forget_the_hastings_ratio_of_the_scales(patch):
    propose = scales._propose
    patch.setattr(scales, "_propose", lambda *given: (propose(*given)[0], jnp.zeros_like(given[2])))


def forget_the_surrogate_levels(patch):
    draw = Surrogate.__init__

    def wrong(self, *given):
        draw(self, *given)
        self.level_sd = 1e9

    patch.setattr(Surrogate, "__init__", wrong)


def forget_a_series_in_the_volume(patch):
    unknowns = Whitening._unknowns

    def wrong(self, given, filters, *rest):
        found = unknowns(self, given, filters, *rest)
        return found._replace(log_volume=found.log_volume - filters.rest.log_volume)

    patch.setattr(Whitening, "_unknowns", wrong)


def forget_the_prior_of_static_precisions(patch):
    patch.setattr(levels.LevelChange, "cost", lambda self, change: levels.Cost(0 * change[:, 0]))


def count_every_series_shocks(patch):
    draw = scales.draw_given_shocks
    patch.setattr(
        scales, "draw_given_shocks", lambda k, p, *rest: draw(k, dataclasses.replace(p, series=p.series + 1), *rest)
    )


@slow
@pytest.mark.parametrize(
    ("plant", "case"),
    [
        (forget_the_residuals_jacobian, 0),
        (forget_the_hastings_ratio_of_the_scales, 0),
        (forget_the_surrogate_levels, 0),
        (forget_a_series_in_the_volume, 1),
        (forget_the_prior_of_static_precisions, 2),
        (count_every_series_shocks, 3),
    ],
)
def test_a_planted_bug_is_found(monkeypatch, plant, case):
    plant(monkeypatch)
    z = scores(*CASES[case].values, 1500)
    assert np.abs(z).max() > limit(z)
