"""What every sampler must do in other people's code."""

import functools
import re
import warnings

import jax
import numpy as np
import pytest
from blackjax.util import run_inference_algorithm
from numpyro.infer import MCMC

import jaxbeta as jb
from jaxbeta_kernels.loops import using
from jaxbeta_kernels.numpyro import SamplerKernel
from tests.toy import SPREAD, Toy, table

pytestmark = pytest.mark.heavy

MODELS = {
    "toy": (Toy(0.5), None),
    "modes": (jb.BetaAutoregression(max_order=2), "modes"),
    "roots": (jb.BetaAutoregression(max_order=2), "roots"),
    "regression": (jb.BetaRegression(mean=jb.Fourier(12, 1)), None),
    "arma": (jb.BetaARMA(1, [2], link="loglog"), None),
    "tuned": (jb.HierarchicalBeta(jb.Trend(1) + jb.Offsets(), jb.Trend(1)), "tuned"),
    "gibbs": (jb.HierarchicalBeta(jb.Trend(1) + jb.Offsets(), jb.Trend(1)), "gibbs"),
}
COMPILED = [name if name == "toy" else pytest.param(name, marks=pytest.mark.slow) for name in MODELS]


@functools.cache
def case(name, dtype=np.float32):
    model, sampler = MODELS[name]
    rates = jb.read(table())
    model = model.resolve(rates)
    leaves = jax.tree.map(np.asarray, model.problems(rates)[0])
    return model.sampler(sampler), jax.tree.map(lambda x: x.astype(dtype) if x.dtype.kind == "f" else x, leaves)


def finite(records):
    """Whether all is finite, but for the log-likelihood of the one missing value."""
    gap = np.isnan(table().to_numpy())
    return all((np.isfinite(x) | (gap if name == "log_likelihood" else False)).all() for name, x in records.items())


def moved(records):
    return any((values[0] != values[-1]).any() for values in records.values())


def short_chain(sampler, key, problem):
    return sampler.record(sampler.warm_up(key, problem, 10)[0], problem)


@pytest.mark.parametrize("name", [pytest.param(n, marks=[pytest.mark.slow] * (n == "arma")) for n in MODELS])
def test_float32_lowers_for_accelerators_with_no_float64_and_no_callback(name):
    sampler, problem = case(name)
    chain = jax.jit(functools.partial(short_chain, sampler))
    with using("scan"):
        exported = jax.export.export(chain, platforms=["cuda", "tpu"])(jax.random.key(0), problem)
    assert {leaf.dtype for leaf in exported.out_avals if leaf.dtype.kind == "f"} == {np.dtype("float32")}
    assert not re.search(r"f64>|custom_call @\w*callback", exported.mlir_module())


@pytest.mark.parametrize("name", COMPILED)
def test_float32_stays_float32_where_float64_is_enabled(name, x64):
    sampler, problem = case(name)
    shapes = jax.eval_shape(functools.partial(short_chain, sampler), jax.random.key(0), problem)
    assert {leaf.dtype for leaf in shapes.values() if leaf.dtype.kind == "f"} == {np.dtype("float32")}


@pytest.mark.parametrize("name", COMPILED)
def test_blackjax_runs_it_under_a_users_jit_and_vmap(name, x64):
    sampler, problem = case(name, np.float64)

    def chain(key, problem):
        init_key, key = jax.random.split(key)
        state, tuning = sampler.init(init_key, problem)
        record = lambda state, info: sampler.record(state, problem)  # noqa: E731
        return run_inference_algorithm(key, sampler.algorithm(problem, tuning), 20, state, transform=record)[1]

    keys = jax.random.split(jax.random.key(0))[np.array([0, 1, 0])]
    records = jax.jit(jax.vmap(chain))(keys, jax.tree.map(lambda leaf: np.stack([leaf] * 3), problem))
    assert finite(records)
    assert moved({key: values[:2] for key, values in records.items()})
    assert moved({key: values[0] for key, values in records.items()})
    for values in records.values():
        np.testing.assert_allclose(values[0], values[2], rtol=1e-6)


def numpyro_run(name, key, method, draws=20, **options):
    sampler, problem = case(name)
    kernel = SamplerKernel(sampler)
    mcmc = MCMC(kernel, num_warmup=30, num_samples=draws, num_chains=2, chain_method=method, progress_bar=False)
    mcmc.run(key, problem, extra_fields=["info"], **options)
    return mcmc


@pytest.mark.parametrize("method", ["sequential", "vectorized"])
@pytest.mark.parametrize("name", COMPILED[1:])
def test_numpyro_runs_it(name, method):
    records = numpyro_run(name, jax.random.key(0), method).get_samples(group_by_chain=True)
    assert finite(records)
    assert moved(records)
    assert {values.shape[:2] for values in records.values()} == {(2, 20)}


def test_numpyro_methods_and_key_styles_agree_and_adapt_in_warm_up_alone():
    first = numpyro_run("toy", jax.random.key(0), "sequential", 3000)
    second = numpyro_run("toy", jax.random.PRNGKey(0), "vectorized", 3000)
    level = first.get_samples(group_by_chain=True)["level"]
    np.testing.assert_allclose(level, second.get_samples(group_by_chain=True)["level"], rtol=1e-5)
    assert abs(level.mean() - case("toy")[1]["centre"]) < 4 * SPREAD * np.sqrt(3 / 6000)
    assert abs(level.std() / SPREAD - 1) < 4 * np.sqrt(5 / 3 / 12000)
    for mcmc in (first, second):
        assert (mcmc.get_extra_fields()["info"].adapted == 30).all()


def test_numpyro_starts_from_a_given_state():
    states = np.zeros(2, np.float32), np.array([100, 200], np.int32)
    mcmc = numpyro_run("toy", jax.random.key(0), "vectorized", init_params=states)
    assert mcmc.get_extra_fields(group_by_chain=True)["info"].sweeps[:, 0].tolist() == [131, 231]
    assert set(mcmc.get_samples()) == {"level", "mu", "fixed"}  # And not what only forecasts need.


@pytest.mark.parametrize("method", ["sequential", "vectorized"])
def test_arviz_takes_numpyros_run(method):
    mcmc = numpyro_run("toy", jax.random.key(0), method, 50)
    with warnings.catch_warnings(action="ignore"):
        data = pytest.importorskip("arviz").from_numpyro(mcmc)
    np.testing.assert_array_equal(data.posterior["level"], mcmc.get_samples(group_by_chain=True)["level"])
    assert data.sample_stats["diverging"].to_numpy().tolist() == [[sweep == 77 for sweep in range(31, 81)]] * 2
    assert data.sample_stats["acceptance_rate"].shape == data.sample_stats["n_steps"].shape == (2, 50)
