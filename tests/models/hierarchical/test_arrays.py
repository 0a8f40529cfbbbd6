"""A problem from bare, traced arrays is the one that `jaxbeta.fit` would build."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpyro.diagnostics import effective_sample_size

import jaxbeta as jb
from jaxbeta_kernels.hierarchical import StateBlock

pytestmark = pytest.mark.usefixtures("x64")
TIMES, SERIES = 26, 2
RNG = np.random.default_rng(0)
TRIALS, X = RNG.integers(5, 40, (TIMES, SERIES)).astype(float), RNG.normal(size=TIMES)
COUNTS = RNG.binomial(TRIALS.astype(int), 0.15).astype(float)
COUNTS[0] = COUNTS[-2:] = np.nan
RATES = (COUNTS + 0.5) / (TRIALS + 1)
LEVEL = jb.Trend(1, initial_sd=1, evolution=jb.HalfNormal(0.2))


def read(values, trials=None):
    index = pd.date_range("2000-01-01", periods=TIMES, freq="MS")
    covariates = pd.DataFrame({"x": X}, index)
    return jb.Rates(values, index, ("a", "b"), "MS", covariates=covariates, boundary="keep", trials=trials)


RICH = jb.HierarchicalBeta(
    jb.Trend(2, damping=jb.Uniform(0.5, 1), df=4)
    + jb.Seasonal(3, evolution=jb.Wishart(3, 0.1))
    + jb.Fourier(5, 1, evolution=jb.HalfNormal([0.1, 0.2]))
    + jb.Offsets()
    + jb.Regression("x", evolution=jb.Fixed(0.1))
    + jb.Independent(jb.Trend(2, evolution=jb.Pooled([[0.1, 0.01], [0.2, 0.03]]))),
    jb.Trend(1) + jb.Offsets(),
    joint_noise=jb.Wishart(4, [0.1, 0.2]),
)


@pytest.mark.parametrize(
    ("model", "values", "trials"),
    [(jb.HierarchicalBeta(), RATES, None), (RICH, COUNTS / TRIALS, None), (jb.HierarchicalBeta(), COUNTS, TRIALS)],
    ids=["default", "zeros", "counts"],
)
def test_traced_data_give_the_problem_of_a_fit(model, values, trials):
    rates = read(values if trials is None else values / trials, trials)
    model = model.resolve(rates)
    expected = model.problems(rates)[0]

    def build(values, trials):
        return model.problem(values, trials=trials, covariates={"x": X})

    for found in build(values, trials), jax.jit(build)(values, trials):
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-12), found, expected)


def test_a_traced_model_and_covariates_give_the_same_numbers():
    rates = read(COUNTS / TRIALS)
    model = RICH.resolve(rates)
    expected = model.problems(rates)[0]
    found = jax.jit(lambda model, x: model.problem(rates.values, covariates={"x": x}))(model, X)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-12), found, expected)


@pytest.mark.slow
def test_the_sampler_traces_on_a_batch_of_traced_default_models():
    model = jb.HierarchicalBeta().resolve(read(RATES))

    def chain(model, values):
        sampler, problem = model.sampler(None), model.problem(values)
        return sampler.record(sampler.warm_up(jax.random.key(0), problem, 2)[0], problem)["mu"]

    found = jax.eval_shape(jax.vmap(chain, (None, 0)), model, np.stack([RATES] * 3).astype("float32"))
    assert (found.shape, found.dtype) == ((3, TIMES, SERIES), "float32")


@pytest.mark.slow
def test_a_traced_model_with_zeros_among_its_scales_has_the_same_posterior():
    still = {"initial_sd": 0.5, "evolution": jb.Fixed(0)}
    mean = jb.Trend(2, initial_sd=[2, 0.05], evolution=jb.HalfNormal([0, 0.02])) + jb.Noise(jb.Fixed(0))
    model = jb.HierarchicalBeta(mean + jb.Independent(jb.Trend(1, **still)) + jb.Independent(jb.Fourier(4, 1, **still)))

    def chain(model):
        sampler, problem = model.sampler(None), model.problem(RATES)
        state, tuning = sampler.warm_up(jax.random.key(0), problem, 300)

        def sweep(state, key):
            state = sampler.step(key, state, problem, tuning)[0]
            draw = sampler.record(state, problem)
            return state, jnp.concatenate([draw["mu"][-1], jnp.log(draw["precision"]), draw["mean_slope_sd"][None]])

        return jax.lax.scan(sweep, state, jax.random.split(jax.random.key(1), 12_000))[1]

    runs = np.array([jax.jit(chain)(model), jax.jit(lambda: chain(model))()])
    sizes = np.array([effective_sample_size(run[None]) for run in runs])
    assert sizes.min() > 200
    assert (np.abs(np.subtract(*runs.mean(1))) < 4 * np.sqrt((runs.var(1) / sizes).sum(0))).all()


LAGGED = jb.HierarchicalBeta(LEVEL + jb.Regression("x", lag=2, initial_sd=1))
FAULTS = [
    (jb.HierarchicalBeta(LEVEL), 100 * RATES, {}, "time 1, series 0: The value must be a proportion"),
    (jb.HierarchicalBeta(LEVEL), COUNTS / TRIALS, {}, "OrderedBeta"),
    (jb.HierarchicalBeta(LEVEL), RATES, {"trials": TRIALS}, "give counts"),
    (jb.HierarchicalBeta(LEVEL), COUNTS, {"trials": 2}, "a count out of them"),
    (jb.HierarchicalBeta(LEVEL), COUNTS, {"trials": np.nan}, "trials are unknown"),
    (LAGGED, RATES, {"covariates": {"x": X}}, "time 1, series 0: Covariate 'x' has no value 2 back"),
    (LAGGED, RATES * np.nan, {"covariates": {"x": RATES}}, "time 2, series 0: Covariate 'x' has no value"),
]


@pytest.mark.parametrize(
    ("model", "values", "options", "message"),
    [
        *FAULTS,
        (jb.HierarchicalBeta(), RATES, {}, r"no mean.*resolve"),
        (jb.HierarchicalBeta(jb.Trend(initial_sd=1)), RATES, {}, "Trend has no evolution"),
        (jb.HierarchicalBeta(LEVEL, observation=jb.BetaBinomial()), COUNTS, {}, "Give trials"),
        (jb.HierarchicalBeta(LEVEL), RATES[:, 0], {}, r"\(time, series\)"),
    ],
)
def test_bad_input_is_refused(model, values, options, message):
    with pytest.raises(jb.InputError, match=message):
        model.problem(values, **options)


def test_bad_input_that_is_traced_gives_nan_and_is_not_taken_for_missing():
    def weight(values):
        block = StateBlock(jb.HierarchicalBeta(LEVEL).problem(values), [0.1], 0, 3, steps=1)
        return block.log_weight(jnp.zeros(block.size))

    found = jax.jit(jax.vmap(weight))(np.stack([RATES, 100 * RATES, COUNTS / TRIALS]))
    assert np.isnan(found).tolist() == [False, True, True]
