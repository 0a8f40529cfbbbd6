"""The regression under each observation, through the verbs."""

import dataclasses
import io
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize, stats
from scipy.special import expit
from statsmodels.discrete.discrete_model import NegativeBinomial as PeerNegativeBinomial
from statsmodels.tools.numdiff import approx_hess

import jaxbeta as jb
from jaxbeta.cli import main
from jaxbeta.components.spec import Spec
from tests.own import NegativeBinomial

LENGTH = 240
MODEL = jb.BetaRegression(jb.Regression("x"))
RNG = np.random.default_rng(0)
X = RNG.normal(size=LENGTH)
ETA, TRIALS = -0.5 + 1.2 * X, RNG.choice([3, 20, 400], LENGTH)
RATES, UNIFORM = RNG.beta(12 * expit(ETA), 12 * expit(-ETA)), RNG.random(LENGTH)
Y = np.select([expit(-2 - ETA) > UNIFORM, 1 - expit(ETA - 1.5) < UNIFORM], [0, 1], RATES)
COUNTS, EVENTS = RNG.binomial(TRIALS, RATES), RNG.negative_binomial(3, expit(np.log(3) - 2 - ETA))
FUTURE = {"x": [-3.0, 0.0]}


def table(values, **more):
    """Longer values repeat the covariate. A backtest that holds back just those reuses the fits' compilation."""
    columns = {"y": values, "x": np.resize(X, len(values)), **more}
    return pd.DataFrame(columns, pd.date_range("2000", periods=len(values), freq="MS"))


def counts():
    return jb.read(table(COUNTS, n=TRIALS), covariates="x", trials="n")


def ordered_log_likelihood(intercept, slope, log_precision, lower, upper):
    eta = intercept + slope * X
    zero, one, inside = expit(lower - eta), expit(eta - upper), np.clip(Y, 1e-300, 1 - 1e-16)
    between = np.log(1 - zero - one) + stats.beta.logpdf(inside, *np.exp(log_precision) * expit([eta, -eta]))
    return np.select([Y == 0, Y == 1], [np.log(zero), np.log(one)], between)


def count_log_likelihood(intercept, slope, log_precision):
    eta = intercept + slope * X
    return stats.betabinom.logpmf(COUNTS, TRIALS, *np.exp(log_precision) * expit([eta, -eta]))


def assert_is_the_maximum(found, log_likelihood, start):
    def loss(point):
        return -log_likelihood(*point).sum()

    peer, found = optimize.minimize(loss, start, jac="3-point"), found.iloc[: len(start)]
    np.testing.assert_allclose(found["estimate"], peer.x, atol=1e-5)
    np.testing.assert_allclose(found["std_error"], np.diag(np.linalg.inv(approx_hess(peer.x, loss))) ** 0.5, rtol=1e-3)
    assert found["log_likelihood"].iloc[0] == pytest.approx(-peer.fun)


def assert_lies_around(fit, top):
    summary = fit.summary()
    assert fit.converged
    assert np.all(np.abs(summary["mean"] - top["estimate"][summary.index]) < 0.4 * summary["sd"])
    np.testing.assert_allclose(summary["sd"], top["std_error"][summary.index], rtol=0.15)
    assert fit.dic()["effective_parameters"] == pytest.approx(len(summary), abs=0.6)
    assert stats.kstest(fit.residuals()["residual"], "norm").pvalue > 0.01


@pytest.fixture(scope="module")
def ordered():
    return jb.fit(MODEL, table(Y), draws=400)


@pytest.fixture(scope="module")
def counted():
    return jb.fit(MODEL, counts(), draws=400)


@pytest.mark.heavy
def test_raw_zeros_and_ones_are_kept_and_the_fit_says_so(ordered):
    assert ordered.model.observation.cutpoints == "both"
    assert f"{(Y == 0).sum()} of exactly 0 and {(Y == 1).sum()} of exactly 1" in " ".join(ordered.notes)
    with pytest.raises(jb.InputError, match="where the beta distribution has no density"):
        MODEL.maximum_likelihood(table(Y), boundary="error")


@pytest.mark.slow
def test_ordered_beta_agrees_with_scipy(ordered):
    top = MODEL.maximum_likelihood(table(Y))
    assert_is_the_maximum(top, ordered_log_likelihood, [-0.5, 1.2, 2.5, -2, 1.5])
    assert_lies_around(ordered, top)
    draw = ordered.posterior.isel(chain=1, draw=7, series=0)
    expected = ordered_log_likelihood(*np.hstack([draw[name] for name in draw.data_vars]))
    np.testing.assert_allclose(ordered.log_likelihood[1, 7, :, 0], expected)


@pytest.mark.slow
def test_ordered_beta_agrees_with_glmmtmb():
    script = """if (!requireNamespace("glmmTMB", quietly = TRUE)) quit(status = 9)
    fit <- glmmTMB::glmmTMB(y ~ x, read.csv(file("stdin")), family = glmmTMB::ordbeta(), start = list(psi = c(-1, 1)))
    cat(fit$fit$par, sqrt(diag(fit$sdr$cov.fixed)), logLik(fit))"""
    if not shutil.which("Rscript"):
        pytest.skip("no R")
    run = subprocess.run(
        ["Rscript", "-e", script], input=table(Y).to_csv(), capture_output=True, text=True, check=False
    )
    if run.returncode == 9:
        pytest.skip("no glmmTMB")
    peer, found = np.array(run.stdout.split(), float), MODEL.maximum_likelihood(table(Y)).iloc[:5]
    np.testing.assert_allclose([*found["estimate"], *found["std_error"], found["log_likelihood"].iloc[0]], peer, 1e-4)


@pytest.mark.heavy
def test_forecasts_have_mass_at_zero_and_the_fitted_mean_counts_it(ordered):
    draws = {name: ordered.posterior[name].to_numpy().reshape(1600, -1) for name in ordered.posterior.data_vars}
    eta = draws["mean_coefficients"] @ [np.ones(LENGTH + 2), [*X, *FUTURE["x"]]]
    zero, one = expit(draws["lower_cutpoint"] - eta), expit(eta - draws["upper_cutpoint"])
    mean = (one + (1 - zero - one) * expit(eta)).mean(axis=0)
    forecast = ordered.forecast(2, covariates=FUTURE)
    np.testing.assert_allclose([*ordered.fitted()["mean"], *forecast["mean"]], mean, rtol=0.01)
    np.testing.assert_allclose(ordered.predictive(2, covariates=FUTURE).cdf(0)[:, 0], zero.mean(axis=0)[-2:], rtol=0.01)
    assert forecast["median"][0] == forecast["lower"][1] == 0
    with pytest.raises(jb.InputError, match="does not take the data as counts"):
        ordered.forecast(2, covariates=FUTURE, trials=10)


@pytest.mark.slow
def test_counts_agree_with_scipy(counted):
    top = MODEL.maximum_likelihood(counts())
    assert_is_the_maximum(top, count_log_likelihood, [-0.5, 1.2, 2.5])
    assert_lies_around(counted, top)


@pytest.mark.heavy
def test_future_trials_add_the_sampling_noise(counted, caplog, tmp_path):
    few = counted.forecast(2, covariates=FUTURE, trials=4)
    assert not caplog.text
    underlying = counted.forecast(2, covariates=FUTURE)
    assert "underlying rate" in caplog.text
    assert "underlying rate" in counted.plot(forecast=underlying).texts[0].get_text()
    np.testing.assert_allclose(few["mean"], underlying["mean"])
    assert few["lower"][1] == 0 < underlying["lower"][1] < underlying["upper"][1] < few["upper"][1]
    counted.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(jb.load(tmp_path / "fit.nc").forecast(2, covariates=FUTURE, trials=4), few)


@pytest.mark.slow
def test_the_commands_take_trials(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table(COUNTS).to_csv("data.csv")
    table(TRIALS)[["y"]].to_csv("trials.csv")
    pd.DataFrame(FUTURE).to_csv("future.csv", index=False)
    model = '[model]\nkind = "beta_regression"\n'
    (tmp_path / "fit.toml").write_text(f'{model}mean.regression = "x"\n[forecast]\ncovariates = "future.csv"\n')
    assert not main(["fit", "data.csv", "--trials", "trials.csv", "--config", "fit.toml", "--out", "out"])
    assert "underlying rate" in (tmp_path / "out" / "report.html").read_text("utf-8")
    capsys.readouterr()
    assert not main(["forecast", "out/fit.nc", "--horizon", "2", "--covariates", "future.csv", "--trials", "4"])
    assert set(4 * pd.read_csv(io.StringIO(capsys.readouterr().out))["upper"]) <= {1, 2, 3, 4}

    truth = "parameters = { mean_coefficients = [-1.0], precision_coefficients = [3.0] }"
    (tmp_path / "draw.toml").write_text(f"{model}[simulate]\n{truth}\n")
    assert not main(["simulate", "--config", "draw.toml", "--length", "400", "--trials", "30", "--out", "drawn.csv"])
    drawn, exact = 30 * jb.read("drawn.csv", trials=30).values, stats.betabinom(30, *np.exp(3) * expit([-1, 1]))
    assert [drawn.mean(), drawn.std()] == pytest.approx([exact.mean(), exact.std()], abs=4 * exact.std() / 20)


def test_a_backtest_allows_for_a_zero_that_comes_later(caplog):
    rates = jb.read(table([*RATES, 0.4, 0.3, 0, 1]), covariates="x", boundary="keep")
    result = jb.backtest(MODEL, rates, horizon=4, origins=2, step=4, draws=800)
    assert "first reached after" in caplog.text
    assert np.isfinite(result.forecasts[["crps", "log_score", "pit"]]).all(axis=None)
    assert len(result.forecasts) == 3 * 8


def test_a_backtest_of_counts_takes_the_real_trials():
    rates = jb.read(table([*COUNTS, *COUNTS[:5]], n=[*TRIALS, *TRIALS[:5]]), covariates="x", trials="n")
    result = jb.backtest(MODEL, rates, horizon=5, origins=1, draws=400)
    own = result.forecasts.query("model == 'BetaRegression'")
    np.testing.assert_allclose(own["log_score"], count_log_likelihood(-0.5, 1.2, np.log(12))[:5], atol=0.3)
    bare = dataclasses.replace(result, data=dataclasses.replace(result.data, trials=None))
    mixed = jb.compare({"counts": result, "rates": bare})
    assert "log_score" in jb.compare([result])
    assert "log_score" not in mixed
    assert "does not compare with a density" in mixed["note"]["counts"]


@pytest.mark.slow
def test_a_users_own_observation_goes_through_the_verbs(tmp_path, monkeypatch):
    model = jb.BetaRegression(jb.Regression("x"), observation=NegativeBinomial())
    fit, top = jb.fit(model, table(EVENTS), draws=400), model.maximum_likelihood(table(EVENTS))
    peer = PeerNegativeBinomial(EVENTS, np.column_stack([np.ones(LENGTH), X])).fit(disp=0, gtol=1e-9)
    np.testing.assert_allclose(top["estimate"].iloc[:3], [*peer.params[:2], -np.log(peer.params[2])], rtol=1e-5)
    assert_lies_around(fit, top)
    forecast = fit.forecast(2, covariates=FUTURE)
    np.testing.assert_allclose(forecast["mean"], np.exp(peer.params[0] + peer.params[1] * np.array([-3, 0])), rtol=0.05)
    fit.save(tmp_path / "fit.nc", posterior_predictive=True)
    pd.testing.assert_frame_equal(jb.load(tmp_path / "fit.nc").forecast(2, covariates=FUTURE), forecast)
    again = xr.load_dataset(tmp_path / "fit.nc", group="posterior_predictive", engine="h5netcdf")["y"]
    assert again.shape == (4, 400, LENGTH, 1)
    np.testing.assert_allclose(again.mean(["chain", "draw"])[:, 0], fit.fitted()["mean"], rtol=0.25)
    monkeypatch.delitem(Spec.kinds, "negative_binomial")
    with pytest.raises(jb.InputError, match=r"'negative_binomial'.*define or import that class"):
        jb.load(tmp_path / "fit.nc")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("observation", "scale", "more"),
    [
        (jb.OrderedBeta(cutpoints="lower"), "proportion", {}),
        (jb.BetaBinomial(), "logit", {"trials": 8}),
        (NegativeBinomial(), "logit", {}),
    ],
    ids=["ordered", "counts", "own"],
)
def test_lags_feed_simulations_and_forecasts(observation, scale, more):
    model = jb.BetaRegression(jb.Lags(1, scale=scale), observation=observation)
    truth = {"mean_coefficients": [-0.4, 0.6], "precision_coefficients": [2.0 if model.support == "unit" else 0.0]}
    truth |= {"lower_cutpoint": -2.0} if isinstance(observation, jb.OrderedBeta) else {}
    data, _ = jb.simulate(model, length=LENGTH, series=2, parameters=truth, **more)
    fit = jb.fit(model, data, chains=2)
    summary, expected = fit.summary(), np.concatenate([np.tile(value, 2) for value in truth.values()])
    assert (data.values == 0).any()
    assert np.all(np.abs(summary["mean"] - expected) < 3.5 * summary["sd"])
    paths, values = fit.predictive(12, **more).draws[..., 0], data.values[:, 0]
    assert stats.spearmanr(*paths.T[-2:])[0] == pytest.approx(stats.spearmanr(values[1:], values[:-1])[0], abs=0.2)
    assert (paths[:, -1] == 0).mean() == pytest.approx((values == 0).mean(), abs=0.09)
    assert np.isfinite(fit.forecast(3)[["mean", "lower", "upper"]]).all(axis=None)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxbeta.ConvergenceWarning")  # One short chain is enough for a rank.
@pytest.mark.parametrize("trials", [None, 15], ids=["ordered", "counts"])
def test_simulation_based_calibration(trials):
    narrow = {"initial_mean": 0.0, "initial_sd": 0.7}
    model = jb.BetaRegression(
        jb.Static(**narrow) + jb.Fourier(12, 1, **narrow),
        jb.Static(initial_mean=2.5, initial_sd=0.7),
        observation=jb.BetaBinomial() if trials else jb.OrderedBeta((-1.5, 1.0), 1.0, "both"),
    )
    simulate, fit = {"length": 30, "trials": trials}, {"chains": 1, "draws": 200, "thin": 2, "warmup": 150}
    ranks = jb.study(model, simulate=simulate, fit=fit, replicates=200).results.groupby("parameter")["rank"]
    assert ranks.count().tolist() == [200] * (4 if trials else 6)
    assert ranks.agg(lambda own: stats.kstest(own, "uniform").pvalue).min() > 0.001


def resolving(observation, rates, mean=None):
    return lambda: jb.BetaRegression(mean, observation=observation).resolve(rates())


def kept(values=Y):
    return jb.read(table(values)["y"], boundary="keep")


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (resolving(jb.Beta(), kept), "on a bound, where the beta has no mass"),
        (resolving(jb.OrderedBeta(cutpoints="lower"), kept), "is 1 at .* Use cutpoints='both'"),
        (resolving(jb.BetaBinomial(), kept), "needs the number of trials"),
        (resolving(None, kept, jb.Lags(1)), "no logit to lag"),
        (resolving(NegativeBinomial(), lambda: jb.read(table(EVENTS - 1)["y"], support="real")), "'y' is -1 at"),
        (lambda: jb.BetaRegression(observation="ordered_beta"), "observation must be"),
        (lambda: jb.BetaRegression(observation=jb.OrderedBeta), "add \\(\\)"),
        (lambda: jb.OrderedBeta([2, -2]), "the lower cutpoint's, then"),
        (lambda: jb.OrderedBeta(cutpoint_sd=0), "cutpoint_sd must be positive"),
        (lambda: type("Gamma", (NegativeBinomial,), {"__module__": __name__}), "Give your class another"),
        (lambda: jb.fit(jb.DynamicBeta(), kept()), "this DynamicBeta has no mass"),
        (lambda: jb.fit(jb.BetaAutoregression(order=1), counts()), "this BetaAutoregression has no mass"),
        (lambda: jb.simulate(jb.BetaRegression(observation=jb.BetaBinomial())), "needs the number of trials"),
        (lambda: jb.simulate(jb.BetaRegression(), trials=2.5), "whole numbers"),
        (lambda: jb.simulate(jb.BetaAutoregression(), trials=2), "simulates no counts"),
    ],
)
def test_a_mismatch_is_refused(act, message):
    with pytest.raises(jb.InputError, match=message):
        act()


def test_data_with_only_zeros_get_one_cutpoint_and_none_the_beta():
    assert jb.BetaRegression().resolve(kept(np.where(Y == 1, 0.9, Y))).observation.cutpoints == "lower"
    assert jb.BetaRegression().resolve(kept(np.where(Y == 0, 0.1, Y))).observation.cutpoints == "upper"
    assert jb.BetaRegression().resolve(kept(RATES)).observation == jb.Beta()
