import dataclasses
import tracemalloc
import warnings
from pathlib import Path

import h5netcdf
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.special import logit

import jaxbeta as jb
from jaxbeta.results import netcdf, storage
from tests.toy import Toy, table


@pytest.fixture(scope="module")
def fit():
    return jb.fit(Toy(0.25), table().rename(columns={"north": "São/Paulo"}), seed=5)


@pytest.fixture
def path(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


def test_a_loaded_fit_is_the_saved_one(fit, path):
    loaded = jb.load(path)
    loaded.save(path)
    loaded = jb.load(path)
    assert (loaded.model, loaded.settings, loaded.notes) == (fit.model, fit.settings, fit.notes)
    for name, group in fit.groups.items():
        xr.testing.assert_identical(loaded.groups[name], group)
    xr.testing.assert_equal(loaded.log_likelihood, fit.log_likelihood)
    pd.testing.assert_frame_equal(loaded.forecast(3), fit.forecast(3), check_exact=True)
    assert loaded.posterior.attrs["sampling_seconds"] > 0


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2255-01-01", periods=26, freq="YS", unit="us"),
        pd.RangeIndex(26),
        pd.Index(np.repeat(np.arange(13) * 1.5, 2), name="depth"),
    ],
)
def test_data_survive_with_any_index_and_covariates(index, tmp_path):
    words = ["wet", "dry"] * 13
    columns = {"x/y": np.r_[np.nan, np.arange(25.0)], "n": np.arange(26), "text": [np.nan, *words[1:]]}
    covariates = pd.DataFrame(columns | {"level": pd.Categorical(words, ["wet", "dry"])}, index)
    read = jb.read(table())
    frequency = getattr(index, "freqstr", None)
    rates = dataclasses.replace(read, index=index[:24], frequency=frequency, covariates=covariates, boundary="nudge")
    rates = dataclasses.replace(rates, exact_logits=read.logits)
    jb.fit(Toy(), rates).save(tmp_path / "fit.nc")
    loaded = jb.load(tmp_path / "fit.nc").data
    pd.testing.assert_frame_equal(loaded.to_frame(), rates.to_frame(), check_freq=False)
    pd.testing.assert_frame_equal(loaded.covariates, covariates, check_freq=False)
    np.testing.assert_array_equal(loaded.exact_logits, rates.exact_logits)
    assert (loaded.boundary, loaded.frequency, loaded.bounds) == ("nudge", frequency, (0, 100))


@pytest.mark.parametrize("rows", [slice(None), slice(6, None)], ids=["with a gap", "complete"])
def test_arviz_runs_its_summary_and_loo(rows, tmp_path):
    fit = jb.fit(Toy(), table()[rows])
    fit.save(tmp_path / "fit.nc")
    with warnings.catch_warnings(action="ignore"):
        az = pytest.importorskip("arviz")
        data = az.from_netcdf(tmp_path / "fit.nc")
        summary, loo = az.summary(data, round_to="none"), az.loo(data, pointwise=True)
    assert summary.loc["level[south]", "ess_bulk"] == pytest.approx(fit.summary().loc["level[south]", "ess_bulk"])
    assert loo.pareto_k.size == np.isfinite(fit.data.values).sum()
    elpd = loo.elpd_loo if hasattr(loo, "elpd_loo") else loo.elpd
    assert abs(-2 * elpd - fit.dic()["dic"]) < 5


@pytest.mark.parametrize("share", [0.001, 0.1, 0.5, 0.99])
def test_a_truncated_file_is_refused(path, share):
    content = path.read_bytes()
    path.write_bytes(content[: int(share * len(content))])
    with pytest.raises(jb.InputError, match="truncated or damaged"):
        jb.load(path)


def test_foreign_absent_and_newer_files_are_refused(path, tmp_path):
    (tmp_path / "text.nc").write_text("time,rate\n")
    xr.Dataset({"x": 1}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    with h5netcdf.File(path, "a") as file:
        file.attrs["format_version"] = 4
    cases = {"text.nc": "not a fit", "other.nc": "not a fit", "absent.nc": "Cannot read", ".": "Cannot read"}
    for name, message in (cases | {"fit.nc": "format 4.*Upgrade"}).items():
        with pytest.raises(jb.InputError, match=message):
            jb.load(tmp_path / name)


def test_a_file_of_format_1_still_loads():
    folder = Path(__file__).parent / "saved"
    fit = jb.load(folder / "format_1.nc")
    expected = pd.read_csv(folder / "format_1_fitted.csv")
    np.testing.assert_allclose(fit.fitted().iloc[:, 2:], expected.iloc[:, 2:])
    assert np.isfinite(fit.forecast(2).iloc[:, 2:]).all(axis=None)
    assert np.isfinite(fit.dic()).all()
    assert {"posterior", "sample_stats", "chain_state"} <= set(fit.groups)


def test_a_large_fit_takes_an_eighth_of_the_space_and_loses_nothing_by_being_saved(tmp_path):
    rates = jb.read(np.random.default_rng(0).uniform(0.2, 0.4, (600, 2)))
    fit = jb.fit(Toy(0.97), rates)
    assert fit.converged
    fit.save(tmp_path / "fit.nc")
    tracemalloc.start()
    storage.write(tmp_path / "again.nc", fit.model, fit.data, fit.settings, fit.groups)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < fit.posterior.nbytes / 2
    assert (tmp_path / "fit.nc").stat().st_size < 0.13 * 2 * (4 * 2000 * 1200 * 8)
    loaded = jb.load(tmp_path / "fit.nc")
    xr.testing.assert_identical(loaded.posterior, fit.posterior)
    assert loaded.posterior["mu"].dtype == loaded.log_likelihood.dtype == np.float64
    xr.testing.assert_allclose(loaded.log_likelihood, fit.log_likelihood, rtol=1e-7)
    draws, thin = fit.posterior.sizes["draw"], fit.posterior.attrs["thin"]
    xr.testing.assert_equal(loaded.resume(9).posterior, jb.fit(Toy(0.97), rates, draws=draws + 9, thin=thin).posterior)


def test_draws_that_repeat_themselves_are_compressed_and_others_are_not(tmp_path):
    noise = np.random.default_rng(0).normal(size=(2, 150, 240, 10))
    dims = ("chain", "draw", "time", "series")
    posterior = xr.Dataset({"noise": (dims, noise), "season": (dims, np.tile(noise[:, :, :12], (1, 1, 20, 1)))})
    netcdf.write(tmp_path / "draws.nc", {}, {"posterior": posterior})
    assert noise.nbytes < (tmp_path / "draws.nc").stat().st_size < 1.1 * noise.nbytes
    with xr.open_dataset(tmp_path / "draws.nc", group="posterior", engine="h5netcdf") as stored:
        xr.testing.assert_identical(stored, posterior)
        assert [stored[name].encoding.get("zlib", False) for name in posterior] == [False, True]


def test_trials_and_values_on_the_bounds_survive(fit, tmp_path):
    values = fit.data.values.copy()
    values[:2, 0] = 0, 1
    trials = np.where(np.isnan(values), np.nan, 1e9 + np.arange(48.0).reshape(24, 2))
    rates = dataclasses.replace(fit.data, values=values, exact_logits=logit(values), trials=trials, boundary="keep")
    storage.write(tmp_path / "fit.nc", fit.model, rates, fit.settings, fit.groups)
    loaded = jb.load(tmp_path / "fit.nc").data
    for name in "values", "exact_logits", "trials", "boundary":
        np.testing.assert_array_equal(getattr(loaded, name), getattr(rates, name))
