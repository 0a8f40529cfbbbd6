import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, logit

import jaxbeta as jb
from tests.own import NegativeBinomial
from tests.results.known import KINDS, cells, regression, released
from tests.toy import table

MEANS = np.array([0.12, 0.27])
HUB = [0.01, 0.025, *np.arange(0.05, 0.96, 0.05), 0.975, 0.99]


@pytest.fixture(scope="module")
def fit():
    return released("beta_regression")


def betas(fit):
    mean, precision = (
        fit.posterior[f"{side}_coefficients"].to_numpy().reshape(-1, 2) for side in ("mean", "precision")
    )
    return stats.beta(np.exp(precision) * expit(mean), np.exp(precision) * expit(-mean))


def chances(fit, **event):
    return cells(fit.probability(3, **event), "probability")[-1]


def test_probabilities_equal_scipy_on_the_scale_of_the_data(fit):
    found = fit.probability(3, above=7)
    assert list(found) == ["time", "series", "probability"]
    assert found[["time", "series"]].equals(fit.forecast(3)[["time", "series"]])
    np.testing.assert_allclose(chances(fit, above=7), betas(fit).sf(0.07).mean(0), atol=1e-12)
    np.testing.assert_allclose(chances(fit, below=7), betas(fit).cdf(0.07).mean(0))
    between = (betas(fit).cdf([0.09, 0.04]) - betas(fit).cdf(0.03)).mean(0)
    np.testing.assert_allclose(chances(fit, above=3, below={"finance": 4, "construction": 9}), between)


def test_quantiles_are_columns_that_reach_their_probabilities(fit):
    found = fit.forecast(3, quantiles=HUB[::-1])[:2]
    assert list(found)[5:10] == ["upper", "q0.01", "q0.025", "q0.05", "q0.1"]
    assert (len(found.columns), found.columns[10]) == (6 + 23, "q0.15")
    reached = [betas(fit).cdf(found[name] / 100).mean(0) for name in found.columns[6:]]
    np.testing.assert_allclose(reached, np.c_[HUB, HUB], atol=0.1 * (0.5 / 4000) ** 0.5)
    assert found.iloc[:, :6].equals(fit.forecast(3)[:2])
    assert (np.diff(fit.forecast(3, quantiles=np.linspace(0.3, 0.30001, 5)).iloc[:, 6:]) >= 0).all()


@pytest.mark.parametrize("kind", KINDS)
def test_every_released_fit_agrees_with_its_own_quantiles(kind):
    fit = released(kind)
    threshold = cells(fit.forecast(3, quantiles=0.8), "q0.8")[-1]
    np.testing.assert_allclose(cells(fit.probability(3, above=threshold), "probability")[-1], 0.2, atol=0.002)


def test_the_mass_on_a_bound_is_neither_above_nor_below_it():
    data = table()
    data.iloc[:2] = [[0], [100]]
    fit = regression(jb.read(data, boundary="keep"), logit(MEANS)[:, None], 8, lower_cutpoint=-2, upper_cutpoint=1)
    zero, one = expit(-2 - logit(MEANS)), expit(logit(MEANS) - 1)
    inside = (1 - zero - one) * stats.beta.cdf(0.2, 8 * MEANS, 8 * (1 - MEANS))
    expected = [({"above": 0}, 1 - zero), ({"below": 100}, 1 - one), ({"above": 0, "below": 20}, inside)]
    for event, chance in [*expected, ({"below": 0}, 0), ({"above": 100}, 0), ({"below": 20}, zero + inside)]:
        np.testing.assert_allclose(chances(fit, **event), chance, atol=1e-12)


def test_counts_pass_a_threshold_strictly_and_without_trials_the_rate_does():
    fit = regression(jb.read(table().round(), trials=100), logit(MEANS)[:, None], 30, draws=4000)
    counts = stats.betabinom(50, 30 * MEANS, 30 * (1 - MEANS))
    np.testing.assert_allclose(chances(fit, above=0.14, trials=50), counts.sf(7), atol=0.01)
    np.testing.assert_allclose(chances(fit, below=0.14, trials=50), counts.cdf(6), atol=0.01)
    np.testing.assert_allclose(chances(fit, below=0.15, trials=50), counts.cdf(7), atol=0.01)
    np.testing.assert_allclose(chances(fit, above=0.14), stats.beta.sf(0.14, 30 * MEANS, 30 * (1 - MEANS)))
    assert "underlying rate" in fit.probability(1, above=0.14).attrs["underlying"]


@pytest.mark.slow
def test_a_filter_of_counts_passes_a_threshold_strictly_and_randomises_its_residuals():
    counts = np.random.default_rng(0).binomial(10, 0.1, (400, 2))
    fit = jb.fit(jb.ExtendedDGLM(jb.Static(), family="binomial"), jb.read(counts, trials=10))
    known = stats.binom(10, counts.mean(0) / 10)
    np.testing.assert_allclose(chances(fit, above=0.1, trials=10), known.sf(1), atol=0.01)
    np.testing.assert_allclose(chances(fit, below=0.1, trials=10), known.cdf(0), atol=0.01)
    np.testing.assert_allclose(chances(fit, below=0, trials=10), 0, atol=1e-12)
    assert stats.kstest(fit.residuals()["residual"], "norm").pvalue > 0.01


@pytest.mark.slow
def test_an_observation_of_ones_own_passes_a_threshold_strictly():
    data = jb.read(table().round(), support="real")
    fit = regression(data, np.log([[3], [6]]), 5, draws=4000, observation=NegativeBinomial())
    counts = stats.nbinom(5, 5 / (5 + np.array([3, 6])))
    np.testing.assert_allclose(chances(fit, above=2, below=6), counts.cdf(5) - counts.cdf(2), atol=0.025)


def test_future_covariates_move_the_probability():
    data = jb.read(table().assign(x=np.cos(np.arange(24))), covariates="x")
    rates = expit(logit(MEANS) + 0.5)
    fit = regression(data, np.c_[logit(MEANS), [0.5, 0.5]], 30, mean=jb.Regression("x"))
    found = chances(fit, above=20, covariates={"x": [0, 0, 1]})
    np.testing.assert_allclose(found, stats.beta.sf(0.2, 30 * rates, 30 * (1 - rates)))


def test_a_proportion_given_for_a_percentage_gets_a_note(fit, caplog):
    fit.probability(3, above=7)
    assert not caplog.text
    fit.probability(3, above=0.07)
    assert "means 0.07%, not 7%" in caplog.text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Give a threshold"),
        ({"above": 101}, "from 0 to 100"),
        ({"above": "7%"}, "plain numbers"),
        ({"above": np.nan}, "no number"),
        ({"below": np.inf}, "finite"),
        ({"above": 7, "below": 3}, "between them"),
        ({"above": [1, 2, 3]}, "2 series"),
        ({"above": {"finance": 3}}, "no number for 'construction'"),
        ({"above": {"finanse": 3}}, "Did you mean 'finance'"),
        ({"above": [1, 2], "total": "equal"}, "one number"),
    ],
)
def test_a_bad_threshold_is_explained(fit, options, message):
    with pytest.raises(jb.InputError, match=message):
        fit.probability(1, **options)


@pytest.mark.parametrize(("given", "message"), [([0.5, 95], r"give 0\.95"), ([0], "between 0"), ("hub", "a list")])
def test_bad_quantiles_are_explained(fit, given, message):
    with pytest.raises(jb.InputError, match=message):
        fit.forecast(1, quantiles=given)
