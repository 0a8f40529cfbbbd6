import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from bench.__main__ import main
from bench.launch import python
from bench.process import run_topic
from bench.reference import quality
from bench.table import Row, skipped


def test_saved_rows_of_chosen_topics_are_printed(tmp_path, capsys):
    rows = [Row("a|b", np.float32(2.5), 1234.5, "s", 493.8, "4×", np.True_).plain(), skipped("c", "", "no peer")]
    (tmp_path / "rows.json").write_text(json.dumps({"first": ["this machine", rows], "second": ["another", rows]}))
    assert main(["first", "--show", str(tmp_path / "rows.json")]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert lines[0] == "first: this machine"
    assert lines[4:] == [
        r"| a\|b | 2.50 | 1,234 | s | 494× | 4× | yes |  |",
        "| c |  |  |  |  |  |  | skipped: no peer |",
    ]
    with pytest.raises(SystemExit):
        main(["third", "--show", str(tmp_path / "rows.json")])


def test_quality_is_that_of_the_worst_reference_row(tmp_path):
    (tmp_path / "posterior.csv").write_text(
        "variable,transform,time,series,mean,sd,mcse\nscale,,,,0,1,0\nprecision,log,2020-02-01,b,0,1,0\n"
    )
    draws = np.random.default_rng(0).normal(size=(2, 2000, 2, 2))
    draws[:, :, 1, 1] = draws[:, ::10, 1, 1].repeat(10, axis=1)
    variables = {
        "scale": (("chain", "draw"), draws[..., 0, 0]),
        "precision": (("chain", "draw", "time", "series"), np.exp(draws)),
    }
    posterior = xr.Dataset(variables, {"time": pd.date_range("2020-01", periods=2, freq="MS"), "series": ["a", "b"]})
    found = quality(tmp_path, posterior)
    assert found.slowest == "precision 2020-02-01 b"
    assert 250 < found.ess < 550
    assert found.z < 4 < quality(tmp_path, posterior + 0.5).z
    shifted = quality(tmp_path, posterior.assign(scale=posterior["scale"] + 3))
    assert shifted.largest_distance == pytest.approx(3, abs=0.1)
    assert shifted.median_distance == pytest.approx(1.5, abs=0.15)


def test_topics_without_their_folders_are_skipped():
    for topic in "forecasts", "observations", "waiting", "cost", "hierarchical":
        rows = run_topic(topic, True, {"only": ["counts"], "limit": 1})
        assert len(rows) == 1
        assert rows[0].note.startswith("skipped: --p")


def test_a_process_runs_the_named_checkout_and_stops_at_its_limit(tmp_path):
    (tmp_path / "jaxbeta.py").write_text("import sys; print('earlier', file=sys.stderr)")
    assert python(["-c", "import jaxbeta"], tmp_path, release=tmp_path).lines[0][1] == "earlier\n"
    with pytest.raises(TimeoutError, match="stopped after"):
        python(["-c", "import time; time.sleep(60)"], tmp_path, limit=0.1)
