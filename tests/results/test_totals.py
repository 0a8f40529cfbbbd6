import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logit

import jaxbeta as jb
from jaxbeta.results.totals import weights_for
from tests.results.known import KINDS, regression, released
from tests.toy import table


@pytest.fixture(scope="module")
def fit():
    return released("hierarchical_beta")


@pytest.mark.parametrize("kind", KINDS)
def test_a_total_is_that_of_the_joint_draws(kind):
    fit = released(kind)
    total, draws = fit.forecast(3, total=[3, 1], quantiles=[0.3]), 100 * fit.predictive(3).draws @ [0.75, 0.25]
    assert total["series"].tolist() == ["total"] * 3
    np.testing.assert_allclose(total["mean"], fit.forecast(3)["mean"].to_numpy().reshape(3, 2) @ [0.75, 0.25])
    expected = np.quantile(draws, [0.5, 0.3], axis=0, method="inverted_cdf")
    np.testing.assert_allclose(total[["median", "q0.3"]].T, expected)
    np.testing.assert_allclose(fit.probability(3, above=8, total=[3, 1])["probability"], (draws > 8).mean(0))


def test_a_shared_level_widens_the_band_as_much_as_it_should(fit):
    posterior = fit.posterior.isel(chain=[0], draw=np.zeros(4000, int))
    final = posterior["final_mean_common"].copy()
    final[0, :, 0] += np.random.default_rng(0).normal(0, 2, 4000)
    wide = dataclasses.replace(fit, groups={"posterior": posterior.assign(final_mean_common=final)})
    # Series that move as one have the total's quantiles as the mean of their own.
    total, each = wide.forecast(1, total="equal", level=0.5), wide.forecast(1, level=0.5)
    np.testing.assert_allclose(total[["lower", "upper"]].iloc[0], each[["lower", "upper"]].mean(), rtol=0.06)


def test_a_total_of_independent_counts_is_their_convolution():
    fit = regression(jb.read(table().round(), trials=100), logit([[0.2], [0.3]]), 30, draws=4000)
    pooled = np.convolve(*(stats.betabinom.pmf(np.arange(n + 1), n, a, 30 - a) for n, a in [(10, 6), (20, 9)]))
    options = {"total": [10, 20], "trials": [10, 20]}
    for event, expected in ({"above": 0.3}, pooled[10:].sum()), ({"below": 0.3}, pooled[:9].sum()):
        assert fit.probability(1, **event, **options)["probability"].item() == pytest.approx(expected, abs=0.025)


def test_weights_come_in_order_by_name_or_from_a_file(fit, tmp_path, caplog):
    expected, named = fit.forecast(2, total=[0.75, 0.25]), {"finance": 1e6, "construction": 3e6}
    pd.Series(named).to_csv(tmp_path / "bare.csv", header=False)
    pd.Series(named, name="people").to_csv(tmp_path / "headed.csv", index_label="region")
    for weights in named, pd.Series(named), pd.Series([3, 1]), tmp_path / "bare.csv", str(tmp_path / "headed.csv"):
        pd.testing.assert_frame_equal(fit.forecast(2, total=weights), expected)
    assert not caplog.text
    np.testing.assert_allclose(fit.forecast(2, total={"finance": 2})["mean"], fit.forecast(2)["mean"][1::2])
    assert "leaves out 'construction'" in caplog.text


@pytest.mark.parametrize(
    ("total", "message"),
    [
        (True, "a weight for each series"),
        ([1], "2 series"),
        ([1, -1], "'finance' is -1"),
        ([1, np.nan], "no number for 'finance'"),
        ([0, 0], "Every weight"),
        ({"finanse": 1}, "Did you mean 'finance'"),
        (pd.Series([1, 2], ["finance"] * 2), "twice"),
        ("absent.csv", "no file"),
        (__file__, "two columns"),
    ],
    ids=range(9),
)
def test_bad_weights_are_explained(fit, total, message):
    with pytest.raises(jb.InputError, match=message):
        fit.forecast(1, total=total)


def test_a_total_has_no_mode_and_no_panel_to_be_drawn_in(fit):
    with pytest.raises(jb.InputError, match="not a total"):
        fit.plot(forecast=fit.forecast(1, total="equal"))
    with pytest.raises(jb.InputError, match="Leave out mode"):
        fit.forecast(1, total="equal", mode=True)


@pytest.mark.parametrize(
    "text",
    [
        'construction,"3,000.0"\nfinance,"1,000.0"\n',
        "construction;7,5\nfinance;2,5\n",
        "Construction,75%\nfinance,25%\n",
        "Weights of 2020\n\nseries,weight\nconstruction,3\nfinance,1\n",
    ],
)
def test_a_file_of_weights_keeps_its_first_row(fit, tmp_path, text):
    (tmp_path / "weights.csv").write_text(text)
    assert weights_for(fit.data, tmp_path / "weights.csv").tolist() == [0.75, 0.25]


@pytest.mark.parametrize("cell", ["", "n/a", "three"])
def test_a_first_row_with_a_bad_weight_is_no_header(fit, tmp_path, cell):
    (tmp_path / "weights.csv").write_text(f"construction,{cell}\nfinance,1\n")
    with pytest.raises(jb.InputError, match=f"'construction' has '{cell}' in line 1"):
        weights_for(fit.data, tmp_path / "weights.csv")
