"""The Laplace approximation and the state block, under each observation, against dense Gaussians and SciPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats
from scipy.special import expit, logsumexp

import jaxbeta as jb
from jaxbeta_kernels.hierarchical import StateBlock, laplace_marginal
from jaxbeta_kernels.observations import Given
from tests.own import NegativeBinomial

pytestmark = [pytest.mark.heavy, pytest.mark.usefixtures("x64")]
TIMES, SERIES, PRECISION, TRIALS, NOISE_SD = 7, 2, 40, 30, np.array([0.1, 0.2])
RNG = np.random.default_rng(0)
X, OFFSET = RNG.normal(size=TIMES), RNG.normal(0, 0.3, (TIMES, SERIES))
COUNTS = RNG.binomial(TRIALS, 0.15, (TIMES, SERIES)).astype(float)
COUNTS[1, 0], COUNTS[2, 1], COUNTS[-2:] = 0, np.nan, np.nan
SEEN = ~np.isnan(COUNTS.ravel())
SCALES = np.array([0.2, 0.8, 0.15, 0.1, 0.3, 0.5, 0.9])
"""The level's deviation and damping, the offsets' deviation, and then the same two for each series' own level."""


def ordered(y, eta):
    inside = stats.beta.logpdf(np.where(y, y, 0.5), PRECISION * expit(eta), PRECISION * expit(-eta))
    return np.where(y, np.log(expit(eta + 3)) + inside, np.log(expit(-3 - eta)))


CASES = {
    "ordered": (jb.OrderedBeta(cutpoints="lower"), COUNTS / TRIALS, ordered, lambda eta: expit(eta + 3) * expit(eta)),
    "counts": (
        jb.BetaBinomial(),
        COUNTS,
        lambda y, eta: stats.betabinom.logpmf(y, TRIALS, PRECISION * expit(eta), PRECISION * expit(-eta)),
        expit,
    ),
    "own": (
        NegativeBinomial(),
        COUNTS,
        lambda y, eta: stats.nbinom.logpmf(y, PRECISION, expit(np.log(PRECISION) - eta)),
        np.exp,
    ),
}


def given(kind, function, values, x=X, initial_sd=1.0, scales=SCALES, offset=OFFSET, cutpoint=-3.0):
    level = jb.Trend(1, initial_sd=initial_sd, evolution=jb.HalfNormal(1), damping=jb.Uniform())
    mean = level + jb.Offsets(initial_sd=0.5, evolution=jb.HalfNormal(1)) + jb.Independent(level)
    model = jb.HierarchicalBeta(mean + jb.Independent(jb.Regression("x", initial_sd=0.3)), observation=CASES[kind][0])
    problem = model.problem(values, trials=TRIALS if kind == "counts" else None, covariates={"x": x})
    parameters = {"lower_cutpoint": cutpoint} if kind == "ordered" else None
    return function(problem, scales, NOISE_SD, np.log(PRECISION), offset=offset, parameters=parameters)


def dense_parts():
    """The covariance of each part of the predictors, by time and then series."""

    def autoregression(sd, damping, initial_sd=1):
        time = np.arange(1, TIMES + 1)
        impulses = np.tril(damping ** np.subtract.outer(time, time).astype(float))
        return initial_sd**2 * np.outer(damping**time, damping**time) + sd**2 * impulses @ impulses.T

    unit = np.eye(SERIES)
    return {
        "mean_level": np.kron(autoregression(*SCALES[:2]), np.ones((SERIES, SERIES))),
        "mean_offset": np.kron(autoregression(SCALES[2], 1, 0.5), unit - 1 / SERIES),
        "mean_own_level": sum(np.kron(autoregression(*SCALES[3 + n :: 2]), np.diag(unit[n])) for n in range(SERIES)),
        "regression": np.kron(0.09 * np.outer(X, X), unit),
        "noise": np.kron(np.eye(TIMES), np.diag(NOISE_SD**2)),
    }


@functools.cache
def exact(kind):
    """The mode of all the predictors, and by importance sampling the log marginal likelihood and the mean of y."""
    _, values, log_density, mean = CASES[kind]
    prior = stats.multivariate_normal(OFFSET.ravel(), sum(dense_parts().values()))

    def joint(eta):
        return prior.logpdf(eta) + log_density(values.ravel()[SEEN], eta[..., SEEN]).sum(-1)

    mode = optimize.minimize(lambda eta: -joint(eta), np.zeros(SEEN.size), jac="3-point", tol=1e-8).x
    around = [log_density(values.ravel()[SEEN], mode[SEEN] + h) for h in (-1e-3, 0, 1e-3)]
    information = np.linalg.inv(prior.cov)
    information[SEEN, SEEN] -= np.diff(around, 2, axis=0)[0] / 1e-6
    proposal = stats.multivariate_t(mode, np.linalg.inv(information), df=30, seed=0)
    draws = proposal.rvs(100_000)
    weights = joint(draws) - proposal.logpdf(draws)
    return mode, logsumexp(weights) - np.log(len(draws)), np.average(mean(draws), 0, np.exp(weights - weights.max()))


@pytest.mark.parametrize("kind", [pytest.param(k, marks=pytest.mark.slow if k == "counts" else ()) for k in CASES])
def test_the_laplace_approximation_has_the_exact_mode_and_is_near_importance_sampling(kind):
    found = jax.jit(functools.partial(given, kind, laplace_marginal))(CASES[kind][1])
    (value, converged), (mode, log_marginal, mean) = found, exact(kind)
    assert converged
    np.testing.assert_allclose(found.predictor.ravel(), mode, atol=1e-5)
    parts = dense_parts()
    for name in "mean_level", "mean_offset", "mean_own_level":
        expected = parts[name] @ np.linalg.solve(sum(parts.values()), mode - OFFSET.ravel())
        np.testing.assert_allclose(
            found.states[name].reshape(TIMES, -1) + 0 * OFFSET, expected.reshape(TIMES, -1), atol=1e-4
        )
    # The errors are of order 1 / information, and a value here has an information of about 4.
    assert value == pytest.approx(log_marginal, abs=0.015 * SEEN.sum())
    np.testing.assert_allclose(found.mean.ravel(), mean, rtol=0.1)


@pytest.mark.slow
def test_the_marginal_and_a_forecasts_mean_have_gradients_in_data_covariates_and_priors():
    point = [np.asarray(x) for x in (CASES["ordered"][1], X, 1.0, SCALES, OFFSET, -3.0)]

    @jax.jit
    @functools.partial(jax.value_and_grad, argnums=1)
    def both(shares, point):
        found = given("ordered", laplace_marginal, *point)
        return shares[0] * found.log_likelihood + shares[1] * found.mean[-1].sum()

    for shares in np.eye(2):
        for number, gradient in enumerate(both(shares, point)[1]):
            step = 1e-5 * np.nan_to_num(point[number]) * np.random.default_rng(number).normal(size=gradient.shape)
            moved = ([*point[:number], np.asarray(point[number] + s), *point[number + 1 :]] for s in (step, -step))
            up, down = (both(shares, x)[0] for x in moved)
            assert up != down
            np.testing.assert_allclose((gradient * step).sum(), (up - down) / 2, rtol=1e-5)


def level_with_an_outlier(point, initial_sd, dtype):
    """The log density of the value 0.9 is convex in its predictor at the mode, which gives it a negative variance."""
    values = np.array([0.011, 0.009, 0.01, 0.9, 0.012, 0.01, 0.008, 0.011, np.nan], dtype)[:, None]
    model = jb.HierarchicalBeta(jb.Trend(1, initial_sd=initial_sd, evolution=jb.HalfNormal(1)))
    found = laplace_marginal(
        model.problem(values), point[:1], point[1], point[2] * jnp.where(values == values[3], 0.5, 1)
    )
    return found.log_likelihood + 100 * found.mean[-1, 0], found


@pytest.mark.slow
def test_two_orders_of_derivatives_are_exact_where_a_density_is_not_concave():
    point = np.array([0.03, 0.02, 8.0])
    first = jax.value_and_grad(lambda x: level_with_an_outlier(x, 3.0, float), has_aux=True)
    both = jax.jit(lambda x, direction: jax.jvp(first, (x,), (direction,)))
    for step in 1e-5 * np.diag(point):
        ((_, found), slope), (_, change) = both(point, step)
        ((up, _), slope_up), ((down, _), slope_down) = (both(point + s, step)[0] for s in (step, -step))
        np.testing.assert_allclose(slope @ step, (up - down) / 2, rtol=1e-5)
        np.testing.assert_allclose(change, (slope_up - slope_down) / 2, rtol=1e-4)
    around = expit(found.predictor[3, 0] + np.array([-0.01, 0, 0.01]))
    assert found.converged
    assert np.diff(stats.beta.logpdf(0.9, np.exp(4) * around, np.exp(4) * (1 - around)), 2) > 0


@pytest.mark.slow
def test_float32_holds_a_vague_prior_in_the_marginal_and_its_gradient():
    def both(dtype):
        function = jax.value_and_grad(lambda x: level_with_an_outlier(x, 1e3, dtype)[0])
        with jax.enable_x64(dtype == "float64"):
            return np.hstack(jax.jit(function)(np.array([0.03, 0.02, 8.0], dtype)))

    np.testing.assert_allclose(both("float32"), both("float64"), rtol=1e-3)


@pytest.mark.slow
def test_the_state_blocks_weights_average_to_the_marginal_likelihood_and_give_the_posterior_mean():
    @jax.jit
    def weighted(values):
        block = given("counts", StateBlock, values)
        white = jax.random.normal(jax.random.key(0), (20_000, block.size))
        return jax.vmap(block.log_weight)(white), jax.vmap(block.predictor)(white)

    (weights, predictors), (_, log_marginal, mean) = map(np.asarray, weighted(COUNTS)), exact("counts")
    shares = np.exp(weights - logsumexp(weights))
    error = np.sqrt((shares**2).sum())
    assert error < 0.02
    assert logsumexp(weights) - np.log(len(weights)) == pytest.approx(log_marginal, abs=4 * error)
    means = expit(predictors).reshape(len(shares), -1)
    assert (np.abs(shares @ means - mean) < 5 * error * means.std(0)).all()


@pytest.mark.slow
def test_the_state_blocks_step_passes_a_geweke_test():
    """States and data from the prior are a posterior draw, so steps must leave their joint distribution alone."""
    observation, cutpoints = jb.OrderedBeta(), {"lower_cutpoint": -1.0, "upper_cutpoint": 1.5}
    model = jb.HierarchicalBeta(jb.Trend(1, initial_sd=0, evolution=jb.HalfNormal(1)), observation=observation)

    def before_and_after(key):
        keys = jax.random.split(key, 4)
        shocks, noise = jax.random.normal(keys[0], (2, 3))
        level = 1.5 * shocks.cumsum()
        predictor = level + 0.5 * noise
        values = jax.nn.sigmoid(observation.sample(keys[1], Given(predictor, jnp.full(3, 2.0), None, cutpoints)))
        block = StateBlock(model.problem(values[:, None]), [1.5], 0.5, 2.0, parameters=cutpoints, steps=1)

        def unknowns(white):
            return jnp.concatenate([block.states(white)["mean_level"], block.predictor(white)[:, 0]])

        # The unknowns are affine in the white variables, so those are normal given them.
        zero, before = jnp.zeros(block.size), jnp.concatenate([level, predictor])
        white = jax.random.normal(keys[3], zero.shape)
        white += jnp.linalg.pinv(jax.jacfwd(unknowns)(zero)) @ (before - unknowns(white))
        white, accepted = jax.lax.scan(lambda x, key: block.step(key, x, leaps=1), white, jax.random.split(keys[2], 4))
        pair = jnp.stack([before, unknowns(white)])
        scatter = (pair[:, 3:] - pair[:, :3]) ** 2, (jax.nn.sigmoid(pair[:, 3:]) - values) ** 2
        return jnp.concatenate([pair, pair**2, *scatter], 1), accepted.mean()

    found, accepted = jax.jit(jax.vmap(before_and_after))(jax.random.split(jax.random.key(0), 20_000))
    assert 0.5 < accepted.mean() < 0.95
    assert np.abs(stats.ttest_rel(found[:, 0], found[:, 1]).statistic).max() < 4


@pytest.mark.parametrize("function", [laplace_marginal, StateBlock])
def test_wrong_arguments_are_refused_with_what_is_expected(function):
    def refused(message, call):
        with pytest.raises(ValueError, match=message):
            jax.eval_shape(call)

    names = "mean_level_sd, mean_level_damping, mean_offset_sd, mean_own_level_sd of each of 2 series"
    for count in 6, 8:
        refused(
            rf"\(7,\) was expected: {names}", functools.partial(given, "own", function, COUNTS, scales=np.ones(count))
        )
    refused(r"offset has shape \(7,\)", lambda: given("own", function, COUNTS, offset=X))
    level = jb.Trend(1, initial_sd=1, evolution=jb.HalfNormal(1))
    zeros = jb.HierarchicalBeta(level, observation=jb.OrderedBeta()).problem(COUNTS / TRIALS)
    refused("'lower_cutpoint', 'upper_cutpoint'", lambda: function(zeros, [1], 0, 0))
    heavy = jb.HierarchicalBeta(level + jb.Noise(jb.HalfNormal(1), df=3)).problem(COUNTS, trials=TRIALS)
    refused(r"Student t shocks \(noise\)", lambda: function(heavy, [1], 0, 0))
