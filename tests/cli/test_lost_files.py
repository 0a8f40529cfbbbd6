"""No command replaces or deletes a file that it did not write."""

import contextlib
import hashlib
import json
import os
import shutil
import threading
from pathlib import Path

import pytest

import jaxbeta as jb
from jaxbeta import verbs
from jaxbeta.cli import main, outputs
from jaxbeta.folders import OutputFolder
from jaxbeta.reports import report
from tests.studies.conjugate import NormalMean
from tests.toy import Toy, table

SETTINGS = "fit = { chains = 2, draws = 100, target_r_hat = 2, target_ess = 10 }\n"
CONFIGS = {
    "toy.toml": 'data.path = "rates.csv"\nmodel.kind = "tabled"\nbacktest = { horizon = 2, origins = 1 }\n',
    "total.toml": 'data.path = "rates.csv"\nmodel.kind = "toy"\nforecast.total = "equal"\n',
    "study.toml": f'model.kind = "{NormalMean.kind}"\nsimulate.length = 8\nstudy.replicates = 2\n',
}
COMMANDS = {"fit": "fit --config toy.toml", "backtest": "backtest --config toy.toml", "study": "study study.toml"}
FILES = {
    "fit": ["fit.nc", "summary.csv", "fitted.csv", "forecast.csv", "scores.csv", "forecast.png", "report.html"],
    "backtest": ["forecasts.csv", "scores.csv", "pit.csv", "comparison.csv"],
    "study": ["results.parquet", "summary.csv", "errors.png", "coverage.png", "ranks.png"],
}
EACH_FILE = [(command, name) for command, names in FILES.items() for name in names]


class Tabled(Toy):
    table_names = ("scores",)

    def tables(self, groups, rates):
        return {"scores": self.scores(groups, rates, None)}


def run(command, *more):
    return main([*COMMANDS.get(command, command).split(), *more])


def contents(folder="."):
    return {str(path): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """A project in which each command has written a folder of its own name. The reports have no figures."""
    folder = tmp_path_factory.mktemp("project")
    table().to_csv(folder / "rates.csv", index_label="date")
    for name, text in CONFIGS.items():
        (folder / name).write_text(text + SETTINGS)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(report, "_pictures", lambda *_: {})
        with contextlib.chdir(folder):
            assert [run(command, "--out", command) for command in COMMANDS] == [0, 0, 0]
        yield folder


@pytest.fixture(autouse=True)
def project(finished, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(finished, tmp_path / "project"))


@pytest.fixture
def refused(monkeypatch, capsys):
    def check(message, command, *more):
        before = contents("..")
        with monkeypatch.context() as patch:
            patch.setattr(Toy, "infer", None)
            patch.setattr(Toy, "simulate", None)
            assert run(command, *more) == 2
        assert message in capsys.readouterr().err
        assert contents("..") == before

    return check


@pytest.mark.parametrize(("command", "name"), EACH_FILE)
def test_a_users_file_an_edit_and_a_link_stop_the_command_before_it_works(command, name, refused):
    Path(name).write_text("my own work")
    refused(name, command, "--out", ".")
    with Path(command, name).open("ab") as file:
        file.write(b"my remark")
    refused(f"would overwrite {command}/{name}", command, "--out", command)
    for target in name, "absent":
        Path(command, name).unlink()
        Path(command, name).symlink_to(f"../{target}")
        refused("is a link", command, "--out", command)


@pytest.mark.parametrize("name", ["batches", "batches/0000-0000000.parquet", "study.json", ".jaxbeta-study.json"])
def test_a_study_follows_no_link_to_its_working_files(name, refused):
    Path("study", name).rename("elsewhere")
    Path("study", name).symlink_to(Path("elsewhere").resolve())
    refused("is a link", "study", "--out", "study")


def test_a_refit_clears_its_own_files_and_no_others(caplog):
    mine = dict.fromkeys(["fit/one_step.csv", "fit/signals.csv", "fit/notes.txt"], b"my own work")
    for name, content in mine.items():
        Path(name).write_bytes(content)
    assert run("fit --config total.toml --out fit") == 0
    assert not Path("fit/scores.csv").exists()
    Path("fit/total.csv").write_text("edited")
    assert run("fit", "--out", "fit") == 0
    assert contents("fit").items() >= (mine | {"fit/total.csv": b"edited"}).items()
    assert "Leaving fit/total.csv" in caplog.text


def test_an_earlier_result_that_is_now_an_input_stays(refused):
    refused("would overwrite fit/fitted.csv, an input", "fit", "fit/fitted.csv", "--columns", "mean", "--out", "fit")
    with OutputFolder(Path("fit"), "fit", [Path("fit/scores.csv")]).writing("fit.nc", first=True):
        pass
    assert {path.name for path in Path("fit").glob("[!.]*")} == {"fit.nc", "scores.csv"}


def test_one_commands_files_are_not_anothers(refused):
    refused("would overwrite fit/scores.csv", "backtest", "--out", "fit")
    refused("would overwrite study/summary.csv", "fit", "--out", "study")


def test_a_second_run_in_the_folder_is_refused_while_the_first_goes_on(monkeypatch, capsys):
    fit, statuses = verbs.fit, []

    def with_a_rival(*arguments, **options):
        monkeypatch.setattr(verbs, "fit", fit)
        rival = threading.Thread(target=lambda: statuses.append(run("fit", "--out", "fit", "--seed", "2")))
        rival.start()
        rival.join()
        return fit(*arguments, **options)

    monkeypatch.setattr(verbs, "fit", with_a_rival)
    assert run("fit", "--out", "fit", "--seed", "1") == 0
    assert statuses == [2]
    assert "Another `jaxbeta fit` is running in fit" in capsys.readouterr().err
    assert jb.load("fit/fit.nc").settings.seed == 1


@pytest.mark.parametrize("renames", range(4))
def test_a_run_that_is_stopped_at_any_rename_leaves_no_mixture_and_can_be_repeated(renames, monkeypatch):
    before, replace, left = contents("backtest"), Path.replace, iter(range(renames))

    def stopping(scratch, target):
        if next(left, None) is None:
            raise KeyboardInterrupt
        return replace(scratch, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", stopping)
        assert run("backtest", "--out", "backtest", "--seed", "1") == 130
    kept = {content == before[name] for name, content in contents("backtest").items() if name.endswith(".csv")}
    assert len(kept) == 1
    assert run("backtest", "--out", "backtest", "--seed", "2") == 0


def test_a_file_that_appears_during_the_run_stays(monkeypatch):
    begin = outputs.begin
    monkeypatch.setattr(outputs, "begin", lambda *given: (Path("new/summary.csv").write_text("mine"), begin(*given))[1])
    assert run("fit", "--out", "new") == 2
    assert Path("new/summary.csv").read_text() == "mine"
    assert jb.load("new/fit.nc").posterior.sizes["draw"] == 100


def test_a_manifest_reaches_no_file_outside_its_folder():
    manifest = json.loads(Path("backtest/.jaxbeta-backtest.json").read_text())
    for name in "../total.toml", str(Path("study.toml").resolve()):
        manifest["files"][name] = [hashlib.sha256(Path("backtest", name).read_bytes()).hexdigest()]
    Path("backtest/.jaxbeta-backtest.json").write_text(json.dumps(manifest))
    assert run("backtest", "--out", "backtest") == 0
    assert all(map(os.path.exists, CONFIGS))


@pytest.mark.parametrize("command", COMMANDS)
def test_results_without_a_manifest_are_moved_aside_whole(command, refused):
    Path(command, f".jaxbeta-{command}.json").unlink()
    before = {name: Path(command, name).read_bytes() for name in FILES[command]}
    Path(command, FILES[command][1]).write_text("my own work")
    refused("would overwrite", command, "--out", command)

    Path(command, FILES[command][1]).write_bytes(before[FILES[command][1]])
    Path(command, "total.csv").write_text("my own work")
    assert run(command, "--out", command) == 0
    assert {path.name: path.read_bytes() for path in Path(command, f"earlier-{command}-1").iterdir()} == before
    assert all(Path(command, name).exists() for name in before)
    assert Path(command, "total.csv").read_text() == "my own work"


def test_a_fit_that_was_saved_from_python_is_the_users(refused):
    shutil.copy("fit/fit.nc", "fit.nc")
    refused("would overwrite fit.nc", "fit", "--out", ".")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--out rates.csv", "rates.csv, an input"),
        ("--out link.csv", "rates.csv, an input"),
        ("--truth fit/../rates.csv", "rates.csv, an input"),
        ("--out rates.csv --length 9", "not written by this command"),
        ("--out toy.toml --length 9", "toy.toml, an input"),
        ("--out new.csv --truth fit/fit.nc", "not written by this command"),
        ("--out new --truth ./new", "both name"),
    ],
)
def test_a_simulation_replaces_no_real_file(flags, message, refused):
    Path("link.csv").symlink_to("rates.csv")
    refused(message, f"simulate --config toy.toml {flags}")


def test_a_simulation_replaces_an_empty_file_and_an_earlier_simulation():
    Path("made.csv").touch()
    for length in "9", "12":
        assert run("simulate --config toy.toml --out made.csv --truth deep/truth.nc --length", length) == 0
        assert len(jb.read("made.csv").index) == int(length)
    assert run("simulate --config toy.toml --out", os.devnull) == 0
