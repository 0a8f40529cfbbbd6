"""Interventions and the monitor, against a plain filter in NumPy that integrates on a dense grid."""

import dataclasses

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, logit, logsumexp, softmax

import jaxbeta as jb
from jaxbeta.cli import main
from jaxbeta.errors import InputError
from jaxbeta.models.discount import passes

LENGTH, AHEAD, GRID = 60, 3, (800.0, 2000.0, 5000.0)
TREND = jb.Trend(2, initial_mean=[-1, 0], initial_sd=[0.3, 0.02], evolution=jb.Discount(0.95))
INTERVENTIONS = [
    jb.Intervention("2000-09", ignore=True, series="a"),
    jb.Intervention("2003-07", shift=0.3, sd=0.1, series="a"),
    jb.Intervention("2003-07", sd=0.01, state="mean_slope"),
    jb.Intervention("2005-02", shift=-0.2, sd=0.05),
]
MONITOR = jb.Monitor(shift=3, threshold=0.05, discount=[0.2, 0.5], learning=5)
MODEL = jb.DynamicBeta(TREND, precision=GRID, interventions=INTERVENTIONS, monitor=MONITOR, learning=4)

pytestmark = [pytest.mark.heavy, pytest.mark.filterwarnings("ignore:The posterior of the precision reaches")]


@pytest.fixture(scope="module")
def rates():
    """Outliers, a gap, a known shift, a large break across two blocks of time, and a slow drift."""
    logits, times = np.full((LENGTH, 2), -1.0), np.arange(LENGTH)
    logits[[8, 20, 59], 0] += [1, -0.6, 0.5]
    logits[42:, 0] += 0.3
    logits[31:, 1] += 0.8
    logits[:, 1] -= 0.035 * np.maximum(times - 48, 0)
    values = np.random.default_rng(3).beta(2000 * expit(logits), 2000 * expit(-logits))
    values[21:23, 0] = np.nan
    return dataclasses.replace(jb.Rates.empty(LENGTH, ["a", "b"]), values=values)


@pytest.fixture(scope="module")
def fit(rates):
    return jb.fit(MODEL, rates)


def beta_update(f, q, y, precision):
    """The posterior moments of the logit, as the paper converts them, and the log predictive density."""
    mu = expit(np.linspace(-4, 2, 3001))
    joint = stats.beta.logpdf(mu, (1 + np.exp(f)) / q, (1 + np.exp(-f)) / q) + np.log(mu * (1 - mu) * 0.002)
    joint += stats.beta.logpdf(y, precision * mu, precision * (1 - mu))
    mean = softmax(joint) @ mu
    return logit(mean), softmax(joint) @ (mu - mean) ** 2 / (mean * (1 - mean)) ** 2, logsumexp(joint)


def plain_filter(values, precision, series):
    """A row a time of `MODEL` at one precision, through the data and the forecast."""
    transition, growth = np.array([[1.0, 1], [0, 1]]), np.sqrt([1 / 0.2 - 1, 1 / 0.5 - 1])
    shocks = {42: ([0.3 * (series == 0), 0], [0.1 * (series == 0), 0.01]), 61: ([-0.2, 0], [0.05, 0])}
    m, C, learnt, seen, rows = np.array([-1.0, 0]), np.diag([0.3, 0.02]) ** 2, True, 0, []
    runs = {1: [], -1: []}
    for time, y in enumerate([*values, *[np.nan] * AHEAD]):
        shift, sd = shocks.get(time, ([0, 0], [0, 0]))
        if learnt:
            W = transition @ C @ transition.T * (1 / 0.95 - 1)
        a, R = transition @ m + shift, transition @ C @ transition.T + W + np.diag(sd) ** 2
        m, C, learnt, kind, row = a, R, False, "", {"a": a, "R": R, "density": 0, "evidence": 0}
        if not np.isnan(y) and (time, series) != (8, 0):
            f, q, density = beta_update(a[0], R[0, 0], y, precision)
            gap, seen = logit(y) - a[0], seen + 1
            at_y, at_a = (stats.beta.logpdf(y, precision * mu, precision * (1 - mu)) for mu in (y, expit(a[0])))
            error = gap / np.sqrt(R[0, 0] + gap**2 / max(2 * (at_y - at_a), 1e-300))
            for side, run in runs.items() if seen > 5 else ():
                run.append(stats.norm.pdf(error) / stats.norm.pdf(error, 3 * side))
                if np.prod(run) >= 1:
                    run.clear()
                elif run[-1] < 0.05 or np.prod(run) < 0.05 or len(run) >= 3:
                    kind = "outlier" if run[-1] < 0.05 else "break"
                    row["signal"] = kind, {1: "upper", -1: "lower"}[side], error, np.log(np.prod(run)), len(run)
            limit = 1.5 - np.log(0.05) / 3
            tail = np.log(stats.norm.pdf(limit) * limit / abs(gap) / (y * (1 - y)))
            row |= {"density": density, "evidence": tail if kind == "outlier" else density}
            if kind != "outlier":
                gain = R[0] / R[0, 0]
                m, C, learnt = a + gain * (f - a[0]), R + np.outer(gain, gain) * (q - R[0, 0]), True
        rows.append(row | {"m": m, "C": C})
        if kind:
            C, runs = C + np.outer(growth, growth) * C + np.diag([gap**2, 0]), {1: [], -1: []}
    rows[LENGTH - 1] |= {"smooth": rows[LENGTH - 1]["m"], "variance": rows[LENGTH - 1]["C"]}
    for row, later in zip(rows[LENGTH - 2 :: -1], rows[LENGTH - 1 : 0 : -1], strict=True):
        gain = row["C"] @ transition.T @ np.linalg.inv(later["R"])
        row["smooth"] = row["m"] + gain @ (later["smooth"] - later["a"])
        row["variance"] = row["C"] + gain @ (later["variance"] - later["R"]) @ gain.T
    return rows


@pytest.fixture(scope="module")
def plain(rates):
    """A function from a field to its values by series, precision and time; and the precisions' earlier weights."""
    runs = [[plain_filter(rates.values[:, series], precision, series) for precision in GRID] for series in (0, 1)]

    def field(name, times=slice(LENGTH)):
        return np.array([[[row[name] for row in run[times]] for run in own] for own in runs])

    return field, softmax(np.pad(field("evidence"), ((0, 0), (0, 0), (1, 0))).cumsum(2), axis=1), runs


def test_the_signals_are_those_of_the_likeliest_precision(fit, plain, rates):
    _, weight, runs = plain
    rows = [(t, s, runs[s][weight[s, :, t].argmax()][t]) for t in range(LENGTH) for s in (0, 1)]
    rows = [(rates.index[t], rates.names[s], *row["signal"]) for t, s, row in rows if "signal" in row]
    expected = pd.DataFrame(rows, columns=["time", "series", "kind", "side", "error", "log", "run_length"])
    found = fit.tables()["signals"].assign(log=lambda table: np.log(table["cumulative_factor"]))
    pd.testing.assert_frame_equal(found[list(expected)], expected, check_dtype=False, rtol=1e-3)
    assert set(found["kind"]) == {"outlier", "break"}
    assert {20, 31, 59} <= set(rates.index.get_indexer(found["time"])) - {8, 42}


def test_the_predictions_and_their_scores(fit, plain):
    field, weight, _ = plain
    stored = fit.groups["one_step"].transpose("series", "grid", "time", ...)
    np.testing.assert_allclose(stored["predictor_mean"][..., 0], field("a")[..., 0], atol=1e-4)
    np.testing.assert_allclose(stored["predictor_covariance"][..., 0, 0], field("R")[..., 0, 0], rtol=2e-3)
    np.testing.assert_allclose(stored["weight"], weight[..., :-1], atol=2e-3)
    densities = logsumexp(field("density"), axis=1, b=weight[..., :-1])
    np.testing.assert_allclose(fit.scores()["log_predictive_density"], densities[:, 4:].sum(1), atol=0.05)


@pytest.mark.parametrize("stable", [False, True])
def test_both_smoothers_allow_for_what_was_added(stable, rates, plain, monkeypatch):
    (field, weight, _), backward = plain, passes._backward
    monkeypatch.setattr(passes, "_backward", lambda *given: backward(*given[:-1], np.bool_(stable)))
    means, variances = field("smooth")[..., 0], field("variance")[..., 0, 0]
    mean = (weight[..., -1:] * means).sum(1)
    sd = np.sqrt((weight[..., -1:] * (variances + (means - mean[:, None]) ** 2)).sum(1))
    np.testing.assert_allclose(jb.fit(MODEL, rates).posterior["mean_level"], [mean.T, sd.T], atol=2e-4)


def test_a_forecast_allows_for_the_last_signal_and_a_coming_intervention(fit, plain, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded, future = jb.load(tmp_path / "fit.nc"), slice(LENGTH, None)
    assert loaded.model == fit.model
    mean, variance = loaded.model.predict(None, loaded.groups, fit.data, fit.data.extend(AHEAD)).predictor
    np.testing.assert_allclose(mean[..., 0].transpose(1, 2, 0), plain[0]("a", future)[..., 0], atol=1e-4)
    np.testing.assert_allclose(variance[..., 0, 0].transpose(1, 2, 0), plain[0]("R", future)[..., 0, 0], rtol=2e-3)


@pytest.mark.parametrize("split", [21, 32, 55])
def test_an_update_is_one_pass_and_revises_no_signal(split, fit, rates):
    first, signals = jb.fit(MODEL, rates.head(split)), fit.tables()["signals"]
    pd.testing.assert_frame_equal(first.tables()["signals"], signals[signals["time"] < rates.index[split]])
    updated = first.update(rates.to_frame()[split:])
    assert all(updated.groups[name].equals(group) for name, group in fit.groups.items())


def test_a_series_is_monitored_alone_as_in_a_batch(fit, rates):
    model = dataclasses.replace(MODEL, interventions=INTERVENTIONS[2:])
    alone = jb.fit(model, rates.to_frame()[["b"]])
    assert alone.groups["monitor"].equals(fit.groups["monitor"].sel(series=["b"]))


def test_an_ignored_value_leaves_no_trace_in_the_default_priors(rates):
    model = dataclasses.replace(MODEL, mean=jb.Trend(2))
    ignoring = dataclasses.replace(model, interventions=[*INTERVENTIONS, jb.Intervention("2000-01", ignore=True)])
    without = dataclasses.replace(rates, values=np.vstack([[np.nan, np.nan], rates.values[1:]]))
    assert jb.fit(ignoring, rates).posterior.equals(jb.fit(model, without).posterior)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        (lambda: {"interventions": jb.Intervention("2001-01")}, "does nothing"),
        (lambda: {"interventions": jb.Intervention("2001-01", sd=-1)}, "sd must be one number, zero or positive"),
        (lambda: {"interventions": jb.Intervention("1999-01", ignore=True)}, "comes before the data"),
        (lambda: {"interventions": jb.Intervention("2001-01", sd=1, state="level")}, "Did you mean 'mean_level'"),
        (lambda: {"interventions": jb.Intervention("2001-01", sd=1, series="c")}, "Unknown series"),
        (lambda: {"interventions": [jb.Step("2001-01")]}, "must be a list of Intervention"),
        (lambda: {"monitor": "yes"}, "monitor must be a Monitor"),
        (lambda: {"monitor": jb.Monitor(threshold=2)}, "between 0 and 1"),
        (lambda: {"monitor": jb.Monitor(discount=[0.1, 0.2, 0.3])}, "discount has 3 values. Give one or 2"),
    ],
)
def test_bad_settings_are_refused(keywords, message, rates):
    with pytest.raises(InputError, match=message):
        jb.fit(jb.DynamicBeta(**keywords()), rates)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_the_differentiable_score_is_the_fits_and_has_its_own_gradient(fit, rates):
    def score(numbers):
        model = eqx.tree_at(lambda m: [m.mean.evolution.factor, m.interventions[1].shift], MODEL, list(numbers))
        return model.log_predictive_density(rates, values=rates.values, offset=np.zeros(LENGTH))

    slope, point = jax.jit(jax.value_and_grad(score)), np.array([0.95, 0.3])
    value, gradient = slope(point)
    assert value == pytest.approx(fit.scores()["log_predictive_density"].sum())
    differences = [(slope(point + step)[0] - slope(point - step)[0]) / 2e-6 for step in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(gradient, differences, rtol=1e-4)


@pytest.mark.slow
def test_a_simulation_has_the_interventions_shock():
    level = jb.Trend(1, initial_sd=0.1, evolution=jb.Fixed(0))
    model = jb.DynamicBeta(level, precision=500, interventions=jb.Intervention("2000-03", shift=1, sd=0.2))
    changes = np.diff(jb.simulate(model, length=4, series=400).truth["mean_level"], axis=0)
    np.testing.assert_allclose([changes.mean(1), changes.std(1)], [[0, 1, 0], [0, 0.2, 0]], atol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "draw"),
    [
        ("poisson", lambda rng, shape: rng.poisson(1.5, shape)),
        ("beta", lambda rng, shape: rng.beta(0.8, 8, shape)),
    ],
)
def test_a_skewed_family_that_fits_seldom_signals(family, draw):
    """Normal errors pass the default limit of 2.5 at a rate of 1.2%, and runs add a little."""
    values = draw(np.random.default_rng(0), (250, 8)).astype(float)
    data = jb.read(values, support="unit" if family == "beta" else "real")
    fit = jb.fit(jb.ExtendedDGLM(jb.Trend(1), family=family, monitor=True), data)
    assert 0.002 < len(fit.tables()["signals"]) / values.size < 0.03


@pytest.mark.slow
def test_the_command_line_writes_and_reports_the_signals(fit, rates, tmp_path):
    rates.to_frame().to_csv(tmp_path / "rates.csv")
    (tmp_path / "model.toml").write_text(
        """
        [model]
        kind = "dynamic_beta"
        precision = 2000
        mean = { trend = 1, pulse = { time = 2001-09-01, series = "a" } }
        monitor = { shift = 5 }
        interventions = [{ time = "2000-09", ignore = true }]
        """
    )
    given = [tmp_path / "rates.csv", "--config", tmp_path / "model.toml", "--out", tmp_path / "out", "--horizon", 2]
    assert main(["fit", *map(str, given)]) == 0
    signals = pd.read_csv(tmp_path / "out" / "signals.csv")
    assert list(signals) == list(fit.tables()["signals"])
    assert "2002-08-01" in set(signals["time"]) - {"2000-09-01", "2001-09-01"}
    assert "cumulative_factor" in (tmp_path / "out" / "report.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("kind", [jb.DynamicBeta, jb.ExtendedDGLM])
def test_us_unemployment_is_flagged_in_april_2020_and_followed_sooner(kind, shared):
    data = jb.read(shared / "data" / "us_unemployment_rate.csv", start="2000-01")
    trend = jb.Trend(2, evolution=jb.Discount(0.95))
    precision = dataclasses.replace(trend, order=1) if kind is jb.ExtendedDGLM else None
    plain, monitored = (jb.fit(kind(trend, precision=precision, monitor=m), data) for m in (None, jb.Monitor()))
    assert pd.Timestamp("2020-04") in set(monitored.tables()["signals"]["time"])
    errors = [abs(f.groups["one_step"]["mean"] - data.values).sel(time="2021").mean() for f in (plain, monitored)]
    assert errors[1] < errors[0] / 3
