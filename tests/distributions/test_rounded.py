"""The mixture of rounded betas, against SciPy."""

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

import jaxbeta as jb
from jaxbeta.distributions.masses import mixture_of
from jaxbeta_kernels.observations import Given

pytestmark = pytest.mark.usefixtures("x64")

SAMPLES, PRECISION, STEP = 4000, 60, 0.05
PREDICTOR = np.random.default_rng(0).normal([-3.5, -1, 3.5, -1], 0.2, (SAMPLES, 1, 4))
STEPS = np.array([STEP, STEP, STEP, 0])
GRID = np.arange(21) / 20


@pytest.fixture
def mixture():
    observation = jb.RoundedBeta(cutpoints="none", step=STEPS, blur=0)
    return mixture_of(jax.random.key(0), observation, Given(PREDICTOR, np.log(PRECISION), None, {}))


def unrounded(values):
    return stats.beta.cdf(values, PRECISION * expit(PREDICTOR), PRECISION * expit(-PREDICTOR)).mean(axis=0)


@pytest.mark.parametrize("value", [0, 0.05, 0.3, 0.95, 1])
def test_a_value_has_the_mass_of_its_interval(mixture, value):
    values = np.full((1, 4), float(value))
    low, high = unrounded(values - STEPS / 2), unrounded(values + STEPS / 2)
    np.testing.assert_allclose([mixture.below(values), mixture.cdf(values)], [low, high], atol=1e-12)
    found = np.exp(mixture.log_density(values)) * (STEP if 0 < value < 1 else 1)
    np.testing.assert_allclose(found[:, :3], (high - low)[:, :3], atol=1e-12, rtol=1e-4)
    np.testing.assert_allclose((mixture.draws == value).mean(axis=0), high - low, atol=2 / np.sqrt(SAMPLES))
    pit = mixture.pit(values, np.random.default_rng(0))
    assert ((low - 1e-12 <= pit) & (pit <= high + 1e-12)).all()


def test_a_threshold_between_two_values_has_no_mass(mixture):
    values, expected = np.full((1, 4), 0.26), unrounded(np.array([0.275, 0.275, 0.275, 0.26]))
    np.testing.assert_allclose([mixture.below(values), mixture.cdf(values)], [expected] * 2, atol=1e-12)


@pytest.mark.parametrize("level", [0.025, 0.5, 0.975])
def test_quantiles_interpolate_within_an_interval_and_stay_on_a_bound(mixture, level):
    edges = GRID[1:] - STEP / 2
    at_edges, found = np.stack([unrounded(edge)[0] for edge in edges]), mixture.quantile(level)[0]
    expected = [np.interp(level, own, edges, left=0, right=1) for own in at_edges.T[:3]]
    np.testing.assert_allclose(found[:3], expected, atol=1e-9)
    assert unrounded(found)[0, 3] == pytest.approx(level, abs=2e-3)


def test_the_mode_is_the_likeliest_value_and_the_shortest_interval_is_no_longer_than_the_central_one(mixture):
    masses = np.stack([unrounded(value + STEP / 2) - unrounded(value - STEP / 2) for value in GRID])
    np.testing.assert_array_equal(mixture.mode()[:, :3], GRID[masses.argmax(axis=0)][:, :3])
    low, high = mixture.hpd(0.5)
    assert (high - low)[0, 1] == pytest.approx((mixture.quantile(0.75) - mixture.quantile(0.25))[0, 1], rel=0.1)
