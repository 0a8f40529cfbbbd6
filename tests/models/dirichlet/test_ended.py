"""A part that has ended stays ended, and one that is only unreported does not."""

import dataclasses
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxbeta as jb
from jaxbeta.models.dirichlet import rows
from jaxbeta.reports.report import write_report


def shares(missing, *, rescaled=True, weights=(6, 3, 1), length=36):
    """Percents to one decimal, in which the last part lacks these rows."""
    amounts = np.exp(np.log(weights) + np.random.default_rng(0).normal(0, 0.03, (length, len(weights))))
    whole = amounts.sum(axis=1, keepdims=True)
    amounts[missing, -1] = np.nan
    whole = np.nansum(amounts, axis=1, keepdims=True) if rescaled else whole
    return jb.read(pd.DataFrame(100 * amounts / whole, pd.date_range("2015", periods=length, freq="MS")).round(1))


@pytest.mark.parametrize(
    ("missing", "options", "expected"),
    [
        (np.r_[20:36], {}, np.r_[20:36]),
        ([35], {}, [35]),
        (np.r_[:5, 30:36], {}, np.r_[:5, 30:36]),
        (np.r_[20:36], {"rescaled": False}, []),
        (np.r_[10:20], {}, []),
        (np.r_[10:20, 30:36], {}, []),
        (np.r_[33:36], {"rescaled": False, "weights": (6, 3, 0.05)}, []),
        (np.r_[20:36], {"weights": (6, 3, 0.01)}, np.r_[20:36]),
    ],
    ids=["ended", "just ended", "late and brief", "room left", "gap", "came back before", "small", "dwindled"],
)
def test_a_part_is_absent_only_at_either_end_and_if_the_others_leave_no_room(missing, options, expected):
    absent = rows.absent(shares(missing, **options))
    np.testing.assert_array_equal(np.flatnonzero(absent[:, -1]), expected)
    assert not absent[:, :-1].any()


def test_empty_rows_at_the_end_revive_no_part_and_end_none():
    assert rows.absent(shares(np.r_[20:36]).hide_from(30))[-1].tolist() == [False, False, True]


@pytest.fixture(scope="module")
def whole():
    return jb.load(Path(__file__).with_name("saved") / "shares.nc")


@pytest.fixture(scope="module")
def fit(whole):
    """The same draws, with data from which the first part is gone in the last three rows."""
    values = whole.data.values.copy()
    values[-3:, 0] = np.nan
    values[-3:] /= np.nansum(values[-3:], axis=1, keepdims=True)
    return dataclasses.replace(whole, data=dataclasses.replace(whole.data, values=values))


def test_the_forecast_is_the_dirichlet_of_the_other_parts(fit, whole):
    found, all_parts = fit.predictive(4), whole.predictive(4)
    assert not found.draws[..., 0].any()
    np.testing.assert_allclose(found.draws.sum(axis=-1), 1)
    shapes = np.exp(all_parts.log_precision) / (1 + np.exp(-all_parts.logit_mean))
    second = stats.beta(shapes[..., 1], shapes[..., 2])
    np.testing.assert_allclose(found.mean()[:, 1], second.mean().mean(axis=0))
    np.testing.assert_allclose(found.cdf(0.6)[:, 1], second.cdf(0.6).mean(axis=0))
    np.testing.assert_allclose(found.log_density(0.6)[:, 1], np.log(second.pdf(0.6).mean(axis=0)))


def test_every_table_gives_the_ended_part_nothing(fit):
    table = fit.forecast(2, interval="hpd", mode=True, quantiles=[0.9])
    assert not table[table["series"] == "a"].iloc[:, 2:].any(axis=None)
    np.testing.assert_allclose(table.groupby("time")["mean"].sum(), 100)
    assert fit.probability(1, above=0)["probability"].tolist() == [0, 1, 1]
    np.testing.assert_allclose(fit.forecast(1, total={"b": 1, "c": 1}).iloc[:, 2:], 50)
    fitted = fit.fitted()["mean"].to_numpy().reshape(12, 3)
    np.testing.assert_allclose(fitted.sum(axis=1), 100)
    assert (fitted[:, 0] > 0).tolist() == [True] * 9 + [False] * 3
    assert np.isfinite(fit.scores()).all(axis=None)
    assert np.isfinite(fit.residuals()["residual"].to_numpy().reshape(12, 3)[-3:, 1:]).all()
    assert "without 'a', whose share is forecast to stay 0" in rows.notes(fit.data)[-1]


@pytest.mark.heavy
def test_the_report_and_the_replicated_data_take_an_ended_part(fit, tmp_path):
    write_report(fit, fit.forecast(2), tmp_path / "report.html")
    assert "piled up" in (tmp_path / "report.html").read_text("utf-8")
    fit.save(tmp_path / "fit.nc", posterior_predictive=True)
    replicated = jb.load(tmp_path / "fit.nc").groups["posterior_predictive"]["y"]
    np.testing.assert_allclose(replicated[:, :, -3:].sum("series"), 1)
