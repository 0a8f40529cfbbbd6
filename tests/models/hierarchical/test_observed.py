"""Each kind of observation through the verbs. All the fits of one kind have one shape, and so one compilation."""

import dataclasses
import io
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxbeta as jb
from jaxbeta.cli import main
from jaxbeta.reports.report import write_report
from tests.own import NegativeBinomial

pytestmark = pytest.mark.filterwarnings("ignore::jaxbeta.ConvergenceWarning")

TIMES, RUN = 24, {"chains": 2, "warmup": 60, "draws": 60}


class Inflated(NegativeBinomial):
    """With an unknown of its own: a share of further zeros."""

    def start(self):
        return (-2.0,)

    def named(self, parameters):
        return {"idle": jax.nn.sigmoid(parameters[0])}

    def log_density(self, value, given):
        idle = given.parameters["idle"]
        busy = jnp.log1p(-idle) + super().log_density(value, given)
        return jnp.where(value == 0, jnp.logaddexp(jnp.log(idle), busy), busy)

    def sample(self, key, given):
        first, second = jax.random.split(key)
        counts = super().sample(first, given)
        return jnp.where(jax.random.uniform(second, counts.shape) < given.parameters["idle"], 0, counts)

    def mean(self, given):
        return (1 - given.parameters["idle"]) * super().mean(given)


def model_of(observation, centre):
    level = jb.Trend(1, initial_mean=centre, initial_sd=0.3, evolution=jb.HalfNormal(0.2))
    mean = level + jb.Offsets(initial_sd=0.3, evolution=jb.HalfNormal(0.1)) + jb.Noise(jb.HalfNormal(0.1))
    return jb.HierarchicalBeta(mean, jb.Static(initial_mean=-3, initial_sd=0.5), observation=observation)


MODELS = {
    "counts": model_of(jb.BetaBinomial(), -1.0),
    "own": model_of(Inflated(), 2.5),
    "bounds": model_of(jb.OrderedBeta(cutpoint_mean=[-1.5, 1.5], cutpoint_sd=0.3, cutpoints="both"), 0.0),
}


class Case(NamedTuple):
    model: jb.HierarchicalBeta
    trials: dict
    data: jb.Rates
    fit: jb.Fit


@pytest.fixture(scope="module", params=[pytest.param(name, marks=pytest.mark.slow) for name in MODELS])
def case(request):
    model, trials = MODELS[request.param], {"trials": 20} if request.param == "counts" else {}
    data, _ = jb.simulate(model, length=TIMES + 2, series=2, seed=1, **trials)
    return Case(model, trials, data, jb.fit(model, data.head(TIMES), **RUN))


def test_a_saved_fit_forecasts_alike_and_covers_what_came(case, tmp_path):
    case.fit.save(tmp_path / "fit.nc", posterior_predictive=True)
    forecast = case.fit.forecast(2, level=0.99, **case.trials)
    pd.testing.assert_frame_equal(jb.load(tmp_path / "fit.nc").forecast(2, level=0.99, **case.trials), forecast)
    assert pd.Series(case.data.values[TIMES:].ravel()).between(forecast["lower"], forecast["upper"]).all()
    assert 0.5 < case.fit.residuals()["residual"].std() < 1.3
    if case.trials:
        assert (case.fit.predictive(2).sd() < case.fit.predictive(2, trials=5).sd()).all()


def test_a_backtest_and_a_comparison_score_every_value(case):
    result = jb.backtest(case.model, case.data, horizon=2, origins=list(case.data.index[[21, TIMES - 1]]), **RUN)
    assert np.isfinite(result.forecasts.query("model == 'HierarchicalBeta'")["crps"]).sum() == 8
    assert len(jb.compare([result])) > 1
    assert np.isfinite(jb.compare({"fit": case.fit})["dic"]).all()


def test_a_study_ranks_every_truth(case):
    study = jb.study(case.model, simulate={"length": TIMES, "series": 2, **case.trials}, fit=RUN, replicates=2)
    assert set(study.results["parameter"]) == set(case.fit.summary().index)
    assert study.results["rank"].between(0, 1).all()


def test_the_report_has_every_figure(case, tmp_path):
    write_report(case.fit, case.fit.forecast(2), tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert page.count("<img") == 7
    assert ("underlying rate" in page) == bool(case.trials)


def test_an_observations_unknowns_are_stored_whatever_is_kept():
    assert {"idle", "predictor"} <= set(MODELS["own"].essential)
    assert "lower_cutpoint" in MODELS["bounds"].essential


@pytest.mark.slow
def test_the_command_takes_a_file_of_trials(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.toml").write_text("""
        [model]
        kind = "hierarchical_beta"
        dispersion = { static = { initial_mean = -3.0, initial_sd = 0.5 } }
        [model.mean]
        trend = { order = 1, initial_mean = -1.0, initial_sd = 0.3, evolution = { half_normal = 0.2 } }
        offsets = { initial_sd = 0.3, evolution = { half_normal = 0.1 } }
        noise = { half_normal = 0.1 }
    """)
    assert main(f"simulate --config model.toml --length {TIMES} --series 2 --trials 20 --out counts.csv".split()) == 0
    counts = pd.read_csv("counts.csv", index_col="time")
    (0 * counts + 20).to_csv("trials.csv")
    flags = [f"--{name}={value}" for name, value in RUN.items()]
    assert main(["fit", "counts.csv", "--trials", "trials.csv", "--config", "model.toml", "--out", "out", *flags]) == 0
    assert pd.read_csv("out/fitted.csv")["mean"].mean() == pytest.approx(counts.to_numpy().mean() / 20, abs=0.03)
    capsys.readouterr()
    assert main(["forecast", "out/fit.nc", "--horizon", "2", "--trials", "1"]) == 0
    assert set(pd.read_csv(io.StringIO(capsys.readouterr().out))["upper"]) == {1}


@pytest.mark.slow
def test_an_update_of_counts_agrees_with_a_fit_of_them_all():
    data, _ = jb.simulate(MODELS["counts"], length=TIMES, series=2, seed=1, trials=20)
    early = jb.fit(MODELS["counts"], data.head(TIMES - 1), **RUN)
    early = dataclasses.replace(early, settings=dataclasses.replace(early.settings, draws=600))
    updated = early.update((20 * data.values[-1]).round(), trials=20)
    assert "earlier" in updated.notes[-1]
    assert "afresh" not in updated.notes[-1]
    first, second = updated.summary(), jb.fit(MODELS["counts"], data, seed=1, **RUN | {"draws": 600}).summary()
    assert ((first["mean"] - second["mean"]).abs() < 4 * np.hypot(first["mcse"], second["mcse"])).all()
