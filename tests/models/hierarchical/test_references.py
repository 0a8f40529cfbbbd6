"""Default fits against posteriors that were computed without jaxbeta, where those are at hand."""

import subprocess
import sys

import pytest

from jaxbeta.cli import main

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(
    "problem", ["pme_dynamic", "pme_static", "noisy_gaps", "zeros_and_ones", "counts", "transient"]
)
def test_a_reference_posterior_is_reproduced(shared, tmp_path, problem, dtype, seed):
    folder = shared / "reference" / problem
    assert (
        main(["fit", f"--config={folder}/model.toml", f"--out={tmp_path}", f"--seed={seed}", f"--dtype={dtype}"]) == 0
    )
    check = [sys.executable, folder.parent / "check", folder, tmp_path / "fit.nc"]
    done = subprocess.run(check, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout
