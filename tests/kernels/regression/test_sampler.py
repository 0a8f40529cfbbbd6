"""The joint-distribution test of NUTS on the regression, and the information against SciPy."""

import equinox as eqx
import jax
import numpy as np
import pytest
from scipy import integrate, stats
from scipy.special import expit, logit, polygamma

import jaxbeta as jb
from jaxbeta.models.regression.problem import noise_prior
from jaxbeta_kernels.loops import using
from jaxbeta_kernels.observations import BetaBinomial, OrderedBeta
from jaxbeta_kernels.regression.information import expected_information
from jaxbeta_kernels.regression.posterior import Problem, State, effects, log_density
from jaxbeta_kernels.regression.sampler import NoUTurn

pytestmark = [pytest.mark.heavy, pytest.mark.usefixtures("x64")]

LENGTH, MEAN, SD = 12, np.array([0.3, 0.0, 3.0, 0.0]), 0.5
ROWS = np.column_stack([np.ones(LENGTH), np.linspace(-1, 1, LENGTH)])
DESIGN = np.stack([np.pad(ROWS, [(0, 0), (0, 2)]), np.pad(ROWS, [(0, 0), (2, 0)])])
NOISES = {
    "half_normal": (jb.HalfNormal(0.5), lambda rng: abs(rng.normal(0, 0.5))),
    "inverse_gamma": (jb.Wishart(8, 2), lambda rng: rng.gamma(4, 1) ** -0.5),
}


@eqx.filter_jit
def run(seed, state, problem):
    key, sampler = jax.random.key(seed), NoUTurn()
    _, tuning = sampler.init(key, problem)
    return jax.lax.scan(lambda s, k: sampler.step(k, s, problem, tuning), state, jax.random.split(key, 4))[0]


def problem_of(logits, noise, sides):
    noises, unit = {side: noise_prior(noise, side) for side in sides}, np.eye(4)
    return Problem(logits, DESIGN, np.zeros((2, LENGTH)), unit, unit / SD, MEAN / SD, MEAN, unit[2], noises)


def predictors(truth, sides):
    """In a `truth`, the shocks are the effects over σ."""
    effects = dict(zip(sides, np.exp(truth.log_sd)[:, None] * truth.shocks, strict=True))
    mean, log_precision = DESIGN @ truth.coordinates
    return expit(mean + effects.get("mean", 0)), np.exp(log_precision + effects.get("precision", 0))


def statistics(truth, y, sides):
    (mean, precision), standard = predictors(truth, sides), (truth.coordinates - MEAN) / SD
    fit = np.log(np.nanmean(precision * (y - mean) ** 2))
    return np.array([*standard, *standard**2, *truth.log_sd, *truth.shocks[:, 4:6].ravel() ** 2, fit])


def converted(state, y, sides, *, to_truth):
    """The sampler standardises the mean's effects by their normal approximation given y."""
    if "mean" not in sides:
        return state
    sd, information = np.exp(state.log_sd[0]), np.nan_to_num(predictors(state, sides)[1] * y * (1 - y))
    variance = 1 / (1 + sd**2 * information)
    centre = variance * sd * information * np.nan_to_num(logit(y) - DESIGN[0] @ state.coordinates)
    first = centre + variance**0.5 * state.shocks[0] if to_truth else (state.shocks[0] - centre) / variance**0.5
    return state._replace(shocks=np.vstack([first, state.shocks[1:]]))


def largest_z(noise, draw_sd, sides, count=600):
    rng, changes = np.random.default_rng(0), []
    for seed in range(count):
        log_sd = np.log([draw_sd(rng) for _ in sides])
        truth = State(rng.normal(MEAN, SD), log_sd, rng.normal(size=(len(sides), LENGTH)))
        mean, precision = predictors(truth, sides)
        y = np.where(np.arange(LENGTH) == 5, np.nan, rng.beta(mean * precision, (1 - mean) * precision))
        after = run(np.int32(seed), converted(truth, y, sides, to_truth=False), problem_of(logit(y), noise, sides))
        after = converted(jax.device_get(after), y, sides, to_truth=True)
        changes.append(statistics(after, y, sides) - statistics(truth, y, sides))
    return np.abs(np.mean(changes, axis=0) / np.std(changes, axis=0)).max() * np.sqrt(count)


@pytest.mark.parametrize(
    ("noise", "sides"),
    [
        *((noise, ["precision"]) for noise in NOISES),
        *(pytest.param("half_normal", sides, marks=pytest.mark.slow) for sides in ([], ["mean", "precision"])),
    ],
)
def test_sweeps_keep_the_joint_distribution(noise, sides):
    assert largest_z(*NOISES[noise], sides) < 4


@pytest.mark.parametrize("sides", [["precision"], pytest.param(["mean", "precision"], marks=pytest.mark.slow)])
def test_the_joint_test_sees_a_wrong_prior_on_the_noise(sides):
    assert largest_z(jb.HalfNormal(0.25), NOISES["half_normal"][1], sides, count=400) > 5


class Ordered:
    """How NumPy draws an ordered beta, and where the sampler holds its cutpoints."""

    trials = None

    def unknowns(self, rng):
        while (pair := rng.normal([-0.7, 0.9], 1))[0] >= pair[1]:
            pass
        push = -np.log(-np.expm1(pair[0] - pair[1])) / 2
        return pair + np.array([push, -push])

    def censor(self, rng, rates, eta, unknowns):
        push, uniform = np.logaddexp(0, unknowns[0] - unknowns[1]) / 2, rng.random(LENGTH)
        zero, one = expit(unknowns[0] - push - eta), expit(eta - unknowns[1] - push)
        return np.select([uniform < zero, uniform > 1 - one], [0, 1], rates)


class Counts:
    trials = np.resize([1.0, 4, 30, 5000], LENGTH)

    def unknowns(self, rng):
        return []

    def censor(self, rng, rates, eta, unknowns):
        return rng.binomial(self.trials.astype(int), rates) / self.trials


class NoJacobian(OrderedBeta):
    def log_prior(self, parameters):
        return super().log_prior(parameters) - jax.nn.log_sigmoid(parameters[1] - parameters[0])


def observed_statistics(state, effects):
    x, shocks = state.coordinates, effects[:, :4] / np.exp(state.log_sd)[:, None]
    return np.r_[x, (x[:4] - MEAN) ** 2, np.diff(x[4:]), state.log_sd, shocks.ravel() ** 2]


def observed_z(observation, truth, sides=(), trials=None, count=600):
    """As `largest_z`. A shock of the mean is found from its effect, which is an affine function of it."""
    rng, changes, of_mean = np.random.default_rng(0), [], jax.jit(lambda *both: effects(*both)["mean"][1])
    for seed in range(count):
        before = np.r_[rng.normal(MEAN, SD), truth.unknowns(rng)]
        log_sd = np.log(np.abs(rng.normal(0, 0.5, len(sides))))
        noise = np.exp(log_sd)[:, None] * rng.normal(size=(len(sides), LENGTH))
        eta, log_precision = DESIGN @ before[:4] + [noise.sum(axis=0), np.zeros(LENGTH)]
        y = truth.censor(rng, rng.beta(*np.exp(log_precision) * expit([eta, -eta])), eta, before[4:])
        problem = problem_of(np.where(np.arange(LENGTH) == 5, np.nan, logit(y)), jb.HalfNormal(0.5), sides)
        problem = problem._replace(observation=observation, trials=truth.trials if trials is None else trials)
        state = State(before, log_sd, 0 * noise)
        if sides:
            zero, one = (np.asarray(of_mean(state._replace(shocks=0 * noise + shock), problem)) for shock in (0, 1))
            state = state._replace(shocks=(noise - zero) / (one - zero))
        after = jax.device_get(run(np.int32(seed), state, problem))
        moved = np.asarray(effects(after, problem))[None] if sides else noise
        changes.append(observed_statistics(after, moved) - observed_statistics(state, noise))
    return np.abs(np.mean(changes, axis=0) / np.std(changes, axis=0)).max() * np.sqrt(count)


@pytest.mark.slow
@pytest.mark.parametrize("sides", [[], ["mean"]], ids=["plain", "noise"])
def test_sweeps_keep_the_joint_distribution_of_each_observation(sides):
    assert observed_z(OrderedBeta((-0.7, 0.9), 1.0), Ordered(), sides) < 4
    assert observed_z(BetaBinomial(), Counts(), sides) < 4


@pytest.mark.slow
def test_the_joint_test_sees_a_lost_jacobian_and_wrong_trials():
    assert observed_z(NoJacobian((-0.7, 0.9), 1.0), Ordered()) > 5
    assert observed_z(BetaBinomial(), Counts(), trials=5 * Counts.trials) > 5


def test_a_shock_of_the_mean_integrates_to_the_beta_logit_normal_density():
    problem, shocks = (
        problem_of(np.r_[0.9, np.full(LENGTH - 1, np.nan)], jb.Fixed(0.4), ["mean"]),
        np.linspace(-9, 9, 91),
    )
    heights = jax.jit(
        jax.vmap(lambda x, e: log_density(State(x, np.zeros(1), e * np.eye(1, LENGTH)), problem), (None, 0))
    )
    found, expected, effects = [], [], np.linspace(-3, 3, 6001)
    for log_precision in 1, 4, 9:
        x = np.array([0.3, 0, log_precision, 0])
        mu, zeta = expit(0.3 + effects), np.exp(log_precision)
        joint = stats.beta.pdf(expit(0.9), mu * zeta, (1 - mu) * zeta) * stats.norm.pdf(effects, 0, 0.4)
        expected.append(np.log(integrate.trapezoid(joint, effects)) + stats.norm.logpdf(x, MEAN, SD).sum())
        found.append(np.log(integrate.trapezoid(np.exp(heights(x, shocks)), shocks)))
    np.testing.assert_allclose(np.diff(found), np.diff(expected), atol=1e-7)


def test_the_information_is_that_of_the_two_shapes():
    rng = np.random.default_rng(1)
    logit_mean, log_precision, counted = rng.normal(0, 2, LENGTH), rng.uniform(-3, 9, LENGTH), rng.random(LENGTH) < 0.8
    expected = np.zeros((4, 4))
    for t in np.flatnonzero(counted):
        mu, zeta = expit(logit_mean[t]), np.exp(log_precision[t])
        slopes = zeta * np.array([[mu * (1 - mu), mu], [-mu * (1 - mu), 1 - mu]]) @ DESIGN[:, t]
        expected += slopes.T @ (np.diag(polygamma(1, [mu * zeta, (1 - mu) * zeta])) - polygamma(1, zeta)) @ slopes
    found = jax.jit(expected_information)(logit_mean, log_precision, *DESIGN, counted)
    np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-8)


def test_float32_lowers_for_accelerators_without_float64_and_with_exact_products():
    problem = jax.tree.map(np.float32, problem_of(np.zeros(LENGTH), jb.HalfNormal(0.5), ["mean", "precision"]))
    with jax.enable_x64(False), using("scan"):
        warm_up = jax.jit(lambda key, problem: NoUTurn().warm_up(key, problem, 2))
        exported = jax.export.export(warm_up, platforms=["cuda", "tpu"])(jax.random.key(0), problem)
    assert "f64" not in exported.mlir_module()
    products = [line for line in exported.mlir_module().splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert [line for line in products if "[HIGHEST, HIGHEST]" not in line] == []
