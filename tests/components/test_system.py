"""Components as a `System`, against a covariance written from the model's equations."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxbeta as jb
from jaxbeta_kernels.statespace import log_likelihood

TIMES, SERIES = 7, 2
RNG = np.random.default_rng(0)
Y, X = RNG.normal(size=(2, TIMES, SERIES))
Y[0] = Y[3, 1] = np.nan
POINT = np.array([0.3, 0.8, 0.5, 0.2, 0.7])


def components(sd, damping, initial_sd, offset_sd, own_sd):
    return (
        jb.Trend(2, initial_mean=[1, 0], initial_sd=[initial_sd, 0], evolution=jb.Fixed([0, sd]), damping=damping)
        + jb.Offsets(initial_sd=1, evolution=jb.Fixed(offset_sd))
        + jb.Regression("x", lag=1, centre=0.5, initial_sd=2)
        + jb.Independent(jb.Trend(1, initial_sd=0, evolution=jb.Fixed([[own_sd], [0.1]])))
        + jb.Noise(jb.Fixed(0.4))
    )


def dense(point, x):
    sd, damping, initial_sd, offset_sd, own_sd = point
    time = np.arange(1, TIMES + 1)
    walk, impulses = (
        np.minimum.outer(time, time),
        (1 - damping ** np.subtract.outer(time, time).clip(0)) / (1 - damping),
    )
    lagged = np.roll(x, 1, 0).ravel() - 0.5
    covariance = np.kron(initial_sd**2 + sd**2 * impulses @ impulses.T, np.ones((SERIES, SERIES)))
    covariance += np.kron(1 + offset_sd**2 * walk, np.eye(SERIES) - 1 / SERIES) + 4 * np.outer(lagged, lagged)
    covariance += np.kron(walk, np.diag([own_sd**2, 0.01])) + np.kron(np.eye(TIMES), np.diag([0.26, 0.36]))
    seen = ~np.isnan(Y.ravel())
    return stats.multivariate_normal(cov=covariance[seen][:, seen]).logpdf(Y.ravel()[seen] - 1)


def ours(parts, x):
    return log_likelihood(parts.system(TIMES, noise_variance=[0.1, 0.2], series=SERIES, covariates={"x": x}), Y)


@pytest.mark.usefixtures("x64")
def test_a_system_has_the_dense_likelihood_and_gradient_however_its_numbers_are_traced():
    expected = dense(POINT, X)
    assert ours(components(*POINT), X) == pytest.approx(expected)
    assert jax.jit(jax.vmap(ours, (None, 0)))(components(*POINT), np.stack([X, 2 * X])) == pytest.approx(
        [expected, dense(POINT, 2 * X)]
    )
    by_point, by_x = jax.jit(jax.grad(lambda point, x: ours(components(*point), x), (0, 1)))(POINT, X)
    differences = [(dense(POINT + h, X) - dense(POINT - h, X)) / 2e-6 for h in 1e-6 * np.eye(5)]
    np.testing.assert_allclose(by_point, differences, rtol=1e-6)
    assert (by_x * X).sum() == pytest.approx((dense(POINT, X * (1 + 1e-6)) - dense(POINT, X * (1 - 1e-6))) / 2e-6)


KNOWN = {"initial_sd": 1, "evolution": jb.Fixed(0.1)}


@pytest.mark.parametrize(
    ("parts", "options", "message"),
    [
        (jb.Trend(evolution=jb.Fixed(1)), {}, "Trend has no initial_sd"),
        (jb.Trend(initial_sd=1, evolution=jb.HalfNormal(1)), {}, "Give Fixed"),
        (jb.Trend(**KNOWN, df=3), {}, "Only HierarchicalBeta takes df"),
        (jb.Trend(**KNOWN), {}, "positive noise_variance"),
        (jb.Trend(**KNOWN), {"noise_variance": np.ones((3, 1))}, r"shape \(5, 1\)"),
        (jb.Regression("x", **KNOWN), {"covariates": {"y": np.ones(5)}}, "covariate 'x'"),
        (jb.Regression("x", **KNOWN), {"covariates": {"x": np.ones(4)}}, r"Give \(5,\)"),
        (jb.Lags(), {}, "Remove it"),
    ],
)
def test_what_is_no_system_is_refused(parts, options, message):
    with pytest.raises(jb.InputError, match=message):
        parts.system(5, **options)
