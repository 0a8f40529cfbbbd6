"""Default fits against posteriors that were computed without jaxbeta, where those are at hand."""

import subprocess
import sys

import pytest

from jaxbeta.cli import main

pytestmark = pytest.mark.slow

NAMED_MODELS = "pme_dynamic", "pme_static", "noisy_gaps", "zeros_and_ones", "counts", "transient"
SEEDS = dict.fromkeys(NAMED_MODELS, 3) | {"default_on_time": 1, "default_tourism": 1}


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(("problem", "seed"), [(name, seed) for name, count in SEEDS.items() for seed in range(count)])
def test_a_reference_posterior_is_reproduced(shared, tmp_path, problem, dtype, seed):
    folder = shared / "reference" / problem
    assert (
        main(["fit", f"--config={folder}/model.toml", f"--out={tmp_path}", f"--seed={seed}", f"--dtype={dtype}"]) == 0
    )
    check = [sys.executable, folder.parent / "check", folder, tmp_path / "fit.nc"]
    done = subprocess.run(check, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout
