"""A study that is killed, cut into shards or run on a failing cluster gives the results of an uninterrupted one."""

import json
import os
import re
import socket
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest

import tests.studies.conjugate  # noqa: F401  (registers its kind)
from jaxbeta.cli import main

pytestmark = pytest.mark.heavy

ROOT = Path(__file__).parents[2]
CONFIG = """
model.kind = "normal_mean"
simulate.length = 8
fit = { target_ess = 100.0, target_r_hat = 1.1 }
study = { replicates = 7, batch = 3, grid.model.memory = [0.0, 0.8] }
"""
REAL = """
model = { kind = "beta_autoregression", max_order = 2 }
simulate.parameters = { coefficients = [0.2, 0.5], precision = 50.0 }
study = { replicates = 24, batch = 2 }
"""
COMMAND = ["-c", "import sys, tests.studies.conjugate, jaxbeta.cli; sys.exit(jaxbeta.cli.main(sys.argv[1:]))"]
# As installed: it sets XLA's flags before JAX loads, and Dask's workers must take them over.
INSTALLED = ["-c", "import sys, jaxbeta.cli; sys.exit(jaxbeta.cli.main())"]
MANY_CORES = "import dask.system, dask.cli; dask.system.CPU_COUNT = 100_000; dask.cli.run_cli()"
IMPATIENT = {"DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "5s"}
LOCAL = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    path = tmp_path_factory.mktemp("config") / "study.toml"
    path.write_text(CONFIG)
    return str(path)


@pytest.fixture(scope="module")
def uninterrupted(config, tmp_path_factory):
    out = tmp_path_factory.mktemp("whole")
    assert main(["study", config, "--out", str(out)]) == 0
    return out


@pytest.fixture
def start(tmp_path):
    """Starts Python processes, and ends them after the test."""
    processes = []

    def start(*arguments, **variables):
        source = os.pathsep.join(map(str, [ROOT, ROOT / "kernels"]))
        variables |= {"PYTHONPATH": source, "XDG_CACHE_HOME": tmp_path, "DASK_TEMPORARY_DIRECTORY": tmp_path}
        environment = os.environ | {name: str(value) for name, value in variables.items()}
        processes.append(subprocess.Popen([sys.executable, *map(str, arguments)], env=environment, cwd=tmp_path))
        return processes[-1]

    yield start
    for process in processes:
        process.kill()
        process.wait()


def wait_for(condition, process):
    deadline = time.monotonic() + 600
    while not condition():
        assert process.poll() is None
        assert time.monotonic() < deadline
        time.sleep(0.05)


def start_scheduler(start, folder):
    file = folder / "scheduler.json"
    process = start("-m", "dask", "scheduler", *LOCAL, "--port", 0, "--scheduler-file", file)
    wait_for(lambda: file.exists() and file.read_text().endswith("}"), process)
    return process, json.loads(file.read_text())["address"]


def start_worker(start, address, *extra, **variables):
    """As the manual says, with its nanny, on a machine of so many cores that one's share of the memory is tiny."""
    (flags,) = set(re.findall(r"dask worker \S+ ([^`&]+?) ?[`&]", (ROOT / "docs" / "studies.md").read_text("utf-8")))
    return start("-c", MANY_CORES, "worker", address, *LOCAL, *flags.split(), *extra, **variables)


def batches(out):
    return {path: path.stat().st_mtime_ns for path in out.glob("batches/[0-9]*")}


def assert_same(out, expected):
    frames = (pd.read_parquet(folder / "results.parquet") for folder in (out, expected))
    pd.testing.assert_frame_equal(*frames, check_exact=True)
    assert (out / "summary.csv").read_text() == (expected / "summary.csv").read_text()


def test_killed_midway_and_rerun(config, uninterrupted, start, tmp_path):
    out, hanging = tmp_path / "out", tmp_path / "hanging"
    process = start(*COMMAND, "study", config, "--out", out, HANG_AND_TOUCH=hanging)
    wait_for(hanging.exists, process)
    process.kill()
    process.wait()
    done = batches(out)
    assert 0 < len(done) < len(batches(uninterrupted))
    assert not (out / "results.parquet").exists()
    assert main(["study", config, "--out", str(out)]) == 0
    assert done.items() < batches(out).items()
    assert_same(out, uninterrupted)


def test_shards_in_any_order(config, uninterrupted, tmp_path):
    for shard in ("2/4", "4/4", "1/4", "3/4"):
        assert not (tmp_path / "results.parquet").exists()
        assert main(["study", config, "--out", str(tmp_path), "--shard", shard]) == 0
    assert_same(tmp_path, uninterrupted)


@pytest.mark.slow
def test_dask_with_a_worker_killed_in_a_batch(config, uninterrupted, start, tmp_path):
    out, hanging, (_, address) = tmp_path / "out", tmp_path / "hanging", start_scheduler(start, tmp_path)
    doomed = start_worker(start, address, HANG_AND_TOUCH=hanging)
    study = start(*COMMAND, "study", config, "--out", out, "--scheduler", address)
    wait_for(hanging.exists, study)
    start_worker(start, address)
    assert len(batches(out)) < len(batches(uninterrupted))
    doomed.kill()
    assert study.wait(600) == 0
    assert_same(out, uninterrupted)


@pytest.mark.slow
def test_a_worker_with_a_small_share_of_the_memory_is_pointed_out(config, start, tmp_path, capfd):
    from distributed import Client

    _, address = start_scheduler(start, tmp_path)
    start_worker(start, address, "--memory-limit", "1.5GB")
    with Client(address, set_as_default=False) as client:
        client.wait_for_workers(1, timeout=600)
    assert start(*COMMAND, "study", config, "--out", tmp_path / "out", "--scheduler", address).wait(600) == 0
    assert "takes 1.5 GB, which a batch may. Start the workers with --memory-limit 0" in capfd.readouterr().err


def test_a_scheduler_that_does_not_answer_is_an_input_error(config, tmp_path, capsys):
    import dask
    import distributed  # noqa: F401  (imported inside the block below, it would lose its defaults at the end)

    with socket.socket() as deaf, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        assert main(["study", config, "--out", str(tmp_path), "--scheduler", address]) == 2
    assert f"Cannot reach a Dask scheduler at {address}" in capsys.readouterr().err


@pytest.mark.slow
def test_a_scheduler_that_dies_ends_the_command(config, start, tmp_path, capfd):
    scheduler, address = start_scheduler(start, tmp_path)
    study = start(*COMMAND, "study", config, "--out", tmp_path / "out", "--scheduler", address, **IMPATIENT)
    wait_for(lambda: "no workers yet" in capfd.readouterr().err, study)
    time.sleep(1)
    scheduler.kill()
    assert study.wait(120) == 2
    assert "Run again" in capfd.readouterr().err


@pytest.mark.slow
def test_a_real_model_killed_then_in_shards_at_once_then_on_dask(start, tmp_path):
    (tmp_path / "real.toml").write_text(REAL)

    def study(out, *flags):
        return start(*INSTALLED, "study", tmp_path / "real.toml", "--out", tmp_path / out, *flags)

    assert study("whole").wait() == 0
    killed = study("shards")
    wait_for(lambda: batches(tmp_path / "shards"), killed)
    killed.kill()
    assert [shard.wait() for shard in [study("shards", "--shard", f"{i}/2") for i in range(2)]] == [0, 0]
    assert_same(tmp_path / "shards", tmp_path / "whole")

    _, address = start_scheduler(start, tmp_path)
    workers = [start_worker(start, address) for _ in range(2)]
    on_dask = study("dask", "--scheduler", address)
    wait_for(lambda: batches(tmp_path / "dask"), on_dask)
    workers[0].kill()
    assert on_dask.wait() == 0
    assert_same(tmp_path / "dask", tmp_path / "whole")
