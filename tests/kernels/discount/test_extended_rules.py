"""The families, and the extended DGLM's two updates, against SciPy and dense grids."""

import itertools

import jax
import numpy as np
import pytest
from scipy import optimize, special, stats

from jaxbeta_kernels.discount import Conjugate, ConjugateCounts, NormalPrior
from jaxbeta_kernels.discount.families import Family
from jaxbeta_kernels.discount.system import Moments

pytestmark = [pytest.mark.heavy, pytest.mark.usefixtures("x64")]
slow = pytest.mark.slow

REFERENCES = {
    "beta": lambda c, s: stats.beta(np.exp(s) * special.expit(c), np.exp(s) * special.expit(-c)),
    "normal": lambda c, s: stats.norm(c, np.exp(-s / 2)),
    "gamma": lambda c, s: stats.gamma(np.exp(s), scale=np.exp(c - s)),
    "inverse_gaussian": lambda c, s: stats.invgauss(np.exp(c - s), scale=np.exp(s)),
    "poisson": lambda c, s: stats.poisson(np.exp(c)),
    "binomial": lambda c, s: stats.binom(s, special.expit(c)),
}
INVERSES = {"beta": special.expit, "gamma": np.exp, "inverse_gaussian": np.exp}


def log_density(name, value, centre, size):
    """Of the working value."""
    if name == "beta":
        a, b = np.exp(size) * special.expit(centre), np.exp(size) * special.expit(-centre)
        return a * special.log_expit(value) + b * special.log_expit(-value) - special.betaln(a, b)
    reference = REFERENCES[name](centre, size)
    if name in ("poisson", "binomial"):
        return reference.logpmf(value)
    return reference.logpdf(value) if name == "normal" else reference.logpdf(np.exp(value)) + value


def updates(rule, means, covariances, values, size=0.0, dtype=np.float64):
    def one(predictor, value):
        prior, found = rule.match(predictor)
        return prior, found, rule.update(prior, value, value * 0 + size), rule.mean(prior, size)

    predictor = Moments(np.asarray(means, dtype), np.asarray(covariances, dtype))
    prior, found, update, mean = jax.device_get(jax.jit(jax.vmap(one))(predictor, np.asarray(values, dtype)))
    assert found.all()
    assert update.converged.all()
    return prior, update, mean


@pytest.mark.parametrize("name", REFERENCES)
def test_a_family_has_scipys_density(name):
    family, values = Family.named[name](), np.array([0.0, 1.0, 3.0])
    found = jax.jit(lambda v: family.log_density(v, v * 0 + 0.7, v * 0 + 3))(values)
    np.testing.assert_allclose(found, log_density(name, values, 0.7, 3), rtol=1e-10)


@slow
@pytest.mark.parametrize("name", REFERENCES)
def test_a_family_draws_from_its_density(name):
    family, keys = Family.named[name](), jax.random.split(jax.random.key(0), 20_000)
    draws = np.asarray(jax.jit(jax.vmap(lambda key, x: family.sample(key, x, x * 0 + 2)))(keys, np.full(20_000, 0.7)))
    points = np.quantile(draws, [0.1, 0.3, 0.5, 0.7, 0.9], method="nearest")
    expected = REFERENCES[name](0.7, 2).cdf(INVERSES.get(name, np.positive)(points))
    np.testing.assert_allclose((draws[:, None] <= points).mean(axis=0), expected, atol=4 * 0.5 / np.sqrt(20_000))


def dense(log_joint, first, second):
    """The mean, covariance and log integral, on grids that close in on the mass of each row."""
    seconds = np.linspace(*second, 161)[:, None]
    low, high = np.full_like(seconds, first[0]), np.full_like(seconds, first[1])
    for _ in range(4):
        firsts = low + (high - low) * np.linspace(0, 1, 121)
        log, step = log_joint(firsts, seconds), (high - low) / 120
        inside = log > log.max(axis=1, keepdims=True) - 25
        low, high = (end(np.where(inside, firsts, np.nan), axis=1, keepdims=True) for end in (np.nanmin, np.nanmax))
        low, high = low - step, high + step
    log += np.log(step * (seconds[1] - seconds[0]))
    points, weights = np.reshape(np.broadcast_arrays(firsts, seconds), (2, -1)), special.softmax(log).ravel()
    return points @ weights, np.cov(points, aweights=weights, ddof=0), special.logsumexp(log)


@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        ("beta", np.float64),
        pytest.param("beta", np.float32, marks=slow),
        *(pytest.param(name, np.float64, marks=slow) for name in ("normal", "gamma", "inverse_gaussian")),
    ],
)
def test_posterior_moments_of_both_predictors(name, dtype):
    cases, answers = [], []
    centres = [-9.2, 0.0, 9.2] if name == "beta" else [0.5]
    for f1, precision, (q11, q22), z in itertools.product(
        centres, [2, 1e3, 1e6], [(1e-3, 0.1), (0.05, 1.0), (1.0, 0.3)], [-3, 1]
    ):
        mean, cross = np.array([f1, np.log(precision)]), 0.3 * np.sqrt(q11 * q22)
        covariance = np.array([[q11, cross], [cross, q22]])
        value = f1 + z * np.sqrt(q11 + min(np.exp(-Family.named[name]().log_information(*mean, np)), 4))

        def log_joint(a, b, mean=mean, covariance=covariance, value=value):
            prior = stats.multivariate_normal(mean, covariance).logpdf(np.stack(np.broadcast_arrays(a, b), -1))
            return prior + log_density(name, value, a, b)

        cases.append((mean, covariance, value))
        answers.append(dense(log_joint, f1 + np.array([-9, 9]) * q11**0.5, mean[1] + np.array([-9, 9]) * q22**0.5))
    means, covariances, values = map(np.array, zip(*cases, strict=True))
    _, found, _ = updates(NormalPrior(Family.named[name]()), means, covariances, values, dtype=dtype)
    mean, covariance, log_integral = map(np.array, zip(*answers, strict=True))
    sd = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    wrong = (means + found.shift - mean) / sd, found.covariance / sd[:, None] / sd[..., None] - np.eye(2)
    worst = [np.abs(x).max() for x in (*wrong, found.log_density - log_integral)]
    # The inverse Gaussian's likelihood levels off as its mean grows, which gives the posterior a shoulder.
    np.testing.assert_array_less(worst, [5.5e-3, 2.5e-2, 2e-3] if name == "inverse_gaussian" else [2e-3, 5e-3, 2e-3])


@pytest.mark.parametrize("name", ["poisson", pytest.param("binomial", marks=slow)])
def test_posterior_moments_of_a_count(name):
    f, q, values = np.array([1.0, -2.0, 3.0]), np.array([0.1, 4.0, 1.0]), np.array([7.0, 0.0, 18.0])
    _, found, _ = updates(NormalPrior(Family.named[name]()), f[:, None], q[:, None, None], values, 20.0)
    x = np.linspace(-20, 12, 8001)[:, None]
    log = stats.norm(f, np.sqrt(q)).logpdf(x) + log_density(name, values, x, 20)
    np.testing.assert_allclose(f + found.shift[:, 0], (special.softmax(log, axis=0) * x).sum(axis=0), atol=1e-5)
    np.testing.assert_allclose(found.log_density, special.logsumexp(log, axis=0) + np.log(0.004), atol=1e-5)


@pytest.mark.parametrize("name", ["poisson", "binomial"])
@slow
def test_conjugate_counts_are_negative_binomial_and_beta_binomial(name):
    a, b, values = np.array([0.2, 3.0, 5e3]), np.array([0.5, 40.0, 1e3]), np.array([0.0, 20.0, 6.0])
    if name == "poisson":
        reference, after = stats.nbinom(a, b / (b + 1)), (a + values, b + 1)
    else:
        reference, after = stats.betabinom(20, a, b), (a + values, b + 20 - values)

    def moments(a, b):
        if name == "poisson":
            return special.digamma(a) - np.log(b), special.polygamma(1, a)
        return special.digamma(a) - special.digamma(b), special.polygamma(1, a) + special.polygamma(1, b)

    f, q = moments(a, b)
    _, found, mean = updates(ConjugateCounts(Family.named[name]()), f[:, None], q[:, None, None], values, 20.0)
    np.testing.assert_allclose([found.log_density, mean], [reference.logpmf(values), reference.mean()], rtol=1e-6)
    np.testing.assert_allclose([f + found.shift[:, 0], found.covariance[:, 0, 0]], moments(*after), rtol=1e-6)


def papers_moments(name, tau):
    """Equations (7), (9), (11) and (16), in the paper's own parameters."""
    t0, t1, t2 = tau
    if name == "normal":
        rate = -(t1**2) / (2 * t0) - t2
        return np.array([t1 / t0, np.log((t0 + 1) / 2 / rate), rate / t0 / ((t0 + 1) / 2 - 1), 2 / (t0 + 1)])
    if name == "beta":
        mu = special.expit(t1 / t0)
        precision = t0 / (2 * (t0 * np.log1p(-mu) - t2))
        return np.array([t1 / t0, np.log(precision), 1 / (t0 * mu * (1 - mu) * precision), 2 / t0])
    precision = t0 / (2 * (t0 * np.log(t1 / t0) - t2)) if name == "gamma" else t0 / (t2 - t0**2 / t1)
    return np.array([np.log(t1 / t0), np.log(precision), (1 if name == "gamma" else t1 / t0) / t0 / precision, 2 / t0])


def papers_tau(name, count, centre, size):
    """τ₀ times the statistics of the pseudo-observation, the second falling short by 1 / 2φ̃."""
    first, second = {
        "normal": (centre, -(centre**2) / 2),
        "beta": (centre, special.log_expit(-centre)),
        "gamma": (np.exp(centre), centre),
        "inverse_gaussian": (np.exp(centre), np.exp(-centre)),
    }[name]
    return count * np.array([1, first, second + np.exp(-size) * (1 if name == "inverse_gaussian" else -0.5)])


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("normal", {"integration": "laplace", "weights": np.diag([1.0, 2.0, 300.0, 1.0])}),
        *(pytest.param(name, {}, marks=slow) for name in ("beta", "normal", "gamma", "inverse_gaussian")),
        pytest.param("beta", {"two_stage": True, "integration": "laplace"}, marks=slow),
    ],
)
def test_conjugate_updating_follows_the_papers_equations(name, options):
    targets = np.array([[-2, 6, 1e-3, 0.1], [0.5, 3, 0.02, 0.3], [0.5, 5, 1.0, 0.8], [-1, 8, 1e-4, 0.02]])
    values = targets[:, 0] + [0.1, -0.4, 0.2, 0.01]
    covariances = [np.diag(target[2:]) for target in targets]
    priors, found, _ = updates(Conjugate(Family.named[name](), **options), targets[:, :2], covariances, values)
    for k, (target, tau) in enumerate(zip(targets, np.transpose(priors.tau), strict=True)):

        def distance(x, weights, target=target):
            gap = target - papers_moments(name, papers_tau(name, (name == "normal") + np.exp(x[0]), *x[1:]))
            return gap @ weights @ gap

        ours, weights = np.r_[np.log(tau[0] - (name == "normal")), tau[1:]], options.get("weights", np.eye(4))
        search = {"method": "Nelder-Mead", "options": {"xatol": 1e-8, "fatol": 1e-16}}
        if options.get("two_stage"):
            first = optimize.minimize(distance, ours, (weights,), **search).x
            variances = papers_moments(name, papers_tau(name, np.exp(first[0]), *first[1:]))[2:]
            weights = np.diag(1 / np.r_[variances, 2 * variances**2])
        np.testing.assert_allclose(ours, optimize.minimize(distance, ours + 0.1, (weights,), **search).x, atol=1e-3)

        after = papers_moments(name, papers_tau(name, *tau) + papers_tau(name, 1, values[k], np.inf))
        np.testing.assert_allclose(np.r_[target[:2] + found.shift[k], np.diag(found.covariance[k])], after, rtol=1e-7)
        if name == "normal":
            scale = np.sqrt(np.exp(-tau[2]))
            expected = stats.t(tau[0] + 1, tau[1], scale).logpdf(values[k])
            assert found.log_density[k] == pytest.approx(expected, abs=0.15 if "integration" in options else 1e-3)
