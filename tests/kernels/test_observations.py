"""The ordered beta and the beta-binomial, against mpmath and SciPy."""

import itertools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, logit

from jaxbeta_kernels.observations import BetaBinomial, Given, OrderedBeta

pytestmark = pytest.mark.heavy

CUTPOINTS = {"lower_cutpoint": -1.5, "upper_cutpoint": 1.0}


def _exact(value, predictor, log_precision, trials):
    value, predictor, log_precision, n = map(mpmath.mpf, (value, predictor, log_precision, trials))
    k, rest = n * mpmath.sigmoid(value), n * mpmath.sigmoid(-value)
    a, b = (mpmath.exp(log_precision) * mpmath.sigmoid(sign * predictor) for sign in (1, -1))
    above, below = (n + 1, a + k, b + rest, a + b), (k + 1, rest + 1, a + b + n, a, b)
    return sum(map(mpmath.loggamma, above)) - sum(map(mpmath.loggamma, below))


def _counts(dtype):
    """Counts near their mean, far from it and at both bounds, over the whole range of trials and precisions."""
    rows = []
    for n, log_precision, predictor in itertools.product([1, 12, 3e3, 1e6, 1e9], [-8, 0, 4, 12, 22, 45], [-12, -2, 5]):
        mu = expit(predictor)
        near = n * mu + np.sqrt(n * mu * (1 - mu) * (1 + n / (1 + np.exp(log_precision))))
        rows += [(logit(k / n), predictor, log_precision, n) for k in (0, 1, min(round(near), n), 0.3 * n, n)]
    return np.array(rows, dtype).T


@jax.jit
def _with_slopes(observation, value, given):
    def total(predictor, log_precision):
        found = observation.log_density(value, given._replace(predictor=predictor, log_precision=log_precision))
        return found.sum(), found

    slopes, found = jax.grad(total, (0, 1), has_aux=True)(given.predictor, given.log_precision)
    return found, *slopes


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-10), ("float32", 1e-4)])
def test_beta_binomial_and_its_slopes_match_mpmath(dtype, tolerance):
    value, *given = columns = _counts(dtype)
    with jax.enable_x64(dtype == "float64"), mpmath.workdps(70):
        found = jax.device_get(_with_slopes(BetaBinomial(), value, Given(*given)))
        rows, step = columns.T.astype(float).tolist(), mpmath.mpf("1e-20")
        exact = [_exact(*row) for row in rows]
        by_mean = [(_exact(v, p + step, z, n) - at) / step for (v, p, z, n), at in zip(rows, exact, strict=True)]
        by_precision = [(_exact(v, p, z + step, n) - at) / step for (v, p, z, n), at in zip(rows, exact, strict=True)]
    assert found[0].dtype == dtype
    np.testing.assert_allclose(found[0], np.array(exact, float), rtol=tolerance, atol=tolerance)
    for ours, theirs in zip(found[1:], (by_mean, by_precision), strict=True):
        scale = 1 + np.abs(np.array([exact, theirs], float)).sum(axis=0)
        assert (np.abs(ours - np.array(theirs, float)) / scale).max() < 10 * tolerance


def test_ordered_beta_matches_scipy():
    y, predictor = np.array([0, 1e-9, 0.3, 0.99, 1]), np.array([-2.0, -3.0, 0.2, 1.5, 0.3])
    zero, one, mu = expit(-1.5 - predictor), expit(predictor - 1), expit(predictor)
    between = stats.beta.logpdf(y, 7 * mu, 7 * (1 - mu))
    with jax.enable_x64(True):
        given = Given(predictor, np.full(5, np.log(7)), None, CUTPOINTS)
        both = _with_slopes(OrderedBeta(), logit(y), given)[0]
        lower = jax.jit(OrderedBeta().log_density)(logit(y), given._replace(parameters={"lower_cutpoint": -1.5}))
        np.testing.assert_allclose(jax.jit(OrderedBeta().mean)(given), one + (1 - zero - one) * mu)
    np.testing.assert_allclose(both, [np.log(zero[0]), *(between + np.log(1 - zero - one))[1:4], np.log(one[4])])
    np.testing.assert_allclose(lower, [np.log(zero[0]), *(between + np.log(1 - zero))[1:4], -np.inf])


@pytest.mark.parametrize("observation", [OrderedBeta(), BetaBinomial()], ids=["ordered", "counts"])
def test_everything_is_finite_at_the_bounds(observation):
    grid = itertools.product([-np.inf, 0, np.inf], [-120, -3, 0, 120], [-30, 2, 60], [1, 1e9])
    value, predictor, log_precision, trials = np.array(list(grid), "float32").T

    def methods(predictor, log_precision, parameters):
        given, link = Given(predictor, log_precision, trials, parameters), observation.link(value, trials)
        likelihood = observation.log_likelihood(value, given, predictor - link)
        rest = observation.scoring(value, given, predictor - link), observation.peak(value, given), link
        return likelihood.sum(), (likelihood, rest)

    with jax.enable_x64(False):
        found = jax.jit(jax.grad(methods, (0, 1, 2), has_aux=True))(predictor, log_precision, CUTPOINTS)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(found))


@pytest.mark.parametrize("observation", [OrderedBeta(), BetaBinomial()], ids=["ordered", "counts"])
def test_scoring_is_near_the_exact_derivatives(observation):
    rng = np.random.default_rng(0)
    predictor, log_precision = rng.uniform(-4, 4, 450), rng.uniform(2, 12, 450)
    trials, mu = np.round(10 ** rng.uniform(0, 6, 450)), expit(predictor)
    value = logit(rng.binomial(trials.astype(int), rng.beta(*np.exp(log_precision) * [mu, 1 - mu])) / trials)
    if isinstance(observation, OrderedBeta):
        value = np.where(np.isinf(value), value, predictor + rng.normal(size=450) * np.exp(-log_precision / 2))
    with jax.enable_x64(True):
        given = Given(predictor, log_precision, trials, CUTPOINTS)
        slope, curvature = jax.jit(observation.scoring)(value, given, predictor - observation.link(value, trials))
        exact, moved = (
            np.asarray(_with_slopes(observation, value, given._replace(predictor=predictor + step))[1])
            for step in (0, 1e-6)
        )
    np.testing.assert_allclose(slope, exact, rtol=0.02, atol=0.03)
    assert np.min(np.asarray(curvature)) > 0
    assert np.quantile(np.abs(np.asarray(curvature) / ((exact - moved) / 1e-6) - 1), 0.9) < 0.15


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_beta_binomial_draws(dtype):
    with jax.enable_x64(dtype == "float64"):
        sample = jax.jit(BetaBinomial().sample)
        for n, mu, precision in [(12, 0.8, 5), (400, 0.3, 1e4), (1e9, 0.2, 1e12), (1e9, 4e-8, 1e12)]:
            given = Given(*(np.full(20_000, x, dtype) for x in (logit(mu), np.log(precision), n)))
            counts = np.round(n * expit(np.asarray(sample(jax.random.key(1), given), float)))
            exact = stats.betabinom(int(n), mu * precision, (1 - mu) * precision)
            assert abs(counts.mean() - exact.mean()) < 4 * exact.std() / np.sqrt(20_000)
            assert counts.var() == pytest.approx(exact.var(), rel=4 * np.sqrt(2.5 / 20_000))


def test_cutpoint_prior_is_the_restricted_normal():
    observation = OrderedBeta((0.0, 0.5), (1.0, 2.0))
    pairs = np.random.default_rng(0).normal([0, 0.5], [1, 2], (400_000, 2))
    pairs = pairs[pairs[:, 0] < pairs[:, 1]]
    grid = np.stack(np.meshgrid(*[np.linspace(-14, 14, 200)] * 2), axis=-1).reshape(-1, 2)

    @jax.jit
    def found(keys):
        drawn = jax.vmap(lambda key: observation.named(observation.sample_prior(key, jnp.float32)))(keys)
        return drawn, jax.vmap(observation.named)(grid), jax.nn.softmax(jax.vmap(observation.log_prior)(grid))

    drawn, points, weights = jax.device_get(found(jax.random.split(jax.random.key(0), 5000)))
    for name, expected in zip(CUTPOINTS, pairs.T, strict=True):
        assert stats.ks_2samp(drawn[name], expected).pvalue > 0.001
        assert weights @ points[name] == pytest.approx(expected.mean(), abs=0.015)
