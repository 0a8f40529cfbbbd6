"""What can be said of an accelerator's programs with no vendor's library."""

import json
import re
from pathlib import Path

import jax
import pytest

from bench import programs
from bench.hlo import Launches
from bench.process import run_topic
from jaxbeta_kernels import loops
from jaxbeta_kernels.loops import ptx

MODULE = """
%fused (a: f32[100,4], i: s32[]) -> f32[] {
  %a = f32[100,4]{1,0} parameter(0)
  %i = s32[] parameter(1)
  %row = f32[1,4]{1,0} dynamic-slice(%a, %i, %i), dynamic_slice_sizes={1,4}
  %square = f32[1,4]{1,0} multiply(%row, %row)
  ROOT %sum = f32[] reduce(%square, %zero), dimensions={0,1}, to_apply=%add
}

%inner (x: f32[]) -> f32[] {
  ROOT %turn = f32[] fusion(%x, %y), kind=kLoop, calls=%fused
}

%outer (x: f64[2]) -> f64[2] {
  %x = f64[2]{0} parameter(0)
  %open = f32[] while(%x), condition=%more, body=%inner
  ROOT %kept = f64[2]{0} copy(%x)
}

ENTRY %main (x: f64[2]) -> f64[2] {
  ROOT %loop = f64[2]{0} while(%x), condition=%more, body=%outer, backend_config={"known_trip_count":{"n":"5"}}
}
"""


def test_every_turn_of_a_loop_is_counted():
    launches = Launches(MODULE)
    assert (launches.total, launches.turns) == (5 + 1, [1])


@pytest.fixture(scope="module")
def gradient():
    ((function, arguments),) = programs.gradient(3, length=40)
    return jax.jit(function), jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), arguments)


@pytest.mark.heavy
def test_the_cache_keeps_a_gpus_gradient_with_a_kernel_for_every_loop(gradient):
    leaves, structure = jax.tree.flatten(gradient[1])
    flat = jax.jit(lambda *leaves: jax.tree.leaves(gradient[0](*structure.unflatten(leaves))))
    kept = loops.imported(loops.exported(flat, "cuda", leaves))
    text = jax.jit(kept).trace(*leaves).lower(lowering_platforms=("cuda",)).as_text()
    assert text.count(ptx.TARGET) == text.count(".visible .entry") > 0
    assert "stablehlo.while" not in text


@pytest.mark.heavy
def test_a_tpus_gradient_is_plain_stablehlo(gradient):
    text = gradient[0].trace(*gradient[1]).lower(lowering_platforms=("tpu",)).as_text()
    assert "stablehlo.while" in text
    assert not re.search("custom_call|f64", text)


@pytest.mark.slow
def test_the_gpus_benchmark_runs_with_the_cpu_standing_in():
    rows = run_topic("gpu", True, {})
    assert [row.unit for row in rows] == ["", "ms", "ns", "s", "s", ""]
    assert all(row.ours > 0 for row in rows[1:-1])
    assert run_topic("gpu", False, {})[0].note.startswith("skipped: JAX finds no GPU")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxbeta.ConvergenceWarning")
def test_the_notebook_fits_real_data_and_prints_its_table(tmp_path, monkeypatch, capsys):
    cells = json.loads((Path(__file__).parents[2] / "notebooks" / "accelerator.ipynb").read_text("utf-8"))["cells"]
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for cell in cells:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), namespace)
            if "parameters" in cell["metadata"].get("tags", ()):
                namespace |= {"MONTHS": 36, "SERIES": 2, "SETTINGS": {"warmup": 20, "draws": 20}}
    table = [line.split(" | ") for line in capsys.readouterr().out.splitlines() if line.startswith("| ")]
    assert [row[0] for row in table] == ["| Device", "| ---", "| cpu"]
    assert (namespace["results"]["ESS a second"] > 0).all()
