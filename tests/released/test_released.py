"""What each release saved opens whole, forecasts as it did, and goes on."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import xarray as xr

import jaxbeta as jb
from jaxbeta.identity import release
from tests.released import save_each_model as each
from tests.released.save import MODELS, STOPPED, STOPPED_RUN, STUDY, rates

SAVED, SECOND = Path(__file__).parent / "0.1.0", Path(__file__).parent / "0.2.0"
CASES = each.cases()
FITS = {
    folder / f"{name}.nc": f"{folder.name}-{name}"
    for folder, names in [(SAVED, MODELS), (SECOND, [*CASES, "hierarchical_beta"])]
    for name in names
}
pytestmark = pytest.mark.filterwarnings("ignore::jaxbeta.errors.ConvergenceWarning")


def same_table(found, path):
    expected = pd.read_csv(path, parse_dates=["time"])
    pd.testing.assert_frame_equal(found[list(expected)].reset_index(drop=True), expected, check_dtype=False, rtol=1e-6)


def heavy_if_sampled(name):
    return pytest.param(name, marks=() if CASES[name].model.sequential else pytest.mark.heavy)


@pytest.mark.parametrize("path", FITS, ids=FITS.get)
def test_a_fit_opens_whole_and_stays_so_when_saved_again(path, tmp_path):
    fit = jb.load(path)
    fit.save(tmp_path / "again.nc")
    with xr.open_datatree(path, engine="h5netcdf") as tree:
        groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
    observed, constants = groups.pop("observed_data")["y"], groups.pop("constant_data", {})
    if "observation" in groups.get("log_likelihood", xr.Dataset()).dims:  # The file holds the scored ones alone.
        groups["log_likelihood"], packed = fit.groups["log_likelihood"], groups["log_likelihood"]["y"]
        values = groups["log_likelihood"]["y"].to_numpy().reshape(*packed.shape[:2], -1)
        np.testing.assert_array_equal(values[..., packed["observation"]], packed)
    for loaded in fit, jb.load(tmp_path / "again.nc"):
        np.testing.assert_array_equal(loaded.data.values, observed)
        np.testing.assert_array_equal(loaded.data.trials, constants.get("trials"))
        assert set(loaded.groups) == set(groups)
        for name, group in groups.items():
            xr.testing.assert_identical(loaded.groups[name], group)
    assert np.isfinite(fit.summary()["mean"]).all()
    assert np.isfinite(fit.fitted()["mean"].iloc[-2:]).all()


@pytest.mark.parametrize("path", FITS, ids=FITS.get)
def test_a_fit_forecasts_as_it_did(path):
    trials = CASES[path.stem].trials if path.stem in CASES else {}
    same_table(jb.load(path).forecast(3, **trials), path.with_name(f"{path.stem}_forecast.csv"))


@pytest.mark.parametrize("name", CASES)
def test_a_fit_of_format_2_has_the_band_that_it_had(name):
    same_table(jb.load(SECOND / f"{name}.nc").fitted().tail(6), SECOND / f"{name}_fitted.csv")


@pytest.mark.parametrize("name", [heavy_if_sampled(name) for name in CASES])
def test_a_fit_of_format_2_takes_later_data_and_more_draws(name):
    case, old = CASES[name], jb.load(SECOND / f"{name}.nc")
    new = old.update(case.later, **case.trials)
    np.testing.assert_allclose(new.data.values, jb.read(case.table, **case.reading or {}).values)
    assert np.isfinite(new.forecast(3, **case.trials).iloc[:, 2:]).all(axis=None)
    if not case.model.sequential:
        longer = old.resume(10)
        assert longer.posterior.sizes["draw"] == 20
        shown = old.model.shown(old.posterior)
        xr.testing.assert_equal(longer.posterior[list(shown)].isel(draw=slice(10)), shown)
        assert np.isfinite(longer.forecast(3, **case.trials).iloc[:, 2:]).all(axis=None)


@pytest.mark.heavy
@pytest.mark.parametrize("name", each.STOPPED)
def test_a_default_models_checkpoint_gives_its_draws_to_the_same_call(name, tmp_path):
    folder = shutil.copytree(SECOND / f"{name}_checkpoint", tmp_path / "checkpoint")
    fit = jb.fit(CASES[name].model, CASES[name].data, checkpoint=folder, **each.RUN)
    whole, kept = jb.load(SECOND / f"{name}.nc"), {"draw": slice(each.STOPPED_AFTER)}
    xr.testing.assert_allclose(fit.posterior["mu"].isel(kept), whole.posterior["mu"].isel(kept), rtol=1e-6)
    assert fit.posterior.sizes["draw"] == each.RUN["draws"]
    assert f"checkpoint's {each.STOPPED_AFTER} draws" in " ".join(fit.notes)
    assert np.isfinite(fit.forecast(3).iloc[:, 2:]).all(axis=None)
    assert not list(folder.iterdir())


@pytest.mark.parametrize(
    "kind", [pytest.param(kind, marks=pytest.mark.slow) for kind, model in MODELS.items() if not model.sequential]
)
def test_a_fit_resumes_with_its_draws(kind, caplog):
    old = jb.load(SAVED / f"{kind}.nc")
    new = old.resume(10)
    assert "warm up anew" in caplog.text
    assert new.posterior.sizes["draw"] == 20
    shown = old.model.shown(old.posterior)
    xr.testing.assert_equal(new.model.shown(new.posterior)[list(shown)].isel(draw=slice(10)), shown)
    assert np.isfinite(new.groups["sample_stats"][["acceptance_rate", "n_steps"]].to_dataarray()).all()
    assert np.isfinite(new.forecast(3).iloc[:, 2:]).all(axis=None)


def test_the_checkpoint_gives_its_draws_to_the_same_call_alone(tmp_path, caplog):
    folder = shutil.copytree(SAVED / "checkpoint", tmp_path / "checkpoint")
    (path,) = folder.iterdir()
    with np.load(path) as arrays:
        draws = arrays["records/0/precision"]
    jb.fit(STOPPED, rates(["construction"]), checkpoint=folder, **STOPPED_RUN)
    assert "Keeping" not in caplog.text
    assert f"Leaving {path}" in caplog.text

    fit = jb.fit(STOPPED, rates(["finance"]), checkpoint=folder, **STOPPED_RUN)
    found, kept = fit.posterior["precision"].to_numpy()[..., 0], draws.shape[1]
    assert 0 < kept < found.shape[1] == 3000
    np.testing.assert_array_equal(found[:, :kept], draws)
    assert not np.isin(found[:, kept + 20 :], draws).any()
    assert f"checkpoint's {kept:,} draws from jaxbeta 0.1.0." in fit.notes[-1]
    assert "warm up anew" in caplog.text
    assert not list(folder.iterdir())


def test_a_checkpoint_of_format_2_gives_its_draws_to_the_same_call(tmp_path):
    folder = shutil.copytree(SECOND / "checkpoint", tmp_path / "checkpoint")
    with np.load(next(folder.iterdir())) as arrays:
        draws = arrays["records/0/precision"]
    fit = jb.fit(STOPPED, rates(["finance"]), checkpoint=folder, **STOPPED_RUN)
    np.testing.assert_array_equal(fit.posterior["precision"].to_numpy()[:, : draws.shape[1], 0], draws)
    assert "checkpoint's" in fit.notes[-1]


def test_a_study_of_two_priors_opens_and_finishes_only_with_the_sources_that_it_had(tmp_path):
    folder = shutil.copytree(SECOND / "study", tmp_path / "study")
    begun = jb.Study.load(folder)
    assert begun.counts()["pending"].tolist() == [2, 0]
    with pytest.raises(jb.InputError, match="set source to 'fitted'"):
        jb.study(STOPPED, out=folder, **each.STUDY)
    finished = jb.study(STOPPED, out=folder, source="fitted", **each.STUDY)
    assert finished.complete
    pd.testing.assert_frame_equal(finished.results.tail(len(begun.results)).reset_index(drop=True), begun.results)


def test_the_unfinished_study_opens_with_its_batch_and_finishes(tmp_path, caplog):
    folder = shutil.copytree(SAVED / "study", tmp_path / "study")
    (path,) = (folder / "batches").iterdir()
    batch, content = pq.read_table(path).to_pandas(), path.read_bytes()
    opened = jb.Study.load(folder)
    pd.testing.assert_frame_equal(opened.results, batch, check_dtype=False)
    assert opened.counts()["pending"].tolist() == [2]
    with pytest.raises(jb.InputError, match="replicates was 4 and is now 6"):
        jb.study(STOPPED, out=folder, **STUDY | {"replicates": 6})

    finished = jb.study(STOPPED, out=folder, **STUDY)
    assert finished.complete
    assert path.read_bytes() == content
    assert "Keeping the finished batches from jaxbeta 0.1.0." in caplog.text
    assert jb.Study.load(folder).design["releases"] == {"0.1.0": ["0000-0000002"], release(): ["0000-0000000"]}
    assert json.loads((folder / "study.json").read_text())["design"]["jaxbeta"] == "0.1.0"
