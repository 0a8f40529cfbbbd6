"""Agreement with one dense Gaussian, and with statsmodels."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

from jaxbeta_kernels.statespace import Sparse, Varying, draw_states, kalman_filter, log_likelihood, smooth
from jaxbeta_kernels.statespace.draw import Normals, condition
from jaxbeta_kernels.statespace.kalman import MOST_UNROLLED
from jaxbeta_kernels.statespace.likelihood import pulls
from jaxbeta_kernels.statespace.system import unfold

pytestmark = pytest.mark.usefixtures("x64")


def test_likelihood_and_filter_equal_the_dense_gaussian(dense, random_system):
    for seed in range(10):
        system, y = random_system(seed)
        assert_allclose(log_likelihood(system, y), dense(system, y).log_likelihood, atol=1e-9, rtol=0)
        filtered = kalman_filter(system, y)
        for t in range(1, len(y)):
            exact = dense(system, np.where(np.arange(len(y))[:, None] <= t, y, np.nan))
            assert_allclose(filtered.mean[t], exact.mean[t + 1], atol=1e-9)
            assert_allclose(filtered.covariance[t], exact.covariance[t + 1], atol=1e-9)
            assert_allclose(filtered.log_likelihood[t], exact.log_likelihood, atol=1e-9)


@pytest.mark.parametrize("series", [2, MOST_UNROLLED + 1])
def test_smoother_equals_the_dense_gaussian(dense, random_system, series):
    for seed in range(10):
        system, y = random_system(seed, series=series)
        smoothed, exact = smooth(system, y), dense(system, y)
        assert_allclose(smoothed.mean, exact.mean, atol=1e-9)
        assert_allclose(smoothed.covariance, exact.covariance, atol=1e-9)


@pytest.mark.parametrize(("dtype", "series", "tolerance"), [("float64", 2, 1e-9), ("float32", MOST_UNROLLED + 1, 1e-3)])
def test_draws_have_exactly_the_dense_joint_distribution(dense, random_system, dtype, series, tolerance):
    """A draw is affine in its normals, so its mean and covariance follow with no Monte Carlo error."""

    @jax.jit
    def moments(system, y):
        def draw(normals):
            noise = normals[7:].reshape(y.shape)
            result, _ = condition(unfold(system, y), Normals(normals[:2], normals[2:7, None], noise))
            return jax.numpy.append(result.initial, result.shocks), result.states

        zero = np.zeros(7 + y.size, dtype)
        return draw(zero), jax.jacfwd(draw)(zero)

    for seed in range(10):
        system, y = random_system(seed, series=series)
        (mean, states), (factor, state_factor) = jax.device_get(moments(system, y.astype(dtype)))
        exact = dense(system, y)
        assert states.dtype == dtype
        assert_allclose(mean, exact.standardised_mean, atol=tolerance)
        assert_allclose(factor @ factor.T, exact.standardised_covariance, atol=tolerance)
        assert_allclose(states, exact.mean, atol=tolerance)
        assert_allclose(state_factor @ state_factor.mT, exact.covariance, atol=tolerance)


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-9), ("float32", 1e-3)])
def test_the_pulls_solve_the_dense_system_with_some_negative_variances(dense, random_system, dtype, tolerance):
    for seed in range(10):
        system, y = random_system(seed)
        exact, seen = dense(system, y), ~np.isnan(y)
        change = np.where(np.arange(y.size).reshape(y.shape) % 3 == 0, -30.0, 0)
        found = pulls(system._replace(noise_variance=Varying(system.noise_variance.values + change)), y.astype(dtype))
        expected = np.linalg.solve(exact.data_covariance + np.diag(change[seen]), exact.error)
        assert_allclose(found[seen], expected, atol=tolerance)
        assert not found[~seen].any()


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_system_may_have_no_shocks_and_a_known_start(dense, random_system, dtype):
    system, y = random_system(0)
    system = system._replace(initial_factor=np.zeros((3, 0)), shock_factor=np.zeros((3, 0)))
    exact, y = dense(system, y), y.astype(dtype)
    assert_allclose(log_likelihood(system, y), exact.log_likelihood, rtol=1e-4)
    assert_allclose(draw_states(jax.random.key(0), system, y).states, exact.mean, atol=1e-3)


def test_a_sparse_seasonal_model_equals_statsmodels(seasonal_system):
    system = seasonal_system(shock_sd=(0.03, 0.0, 0.01))
    y = np.random.default_rng(0).normal(size=(60, 1)).cumsum(0) / 10
    y[[0, 7, 30, 31, 59]] = np.nan
    transition, evolution = system.transition, system.shock_factor @ system.shock_factor.T
    peer = KalmanSmoother(1, 13, design=system.loading, obs_cov=[system.noise_variance], transition=transition)
    peer["selection"], peer["state_cov"] = np.eye(13), evolution
    peer.bind(y)
    peer.initialize_known(np.zeros(13), transition @ transition.T + evolution)
    theirs = peer.smooth()

    system = system._replace(transition=Sparse(transition))
    assert_allclose(log_likelihood(system, y), theirs.llf, atol=1e-8)
    smoothed = smooth(system, y)
    assert_allclose(smoothed.mean[1:], theirs.smoothed_state.T, atol=1e-8)
    assert_allclose(smoothed.covariance[1:], theirs.smoothed_state_cov.T, atol=1e-8)
