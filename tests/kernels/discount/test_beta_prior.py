"""The dynamic beta model's update against dense quadrature with SciPy's densities."""

import itertools

import jax
import numpy as np
import pytest
from scipy import special, stats

from jaxbeta_kernels.discount import BetaPrior
from jaxbeta_kernels.discount.equating import equate, second_order
from jaxbeta_kernels.discount.system import Moments

pytestmark = pytest.mark.usefixtures("x64")


def log_beta(logit, a, b):
    """The density of the logit of a Beta(a, b) variable."""
    return a * special.log_expit(logit) + b * special.log_expit(-logit) - special.betaln(a, b)


@pytest.fixture(scope="module")
def cases():
    """(f, q, logit y, log precision), with y up to three predictive standard deviations out; and the answers."""
    inputs, answers = [], []
    for precision, mean, q, z in itertools.product(
        [2, 30, 1e3, 1e6], [1e-4, 0.05, 0.5, 0.9, 0.9999], [1e-5, 0.01, 1.0], [-3, 0.3, 2]
    ):
        f = special.logit(mean)
        y = f + z * np.sqrt(q + min(1 / (precision * mean * (1 - mean)), 25))
        x = np.linspace(-25, 25, 2001)
        for _ in range(4):
            log = log_beta(x, (1 + np.exp(f)) / q, (1 + np.exp(-f)) / q)
            log += log_beta(y, precision * special.expit(x), precision * special.expit(-x))
            inside, points = np.flatnonzero(log > log.max() - 30), x
            x = np.linspace(x[max(inside[0] - 1, 0)], x[min(inside[-1] + 1, 2000)], 2001)
        weights = special.softmax(log)
        mu, nu, logit = weights @ special.expit(points), weights @ special.expit(-points), weights @ points
        first_order = np.log(mu / nu) - f, weights @ (special.expit(points) - mu) ** 2 / (mu * nu) ** 2
        exact = logit - f, weights @ (points - logit) ** 2
        inputs.append((f, q, y, np.log(precision)))
        answers.append((*first_order, *exact, special.logsumexp(log) + np.log(points[1] - points[0])))
    return np.array(inputs).T, np.array(answers).T


def errors(rule, cases, dtype):
    """The worst errors: of the mean in standard deviations, of the variance relatively, and of the log density."""
    inputs, answers = cases

    def update(f, q, y, size):
        return rule.update(rule.match(Moments(f[None], q[None, None]))[0], y, size)

    found = jax.device_get(jax.jit(jax.vmap(update))(*inputs.astype(dtype)))
    assert found.converged.all()
    assert found.shift.dtype == dtype
    shift, variance = answers[2:4] if rule.conversion == "exact" else answers[:2]
    wrong = (found.shift[:, 0] - shift) / np.sqrt(variance), found.covariance[:, 0, 0] / variance - 1
    return np.abs([*wrong, found.log_density - answers[4]]).max(axis=1)


@pytest.mark.parametrize(
    ("options", "dtype", "limits"),
    [
        ({}, np.float64, [2e-3, 6e-3, 3e-4]),
        ({}, np.float32, [2e-3, 6e-3, 3e-4]),
        pytest.param({"integration": "laplace"}, np.float64, [0.05, 0.06, 3e-4], marks=pytest.mark.slow),
        pytest.param({"integration": "laplace"}, np.float32, [0.05, 0.06, 3e-4], marks=pytest.mark.slow),
        pytest.param({"conversion": "exact"}, np.float64, [2e-3, 6e-3, 3e-4], marks=pytest.mark.slow),
    ],
)
def test_moments_from_precision_2_to_a_million_and_means_near_both_bounds(cases, options, dtype, limits):
    np.testing.assert_array_less(errors(BetaPrior(**options), cases, dtype), limits)


def shapes(method, f, q):
    offset, log_total, found = jax.device_get(jax.jit(jax.vmap(lambda f, q: equate(method, f, q)))(f, q))
    return np.exp(log_total) * special.expit(f + offset), np.exp(log_total) * special.expit(-f - offset), found


@pytest.mark.slow
def test_newton_solves_the_digamma_equations():
    f, q = np.array(list(itertools.product([-9.2, -2, 0, 0.5, 9.2], [1e-8, 1e-3, 0.4, 0.6, 4, 100, 1e4]))).T
    r, s, found = shapes("newton", f, q)
    assert found.all()
    np.testing.assert_array_less(np.abs(special.digamma(r) - special.digamma(s) - f), 1e-6 * np.sqrt(q))
    np.testing.assert_allclose(special.polygamma(1, r) + special.polygamma(1, s), q, rtol=1e-6)


def expansions(f, q):
    mu = special.expit(f)
    slope, bend = mu * (1 - mu), mu * (1 - mu) * (1 - 2 * mu)
    return mu + bend * q / 2, slope**2 * q + bend**2 * q**2 / 2


def test_the_expansions_give_their_moments_or_fall_back_to_the_closed_form():
    f, q = np.array([-3.0, 0.4, 2.0, 0.0]), np.array([0.2, 0.01, 0.5, 9.0])
    r, s, found = shapes("second_order", f, q)
    assert found.tolist() == [True, True, True, False]
    np.testing.assert_allclose(stats.beta(r[:3], s[:3]).stats(), expansions(f[:3], q[:3]), rtol=1e-10)
    assert (r[3], s[3]) == pytest.approx((2 / 9, 2 / 9))
    r, s, _ = shapes("first_order", f[:3], q[:3])
    mu = special.expit(f[:3])
    np.testing.assert_allclose(stats.beta(r, s).stats(), (mu, (mu * (1 - mu)) ** 2 * q[:3]), rtol=1e-10)


@pytest.mark.slow
def test_the_second_order_conversion_inverts_the_expansions():
    f, q = np.array([-3.0, 0.4, 6.0]), np.array([0.2, 0.01, 0.5])
    mean, variance = expansions(f, q)
    change, new, found = jax.jit(jax.vmap(second_order))(special.logit(mean), variance / (mean * (1 - mean)) ** 2)
    assert np.all(found)
    np.testing.assert_allclose([special.logit(mean) + np.asarray(change), new], [f, q], rtol=1e-6)
