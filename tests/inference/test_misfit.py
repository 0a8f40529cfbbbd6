import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from scipy.special import expit
from statsmodels.tsa.stattools import acf

import jaxbeta as jb
from jaxbeta.inference.diagnostics.misfit import Correlations, autocorrelation, odd_period
from jaxbeta.reports.report import write_report
from tests.results.known import regression, released
from tests.toy import Toy


class Given(Toy):
    """Its residuals are the values themselves."""

    sequential = True

    def rough_residuals(self, groups, rates):
        return rates.values


def dated(values):
    return pd.DataFrame(values, pd.date_range("2010-01", periods=len(values), freq="MS", unit="s")).add_prefix("s")


def said(residuals):
    frame = dated(residuals)
    return "".join(autocorrelation(Given(), {}, jb.Rates(frame.to_numpy(), frame.index, tuple(frame), "MS")))


def noise(*shape, memory=0.0, seed=0):
    return lfilter([1], [1, -memory], np.random.default_rng(seed).normal(size=shape), axis=0)


def seasonal():
    return dated(expit(-2 + 0.3 * np.sin(np.pi * np.arange(120) / 6)[:, None] + 0.1 * noise(120, 1)))


def test_correlations_equal_statsmodels():
    x = np.tanh(noise(80, 3, memory=0.6))
    np.testing.assert_allclose(Correlations.of(x, 12).value[:, :3].T, [acf(own, nlags=12)[1:] for own in x.T])


@pytest.mark.parametrize(("length", "series"), [(24, 1), (60, 1), (60, 8), (100, 300)])
def test_false_alarms_are_rare_with_shared_shocks_heavy_tails_and_gaps(length, series):
    rng, alarms, runs = np.random.default_rng(1), 0, 200 if series < 100 else 30
    for _ in range(runs):
        x = (rng.standard_t(3, (length, series)) + rng.normal(size=(length, 1))) * np.linspace(1, 3, length)[:, None]
        alarms += bool(said(np.where(rng.random(x.shape) < 0.05, np.nan, x)))
    assert alarms <= 0.02 * runs + 1


def test_memory_is_found_in_one_series_in_a_whole_panel_and_behind_an_outlier():
    x = noise(150, 40)
    x[:, 7] = noise(150, memory=0.8)
    x[50, 7] = 60
    assert "'s7' are autocorrelated (0." in said(x)
    assert "at lag 1), so the model misses a pattern" in said(x)
    assert "of the panel are" in said(noise(40, 200, memory=0.6))
    assert "(-0." in said(noise(150, 1, memory=-0.7))
    assert not said(noise(5000, 1, memory=0.2))
    assert not said(np.ones((50, 2)))


def test_a_missed_season_is_noted_by_the_fit_and_stays_in_its_verdict(caplog, tmp_path):
    fit = jb.fit(Toy(), seasonal()[:48])
    (misfit,) = fit.misfits
    assert "at lag 12), so the model misses a season: give the mean Fourier(12, harmonics=6)" in misfit
    assert fit.converged
    assert all(misfit in text for text in (fit.verdict, repr(fit), caplog.text))
    fit.save(tmp_path / "fit.nc")
    assert jb.load(tmp_path / "fit.nc").misfits == fit.misfits


def test_the_remedy_ends_the_complaint():
    data = jb.read(seasonal())
    assert "at lag 12" in regression(data, [-2], 200).misfits[0]
    waves = 0.3 * np.array([-np.sin(np.pi / 6), np.cos(np.pi / 6)])
    assert not regression(data, [-2, *waves], 900, mean=jb.Fourier(12, 1)).misfits


@pytest.mark.parametrize("kind", ["dynamic_beta", pytest.param("extended_dglm", marks=pytest.mark.slow)])
def test_the_rough_residuals_of_a_filter_are_near_its_quantile_residuals(kind):
    fit = released(kind)
    rough, exact = fit.model.rough_residuals(fit.groups, fit.data)[14:], fit.residuals()["residual"][28:]
    assert np.corrcoef(rough.ravel(), exact)[0, 1] > 0.95


@pytest.mark.slow
def test_an_autoregression_of_seasonal_rates_is_told_so_in_its_report(tmp_path):
    fit = jb.fit(jb.BetaAutoregression(order=1), jb.read(jb.example_data(), columns="construction"))
    exact = acf(fit.residuals()["residual"].dropna(), nlags=12)[12]
    assert float(fit.verdict.split("(")[1].split(" at lag 12")[0]) == pytest.approx(exact, abs=0.03)
    write_report(fit, None, tmp_path / "report.html")
    assert "at lag 12" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("frequency", "season", "better"),
    [
        ("MS", jb.Seasonal(7), "Seasonal(12)"),
        ("MS", jb.Independent(jb.Fourier(52)), "Fourier(12)"),
        ("QS", jb.Seasonal(12), "Seasonal(4)"),
        ("W-SUN", jb.Seasonal(12), "Fourier(52.18)"),
        ("D", jb.Seasonal(12), "Seasonal(7)"),
        ("B", jb.Seasonal(7), "Seasonal(5)"),
        ("MS", jb.Seasonal(12) + jb.Fourier(50), None),
        ("MS", jb.Seasonal(3), None),
        ("MS", jb.Fourier(338, [7, 28]), None),
        ("W-SUN", jb.Fourier(52), None),
        ("D", jb.Seasonal(7) + jb.Fourier(365), None),
        ("D", jb.Fourier(365.25), None),
        (None, jb.Seasonal(7), None),
    ],
)
def test_a_period_is_held_against_the_dates(frequency, season, better):
    found = odd_period(jb.HierarchicalBeta(jb.Trend() + season), jb.Rates.empty(30, frequency=frequency))
    assert [text.rpartition("use ")[2] for text in found] == [f"{better}."] * bool(better)


def test_an_odd_period_is_the_only_complaint():
    fit = regression(jb.read(seasonal()), [-2, 0, 0], 200, mean=jb.Fourier(7, 1))
    (misfit,) = fit.misfits
    assert misfit.startswith("Fourier(7) does not fit the dates, which are monthly")
