"""Tiny hierarchical models that take every path through the whitened posterior, and draws from their priors."""

import contextlib
import dataclasses
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.special import expit

import jaxbeta as jb
from jaxbeta.models.hierarchical import forward
from jaxbeta_kernels.latent import layout
from jaxbeta_kernels.latent.record import Draw, describe_noise
from jaxbeta_kernels.observations import Given
from tests.kernels import joint
from tests.kernels.joint import compiled

TIMES, ORIGIN = 8, 6
LARGEST_LOGIT = 12
H, W = jb.HalfNormal, jb.Wishart
STATIC = jb.Static(initial_mean=-3.5, initial_sd=0.8)


class Case(NamedTuple):
    """A model, and whether its states are drawn in stages. Of four series, the second is wholly missing."""

    model: jb.HierarchicalBeta
    series: int
    staged: bool
    dtype: str = "float64"


class Overdispersed(jb.Observation):
    """A negative binomial with a factor on its mean that is unknown, and nothing but the required methods."""

    support = "real"

    def start(self):
        return (1.0,)

    def mean(self, given):
        return jnp.exp(given.predictor + 2 + 0.5 * given.parameters["observation_0"])

    def log_density(self, value, given):
        size = jnp.exp(given.log_precision)
        return jax.scipy.stats.nbinom.logpmf(value, size, size / (size + self.mean(given)))

    def sample(self, key, given):
        first, second = jax.random.split(key)
        size = jnp.exp(given.log_precision)
        return jax.random.poisson(second, self.mean(given) * jax.random.gamma(first, size) / size).astype(size.dtype)

    def link(self, value, trials):
        return jnp.log(value + 0.5) - 2.5


def level(mean=-1.0, **options):
    return jb.Trend(1, initial_mean=mean, initial_sd=0.3, evolution=H(0.2), **options)


def default():
    """The default's own components for quarterly data, with a precision that a short series can tell."""
    rates = jb.read(jb.example_data(), columns=["construction", "manufacturing", "finance"]).head(60)
    quarters = dataclasses.replace(rates, index=pd.date_range("2000", periods=60, freq="QS"), frequency="QS")
    return dataclasses.replace(
        jb.HierarchicalBeta().resolve(quarters), dispersion=jb.Static(initial_mean=-6, initial_sd=1)
    )


def plain():
    return jb.HierarchicalBeta(level() + jb.Offsets(initial_sd=0.3, evolution=H(0.2)) + jb.Noise(H(0.2)), STATIC)


def heavy(observation=None):
    """Heavy tails in the common states, the offsets and the noise of both processes; and unknown dampings."""
    mean = (
        level(-0.5, df=4, damping=jb.Uniform(0.5, 1))
        + jb.BySeries(jb.Trend(1, initial_sd=0.3, evolution=H(0.2), df=4, damping=jb.Uniform()))
        + jb.Noise(H(0.2), df=5)
    )
    dispersion = level(-3.5, df=6) + jb.Offsets(initial_sd=0.7, evolution=H(0.2), df=6) + jb.Noise(H(0.3), df=6)
    return jb.HierarchicalBeta(mean, dispersion, observation=observation)


def wishart():
    """Correlated shocks and noises, and covariates that differ between the series, in both processes."""
    shocks = W(6, [[0.1, 0.02], [0.02, 0.01]])
    mean = (
        jb.Trend(2, damping=0.8, initial_mean=[-1, 0], initial_sd=[0.3, 0.05], evolution=shocks)
        + jb.Regression("x", initial_mean=0.1, initial_sd=0.2)
        + jb.BySeries(jb.Trend(1, damping=0.7, initial_sd=0.3, evolution=W(5, 0.1)))
        + jb.BySeries(jb.Regression("z", initial_sd=0.2, evolution=H(0.1)))
    )
    dispersion = jb.Trend(1, initial_mean=-3.5, initial_sd=0.7, evolution=W(5, 0.2)) + jb.Regression(
        "z", initial_sd=0.3, evolution=H(0.1)
    )
    return jb.HierarchicalBeta(mean, dispersion, joint_noise=W(6, [[0.1, 0.1], [0.1, 0.6]]))


def independent():
    """States of each series' own, with every kind of unknown that they can have."""
    transient = jb.Trend(1, initial_mean=0.1, initial_sd=0.2, damping=jb.Uniform(), evolution=jb.Pooled(0.3), df=5)
    return (
        jb.Independent(transient)
        + jb.Independent(jb.Regression("x", initial_mean=0.1, initial_sd=0.2))
        + jb.Independent(jb.Regression("z", initial_sd=0.2, evolution=H(0.1)))
    )


def every_part(observation=None):
    common = level(-0.5) + jb.Regression("z", initial_sd=0.2, evolution=H(0.1))
    mean = common + jb.Offsets(initial_sd=0.3, evolution=H(0.2)) + independent() + jb.Noise(H(0.2), df=4)
    return jb.HierarchicalBeta(mean, STATIC, observation=observation)


def common_alone(mean=-1.0, dispersion=STATIC, observation=None):
    """With no noise in the mean."""
    season = jb.Seasonal(3, shocks="all", initial_sd=0.2, evolution=W(8, 0.05))
    return jb.HierarchicalBeta(level(mean) + season, dispersion, observation=observation)


MOVING = level(-3.5) + jb.Noise(H(0.5))
CASES = {
    "default": Case(default(), 3, staged=False),
    "default-staged": Case(default(), 3, staged=True, dtype="float32"),
    "plain-staged": Case(plain(), 4, staged=True),
    "heavy": Case(heavy(), 4, staged=False, dtype="float32"),
    "heavy-counts-staged": Case(heavy(jb.BetaBinomial()), 4, staged=True),
    "wishart": Case(wishart(), 2, staged=False),
    "wishart-staged": Case(wishart(), 3, staged=True),
    "every-part": Case(every_part(), 2, staged=False),
    "every-part-ordered-staged": Case(every_part(jb.OrderedBeta([-2, 1], 0.7, "both", 0.5)), 4, staged=True),
    "rounded": Case(common_alone(-2.5, observation=jb.RoundedBeta(step=[0.1, 0.02, 0])), 3, staged=False),
    "rounded-ordered-staged": Case(
        every_part(jb.RoundedBeta([-2, 1], 0.7, "both", 1.0, step=0.2)), 3, staged=True, dtype="float32"
    ),
    "no-common-moving-staged": Case(jb.HierarchicalBeta(independent(), MOVING), 3, staged=True),
    "no-own-users-staged": Case(common_alone(observation=Overdispersed()), 3, staged=True),
    "one-rare-series": Case(common_alone(-5.0, level(-6.0) + jb.Noise(H(0.5))), 1, staged=False),
}


@contextlib.contextmanager
def patched(owner, name, value):
    """JAX's caches know nothing of a patch, so they are emptied before it and after."""
    with mock.patch.object(owner, name, value):
        jax.clear_caches()
        yield
    jax.clear_caches()


@contextlib.contextmanager
def arranged(case):
    """The case's dtype and its way of drawing the states, whatever its size would choose."""
    with jax.enable_x64(case.dtype == "float64"), patched(layout, "is_joint", lambda *_: not case.staged):
        yield


def problem_of(case):
    """With a ragged start, a gap, a time that is wholly missing, and a last time that lies beyond the origin."""
    rng, model, names = np.random.default_rng(0), case.model, tuple(f"s{i}" for i in range(case.series))
    values = rng.uniform(0.2, 0.35, (TIMES, case.series)) if model.support == "unit" else np.ones((TIMES, case.series))
    values[:2, 0] = values[5, -1] = values[3] = values[ORIGIN + 1 :] = np.nan
    covariates = pd.DataFrame({f"{column}:{name}": rng.normal(size=TIMES) for column in "xz" for name in names})
    trials = np.resize([3.0, 40, 1000], values.shape) if isinstance(model.observation, jb.BetaBinomial) else None
    rates = jb.Rates(values, pd.RangeIndex(TIMES), names, covariates=covariates, support=model.support, trials=trials)
    problem = model.resolve(rates).problems(rates)[0]
    values = np.where((np.arange(case.series) == 1) & (case.series == 4), np.nan, problem.values)
    return dataclasses.replace(problem, values=values, origin=np.int32(ORIGIN))


def forward_from_prior(problem, count):
    """So many draws of the truth, the predictors and the log precisions, by the steps that forecasts take in NumPy."""
    rng, series = np.random.default_rng(1), problem.values.shape[1]
    keys = jax.random.split(jax.random.key(2), count)
    scales, noise = jax.device_get(compiled(jax.vmap(forward._from_prior, (0, None)))(keys, problem))
    truth, signals = {}, {name: np.zeros((count, TIMES, series)) for name in problem.processes}
    for part in forward._parts(problem):
        dynamics, (factor, diagonal) = part.dynamics, scales[part.name]
        white = part.normal(rng, (count, 1 if part.kind == "common" else series, dynamics.size))
        state, steps = dynamics.initial_mean + (dynamics.initial_factor * white[:, :, None]).sum(-1), []
        for _ in range(TIMES):
            state, shocks = part.evolve(rng, factor, diagonal if dynamics.damped else None, state)
            steps.append((state, shocks))
        paths = [np.stack(path) for path in zip(*steps, strict=True)]
        signals[part.process] += (part.loading * paths[0].swapaxes(0, 1)[..., dynamics.loaded]).sum(-1)
        # The replicates go last, where they broadcast against scales that the series share.
        paths = [path[:, :, 0] if part.kind == "common" else path.swapaxes(1, 2) for path in paths]
        scales_last = [x.swapaxes(0, 1) if part.independent else x for x in (factor, diagonal)]
        named = Draw(*scales_last, *paths).named(part.process, dynamics)
        truth |= {name: np.moveaxis(x, -1, 0) for name, x in named.items()}

    predictor, log_precision, shocks = forward._with_noise(rng, problem, signals, noise)
    truth |= {name: x.reshape(count, series) for name, x in describe_noise(problem, noise.reshape(-1, 2, 2)).items()}
    truth |= {"mu": expit(predictor)} if problem.observation.support == "unit" else {"predictor": predictor}
    truth["precision"] = np.exp(log_precision[:, 0] if problem.static_precision else log_precision)
    return truth | shocks, predictor, log_precision


def from_prior(problem, replicates):
    """The truth and the data, which share none of the sampler's coordinates.

    Heavy tails can give absurd values. Leaving those replicates out is exact, since the data alone decide it.
    """
    count, observation = replicates + replicates // 4, problem.observation
    parameter_keys, data_keys = jax.random.split(jax.random.key(0), (2, count))
    truth, predictor, log_precision = forward_from_prior(problem, count)

    def observe(parameter_key, key, predictor, log_precision):
        shared_key, own_key = jax.random.split(parameter_key)
        shared = observation.sample_prior(shared_key, predictor.dtype)
        unknowns = observation.named(shared)
        if len(observation.series_start()):
            own = jax.vmap(observation.sample_series, (0, None))(jax.random.split(own_key, predictor.shape[1]), shared)
            unknowns = jax.vmap(observation.of_series, (None, 0))(shared, own)[0]
        given = Given(predictor, log_precision, problem.trials, unknowns)
        values = observation.sample(key, given)
        return values, unknowns | {"log_likelihood": observation.log_density(values, given)}

    values, found = jax.device_get(compiled(jax.vmap(observe))(parameter_keys, data_keys, predictor, log_precision))
    missing = np.isnan(problem.values)
    values = np.where(missing, np.nan, values)
    truth |= found | {"log_likelihood": np.where(missing, 0, found["log_likelihood"])}
    truth |= {"forecast": predictor[:, ORIGIN + 1 :], "forecast_precision": log_precision[:, ORIGIN + 1 :]}
    absurd = (
        np.isfinite(values) & (np.abs(values) > LARGEST_LOGIT) & (observation.takes_logits and problem.trials is None)
    )
    kept = np.flatnonzero(~absurd.any((1, 2)))[:replicates]
    return jax.tree.map(lambda x: x[kept], (truth, values))


def scores(case, replicates, sampler=None, **lengths):
    """Those of the joint distribution. What a draw carries is judged by the forecast that goes on from it."""
    with arranged(case):
        problem = problem_of(case)
        truth, values = from_prior(problem, replicates)
        draws = joint.last_draws(sampler or case.model.sampler(None), problem, values, **lengths)
    carried = {name: x.astype(float) for name, x in draws.items() if name.startswith("final_") or "_factor" in name}
    draws["forecast"], draws["forecast_precision"] = forward.forecast(np.random.default_rng(2), problem, carried)
    assert set(draws) - set(carried) == set(truth)
    # Beyond the origin a draw's paths and its forecast are two futures, whereas the truth has one.
    past = jax.tree.map(lambda x: x[:, : ORIGIN + 1] if x.shape[1:2] == (TIMES,) else x, (truth, draws, values))
    return joint.scores(*past)
