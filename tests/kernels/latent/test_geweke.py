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
from jaxbeta_kernels.arrays import select
from jaxbeta_kernels.latent import sites, splitting
from jaxbeta_kernels.latent.averaging import Averaging
from jaxbeta_kernels.latent.bulk import Bulk
from jaxbeta_kernels.latent.dynamics import centred
from jaxbeta_kernels.latent.independent import IndependentState
from jaxbeta_kernels.latent.integrated import Apart
from jaxbeta_kernels.latent.metric import Metric
from jaxbeta_kernels.latent.moves import outliers, own_scales, own_states, pooling, starts, tails
from jaxbeta_kernels.latent.moves.rescaling import Rescaling
from jaxbeta_kernels.latent.moves.surrogate import Surrogate
from jaxbeta_kernels.latent.own_scales import own_prior, panel_prior
from jaxbeta_kernels.latent.priors import ScalePrior
from jaxbeta_kernels.latent.problem import State
from jaxbeta_kernels.latent.sampler import Tuned, move_mean
from jaxbeta_kernels.latent.sites import Data
from jaxbeta_kernels.latent.whitening import Whitening
from jaxbeta_kernels.metropolis import normal_like
from jaxbeta_kernels.observations import Given

pytestmark = [pytest.mark.heavy, pytest.mark.usefixtures("x64")]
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


def independent(observation=None, dispersion=None, series=3):
    """The default model's form, with every kind of unknown that a series can have."""
    slope = {"initial_sd": [0.3, 0.05], "damping": jb.Uniform(0.3, 1)}
    transient = {"initial_mean": 0.1, "initial_sd": 0.2, "damping": jb.Uniform()}
    mean = (
        jb.Trend(2, initial_mean=[-0.5, 0], evolution=H([0, 0.05]), **slope)
        + jb.Trend(1, evolution=H(0.3), df=4, **transient)
        + jb.Fourier(4, 1, initial_sd=0.2, evolution=H(0.1))
        + jb.Independent(jb.Trend(2, evolution=H(np.resize([[0, 0.05], [0, 0.1], [0, 0.03]], (series, 2))), **slope))
        + jb.Independent(jb.Trend(1, evolution=jb.Pooled(0.3), df=5, **transient))
        + jb.Independent(jb.Fourier(4, 2, initial_mean=0.1, initial_sd=0.3, evolution=jb.Fixed(0)))
        + jb.Noise(H(0.2), df=4)
    )
    return jb.HierarchicalBeta(mean, dispersion or STATIC, observation=observation)


def default_form():
    """The default's own components, on priors that a short series can bear."""
    rates = jb.read(jb.example_data(), columns=["construction", "manufacturing", "finance"]).head(60)
    quarters = dataclasses.replace(rates, index=pd.date_range("2000", periods=60, freq="QS"), frequency="QS")
    return dataclasses.replace(
        jb.HierarchicalBeta().resolve(quarters), dispersion=jb.Static(initial_mean=-6, initial_sd=1)
    )


def heavy(observation=None, dispersion=None):
    """Heavy tails and unknown dampings in the common states, the offsets and both noises."""
    mean = (
        jb.Trend(1, initial_mean=-0.5, initial_sd=0.3, evolution=H(0.2), df=4, damping=jb.Uniform(0.5, 1))
        + jb.BySeries(jb.Trend(1, initial_sd=0.3, evolution=H(0.2), df=4, damping=jb.Uniform()))
        + jb.Noise(H(0.2), df=5)
    )
    moving = (
        jb.Trend(1, initial_mean=-3.5, initial_sd=0.7, evolution=H(0.2), df=6)
        + jb.Offsets(initial_sd=0.7, evolution=H(0.2), df=6)
        + jb.Noise(H(0.3), df=6)
    )
    return jb.HierarchicalBeta(mean, dispersion or moving, observation=observation)


def observed(observation, dispersion=None):
    return dataclasses.replace(half_normal(dispersion), observation=observation)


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


class CommonAlone(Tuned):
    """Only the moves of the common states. In a whole sweep, new own states would hide much of an error in those."""

    def step(self, key, state, problem, tuning):
        keys, problem = jax.random.split(key, 5), problem.given(state.weights)
        state, _ = move_mean(keys[:4], state, problem, Data(problem), tuning)
        return starts.move(keys[4], problem, state), None


class ScalesAlone(Tuned):
    """About the data, as after a warm-up. About other signals so few trajectories are accepted that no error shows."""

    def step(self, key, state, problem, tuning):
        usual = tuning.averages.usual._replace(signal=Data(problem).links, predictor=Data(problem).links)
        return own_scales.move(key, problem, Data(problem), state, usual, tuning.metric, tuning.steps)[0], None


class PoolingAlone(Tuned):
    def step(self, key, state, problem, tuning):
        return state._replace(each=pooling.move(key, problem.each, state.each)), None


class OutliersAlone(Tuned):
    def step(self, key, state, problem, tuning):
        return outliers.move(key, problem.given(state.weights), Data(problem), state), None


STATIC = jb.Static(initial_mean=-3.5, initial_sd=0.8)
ORDERED, COUNTS = jb.OrderedBeta([-2, 1], 0.7, "both"), jb.BetaBinomial()
MOVING = jb.Trend(1, initial_mean=-3.5, initial_sd=0.7, evolution=H(0.3)) + jb.Noise(H(0.5))
CASES = {
    "half-normal": ("tuned", half_normal(), 3),
    "independent-ordered": ("tuned", independent(ORDERED), 3),
    "wishart-pairs": ("tuned", wishart(), 9),
    "static-one-series": ("tuned", half_normal(STATIC), 1),
    "seasonal-offsets": ("tuned", seasonal_offsets(), 4),
    "moving-season": ("tuned", moving_season(), 2),
    "rare": ("tuned", half_normal(level=-6.0), 2),
    "independent": ("tuned", independent(), 3),
    "independent-moving-counts": ("tuned", independent(COUNTS, MOVING), 3),
    "independent-large": ("tuned", independent(series=6), 6),
    "common-alone": (CommonAlone(), independent(series=6), 6),
    "scales-alone": (ScalesAlone(), independent(series=2), 2),
    "scales-alone-large": (ScalesAlone(), independent(series=6), 6),
    "outliers-alone": (
        OutliersAlone(),
        independent(dispersion=jb.Static(initial_mean=-8, initial_sd=0.5), series=2),
        2,
    ),
    "pooling-alone": (PoolingAlone(), independent(series=2), 2),
    "default": ("tuned", default_form(), 3),
    "heavy-pairs": ("tuned", heavy(), 9),
    "heavy-counts": ("tuned", heavy(COUNTS, STATIC), 3),
    "ordered": ("tuned", observed(ORDERED), 3),
    "own-observation": ("tuned", observed(Overdispersed(), STATIC), 3),
}
THOROUGH = list(CASES)[:2]


def problem_for(spec, series):
    rng = np.random.default_rng(0)
    values = rng.uniform(0.2, 0.35, (TIMES, series)) if spec.support == "unit" else np.ones((TIMES, series))
    values[:2, 0] = values[4, -1] = np.nan
    covariates = pd.DataFrame({f"x:s{i}": rng.normal(size=TIMES) for i in range(series)})
    trials = np.resize([3.0, 40, 1000], values.shape) if isinstance(spec.observation, jb.BetaBinomial) else None
    names = tuple(f"s{i}" for i in range(series))
    rates = jb.Rates(values, pd.RangeIndex(TIMES), names, covariates=covariates, support=spec.support, trials=trials)
    spec = spec.resolve(rates)
    return spec, jax.tree.map(jnp.asarray, spec.problems(rates)[0])


def prior_state(key, problem):
    """With no data, the standardised mean noise is e₁ itself."""
    keys, series, weights = iter(jax.random.split(key, 20)), problem.values.shape[1], {}

    def weighted(name, df):
        shape = tails.first_weights(problem)[name].shape
        weights[name] = jax.random.gamma(next(keys), jnp.broadcast_to(df / 2, shape)) / (df / 2)
        return weights[name]

    def with_tails(name, dynamics, path):
        if not dynamics.heavy:
            return path
        found = weighted(name, dynamics.df[..., None])
        found = found.swapaxes(0, 1) if found.ndim == 3 else found[:, None] if path.shocks.ndim == 3 else found
        return path._replace(shocks=path.shocks.at[np.array(dynamics.heavy)].divide(jnp.sqrt(found)))

    def process_state(name, process):
        common, own = normal_like(next(keys), (process.common.blank(), process.own and process.own.blank(series)))
        common = with_tails(f"{name}_common", process.common, common)
        own = own and with_tails(f"{name}_own", process.own, jax.tree.map(centred, own))
        return process.state(process.prior.sample(next(keys), float), common, own)

    def for_each(prior, axis):
        return jax.vmap(lambda p, k: p.sample(k, float), (axis, 0))(prior, jax.random.split(next(keys), series))

    if each := problem.each:
        path, coefficients = normal_like(next(keys), each.blank())
        unknowns = for_each(each.moving.prior, 0), each.shared.sample(next(keys), float)
        each = each.with_signal(
            IndependentState(*unknowns, with_tails("mean_each", each.moving, path), coefficients, 0)
        )
    for name, df in problem.noise_df.items():
        weighted(name, df)
    mean, dispersion = (process_state(*item) for item in problem.processes.items())
    noises = for_each(problem.noise, None), *jax.random.normal(next(keys), (2, series, TIMES))
    return State(mean, each, dispersion, *noises, weights, problem.observation.sample_prior(next(keys), float))


def lean(bulk):
    """With correlations, so that later scales follow each step."""
    factor = np.asarray(bulk.factor) @ (np.eye(bulk.mean.shape[-1]) - 0.3 * np.eye(bulk.mean.shape[-1], k=-1))
    return bulk._replace(factor=factor, inverse=np.linalg.inv(factor))


def scores(name, spec, series, replicates):
    """The z-score of the change in the mean and in the spread of each recorded number, on the scale of ranks."""
    spec, template = problem_for(spec, series)
    sampler = spec.sampler(name) if isinstance(name, str) else name
    _, tuning = jax.jit(sampler.init)(jax.random.key(0), template)
    if name != "gibbs":  # The first approximation has no slope, and over so few times is too weak to matter.
        weight = jnp.ones((series, TIMES))
        usual = tuning.averages.dispersion._replace(slope=0.3 * jnp.cos(jnp.cumsum(weight, 1)), weight=weight)
        corrected = tuning.averages.usual._replace(slope=usual.slope, weight=0.2 * weight)
        tuning = tuning._replace(averages=tuning.averages._replace(dispersion=usual, usual=corrected))

        leaning = jax.tree.map(jnp.asarray, {name: lean(bulk) for name, bulk in tuning.bulks.items()})
        tuning = tuning._replace(bulks=leaning)
        if metric := tuning.metric:  # With correlations, a shear that bends, and long trajectories.
            sized = np.r_[np.zeros(panel_prior(template).count), own_prior(template).sized]
            factor = metric.factor @ (np.eye(len(sized)) - 0.3 * np.eye(len(sized), k=-1))
            metric = metric._replace(factor=factor, shares=0 * metric.shares + sized / sized.sum())
            tuning = tuning._replace(metric=metric, steps=tuning.steps | {"own_scales": 4 * tuning.steps["own_scales"]})

    def with_values(values):
        return dataclasses.replace(template, values=values)

    def replicate(key):
        def round_(carry, key):
            state, problem = carry[0], with_values(carry[1])
            data_key, sweep_key = jax.random.split(key)
            at, observation = sites.sites(problem, Data(problem), state), problem.observation
            given = Given(at.predictor.T, at.log_precision.T, problem.trials, observation.named(at.parameters))
            problem = with_values(jnp.where(jnp.isnan(template.values), jnp.nan, observation.sample(data_key, given)))
            state = sites.with_noise(problem, Data(problem), state, at.noise)
            moved, _ = sampler.step(sweep_key, state, problem, tuning)
            # A t shock can give a logit of 1e18, whose rounding swamps the states. No rate in float64 has one above
            # 745. To stand still is exact too, since the data alone decide it.
            absurd = (jnp.isfinite(problem.values) & (jnp.abs(problem.values) > 1e6)).any()
            moved = select(absurd, state, moved)
            return (moved, problem.values), (state, moved, problem.values)

        keys = jax.random.split(key, ROUNDS + 1)
        _, (before, after, values) = jax.lax.scan(
            round_, (prior_state(keys[0], template), jnp.nan * template.values), keys[1:]
        )
        ends = jax.tree.map(lambda first, last: jnp.stack([first[0], last[-1]]), (before, values), (after, values))
        return jax.lax.map(statistics, ends)

    def statistics(end):
        state, problem = end[0], with_values(end[1])
        found = sampler.record(state, problem)
        draws = [*state.mean.paths, *state.dispersion.paths, *(state.each[2:4] if state.each else ())]
        draws += [sites.sites(problem, Data(problem), state).noise, state.dispersion_noise]
        sums = [(x**2).sum() for x in jax.tree.leaves(draws)] + [jnp.nansum(found["log_likelihood"])]
        sums += [jnp.log(x).sum() for x in state.weights.values()] + list(state.each.shared**2 if state.each else ())
        return jnp.concatenate([jnp.stack(sums), *(jnp.nan_to_num(v).ravel() for v in found.values())])

    found = np.asarray(
        jax.jit(lambda keys: jax.lax.map(replicate, keys))(jax.random.split(jax.random.key(1), replicates))
    )
    if not (np.abs(found) < 1e200).all():  # A chain that ran off fails any limit.
        return np.array([np.inf])
    ranks = rankdata(found.reshape(2 * replicates, -1).round(9), axis=0).reshape(found.shape) / (2 * replicates) - 0.5
    changes = np.concatenate([ranks[:, 1] - ranks[:, 0], ranks[:, 1] ** 2 - ranks[:, 0] ** 2], axis=1)
    moving = changes.std(0) > 1e-3
    assert moving.mean() > (0.7 if isinstance(name, str) else 0 if isinstance(name, PoolingAlone) else 0.15)
    return changes[:, moving].mean(0) / changes[:, moving].std(0) * np.sqrt(replicates)


def limit(z):
    """Exceeded by chance in one run of a thousand."""
    return norm.isf(0.0005 / len(z))


@pytest.mark.parametrize(
    ("case", "replicates"),
    [
        ("half-normal", 1500),
        *(pytest.param(case, 20_000 if case in THOROUGH else 4000, marks=pytest.mark.slow) for case in CASES),
    ],
)
def test_a_sweep_keeps_the_joint_distribution(case, replicates):
    z = scores(*CASES[case], replicates)
    assert np.abs(z).max() < limit(z)


@pytest.mark.slow
def test_a_bump_changes_the_signal_and_the_prior_as_it_says():
    """The joint distribution hardly shows an error in this, since few values jump in a sweep."""
    _, problem = problem_for(independent(), 3)
    state = jax.jit(prior_state)(jax.random.key(0), problem)
    each, change = problem.given(state.weights).each, np.random.default_rng(0).normal(size=(3, TIMES))
    change[:, 1::2] = 0
    bumps = outliers.Bumps(each, state.each)
    moved = bumps.apply(change)
    np.testing.assert_allclose(each.with_signal(moved).signal, state.each.signal + change, atol=1e-10)
    said = -(change * (bumps.size + change / 2) / bumps.variance).sum(1)
    np.testing.assert_allclose(each.log_density(moved.path) - each.log_density(state.each.path), said, rtol=1e-9)


def forget_the_residuals_jacobian(patch):
    change = Rescaling._change
    patch.setattr(Rescaling, "_change", lambda self, scatter: (change(self, scatter)[0], 1.0))


def forget_the_hastings_ratio_of_the_scales(patch):
    propose = Bulk.propose
    patch.setattr(Bulk, "propose", lambda *given: (propose(*given)[0], jnp.zeros(())))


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


def lean_the_dampings_to_the_middle(patch):
    powered = ScalePrior.powered

    def wrong(self, scales, power):
        found, log_slope = powered(self, scales, power)
        return found, log_slope + sum(jnp.log(scales[n] * (1 - scales[n])) for n in self.dampings)

    patch.setattr(ScalePrior, "powered", wrong)


def forget_the_shock_in_the_weights_shape(patch):
    step = tails.gamma_step
    patch.setattr(tails, "gamma_step", lambda normals, old, shape, rate: step(normals, old, shape - 0.5, rate))


def forget_the_cutpoints_prior(patch):
    patch.setattr(type(ORDERED), "log_prior", lambda self, parameters: 0.0)


def forget_the_own_prior_of_the_average(patch):
    patch.setattr(
        Averaging, "log_correction", lambda self, joint, states: -self.dynamics.log_density(self._mine(joint)) / 2
    )


def forget_the_kinetic_energy(patch):
    def wrong(*given, **options):
        end, fall, slope = splitting.trajectory(*given, **options)
        return end, 0 * fall, slope

    patch.setattr(own_scales, "trajectory", wrong)


def move_only_the_common_starts(patch):
    move = starts.move

    def wrong(key, problem, state):
        moved = move(key, problem, state)
        return moved._replace(each=state.each)

    patch.setattr(starts, "move", wrong)


def count_the_own_white_variables_twice(patch):
    patch.setattr(own_states, "half_square", lambda turning, shape: 0.0)


def count_the_white_variables_twice(patch):
    travel = splitting.travel

    def wrong(key, log_density, white, step):
        return travel(key, lambda x: log_density(x) - splitting.half_square(x), white, step)

    patch.setattr(splitting, "travel", wrong)


def forget_the_noises_jacobian(patch):
    patch.setattr(own_scales, "log", lambda x: 0 * x)


def forget_the_shared_factors_prior(patch):
    patch.setattr(pooling, "log_uniform", lambda normals: -450 + 0 * normals[0])


def forget_the_weights_in_the_shocks_density(patch):
    patch.setattr(Apart, "log_density", lambda self, path: self.evolution.log_density(path))


def forget_the_jacobian_of_the_coordinates(patch):
    decode = Metric.scales
    patch.setattr(Metric, "scales", lambda *given: (decode(*given)[0], 0.0))


def give_the_outliers_other_tails(patch):
    jump = outliers._jump

    def wrong(log_uniforms, problem, *rest):
        return jump(log_uniforms, dataclasses.replace(problem, noise_df={"mean_noise": 2.0}), *rest)

    patch.setattr(outliers, "_jump", wrong)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("plant", "case"),
    [
        (forget_the_residuals_jacobian, "half-normal"),
        (forget_the_hastings_ratio_of_the_scales, "half-normal"),
        (forget_the_surrogate_levels, "half-normal"),
        (forget_a_series_in_the_volume, "wishart-pairs"),
        (lean_the_dampings_to_the_middle, "heavy-counts"),
        (forget_the_shock_in_the_weights_shape, "heavy-counts"),
        (forget_the_cutpoints_prior, "independent-ordered"),
        (forget_the_own_prior_of_the_average, "common-alone"),
        (forget_the_kinetic_energy, "scales-alone-large"),
        (forget_the_weights_in_the_shocks_density, "scales-alone"),
        (forget_the_jacobian_of_the_coordinates, "scales-alone"),
        (give_the_outliers_other_tails, "outliers-alone"),
        (move_only_the_common_starts, "common-alone"),
        (count_the_own_white_variables_twice, "independent"),
        (count_the_white_variables_twice, "common-alone"),
        (count_the_white_variables_twice, "ordered"),
        (forget_the_noises_jacobian, "scales-alone"),
        (forget_the_shared_factors_prior, "pooling-alone"),
    ],
)
def test_a_planted_bug_is_found(monkeypatch, plant, case):
    plant(monkeypatch)
    z = scores(*CASES[case], 1500)
    assert np.abs(z).max() > limit(z)
