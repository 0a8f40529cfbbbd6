import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.signal import lfilter

from jaxbeta.inference.diagnostics.convergence import Judge, Verdict, divergences, non_finite
from jaxbeta.inference.diagnostics.mixing import accuracy, mixing
from jaxbeta.inference.diagnostics.summary import band, summarised, table


def chains(memory, shape, seed=0):
    return lfilter([1], [1, -memory], np.random.default_rng(seed).normal(size=shape))


@pytest.mark.parametrize("shape", [(4, 500), (2, 101), (3, 12)])
def test_diagnostics_equal_arviz(shape):
    with warnings.catch_warnings(action="ignore"):
        az = pytest.importorskip("arviz")
    rows = [chains(memory, shape, seed) for seed, memory in enumerate([0, 0.5, 0.95, 0.999, -0.6])]
    offsets = np.arange(shape[0])[:, None]
    rows = np.stack([*rows, rows[0] + offsets, rows[0] * (1 + offsets), np.round(rows[1]), np.exp(3 * rows[1])])
    draws = xr.Dataset({"x": (("chain", "draw", "row"), np.moveaxis(rows, 0, -1))})
    (r_hat, bulk), (tail, error) = mixing(rows), accuracy(rows)
    np.testing.assert_allclose(r_hat, az.rhat(draws)["x"], rtol=1e-9)
    np.testing.assert_allclose(bulk, az.ess(draws, method="bulk")["x"], rtol=1e-9)
    np.testing.assert_allclose(error, az.mcse(draws, method="mean")["x"], rtol=1e-9)
    continuous = [0, 1, 2, 3, 4, 5, 6, 8]
    expected = az.ess(draws, method="tail", prob=(0.05, 0.95))["x"][continuous]
    np.testing.assert_allclose(tail[continuous], expected, rtol=1e-9)


def test_ess_of_an_autoregression_is_near_its_exact_value():
    ess = mixing(chains(0.8, (40, 4, 4000)))[1]
    assert abs(ess.mean() - 16000 * 0.2 / 1.8) < 4 * ess.std() / np.sqrt(40) + 0.02 * ess.mean()


def test_constant_and_stuck_rows():
    stuck = np.arange(4.0)[:, None] + np.zeros(100)
    r_hat, ess = mixing(np.stack([np.full((4, 100), 0.1), np.full((4, 100), np.nan), stuck]))
    assert np.isnan([r_hat[:2], ess[:2]]).all()
    assert r_hat[2] > 10
    assert "too few" in Verdict(["a", "b"], r_hat[:2], ess[:2]).faults(1.01, 400)[0]


@pytest.mark.parametrize("samples", [1, 2, 101, 3000])
def test_a_band_is_numpys_mean_and_quantiles(samples):
    draws = chains(0, (samples, 50, 3))
    draws[0, 7, 1] = np.nan
    np.testing.assert_allclose(band(draws, 0.9), [draws.mean(0), *np.quantile(draws, [0.5, 0.05, 0.95], axis=0)])


@pytest.fixture
def posterior():
    values = chains(0, (4, 500, 5, 2))
    padded = np.where([True, False], values[:, :, 0], np.nan)
    return xr.Dataset(
        {
            "mu": (("chain", "draw", "time", "series"), values),
            "padded": (("chain", "draw", "lag"), padded),
            "order": (("chain", "draw"), np.full((4, 500), 2)),
        },
        {"time": pd.date_range("2020-01-01", periods=5, freq="MS"), "series": ["a", "b"]},
    )


def test_rows_are_three_times_and_no_padding(posterior):
    summary = table(summarised(posterior), 0.9)
    times = ["2020-01-01", "2020-03-01", "2020-05-01"]
    assert list(summary.index) == [*(f"mu[{t}, {s}]" for t in times for s in "ab"), "padded[0]", "order"]
    draws = posterior["mu"].to_numpy()[:, :, 2, 1]
    expected = [draws.mean(), draws.std(ddof=1), *np.quantile(draws, [0.05, 0.95])]
    np.testing.assert_allclose(summary.loc["mu[2020-03-01, b]"].iloc[:4], expected)
    assert non_finite(posterior) == []
    assert Judge(1.01, 400).settled(posterior)
    assert not Judge(1.01, 4000).settled(posterior)


@pytest.mark.parametrize(
    ("place", "value", "name"),
    [((0, 3, 1, 0), np.nan, "mu"), ((..., 1, 0), np.inf, "mu"), (..., np.nan, "mu"), ((..., 1), np.nan, "series b")],
)
def test_non_finite_draws_are_found_at_any_time(posterior, place, value, name):
    posterior["mu"].data[place] = value
    assert non_finite(posterior) == [name]


@pytest.mark.parametrize("series", [1, 14, 200])
@pytest.mark.parametrize("rate", [0.005, 0.02])
def test_divergences_are_a_fault_from_one_trajectory_in_a_hundred(series, rate):
    diverging = (np.random.default_rng(0).random((4, 2000, series)) < rate).any(axis=-1)
    statistics = xr.Dataset({"diverging": (("chain", "draw"), diverging)})
    assert len(divergences(statistics, "Drop some lags.", series)) == (rate > 0.01)
