"""The white variables, the priors and the Laplace approximation against dense Gaussians and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import jaxbeta as jb
from jaxbeta_kernels.hierarchical import laplace_marginal
from jaxbeta_kernels.latent.blocks import WishartBlock
from jaxbeta_kernels.latent.whitening import Approximation, Whitening

pytestmark = [pytest.mark.heavy, pytest.mark.usefixtures("x64")]
TIMES, SERIES, PERIOD = 14, 3, 6
SCALES = np.array([0.1, 0.02, 0.05, 0.08])


def dense_prior(scales):
    """The covariance of the signal, series by series, written from the model's equations."""

    def covariance(transition, initial, shock_sds):
        responses = np.array([np.linalg.matrix_power(transition, t)[0] for t in range(TIMES + 1)])
        total = responses[1:] @ initial @ responses[1:].T
        for state, sd in enumerate(shock_sds):
            impulses = np.tril(responses[np.subtract.outer(range(TIMES), range(TIMES)), state])
            total += sd**2 * impulses @ impulses.T
        return total

    season = np.vstack([-np.ones(PERIOD - 1), np.eye(PERIOD - 2, PERIOD - 1)])
    common = covariance(np.array([[1.0, 1.0], [0.0, 1.0]]), np.diag([1.0, 0.01]), scales[:2])
    common += covariance(season, 0.25 * (np.eye(PERIOD - 1) - 1 / PERIOD), scales[2:3])
    own = covariance(np.eye(1), np.eye(1), scales[3:])
    return np.kron(np.ones((SERIES, SERIES)), common) + np.kron(np.eye(SERIES) - 1 / SERIES, own)


@pytest.fixture
def problem():
    values = np.random.default_rng(0).beta(12, 30, (TIMES, SERIES))
    values[:4, 0] = values[7] = np.nan
    rates = jb.Rates(values, pd.RangeIndex(TIMES), ("a", "b", "c"))
    mean = (
        jb.Trend(2, initial_mean=0, initial_sd=[1, 0.1])
        + jb.Seasonal(PERIOD, initial_sd=0.5)
        + jb.Offsets(initial_sd=1)
    )
    return jax.tree.map(jnp.asarray, jb.HierarchicalBeta(mean, jb.Static()).resolve(rates).problems(rates)[0])


def test_white_variables_give_the_dense_posterior_and_marginal_likelihood(problem):
    values = np.nan_to_num(problem.values.T)
    weight = np.isfinite(problem.values.T) * np.random.default_rng(1).uniform(5, 500, values.shape)

    @jax.jit
    def posterior(scales):
        whitening = Whitening(jax.random.key(0), problem.mean, Approximation(values, 0 * values, weight))
        flat, unravel = jax.flatten_util.ravel_pytree(whitening.blank())
        white = unravel(jnp.cos(jnp.arange(len(flat), dtype=float)))

        def unwhiten(x):
            at = whitening.unwhiten(scales, unravel(x)).at
            return at.signal.ravel(), at

        spread, at = jax.jacfwd(unwhiten, has_aux=True)(flat)
        again = whitening.whiten(whitening.state(whitening.unwhiten(scales, white).at)).white
        height = (
            whitening.log_prior(at)
            - problem.mean.prior.log_density(scales)
            - (weight * (at.signal - values) ** 2).sum() / 2
        )
        return at.signal.ravel(), spread @ spread.T, height, white, again

    for scales in SCALES, SCALES * [-3, 0, 1, 0.1]:
        mean, covariance, height, white, again = posterior(scales)
        prior, seen = dense_prior(scales), weight.ravel() > 0
        marginal = prior[seen][:, seen] + np.diag(1 / weight.ravel()[seen])
        gain = np.linalg.solve(marginal, prior[seen]).T
        np.testing.assert_allclose(mean, gain @ values.ravel()[seen], atol=1e-9)
        np.testing.assert_allclose(covariance, prior - gain @ prior[seen], atol=1e-9)
        constant = 0.5 * np.log(weight.ravel()[seen] / (2 * np.pi)).sum()
        assert height + constant == pytest.approx(stats.multivariate_normal(cov=marginal).logpdf(values.ravel()[seen]))
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-9), white, again)


def test_the_wishart_block_has_scipys_density_and_draws():
    scale = np.array([[2.0, 0.5, 0.1], [0.5, 1.0, -0.2], [0.1, -0.2, 0.7]])
    block, oracle, lower = (
        WishartBlock(jnp.asarray(6.0), jnp.asarray(scale)),
        stats.invwishart(6, scale),
        np.tril_indices(3),
    )

    def covariance(scales):
        return block.factor(scales) @ block.factor(scales).T

    @jax.jit
    @jax.vmap
    def draw(key):
        scales = block.sample(key)
        log_jacobian = jnp.linalg.slogdet(jax.jacfwd(lambda s: covariance(s)[lower])(scales))[1]
        return covariance(scales), block.log_density(scales) - log_jacobian

    covariances, log_densities = map(np.asarray, draw(jax.random.split(jax.random.key(0), 4000)))
    assert np.ptp(log_densities[:20] - oracle.logpdf(covariances[:20].T)) < 1e-8
    expected = oracle.rvs(4000, random_state=0)
    assert (
        min(stats.ks_2samp(covariances[:, i, j], expected[:, i, j]).pvalue for i, j in zip(*lower, strict=True)) > 1e-3
    )


@pytest.mark.slow
def test_the_laplace_marginal_is_near_importance_sampling_and_has_the_right_gradient(problem):
    point = np.array([*SCALES, 0.1, np.log(45.0)])
    marginal = jax.jit(
        jax.value_and_grad(lambda x: tuple(laplace_marginal(problem, x[:4], x[4:5], x[5:])), has_aux=True)
    )
    (value, converged), gradient = marginal(point)
    assert converged
    differences = [(marginal(point + h)[0][0] - marginal(point - h)[0][0]) / 2e-6 for h in 1e-6 * np.eye(6)]
    np.testing.assert_allclose(gradient, differences, rtol=1e-4, atol=1e-5)

    y = special.expit(np.asarray(problem.values.T).ravel())
    seen = ~np.isnan(y)
    prior = stats.multivariate_normal(cov=dense_prior(SCALES)[seen][:, seen] + 0.01 * np.eye(seen.sum()))

    def joint(eta):
        return prior.logpdf(eta) + stats.beta.logpdf(y[seen], 45 * special.expit(eta), 45 * special.expit(-eta)).sum(-1)

    mode = optimize.minimize(lambda eta: -joint(eta), special.logit(y[seen])).x
    information = np.linalg.inv(prior.cov) + np.diag(45 * special.expit(mode) * special.expit(-mode))
    proposal = stats.multivariate_normal(mode, np.linalg.inv(information), seed=0)
    draws = proposal.rvs(20_000)
    exact = special.logsumexp(joint(draws) - proposal.logpdf(draws)) - np.log(len(draws))
    assert value == pytest.approx(exact, abs=0.01 * seen.sum())  # The error is of order 1 / ζ for each observation.
