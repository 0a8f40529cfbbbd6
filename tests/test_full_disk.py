"""Every file that jaxbeta writes, under a limit on the size of files that the write runs into midway."""

import contextlib
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import jaxbeta as jb
from jaxbeta.cli import main
from jaxbeta.files import write_csv
from jaxbeta.inference.sampling import cache, checkpoint
from jaxbeta.reports.report import write_report
from jaxbeta.results import netcdf
from tests.studies.conjugate import NormalMean
from tests.toy import Toy, table

pytestmark = pytest.mark.heavy

resource = pytest.importorskip("resource")

LAX = {"target_ess": 1, "target_r_hat": 100}


@contextlib.contextmanager
def files_of_at_most(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(size), before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file() and path.suffix != ".lock"}


def refused(folder, size, name, write):
    """The write fails with a message that names the file, and leaves the folder as it was."""
    before = contents(folder)
    with files_of_at_most(size), pytest.raises(jb.InputError, match=f"Cannot write .*{name}.*File too large"):
        write()
    assert contents(folder) == before


def write_everything(folder):
    fit = jb.fit(Toy(), table(), draws=200, **LAX)
    season = np.tile(np.random.default_rng(0).normal(size=(2, 150, 12, 10)), (1, 1, 20, 1))
    repeats = {"posterior": xr.Dataset({"season": (("chain", "draw", "time", "series"), season)})}
    writers = {
        "compressed.nc": (lambda path: netcdf.write(path, {}, repeats), [0.1, 0.3, 0.6, 0.99]),
        "fit.nc": (fit.save, [0, 0.001, 0.01, 0.03, 0.06, 0.1, 0.3, 0.5, 0.7, 0.99, 0.99999]),
        "table.csv": (lambda path: write_csv(fit.fitted(), path), [0.5]),
        "report.html": (lambda path: write_report(fit, None, path), [0.5]),
    }
    for name, (write, shares) in writers.items():
        write(path := folder / name)
        for share in shares:
            refused(folder, share * path.stat().st_size, name, lambda: write(path))  # noqa: B023
    assert jb.load(folder / "fit.nc").forecast(2).equals(fit.forecast(2))

    checkpoint.INTERVAL = 0
    refused(folder, 1000, "run-", lambda: jb.fit(Toy(), table(), checkpoint=folder))
    with files_of_at_most(1000):
        cache.write_trace(folder / "traced-0", bytes(2000))
    assert not list(folder.glob("*traced*"))

    def study():
        jb.study(NormalMean(), out=out, simulate={"length": 8}, fit={"draws": 20, **LAX}, replicates=2)

    out = folder / "study"
    refused(folder, 100, "study.json", study)
    refused(folder, 2000, "0000.parquet", study)
    study()
    for name in "results.parquet", "errors.png":
        refused(folder, 0.9 * (out / name).stat().st_size, name, study)

    table().to_csv(folder / "rates.csv", index_label="date")
    (folder / "toy.toml").write_text('model.kind = "toy"\nfit = { draws = 200, target_ess = 1, target_r_hat = 100 }')
    command = ["fit", str(folder / "rates.csv"), "--config", str(folder / "toy.toml"), "--out", str(folder / "out")]
    checkpoint.INTERVAL = 1e9
    with files_of_at_most(100_000):
        assert main(command) == 2
    assert not contents(folder / "out")


def test_a_write_that_fails_midway_is_an_error_and_leaves_the_old_file(tmp_path):
    """In a process of its own, since a segmentation fault is what is feared, and the limit would bind pytest too."""
    script = "import pathlib, sys, tests.test_full_disk as t; t.write_everything(pathlib.Path(sys.argv[1]))"
    done = subprocess.run(
        [sys.executable, "-c", script, tmp_path], cwd=Path(__file__).parents[1], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "Exception ignored" not in done.stderr
