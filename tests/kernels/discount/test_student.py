"""The updates in closed form, against SciPy's distributions and the conjugate recursion."""

import jax
import numpy as np
import pytest
from scipy import integrate, special, stats

from jaxbeta_kernels.discount import Overdispersed, Student, System, run
from jaxbeta_kernels.discount.families import Beta, Binomial, Gamma, InverseGaussian, Normal, Poisson
from jaxbeta_kernels.discount.system import Moments

pytestmark = pytest.mark.usefixtures("x64")
NO_LIMIT, KNOWN = 100.0, 1e-20


@jax.jit
def updates(rule, mean, variances, values, size):
    prior, _ = rule.match(Moments(mean, jax.numpy.diag(variances)))
    return jax.vmap(lambda value: rule.update(prior, value, size))(values), rule.mean(prior, size)


def update(rule, f, q, precision, doubt, values, size=NO_LIMIT):
    found = updates(rule, np.array([f, np.log(precision)]), np.array([q, doubt]), np.asarray(values, float), size)
    return jax.device_get(found)


def test_for_a_normal_it_is_the_conjugate_update_of_an_unknown_scale():
    values, (f, q, precision, shape) = np.array([-9, -1, 0.8, 2, 40]), (0.3, 0.7, 4.0, 6.0)
    found, _ = update(Student(Normal()), f, q, precision, 1 / shape, values)
    spread, errors = q + 1 / precision, values - f
    np.testing.assert_allclose(found.log_density, stats.t.logpdf(values, 2 * shape, f, np.sqrt(spread)))
    np.testing.assert_allclose(found.shift[:, 0], q / spread * errors)
    np.testing.assert_allclose(np.exp(-found.shift[:, 1]), (2 * shape + errors**2 / spread) / (2 * shape + 1))
    np.testing.assert_allclose(found.covariance[0], np.diag([q - q**2 / spread, 1 / (shape + 0.5)]))


@pytest.mark.parametrize(("f", "precision"), [(-3, 2.0), (0.5, 30.0), (-7, 1e6)])
def test_with_known_predictors_it_predicts_the_beta(f, precision):
    reference = stats.beta(precision * special.expit(f), precision * special.expit(-f))
    rates = reference.ppf([0.05, 0.5, 0.99])
    found, mean = update(Student(Beta()), f, KNOWN, precision, KNOWN, special.logit(rates))
    np.testing.assert_allclose(found.log_density, reference.logpdf(rates) + np.log(rates * (1 - rates)), atol=1e-7)
    assert mean == pytest.approx(reference.mean())


@pytest.mark.parametrize("family", [Beta(), Gamma(), InverseGaussian()], ids=lambda family: type(family).__name__)
def test_the_density_integrates_to_one_and_an_update_is_unbiased(family):
    rng, nodes = np.random.default_rng(0), np.linspace(-14, 14, 4001)
    for _ in range(20):
        f, q, precision, doubt = rng.uniform(-2, 2), 10 ** rng.uniform(-4, -1), 10 ** rng.uniform(0.5, 5), 0.2
        scale = np.sqrt(q + np.exp(-family.log_information(f, np.log(precision), np)))
        values = np.clip(f + scale * np.sinh(nodes), -600, 600)
        found, _ = update(Student(family), f, q, precision, doubt, values)
        # The power c of the precision is the same at every precision only while the family's shapes are large.
        limit = 0.001 if precision * special.expit(-abs(f)) > 30 else 0.02
        assert integrate.trapezoid(np.exp(found.log_density), values) == pytest.approx(1, abs=limit)
        found, _ = update(Student(family), f, q, precision, KNOWN, values)
        assert abs(integrate.trapezoid(np.exp(found.log_density) * found.shift[:, 0], values)) < 0.02 * np.sqrt(q)


def test_with_known_predictors_counts_are_beta_binomial_or_negative_binomial():
    counts, mu, precision = np.arange(41), 0.15, 7.0
    found, _ = update(Overdispersed(Binomial()), special.logit(mu), KNOWN, precision, 0.1, counts, 40.0)
    np.testing.assert_allclose(found.log_density, stats.betabinom.logpmf(counts, 40, 7 * mu, 7 * (1 - mu)))
    found, _ = update(Overdispersed(Poisson()), np.log(9), KNOWN, precision, 0.1, counts)
    np.testing.assert_allclose(found.log_density, stats.nbinom.logpmf(counts, 7, 7 / 16))


@pytest.mark.parametrize(("f", "q", "precision"), [(-1, 0.05, 50), (-3, 0.2, 1e4), (2, 0.02, 300)])
def test_counts_move_the_mean_nearly_as_bayes_rule_does(f, q, precision):
    counts = np.arange(201)
    found, mean = update(Overdispersed(Binomial()), f, q, precision, KNOWN, counts, 200.0)
    mass, x = np.exp(found.log_density), np.sqrt(q) * np.linspace(-7, 7, 401)
    assert (mass.sum(), mass @ counts) == pytest.approx((1, mean.item()))
    shapes = precision * special.expit([f + x, -f - x])
    posterior = special.softmax(stats.betabinom.logpmf(counts[:, None], 200, *shapes) - x**2 / (2 * q), axis=1)
    assert np.sqrt(mass @ (found.shift[:, 0] - posterior @ x) ** 2) < 0.15 * np.sqrt(q)


@pytest.mark.parametrize("discount", [0.95, 0.4, 0.07])
def test_a_ratio_settles_to_the_gain_of_its_discount(discount):
    ratios, start = np.array([(1 - discount) ** 2 / discount, 0]), np.array([0, np.log(25)])
    system = System(np.eye(2), start, np.diag([1.0, 0]), np.ones(2), np.arange(2), np.zeros((2, 2)), ratios=ratios)
    state, _ = jax.jit(run)(Student(Normal()), system, np.eye(2)[None], np.zeros(300), NO_LIMIT)
    assert state.moments.covariance[0, 0] * 25 == pytest.approx(1 - discount)
