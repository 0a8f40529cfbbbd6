"""The model in the command line, the plots, the report and the comparisons."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxbeta as jb
from jaxbeta.cli import main

QUARTERS = {"length": 24, "series": ["a", "b", "c"], "frequency": "quarterly"}
SHORT = {"chains": 1, "warmup": 50, "draws": 50}


@pytest.fixture(scope="module")
def fit():
    return jb.load(Path(__file__).with_name("saved") / "shares.nc")


def test_the_stacked_plot_fills_the_whole(fit):
    (axes,) = fit.plot("stacked", horizon=2).axes
    assert axes.get_ylim() == pytest.approx((0, 100))
    assert len(axes.collections) == 6
    assert [text.get_text() for text in axes.texts] == ["forecast", "a", "b", "c"]


def test_the_command_points_other_models_to_this_one(fit, tmp_path, capsys, caplog):
    """An output folder that cannot be made stops it before the fit."""
    for frame, pointed in (fit.data.to_frame(), True), (fit.data.to_frame() / 2, False):
        frame.rename_axis("date").to_csv(tmp_path / "shares.csv")
        caplog.clear()
        assert main(["fit", str(tmp_path / "shares.csv"), "--out", str(tmp_path / "shares.csv" / "out")]) == 2
        assert ("dynamic_dirichlet" in capsys.readouterr().err + caplog.text) == pointed


@pytest.mark.slow
def test_the_command_and_the_verbs_take_it(tmp_path):
    model = jb.DynamicDirichlet()
    frame = jb.simulate(model, **QUARTERS, parameters={"precision": 800}).data.to_frame().rename_axis("date")
    (100 * frame).round(1).to_csv(tmp_path / "shares.csv")
    (tmp_path / "model.toml").write_text('[model]\nkind = "dynamic_dirichlet"\n')
    flags = [f"--{name}={value}" for name, value in SHORT.items()] + [f"--config={tmp_path / 'model.toml'}"]
    with warnings.catch_warnings(action="ignore", category=jb.ConvergenceWarning):
        main(["fit", str(tmp_path / "shares.csv"), *flags, f"--out={tmp_path}"])
        np.testing.assert_allclose(pd.read_csv(tmp_path / "forecast.csv").groupby("time")["mean"].sum(), [100] * 4)
        assert "piled up" in (tmp_path / "report.html").read_text("utf-8")

        fit = jb.load(tmp_path / "fit.nc")
        assert fit.resume(10).posterior.sizes["draw"] == 60
        later = fit.update([[20, 30, 50]])
        assert later.posterior.sizes["time"] == 25
        with pytest.raises(jb.InputError, match="sum to 90"):
            fit.update([[10, 30, 50]])
        done = jb.backtest(model, fit.data, horizon=1, origins=2, **SHORT)
    table = jb.compare({"shares": (fit, done)})
    assert np.isfinite(table.loc["shares", ["dic", "crps", "log_score"]].astype(float)).all()
    with warnings.catch_warnings(action="ignore", category=jb.ConvergenceWarning):
        apart = jb.fit(jb.BetaRegression(), fit.data, **SHORT)
    assert "dic" not in jb.compare([fit, apart])
