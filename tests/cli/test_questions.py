import io

import numpy as np
import pandas as pd
import pytest

import jaxbeta as jb
from jaxbeta.cli import main
from jaxbeta.cli.forecast import _weights
from tests.results.known import RELEASED, released

COMMAND = ["forecast", str(RELEASED / "hierarchical_beta.nc"), "--horizon", "2"]


@pytest.mark.parametrize(
    ("flags", "method", "options"),
    [
        ("--above 3 --below 9", "probability", {"above": 3, "below": 9}),
        ("--above 7 --total equal", "probability", {"above": 7, "total": [1, 1]}),
        ("--total finance=1,construction=3", "forecast", {"total": [3, 1]}),
        ("--total 3,1 --quantiles 0.1,0.9", "forecast", {"total": [3, 1], "quantiles": [0.1, 0.9]}),
    ],
)
def test_the_flags_give_what_python_does(flags, method, options, capsys):
    assert main([*COMMAND, *flags.split()]) == 0
    found = pd.read_csv(io.StringIO(capsys.readouterr().out), parse_dates=["time"])
    expected = getattr(released("hierarchical_beta"), method)(2, **options)
    pd.testing.assert_frame_equal(found, expected, check_dtype=False)


def test_a_name_may_hold_a_comma():
    assert _weights("Washington, DC=1, Ohio=17").to_dict() == {"Washington, DC": "1", "Ohio": "17"}


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--above 7 --level 0.5", "Leave out --level"),
        ("--quantiles 10,90", "give 0.1"),
        ("--total finance=1,construction", "NAME=WEIGHT"),
        ("--total finance=x", "plain numbers"),
        ("--boundary keep", "Give it to `jaxbeta fit` or `jaxbeta read`"),
        ("--chains=2", "Give it to `jaxbeta fit`"),
        ("--abov 7", "--above"),
    ],
)
def test_bad_flags_are_explained(flags, message, capsys):
    assert main([*COMMAND, *flags.split()]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.slow
def test_a_config_asks_for_a_total_and_quantiles(tmp_path):
    jb.example_data()[["construction", "finance"]][:26].to_csv(tmp_path / "rates.csv")
    (tmp_path / "weights.csv").write_text("finance,1\nconstruction,3")
    config = "[model]\nkind = 'dynamic_beta'\n[forecast]\nhorizon = 3\ntotal = 'weights.csv'\nquantiles = [0.3]"
    (tmp_path / "model.toml").write_text(config)
    out = tmp_path / "out"
    assert main(["fit", str(tmp_path / "rates.csv"), "--config", str(tmp_path / "model.toml"), "--out", str(out)]) == 0
    fit = jb.load(out / "fit.nc")
    for name, expected in [
        ("forecast", fit.forecast(3, quantiles=[0.3])),
        ("total", fit.forecast(3, quantiles=[0.3], total=[3, 1])),
        ("seasonally_adjusted", fit.seasonally_adjusted()),
    ]:
        np.testing.assert_allclose(pd.read_csv(out / f"{name}.csv").iloc[:, 2:], expected.iloc[:, 2:])
