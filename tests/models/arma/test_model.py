"""BetaARMA against a plain SciPy likelihood and published estimates, and through every verb."""

import dataclasses
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.special import expit, logit

import jaxbeta as jb
from jaxbeta.cli import main
from jaxbeta.models.arma import paths, roots
from jaxbeta_kernels.arma import posterior

SAVED = Path(__file__).parent / "saved"
LINKS = {
    "logit": (logit, expit),
    "loglog": (lambda y: -np.log(-np.log(y)), lambda eta: np.exp(-np.exp(-eta))),
    "cloglog": (lambda y: np.log(-np.log1p(-y)), lambda eta: -np.expm1(-np.exp(eta))),
}
MODEL = jb.BetaARMA(1, 1, jb.Fourier(12, 1))
TRUTH = {"mean_coefficients": [-0.3, 0.4, -0.2], "ar_coefficients": [0.6], "ma_coefficients": [0.5], "precision": 80}
LOOSE = {"chains": 2, "draws": 300, "target_ess": 20, "target_r_hat": 1.2}


def waves(length):
    angles = 2 * np.pi * np.arange(1, length + 1) / 12
    return np.column_stack([np.cos(angles), np.sin(angles)])


def plain_means(y, parameters, ar=(1,), ma=(1,), link="logit"):
    """μ by the definition, with a yearly wave as x and the manual's rule for gaps. Draws are columns."""
    (g, inverse), (alpha, beta, phi, theta, _) = LINKS[link], np.split(parameters, np.cumsum([1, 2, len(ar), len(ma)]))
    outside = waves(len(y)) @ beta
    mu, errors = np.full_like(outside, np.nan), np.zeros_like(outside)
    for t in range(np.isfinite(y).argmax() + max(*ar, *ma), len(y)):
        eta = alpha[0] + outside[t] + sum(w * (g(y[t - i]) - outside[t - i]) for i, w in zip(ar, phi, strict=True))
        eta += sum(w * errors[t - j] for j, w in zip(ma, theta, strict=True))
        mu[t], errors[t] = inverse(eta), np.nan_to_num(g(y[t]) - eta)
    return mu


def plain_terms(y, parameters, *structure):
    mu, precision = plain_means(y, parameters, *structure).T, np.exp(parameters[-1:]).T
    return stats.beta.logpdf(y, mu * precision, (1 - mu) * precision)


def flat(draws):
    parts = [draws[f"{part}_coefficients"] for part in ("mean", "ar", "ma")] + [np.log(draws["precision"])]
    return np.hstack([part.to_numpy().reshape(draws["precision"].size, -1) for part in parts])


def gappy(length=100, **options):
    table = jb.simulate(MODEL, length=length, parameters=TRUTH, **options).data.to_frame()
    table.iloc[[0, 30, 31, 50], 0] = np.nan
    return jb.read(table)


@pytest.fixture(scope="module")
def saved():
    return jb.load(SAVED / "fit.nc")


@pytest.mark.parametrize("link", [pytest.param(k, marks=[] if k == "cloglog" else pytest.mark.slow) for k in LINKS])
def test_the_density_and_its_gradient_are_scipys(link, x64):
    rates, structure = gappy(), ((1, 4), (2, 12), link)
    model, y = jb.BetaARMA([4, 1], [2, 12], jb.Fourier(12, 1), link, lag_sd=0.5).resolve(rates), rates.values[:, 0]
    (series,), position = model._panel(rates), np.array([0.1, 0.3, -0.1, 0.4, 0.1, -0.2, 0.3, 3.5])
    problem = series.problem()

    def plain(position):
        parameters = position.copy()
        parameters[0] += (problem.level - problem.centres @ position[1:3]) * (1 - position[3:5].sum())
        prior = -0.5 * np.sum((parameters / [10, 10, 10, 0.5, 0.5, 0.5, 0.5, 10]) ** 2)
        return np.nansum(plain_terms(y, parameters, *structure)) + prior

    value, gradient = jax.jit(jax.value_and_grad(posterior.log_density))(position, problem)
    assert value == pytest.approx(plain(position), rel=1e-11)
    np.testing.assert_allclose(
        gradient, [(plain(position + h) - plain(position - h)) / 2e-6 for h in 1e-6 * np.eye(8)], atol=1e-5
    )
    means = paths.walk(series, position[None], series.first_term)[1][:, 0]
    np.testing.assert_allclose(expit(means), plain_means(y, position, *structure))


def test_stationarity_is_that_of_the_roots():
    weights = np.random.default_rng(0).normal(0, 0.6, (200, 3))
    expected = [np.abs(np.roots([-c, 0, 0, -b, -a, 1])).min() > 1 for a, b, c in weights]
    assert roots.roots_beyond((1, 2, 5), weights).tolist() == expected
    assert 40 < sum(expected) < 160


def test_a_saved_fit_opens_and_forecasts_as_it_did(saved):
    assert saved.model.orders == ((1, 1, 1),)
    expected = pd.read_csv(SAVED / "forecast.csv").iloc[:, 2:]
    np.testing.assert_allclose(saved.forecast(3).iloc[:, 2:], expected, atol=0.01)  # Monte Carlo error, of 4,000 paths.


def test_a_fits_terms_and_next_mean_are_scipys(saved):
    y, draws = saved.data.values[:, 0], flat(saved.posterior)
    found = saved.model.log_likelihood({"posterior": saved.posterior}, saved.data)
    np.testing.assert_allclose(found[0, 3, :, 0], plain_terms(y, draws[3]), rtol=1e-9)
    means = [plain_means(np.append(y, np.nan), draw)[-1] for draw in draws]
    assert saved.forecast(1)["mean"].item() == pytest.approx(np.mean(means), abs=1e-6)
    assert "A gap among their AR lags leaves 2 of the observations to serve only as lags." in saved.notes


def test_the_season_is_taken_out_on_the_links_scale(saved):
    fit, (g, inverse) = (
        dataclasses.replace(saved, model=dataclasses.replace(saved.model, link="loglog")),
        LINKS["loglog"],
    )
    expected = inverse(g(fit.data.values) - waves(100) @ flat(fit.posterior)[:, 1:3].T).mean(axis=1)
    np.testing.assert_allclose(fit.seasonally_adjusted()["mean"], expected)


def with_draws(fit, **values):
    draws = fit.posterior.assign({name: 0 * fit.posterior[name] + value for name, value in values.items()})
    return dataclasses.replace(fit, groups=fit.groups | {"posterior": draws})


def test_forecasts_spread_as_an_arma_does_and_cross_a_last_gap(saved):
    known = with_draws(saved, mean_coefficients=0, ar_coefficients=0.6, ma_coefficients=0.3, precision=4e4)
    calm = dataclasses.replace(known.data, values=np.full_like(known.data.values, 0.5), exact_logits=None)
    variances = np.cumsum(np.array([1, 0.9, 0.54, 0.324]) ** 2) / 1e4
    for data, expected in (calm, variances), (calm.hide_from(len(calm.index) - 2), variances[2:]):
        draws = dataclasses.replace(known, data=data).predictive(len(expected)).draws[..., 0]
        np.testing.assert_allclose(logit(draws).var(axis=0), expected, rtol=4 * np.sqrt(2 / 4000))


def test_an_explosive_fit_says_so_and_its_forecast_stays_finite(saved, caplog):
    wild = with_draws(saved, ar_coefficients=1.5, ma_coefficients=-1.1)
    stationary, invertible = roots.notes(wild.posterior)
    assert stationary.startswith("100% of the draws of 'series_1' are not stationary")
    assert "not invertible" in invertible
    assert np.isfinite(with_draws(wild, ma_coefficients=0).predictive(30).mean()).all()
    assert "reach a bound" in caplog.text


def test_simulated_series_have_the_models_residuals():
    model = jb.BetaARMA([1, 12], [2], jb.Fourier(12, 1), "loglog")
    data, truth = jb.simulate(model, length=1500, parameters=TRUTH | {"ar_coefficients": [0.4, 0.2], "precision": 900})
    mu = plain_means(data.values[:, 0], flat(truth)[0], (1, 12), (2,), "loglog")[12:]
    assert stats.kstest(stats.beta.cdf(data.values[12:, 0], 900 * mu, 900 * (1 - mu)), "uniform").pvalue > 0.01
    drawn = jb.simulate(jb.BetaARMA(), length=30, series=2)
    assert ((drawn.data.values > 0) & (drawn.data.values < 1)).all()
    assert drawn.truth["ma_coefficients"].shape == (2, 1)


def test_the_priors_paths_include_those_that_reach_a_bound():
    grid = jb.Rates.empty(40, 2, start="2000-01-01", frequency="MS")
    found = MODEL.resolve(grid).prior_paths(jax.random.key(0), grid, 200)
    assert found.shape == (200, 40, 2)
    assert np.isfinite(found).all()
    assert (np.minimum(found, 1 - found) < 1e-15).any(axis=1).mean() > 0.5


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: jb.BetaARMA(-1), "ar must be an order or a list"),
        (lambda: jb.BetaARMA(ma=[1, 1]), "distinct lags"),
        (lambda: jb.BetaARMA([0, 1]), "distinct lags"),
        (lambda: jb.BetaARMA(1.5), "an order"),
        (lambda: jb.BetaARMA(link="clogog"), "Did you mean 'cloglog'"),
        (lambda: jb.BetaARMA(mean=jb.Lags(1)), "Give lags as ar"),
        (lambda: jb.BetaARMA(mean=jb.Trend(1)), "BetaARMA: mean is a sum of Static, Fourier, Peaks, Regression"),
        (lambda: jb.BetaARMA(precision=jb.Fourier(12)), "precision must be a Static"),
        (lambda: jb.BetaARMA(1, orders=[[1, 1]]), "left out when ar or ma"),
        (lambda: jb.BetaARMA(orders=[[4, 1]]), "up to max_order"),
        (lambda: jb.fit(jb.BetaARMA(orders=[[1, 1], [1, 0]]), gappy()), "a row for each"),
        (lambda: jb.fit(jb.BetaARMA(ma=[100]), gappy()), "no value with all its lags"),
        (lambda: jb.simulate(MODEL, parameters={"ar_coefficients": [0.1, 0.2]}), "a value for each of 1"),
        (lambda: jb.simulate(MODEL, length=12, parameters=TRUTH | {"ar_coefficients": [9]}), "ran off to a bound"),
    ],
)
def test_bad_input_is_named(action, message):
    with pytest.raises(jb.InputError, match=message):
        action()


@pytest.mark.slow
def test_maximum_likelihood_and_the_posterior_are_those_of_scipys_likelihood():
    rates = gappy()
    y, table = rates.values[:, 0], MODEL.maximum_likelihood(rates)
    top = optimize.minimize(lambda x: -np.nansum(plain_terms(y, x)), [0, 0, 0, 0.3, 0, 4])
    np.testing.assert_allclose(table["estimate"], [*top.x[:-1], np.exp(top.x[-1])], rtol=1e-4)
    np.testing.assert_allclose(table["log_likelihood"], -top.fun)

    fit = jb.fit(MODEL, rates)
    draws = flat(fit.posterior)
    proposal = stats.multivariate_t(top.x, 1.3 * np.cov(draws.T), df=6, seed=0)  # For importance sampling.
    points = proposal.rvs(10_000)
    points = points[np.abs(points[:, 4]) < 1]  # The others explode, and weigh nothing.
    logs = np.nansum(plain_terms(y, points.T), axis=1) - 0.5 * np.sum((points / [10, 10, 10, 1, 1, 10]) ** 2, axis=1)
    weights = np.exp(logs - proposal.logpdf(points) + top.fun)
    effective = weights.sum() ** 2 / np.sum(weights**2)
    error = np.sqrt(1 / effective + 1 / fit.summary()["ess_tail"].min())
    assert effective > 2000
    standard = (points - draws.mean(axis=0)) / draws.std(axis=0)
    np.testing.assert_allclose(np.average(standard, 0, weights), 0, atol=4 * error)
    np.testing.assert_allclose(np.average(standard**2, 0, weights), 1, atol=4 * np.sqrt(2) * error)


@pytest.mark.slow
def test_maximum_likelihood_says_what_is_not_stationary_or_has_no_top(caplog):
    logits = -0.05 * 1.04 ** np.arange(100) + 0.002 * np.random.default_rng(0).normal(size=100).cumsum()
    table = MODEL.maximum_likelihood(expit(logits))
    assert not table["stationary"].any()
    assert "is not stationary" in caplog.text
    with pytest.raises(jb.InputError, match="no clear maximum"):
        MODEL.maximum_likelihood(expit(logits[:5]))


@pytest.mark.slow
@pytest.mark.parametrize("link", LINKS)
def test_the_published_models_of_itaparica(link, shared):
    published = pd.read_csv(shared / "data/published_estimates.csv", index_col=[0, 1]).loc[f"itaparica_barma_{link}"]
    model = jb.BetaARMA([1, 3], [12, 19, 24], jb.Regression(list(published.index[7:])), link)
    table = model.maximum_likelihood(shared / "data/itaparica_with_regressors.csv")
    np.testing.assert_allclose(table.iloc[:, :2], published.iloc[[0, *range(7, 12), *range(1, 7)]], atol=1e-4)
    expected = {"logit": 240.3971, "loglog": 241.4380, "cloglog": 226.3716}[link]
    np.testing.assert_allclose(table["log_likelihood"], expected, atol=1e-4)


@pytest.mark.slow
def test_the_published_model_of_brasilia(shared, caplog):
    published = pd.read_csv(shared / "data/published_estimates.csv", index_col=[0, 1]).loc["brasilia_barma_cmle"]
    path = shared / "forecasts/panels/humidity_brasilia_monthly.csv"
    table = jb.BetaARMA(1, 4, jb.Fourier(12, 1)).maximum_likelihood(path, start="2006-04", end="2018-09")
    np.testing.assert_allclose(table["estimate"], published["estimate"].iloc[[0, 8, 7, *range(1, 7)]], atol=5e-4)
    np.testing.assert_allclose(table["log_likelihood"], 204.4056, atol=1e-4)
    assert "is a local maximum" in caplog.text


@pytest.mark.slow
def test_a_step_is_found_in_the_series_that_has_it():
    model = jb.BetaARMA(1, 1, jb.Step("2004-01", series="a") + jb.Pulse("2002-06", decay=0.5))
    truth = TRUTH | {"mean_coefficients": [-0.3, 0.9, -0.8], "precision": 2000}
    table = model.maximum_likelihood(jb.simulate(model, series=["a", "b"], parameters=truth).data)
    events = table.filter(regex="step|pulse", axis=0)
    assert np.abs((events["estimate"] - [0.9, -0.8, -0.8]) / events["std_error"]).max() < 4
    assert events["std_error"].max() < 0.1


@pytest.mark.slow
def test_the_search_finds_each_series_orders_on_one_sample():
    sources = {
        "both": (MODEL, TRUTH),
        "ar": (jb.BetaARMA(2), {"mean_coefficients": [0.2], "ar_coefficients": [1.2, -0.6], "precision": 200}),
        "ma": (jb.BetaARMA(ma=1), {"mean_coefficients": [-2], "ma_coefficients": [0.7], "precision": 500}),
    }
    each = {name: jb.simulate(own[0], length=250, parameters=own[1]).data.to_frame() for name, own in sources.items()}
    fit = jb.fit(jb.BetaARMA(), pd.concat(each, axis=1).droplevel(1, axis=1))
    assert fit.model.orders == ((1, 1, 1), (2, 0, 0), (0, 1, 0))
    assert len(fit.summary()) == 6 + 4 + 3
    assert fit.log_likelihood[0, 0].isnull().sum("time").values.tolist() == [1, 2, 1]

    # The first three values are given for every candidate, and a likelihood at the mode is all but the greatest.
    y = each["both"].to_numpy()[:, 0]
    start, bounds = [-0.3, 0.4, -0.2, 0.6, 0.5, 4], [(-0.9, 0.9)] * 5 + [(3, 6)]
    top = optimize.minimize(lambda x: -plain_terms(y, np.insert(x, 5, 0), (1,), (1, 3))[3:].sum(), start, bounds=bounds)
    row = fit.tables()["orders"].iloc[0]
    assert row.name == ("both", 1, 1, 1)
    assert row["bic"] == pytest.approx(2 * top.fun + 6 * np.log(247), abs=0.02)


@pytest.mark.slow
def test_every_verb_takes_it(tmp_path):
    rates = gappy()
    fit = jb.fit(MODEL, rates, **LOOSE)
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(jb.load(tmp_path / "fit.nc").forecast(4), fit.forecast(4))
    assert fit.resume(50).posterior.sizes["draw"] == 350
    assert len(jb.fit(MODEL, rates.head(99), **LOOSE).update([0.4]).data.index) == 100
    table = jb.compare({"arma": (fit, jb.backtest(MODEL, rates, horizon=2, origins=[rates.index[-3]], **LOOSE))})
    assert np.isfinite(table.loc["arma", ["dic", "crps", "log_score"]].astype(float)).all()


@pytest.mark.slow
def test_the_command_line_fits_the_example_config(tmp_path):
    config = Path(__file__).parents[3] / "configs/arma_us_construction.toml"
    assert main(["fit", "--config", str(config), "--out", str(tmp_path)]) == 0
    assert {"stability", "maximum_likelihood", "forecast"} <= {path.stem for path in tmp_path.glob("*.csv")}
    assert "ma_coefficients[construction, 12]" in (tmp_path / "report.html").read_text("utf-8")
