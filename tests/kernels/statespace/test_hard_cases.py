"""Gaps, singular evolution, vague priors in float32, batches, derivatives and accelerators."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxbeta_kernels.loops import cpu, using
from jaxbeta_kernels.statespace import Sparse, System, Varying, draw_states, kalman_filter, log_likelihood, smooth

pytestmark = pytest.mark.heavy


def trend(sd=1e-3**0.5, noise=0.01):
    """A level that moves and a slope that does not: W = diag(1e-3, 0)."""
    factor = sd * np.diag([1.0, 0.0])
    return System(np.zeros(2), np.eye(2), np.array([[1.0, 1], [0, 1]]), factor, np.eye(1, 2), noise * np.ones(1))


@pytest.fixture
def walk(x64):
    return np.random.default_rng(0).normal(0.01, 0.05, (100, 1)).cumsum(0)


def test_draws_match_the_smoother_in_a_gap_and_keep_a_static_state_constant(walk):
    walk[40:70] = np.nan
    keys = jax.random.split(jax.random.key(0), 4000)
    states = np.asarray(jax.vmap(draw_states, (0, None, None))(keys, trend(), walk).states)
    mean, covariance = jax.device_get(smooth(trend(), walk))
    variance = np.diagonal(covariance, axis1=1, axis2=2)
    assert np.ptp(states[..., 1], axis=1).max() < 1e-13
    assert np.abs((states.mean(0) - mean) / np.sqrt(variance / len(keys))).max() < 4.5
    assert np.abs(states.var(0) / variance - 1).max() < 4.5 * np.sqrt(2 / len(keys))


def test_rounding_does_not_grow_with_an_explosive_transition(walk):
    """1.5¹⁰⁰ is 4e17, enough to bring any undamped rounding error up to the size of the data."""
    system = trend()._replace(transition=np.array([[1.2, 0.9], [-0.9, 1.2]]), shock_factor=np.eye(2))
    (mean, covariance), draw = jax.device_get((smooth(system, walk), draw_states(jax.random.key(0), system, walk)))
    assert np.abs((draw.states - mean) / np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))).max() < 4.5
    assert_allclose(draw.states[1:], draw.states[:-1] @ system.transition.T + draw.shocks, atol=1e-12)


def test_with_everything_missing_the_posterior_is_the_prior(walk):
    mean, covariance = jax.device_get(smooth(trend(), walk * np.nan))
    assert_allclose(mean, 0)
    assert_allclose(covariance[:, 0, 0], 1 + np.arange(101) ** 2 + 1e-3 * np.arange(101))


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-6), ("float32", 2e-3)])
@pytest.mark.usefixtures("x64")
def test_gradients_with_missing_values_match_the_dense_gaussian(dense, dtype, tolerance):
    y, point = np.array([[0.3], [np.nan], [0.5]]), np.array([0.2, 0.1])
    gradient = jax.jit(jax.value_and_grad(lambda p, y: log_likelihood(trend(*p), y)))
    above, below = ([dense(trend(*p), y).log_likelihood for p in point + step * np.eye(2)] for step in (1e-5, -1e-5))
    assert_allclose(gradient(point, y.astype(dtype))[1], np.subtract(above, below) / 2e-5, rtol=tolerance)
    assert_allclose(np.hstack(gradient(point, y.astype(dtype) * np.nan)), 0, atol=1e-6)


@pytest.mark.parametrize("dtype", ["float64", pytest.param("float32", marks=pytest.mark.slow)])
def test_a_batch_takes_gradients_from_outside(dense, walk, dtype):
    y, sds = walk[:3], np.array([0.1, 0.3])
    batch = jax.vmap(lambda sd: log_likelihood(trend(sd), y.astype(dtype)))
    above, below = ([dense(trend(sd), y).log_likelihood for sd in sds + step] for step in (1e-5, -1e-5))
    assert_allclose(jax.jit(jax.grad(lambda x: batch(x).sum()))(sds), np.subtract(above, below) / 2e-5, rtol=1e-3)


def test_padded_series_in_nested_batches_equal_their_separate_runs(dense, walk):
    lengths, sds = (30, 50, 80), np.array([0.03, 0.1])
    padded = np.stack([np.where(np.arange(100)[:, None] < length, walk, np.nan) for length in lengths])
    batch = jax.vmap(jax.vmap(lambda sd, y: log_likelihood(trend(sd), y), (0, None)), (None, 0))(sds, padded)
    assert_allclose(batch, [[dense(trend(sd), walk[:n]).log_likelihood for sd in sds] for n in lengths], atol=1e-7)


@pytest.mark.usefixtures("x64")
def test_a_batch_in_which_every_part_differs(dense, random_system):
    cases = [random_system(seed) for seed in range(4)]
    batch = jax.vmap(log_likelihood)(*jax.tree.map(lambda *leaves: np.stack(leaves), *cases))
    assert_allclose(batch, [dense(*case).log_likelihood for case in cases], atol=1e-9, rtol=0)


@pytest.mark.usefixtures("x64")
def test_a_missing_loading_matters_only_where_there_is_an_observation(random_system):
    system, y = random_system(0)
    expected = float(log_likelihood(system, y))
    system.loading.values[np.isnan(y)] = system.noise_variance.values[np.isnan(y)] = np.nan
    assert log_likelihood(system, y) == expected
    system.loading.values[..., 0] = np.nan
    assert np.isnan(log_likelihood(system, y))


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_float32_holds_a_vague_prior_over_5000_precise_steps(seasonal_system):
    system = seasonal_system(initial_sd=1e3, shock_sd=(0.03, 1e-4, 0.01), noise=1e-4)
    y = np.random.default_rng(0).normal(0, 0.03, (5000, 1)).cumsum(0) + np.sin(np.arange(5000) * np.pi / 6)[:, None]
    single, double = (jax.device_get(kalman_filter(system, y.astype(t))) for t in "fd")
    sd = np.sqrt(np.diagonal(double.covariance, axis1=1, axis2=2))
    assert single.covariance.dtype == np.float32
    assert (single.covariance == single.covariance.mT).all()
    assert np.linalg.eigvalsh(single.covariance[12:]).min() > 0
    assert np.abs((single.covariance - double.covariance) / (sd[..., None] * sd[:, None])).max() < 0.01
    assert np.abs((single.mean - double.mean) / sd).max() < 0.01
    assert_allclose(single.log_likelihood[-1], double.log_likelihood[-1], rtol=len(y) * 2**-24)  # A rounding a step.

    states = np.asarray(draw_states(jax.random.key(0), system, y.astype("f")).states)
    residuals = (y - states[1:] @ system.loading.T) / 0.01
    assert np.abs(residuals).max() < 5
    assert 0.9 < residuals.std() < 1.05


def test_the_program_does_not_grow_with_the_number_of_series(random_system):
    def lines(series):
        return jax.jit(jax.grad(log_likelihood)).lower(*random_system(0, series=series)).as_text().count("\n")

    assert lines(200) == lines(20)


@pytest.mark.usefixtures("x64")
def test_a_seasonal_model_and_its_gradient_run_as_compiled_loops(seasonal_system):
    system = seasonal_system()
    program = jax.jit(jax.grad(log_likelihood)).lower(
        system._replace(transition=Sparse(system.transition)), np.ones((9, 1))
    )
    assert program.as_text().count(f"custom_call @{cpu.PREFIX}") == 2
    assert "stablehlo.while" not in program.as_text()


def test_every_function_lowers_for_accelerators_without_float64(seasonal_system):
    system = seasonal_system(period=4)
    system = system._replace(transition=Sparse(system.transition))

    def everything(key, y):
        functions = log_likelihood, kalman_filter, smooth, functools.partial(draw_states, key)
        return [function(system, y) for function in functions]

    arguments = jax.random.split(jax.random.key(0)), np.zeros((2, 4, 1), "float32")
    with using("scan"):
        text = jax.export.export(jax.jit(jax.vmap(everything)), platforms=["cuda", "tpu"])(*arguments).mlir_module()
    assert "f64" not in text
    assert "callback" not in text
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"loading": np.ones((5, 1, 2))}, r"loading has shape \(5, 1, 2\), where \(1, 2\) was expected. Wrap it"),
        ({"noise_variance": Varying(np.ones((4, 1)))}, r"noise_variance has shape \(4, 1\), where \(5, 1\)"),
        ({"transition": Sparse(np.eye(3))}, r"transition has shape \(3, 3\)"),
    ],
)
def test_variation_in_time_is_never_guessed_from_shapes(change, message):
    with pytest.raises(ValueError, match=message):
        log_likelihood(trend()._replace(**change), np.zeros((5, 1)))
