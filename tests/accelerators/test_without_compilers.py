"""What can be said of an accelerator's programs with no vendor's library."""

import json
import re
from pathlib import Path

import jax
import pytest

from bench import programs
from bench.hlo import Cost, Tally
from jaxbeta_kernels.latent import sampler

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


def test_the_tally_counts_every_turn_and_only_what_a_slice_reads():
    tally = Tally(MODULE)
    assert tally.unknown == [(5, Cost(1, 8, 16 + 4 + 4))]
    assert tally.total == Cost(10, 40, 5 * (24 + 32))


@pytest.mark.slow
@pytest.mark.parametrize("case", [{"model": "default"}, {"model": "paper", "series": 12}], ids=["default", "wide"])
def test_a_parallel_sweep_has_no_loop_over_time_or_of_unknown_length(case, monkeypatch):
    # The count of `repeat` is hidden until a program is lowered, and then only from a CPU.
    monkeypatch.setattr(sampler, "repeat", lambda move, keys, *given: move(keys[0], *given))
    ((function, arguments),) = programs.sweep("parallel", 2, length=97, **case)
    program = str(jax.make_jaxpr(function)(*arguments))
    assert not re.search(r"while\[|callback|random_gamma|length=97\b", program)
    assert "scan[" in program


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
                namespace |= {"MONTHS": 36, "DRAWS": 20, "WARMUP": 20}
    table = [line.split(" | ") for line in capsys.readouterr().out.splitlines() if line.startswith("| ")]
    assert [row[0] for row in table] == ["| Sampler", "| ---", "| parallel", "| tuned"]
    assert (namespace["results"]["ESS a second"] > 0).all()
