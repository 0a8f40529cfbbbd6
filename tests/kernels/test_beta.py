import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import special as scipy_special
from scipy import stats

from jaxbeta_kernels import beta, special

mpmath.mp.dps = 80


def exact(logit_y, logit_mean, log_precision):
    y, mu, zeta = 1 / (1 + mpmath.exp(-logit_y)), 1 / (1 + mpmath.exp(-logit_mean)), mpmath.exp(log_precision)
    a, b = zeta * mu, zeta * (1 - mu)
    normaliser = mpmath.loggamma(zeta) - mpmath.loggamma(a) - mpmath.loggamma(b)
    return normaliser + (a - 1) * mpmath.log(y) + (b - 1) * mpmath.log(1 - y)


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-9), ("float32", 1e-4)])
def test_the_density_and_its_derivatives_match_mpmath_at_any_precision(dtype, tolerance):
    rng = np.random.default_rng(0)
    logit_mean, log_precision = rng.uniform(-10, 10, 150), rng.uniform(-2, 40 if dtype == "float64" else 22, 150)
    sd = np.minimum(np.sqrt(np.exp(-log_precision) * (2 + 2 * np.cosh(logit_mean))), 10)
    points = np.stack([logit_mean + 2 * sd * rng.normal(size=150), logit_mean, log_precision], 1).astype(dtype)
    with jax.enable_x64(dtype == "float64"):
        values, gradients = jax.jit(jax.vmap(jax.value_and_grad(lambda x: beta.log_density(*x))))(points)
    assert values.dtype == dtype
    for point, value, gradient, width in zip(points.tolist(), values.tolist(), np.asarray(gradients), sd, strict=True):
        point = [mpmath.mpf(x) for x in point]
        assert value == pytest.approx(float(exact(*point)), abs=tolerance, rel=tolerance)
        expected = np.array([float(mpmath.diff(exact, point, order)) for order in np.eye(3, dtype=int).tolist()])
        units = np.array([min(width, 1), min(width, 1), 1])
        np.testing.assert_allclose(gradient * units, expected * units, atol=tolerance, rtol=tolerance)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_density_at_one_half_does_not_stall(dtype):
    with jax.enable_x64(dtype == "float64"):
        at_half = jax.value_and_grad(
            lambda log_precision: beta.log_density(0 * log_precision, 0 * log_precision, log_precision)
        )
        values, slopes = jax.jit(jax.vmap(at_half))(np.log([1e4, 1e8, 1e16]).astype(dtype))
    np.testing.assert_allclose(values, [4.379354, 8.984549, 18.194889], atol=3e-6)
    np.testing.assert_allclose(slopes, 0.5, atol=1e-4)


@pytest.mark.usefixtures("x64")
def test_polygammas_and_the_information_match_scipy():
    x = np.geomspace(1e-6, 1e9, 200)
    np.testing.assert_allclose(jax.jit(special.digamma)(x), scipy_special.digamma(x), rtol=1e-10, atol=1e-11)
    np.testing.assert_allclose(jax.jit(special.trigamma)(x), scipy_special.polygamma(1, x), rtol=1e-9)
    expected = (x * 0.16) ** 2 * (scipy_special.polygamma(1, 0.2 * x) + scipy_special.polygamma(1, 0.8 * x))
    np.testing.assert_allclose(
        jax.jit(beta.mean_information)(np.full(200, np.log(0.25)), np.log(x)), expected, rtol=1e-9
    )


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_draws_follow_scipys_distribution_and_stay_finite(dtype):
    means, precisions = np.array([[0.5, 1e-4, 0.3, 0.9, 0.1], [2, 500, 15, 1e3, 1e8]])
    with jax.enable_x64(dtype == "float64"):
        logit_mean, log_precision = (
            jnp.tile(x.astype(dtype), (20_000, 1)) for x in (scipy_special.logit(means), np.log(precisions))
        )
        logits = np.asarray(jax.jit(beta.sample_logit)(jax.random.key(0), logit_mean, log_precision), float)
    assert np.isfinite(logits).all()
    for column, mean, precision in zip(logits.T, means, precisions, strict=True):
        assert (
            stats.kstest(scipy_special.expit(column), stats.beta(mean * precision, (1 - mean) * precision).cdf).pvalue
            > 1e-3
        )


@pytest.mark.usefixtures("x64")
def test_the_quick_score_and_information_are_within_two_percent():
    rng = np.random.default_rng(0)
    logit_mean, log_precision = rng.uniform(-10, 10, 500), rng.uniform(-2, 20, 500)
    information = jax.jit(beta.mean_information)(logit_mean, log_precision)
    logit_y = logit_mean + rng.normal(size=500) / np.sqrt(information)
    slope = jax.jit(jax.vmap(jax.grad(beta.log_density, 1)))(logit_y, logit_mean, log_precision)
    quick = jax.jit(beta.scoring)(logit_mean, log_precision, logit_mean - logit_y)
    assert np.abs((quick[0] - slope) / np.sqrt(information)).max() < 0.02
    np.testing.assert_allclose(quick[1], information, rtol=0.02)
