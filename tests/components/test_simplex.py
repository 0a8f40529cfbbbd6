import numpy as np
import pytest
from scipy import special, stats

import jaxbeta as jb

PRECISION = jb.Gamma(3, 0.3)


def uniform_points(order, count=200_000):
    return np.random.default_rng(order).dirichlet(np.ones(order + 2), count)


def test_a_wide_normal_integrates_to_the_volume_of_the_simplex():
    found = jb.TruncatedNormal(variance=1e12).log_integrals(20, PRECISION)
    np.testing.assert_allclose(found, -special.gammaln(np.arange(3, 23)), atol=4e-3)


@pytest.mark.parametrize(
    "prior",
    [
        jb.TruncatedNormal(variance=0.02),
        jb.TruncatedNormal(mean=[0, 0.6, 0.2, 0, 0], variance=[1, 0.1, 0.05, 0.02, 0.02]),
        jb.Repulsive(variance=0.1, strength=5),
    ],
    ids=repr,
)
@pytest.mark.parametrize("order", [1, 4])
def test_normal_priors_agree_with_importance_sampling(prior, order):
    points, rng = uniform_points(order), np.random.default_rng(9)
    precision = rng.gamma(3, 1 / 0.3, len(points))
    mean = np.resize(prior.mean or 1 / (order + 2), order + 1)
    cost = ((points[:, :-1] - mean) ** 2 / np.resize(prior.variance, order + 1)).sum(1) / 2
    weights = np.exp(-cost - getattr(prior, "strength", 0) / (precision**2 * points[:, 0] * points[:, -1]))
    integral = np.exp(prior.log_integrals(4, PRECISION)[order - 1]) * special.factorial(order + 1)
    assert abs(integral - weights.mean()) < 4 * stats.sem(weights)

    draws = [np.append(*prior.draw(rng, order, 4, lambda n: rng.gamma(3, 1 / 0.3, n))) for _ in range(400)]
    expected = np.average(np.column_stack([points[:, :-1], precision]), axis=0, weights=weights)
    assert np.all(np.abs(np.mean(draws, axis=0) - expected) < 4.2 * stats.sem(draws))


def test_the_root_prior_integrates_to_the_chance_that_its_roots_fit_the_simplex():
    roots = 2 * np.random.default_rng(0).beta(3, 2, (400_000, 3)) - 1
    first, second, third = roots.T
    inside = (roots.sum(1) > 0) & (first * second + first * third + second * third < 0) & (roots.prod(1) > 0)
    integral = np.exp(jb.ReciprocalRoots(3, 2).log_integrals(3, PRECISION)[2])
    assert abs(3 * integral / (2**4 * special.beta(3, 2)) ** 3 - inside.mean()) < 4 * stats.sem(inside)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jb.Gamma(0, 1), "shape must be one positive"),
        (lambda: jb.TruncatedNormal(variance=-1), "variance must be positive"),
        (lambda: jb.Repulsive(strength=[1, 2]), "strength must be one"),
        (lambda: jb.ReciprocalRoots(0.5), "from 1 to 100"),
        (lambda: jb.StickBreaking([1, 2]).density(3), "Give one or 4"),
        (lambda: jb.TruncatedNormal(variance=1e-6).log_integrals(3, PRECISION), "too narrow"),
        (lambda: jb.TruncatedNormal(mean=5, variance=1e-3).log_integrals(3, PRECISION), "almost no mass"),
    ],
)
def test_bad_priors_are_refused(build, message):
    with pytest.raises(jb.InputError, match=message):
        build()
