import json
import shutil
import sys
from pathlib import Path

import pandas as pd
import pyarrow.parquet as pq
import pytest

import jaxbeta as jb
from jaxbeta.cli import main
from tests.studies.conjugate import NormalMean

SAVED = Path(__file__).parent / "saved" / "format_1.parquet"
OPTIONS = {"simulate": {"length": 8}, "fit": {"draws": 200, "target_ess": 100.0, "target_r_hat": 1.1}}
OPTIONS |= {"replicates": 5, "batch": 2}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    return folder, jb.study(NormalMean(), out=folder, **OPTIONS)


@pytest.fixture
def folder(finished, tmp_path):
    return shutil.copytree(finished[0], tmp_path / "out")


def test_the_folder_holds_the_results_the_summary_and_the_plots(finished):
    folder, study = finished
    names = {"study.json", "batches", "results.parquet", "summary.csv", "errors.png", "coverage.png", "ranks.png"}
    assert {path.name for path in folder.glob("[!.]*")} == names
    pd.testing.assert_frame_equal(pd.read_parquet(folder / "results.parquet"), study.results)
    pd.testing.assert_frame_equal(pd.read_csv(folder / "summary.csv", index_col=[0, 1]), study.summary())
    loaded = jb.Study.load(folder)
    assert (loaded.design, repr(loaded), loaded.complete) == (study.design, repr(study), True)


def test_a_rerun_repeats_only_missing_and_damaged_batches(finished, folder):
    kept, missing, damaged = sorted((folder / "batches").iterdir())
    before = kept.stat().st_mtime_ns
    missing.unlink()
    damaged.write_bytes(damaged.read_bytes()[:100])
    again = jb.study(NormalMean(), out=folder, **OPTIONS)
    pd.testing.assert_frame_equal(again.results, finished[1].results, check_exact=True)
    assert kept.stat().st_mtime_ns == before


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"replicates": 6}, "replicates was 5 and is now 6"),
        ({"seed": 1}, "seed was 0 and is now 1"),
        ({"simulate": {"length": 9}}, r"scenarios\[0\].simulate.length was 8 and is now 9"),
        ({"source": NormalMean(shift=1.0)}, "source.shift was 0.0 and is now 1.0"),
        ({"grid": {"model.shift": [0, 1]}}, "it had 1 scenarios and now has 2"),
    ],
)
def test_a_changed_design_is_refused_and_changes_nothing(folder, changes, message):
    before = {path: path.read_bytes() for path in folder.rglob("*.*")}
    with pytest.raises(jb.InputError, match=message):
        jb.study(NormalMean(), out=folder, **(OPTIONS | changes))
    assert {path: path.read_bytes() for path in folder.rglob("*.*")} == before


def test_another_study_is_noticed_even_without_its_design_file(folder):
    for name in ("study.json", "results.parquet"):
        (folder / name).unlink()
        with pytest.raises(jb.InputError, match="different study"):
            jb.study(NormalMean(shift=1.0), out=folder, **OPTIONS)
    assert jb.study(NormalMean(), out=folder, **OPTIONS).complete


def test_a_shard_with_no_batches_is_an_empty_study(tmp_path):
    found = jb.study(NormalMean(), out=tmp_path, shard=(5, 9), **OPTIONS)
    assert not found.complete
    assert found.summary().empty
    assert "5 pending" in repr(found)
    with pytest.raises(jb.InputError, match="once every batch is done"):
        jb.Study.load(tmp_path)


def test_format_1_still_loads():
    study = jb.Study.load(SAVED)
    assert study.counts().to_numpy().tolist() == [[3, 0, 0, 0]] * 2
    assert study.summary().loc[("length=40", "precision[series_1]"), "truth"] == 50
    assert study.results.shape == (18, 17)


def test_newer_and_foreign_files_are_refused(folder):
    table = pq.read_table(SAVED)
    pq.write_table(table.replace_schema_metadata({"format_version": "2"}), folder / "results.parquet")
    with pytest.raises(jb.InputError, match=r"format 2.*Upgrade"):
        jb.Study.load(folder)
    pq.write_table(table.replace_schema_metadata(), folder / "results.parquet")
    for path in folder / "results.parquet", folder / "summary.csv":
        with pytest.raises(jb.InputError, match="not a study's results"):
            jb.Study.load(path)
    (folder / "study.json").write_text(json.dumps([]))
    with pytest.raises(jb.InputError, match="not a study's design"):
        jb.study(NormalMean(), out=folder, **OPTIONS)


def test_the_command_names_a_wrong_key_and_a_missing_extra(tmp_path, capsys, monkeypatch):
    config = tmp_path / "study.toml"
    command = ["study", str(config), "--out", str(tmp_path / "out")]
    config.write_text('model.kind = "normal_mean"\nstudy.replicate = 3')
    assert main(command) == 2
    assert "Did you mean 'replicates'" in capsys.readouterr().err
    config.write_text('model.kind = "normal_mean"')
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert main([*command, "--scheduler", "tcp://127.0.0.1:8786"]) == 2
    assert "jaxbeta[cluster]" in capsys.readouterr().err
