"""What a user counts on from the data to the saved fit, whatever the model."""

import gc
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxbeta as jb
from tests.toy import Toy, table

SHORT = {"chains": 2, "warmup": 5, "draws": 20, "target_ess": 1, "target_r_hat": 100}


@pytest.mark.parametrize(("boundary", "value", "words"), [("missing", np.nan, "as missing"), ("nudge", 0.005, "Moved")])
def test_the_choice_for_values_on_a_bound_is_recorded_in_the_saved_fit(boundary, value, words, tmp_path):
    data = table()
    data.iloc[1, 0] = 0
    with pytest.raises(jb.InputError, match="1 value of exactly 0 or 100"):
        jb.fit(Toy(), data)
    jb.fit(Toy(), jb.read(data, boundary=boundary), **SHORT).save(tmp_path / "fit.nc")
    fit = jb.load(tmp_path / "fit.nc")
    assert fit.data.boundary == boundary
    assert any(words in note for note in fit.notes)
    np.testing.assert_array_equal(fit.data.values[1, 0], value)


def test_a_repeated_date_is_named_before_any_sampling(monkeypatch):
    monkeypatch.setattr(Toy, "problems", None)
    with pytest.raises(jb.InputError, match="2020-03-01 comes twice"):
        jb.fit(Toy(), table().iloc[[0, 1, 2, 2, 3]])


@pytest.mark.slow
def test_200_data_sets_with_changing_priors_share_a_compilation_and_hold_no_memory(caplog):
    def held_after(seeds):
        for seed in seeds:
            values = np.random.default_rng(seed).uniform(0.1, 0.3, grid.values.shape)
            jb.fit(Toy(seed / 400), jb.Rates(values, grid.index, grid.names, grid.frequency), seed=seed, **SHORT)
        gc.collect()
        return np.array([sys.getallocatedblocks(), len(jax.live_arrays())])

    grid = jb.Rates.empty(24, 2)
    before = held_after(range(50))
    with jax.log_compiles():
        blocks, arrays = held_after(range(50, 200)) - before
    assert "ompil" not in caplog.text
    assert arrays <= 0
    assert blocks < 150 * 20  # A fit that is kept holds several hundred.


@pytest.mark.heavy
def test_a_fresh_process_keeps_its_jax_settings():
    script = f"""
import os
os.environ.pop("XLA_FLAGS", None)
import jax
before = dict(jax.config.values)
import jaxbeta as jb
from tests.toy import Toy, table
fit = jb.fit(Toy(), table(), **{SHORT})
fit.forecast(1)
assert fit.posterior["mu"].dtype == "float64" and jax.numpy.zeros(1).dtype == "float32"
assert before.items() <= jax.config.values.items()
assert "XLA_FLAGS" not in os.environ
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
