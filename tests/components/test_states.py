import jax
import numpy as np
import pytest

import jaxbeta as jb

GRID = jb.Rates.empty(30, 2)


def effects(component, start):
    block = component.block(GRID)
    return np.array([block.loading[t, 0] @ np.linalg.matrix_power(block.transition, t + 1) @ start for t in range(30)])


@pytest.mark.parametrize(
    "season",
    [jb.Seasonal(12, initial_sd=1), jb.Seasonal(12, shocks="all", initial_sd=1), jb.Fourier(12, 6, initial_sd=1)],
)
def test_a_season_repeats_and_sums_to_zero(season):
    path = effects(season, np.random.default_rng(0).normal(size=11))
    np.testing.assert_allclose(path[:12], path[12:24], atol=1e-12)
    assert path[:12].sum() == pytest.approx(0, abs=1e-12)
    assert path.std() > 0.5


def test_every_month_of_a_free_form_season_has_the_same_prior_variance():
    season = jb.Seasonal(12, initial_sd=0.5)
    variances = (effects(season, season.block(GRID).initial_factor) ** 2).sum(1)
    np.testing.assert_allclose(variances, 0.25 * 11 / 12)


def test_with_a_shock_to_each_effect_they_come_up_in_turn():
    block = jb.Seasonal(4, shocks="all", initial_sd=1).block(GRID)
    moved = block.transition @ [1, 2, 4] + block.selection @ [0.1, 0.2, 0.3]
    np.testing.assert_allclose(moved, [2.1, 4.2, -7 + 0.3])


def test_a_damped_slope_adds_a_geometric_series():
    path = effects(jb.Trend(2, damping=0.5, initial_sd=1), np.array([3.0, 1.0]))
    np.testing.assert_allclose(path, 3 + 2 * (1 - 0.5 ** np.arange(1, 31)))


def test_numbers_are_leaves_and_sizes_are_not():
    def structure(order, scale):
        return jax.tree.structure(jb.Trend(order, evolution=jb.HalfNormal(scale)) + jb.Offsets())

    assert structure(2, 0.1) == structure(2, 5) != structure(1, 0.1)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jb.Trend(0), "order must be a whole number of at least 1"),
        (lambda: jb.Trend(initial_sd=-1), "initial_sd must be zero or positive"),
        (lambda: jb.Trend(initial_sd="wide"), "initial_sd must be"),
        (lambda: jb.Trend(evolution=0.1), "HalfNormal, Wishart, Discount or Fixed"),
        (lambda: jb.Trend(initial_sd=[1, 2, 3]).block(GRID), "has 3 values. Give one or 2"),
        (lambda: jb.Seasonal(52.18), "period must be a whole number"),
        (lambda: jb.Seasonal(4, shocks="al"), "Did you mean 'all'"),
        (lambda: jb.Fourier("year"), "period must be one number"),
        (lambda: jb.Fourier(4, 3), "from 1 to 2"),
        (lambda: jb.Offsets(initial_mean=1), "sum to zero"),
        (lambda: jb.BySeries(jb.Offsets()), "one Trend, Seasonal, Fourier or Regression"),
        (lambda: jb.HalfNormal(0), "scale must be positive"),
        (lambda: jb.Wishart(3, [[1, 2], [2, 1]]), "positive definite"),
        (lambda: jb.Discount(1.1), "at most 1"),
        (lambda: jb.Fixed(), "either sd or covariance"),
        (lambda: jb.Trend() + 1, "Only components"),
    ],
)
def test_a_bad_component_says_what_it_needs(build, message):
    with pytest.raises(jb.InputError, match=message):
        build()
