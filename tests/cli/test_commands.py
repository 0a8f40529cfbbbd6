import io
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr

import jaxbeta as jb
from jaxbeta.cli import main, outputs, process
from jaxbeta.config import load_config
from jaxbeta.inference.sampling import checkpoint
from tests.toy import Toy, table

ROOT = Path(__file__).parents[2]
CONFIG = """
[data]
path = "rates.csv"
[model]
kind = "toy"
[fit]
seed = 3
chains = 2
[forecast]
horizon = 5
level = 0.8
[simulate]
parameters = { level = 1.0 }
"""


def project(folder, config=CONFIG):
    table().rename(columns={"north": "=1+1"}).to_csv(folder / "rates.csv", index_label="date")
    (folder / "model.toml").write_text(config)
    return str(folder / "model.toml")


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fit")
    assert (
        main(["fit", "--config", project(folder), "--out", str(folder / "out"), "--seed", "4", "--end", "2021-10"]) == 0
    )
    return folder / "out"


def test_fit_writes_every_file_and_flags_override_the_config(out):
    names = {"fit.nc", "summary.csv", "fitted.csv", "forecast.csv", "forecast.png", "report.html"}
    assert {path.name for path in out.glob("[!.]*")} == names
    fit, forecast = jb.load(out / "fit.nc"), pd.read_csv(out / "forecast.csv")
    assert (fit.settings.seed, fit.settings.chains) == (4, 2)
    assert forecast.iloc[0, :2].tolist() == ["2021-11-01", "'=1+1"]
    pd.testing.assert_frame_equal(forecast.iloc[:, 2:], fit.forecast(5, level=0.8).iloc[:, 2:])
    header = "parameter,mean,sd,lower,upper,ess_bulk,ess_tail,r_hat,mcse"
    assert (out / "summary.csv").read_text().startswith(header)


def test_forecast_prints_what_fit_wrote(out, capsys):
    assert main(["forecast", str(out / "fit.nc"), "--horizon", "5", "--level", "0.8"]) == 0
    assert capsys.readouterr().out == (out / "forecast.csv").read_text()


def test_simulate_prints_a_table_that_reads_back(tmp_path, capsys):
    config = project(tmp_path)
    assert main(["simulate", "--config", config, "--length", "30", "--series", "3", "--truth", f"{tmp_path}/t.nc"]) == 0
    assert jb.read(io.StringIO(capsys.readouterr().out)).values.shape == (30, 3)
    assert (xr.load_dataset(tmp_path / "t.nc")["level"] == 1).all()
    assert main(["simulate", "--config", config, "--out", f"{tmp_path}/like.csv"]) == 0
    assert jb.read(tmp_path / "like.csv").to_frame().mean().between(65, 80).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit", "There are no data"),
        ("fit absent.csv", "absent.csv"),
        ("fit --config absent.toml", "Cannot read the config"),
        ("fit --config rates.csv", "not valid TOML"),
        ("fit --config model.toml --chains 0", "chains must be"),
        ("fit --config model.toml --chains two", "two"),
        ("fit --config model.toml --dtype float", "Did you mean"),
        ("fit --config model.toml --horizon -1", "horizon must be"),
        ("fit --config model.toml --horizon 0.4", "--horizon must be a whole number, not 0.4"),
        ("simulate --config model.toml --seed=2.5e0", "--seed must be a whole number"),
        ("fit --config model.toml --drawz 5", "--draws"),
        ("fit --config model.toml --out rates.csv", "Cannot write in the folder"),
        ("fit fitted.csv --config model.toml --out .", "would overwrite"),
        ("fit counts.csv --config model.toml --trials summary.csv --out .", "would overwrite summary.csv"),
        ("forecast rates.csv --horizon 2", "not a fit"),
        ("forecast rates.csv", "--horizon"),
        ("simulate --config model.toml --length 0", "length must be"),
        ("fitt", "Did you mean 'fit'"),
    ],
)
def test_bad_input_exits_with_2_before_any_sampling(arguments, message, tmp_path, monkeypatch, capsys):
    project(tmp_path)
    (tmp_path / "fitted.csv").write_text((tmp_path / "rates.csv").read_text())
    for name, number in ("counts.csv", 7), ("summary.csv", 500):
        (table().fillna(0) * 0 + number).to_csv(tmp_path / name, index_label="date")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Toy, "infer", None)
    assert main(arguments.split()) == 2
    printed = capsys.readouterr()
    assert message in printed.err
    assert not printed.out


def test_an_unconverged_fit_is_written_with_a_plain_warning(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(outputs, "write", lambda *_: None)
    assert main(["fit", "--config", project(tmp_path), "--out", str(tmp_path), "--draws", "20", "--no-progress"]) == 0
    assert main(["forecast", str(tmp_path / "fit.nc"), "--horizon", "1"]) == 0
    assert [line[:8] for line in capsys.readouterr().err.splitlines()] == ["Warning:"] * 2


def test_the_default_horizon_ends_with_the_covariates(caplog):
    frame = table().assign(x=range(24))
    frame.iloc[-2:, :2] = float("nan")
    rates, model = jb.read(frame, covariates="x"), jb.HierarchicalBeta(jb.Trend() + jb.Regression("x", lag=1))
    assert outputs.forecast_request(model, rates, {}) == {"horizon": 3}
    assert "reaches 3 periods" in caplog.text
    with pytest.raises(jb.InputError, match="future values"):
        outputs.forecast_request(model, rates, {"horizon": 4})
    assert outputs.forecast_request(jb.HierarchicalBeta(jb.Regression("north", lag=2)), rates, {}) == {"horizon": 2}


def test_a_horizon_of_zero_leaves_no_earlier_forecast(out, tmp_path):
    folder = shutil.copytree(out, tmp_path / "out")
    assert main(["fit", "--config", project(tmp_path), "--out", str(folder), "--horizon", "0"]) == 0
    assert not (folder / "forecast.csv").exists()
    assert (folder / "report.html").exists()


def test_the_future_covariates_are_not_overwritten(tmp_path):
    config = load_config(project(tmp_path, CONFIG.replace("[forecast]", '[forecast]\ncovariates = "forecast.csv"')))
    with pytest.raises(jb.InputError, match=r"would overwrite .*forecast\.csv"):
        outputs.prepare(tmp_path, config.model, {"horizon": 1}, config.inputs())


def test_the_checkpoint_stays_until_the_fit_is_saved(tmp_path, monkeypatch, caplog):
    def disk_full(fit, path):
        raise jb.InputError("No space left on device.")

    command = ["fit", "--config", project(tmp_path), "--out", str(tmp_path / "out")]
    monkeypatch.setattr(checkpoint, "INTERVAL", 0)
    monkeypatch.setattr(outputs, "write", lambda *_: None)
    with monkeypatch.context() as patch:
        patch.setattr(jb.Fit, "save", disk_full)
        assert main(command) == 2
    assert main(command) == 0
    assert "Resuming" in caplog.text
    assert [path.name for path in (tmp_path / "out").glob("[!.]*")] == ["fit.nc"]


def test_help_imports_neither_jax_nor_pandas():
    script = """
import sys
from jaxbeta.cli import main
assert [main([*name, "--help"]) for name in ([], ["fit"], ["forecast"], ["simulate"], ["read"])] == [0] * 5
assert not {"jax", "pandas", "numpy"} & set(sys.modules)
"""
    assert (
        "--horizon" in subprocess.run([sys.executable, "-c", script], check=True, capture_output=True, text=True).stdout
    )


def test_the_process_keeps_a_users_flags_and_a_bounded_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "environ", {"XDG_CACHE_HOME": str(tmp_path), "XLA_FLAGS": "--mine"})
    monkeypatch.setattr(process, "_CACHE_BYTES", 25)
    (tmp_path / "jaxbeta").mkdir()
    for age in range(4):
        (tmp_path / f"jaxbeta/traced-{age}").write_bytes(bytes(10))
        os.utime(tmp_path / f"jaxbeta/traced-{age}", (0, 100 - age))
    process.own_process()
    assert os.environ["XLA_FLAGS"].startswith("--mine --xla")
    assert sorted(path.name for path in Path(os.environ["JAX_COMPILATION_CACHE_DIR"]).iterdir()) == [
        "traced-0",
        "traced-1",
    ]


STOPPABLE = """
import sys, time
import tests.toy
from jaxbeta.cli import main
from jaxbeta.inference.sampling import checkpoint
from jaxbeta.inference.sampling import runner
checkpoint.INTERVAL, runner.CALL_SECONDS = 0, 0
offer = checkpoint.Checkpoint.offer
checkpoint.Checkpoint.offer = lambda *arguments: (offer(*arguments), time.sleep(0.05))
sys.exit(main())
"""


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("number", "status"),
    [
        (signal.SIGTERM, -signal.SIGTERM),
        pytest.param(signal.SIGINT, 130, marks=pytest.mark.slow),
        pytest.param(signal.SIGKILL, -signal.SIGKILL, marks=pytest.mark.slow),
    ],
)
def test_a_stopped_command_resumes(number, status, tmp_path, caplog, monkeypatch):
    arguments = ["fit", "--config", project(tmp_path), "--out", str(tmp_path / "out"), "--draws", "2000"]
    script = f"import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n{STOPPABLE}"
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    command = [sys.executable, "-c", script, *arguments]
    with subprocess.Popen(command, cwd=ROOT, env=environment, stderr=subprocess.PIPE, text=True) as child:
        while child.poll() is None and not list(tmp_path.glob("out/run-*.npz")):
            time.sleep(0.05)
        child.send_signal(number)
        assert "Traceback" not in child.communicate()[1]
    assert child.returncode == status
    monkeypatch.setattr(outputs, "write", lambda *_: None)
    assert main(arguments) == 0
    assert "Resuming" in caplog.text
    expected = jb.fit(Toy(), tmp_path / "rates.csv", seed=3, chains=2, draws=2000)
    xr.testing.assert_equal(jb.load(tmp_path / "out/fit.nc").posterior, expected.posterior)
    assert not list(tmp_path.glob("out/run-*"))


def test_a_new_process_forecasts_identically(out, tmp_path):
    script = "import sys, tests.toy; from jaxbeta.cli import main; sys.exit(main())"
    command = [sys.executable, "-c", script, "forecast", out / "fit.nc", "--horizon", "5", "--level", "0.8"]
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    printed = subprocess.run(command, cwd=ROOT, env=environment, check=True, capture_output=True, text=True)
    assert (printed.stdout, printed.stderr) == ((out / "forecast.csv").read_text(), "")
