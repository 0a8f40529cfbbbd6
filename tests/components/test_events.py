"""A step or a pulse is a regression on the column that a user would otherwise write by hand."""

import dataclasses
import datetime

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jaxbeta as jb
from jaxbeta.components.events import unseen_events
from jaxbeta.errors import InputError
from jaxbeta.results.tables import model_from_table, model_to_table

LENGTH, AT = 40, 27  # April 2020
TIMES = np.arange(LENGTH + 3)
STEP, FADING = 1.0 * (TIMES >= AT), np.where(TIMES >= AT, 0.6 ** (TIMES - AT), 0)


@pytest.fixture(scope="module")
def rates():
    """Both series step up by 0.8, and the second has a pulse of −0.5 too. The same columns are covariates."""
    mu = expit(-2 + 0.8 * STEP[:, None] - 0.5 * np.outer(FADING, [0, 1]))[:LENGTH]
    columns = {"step": STEP, "pulse:a": 0 * FADING, "pulse:b": FADING}
    return dataclasses.replace(
        jb.Rates.empty(LENGTH, ["a", "b"], start="2018-01-01"),
        values=np.random.default_rng(0).beta(5000 * mu, 5000 * (1 - mu)),
        covariates=pd.DataFrame(columns, jb.Rates.empty(LENGTH + 3, start="2018-01-01").index),
    )


def events(**priors):
    return jb.Step("2020-04", name="step", **priors), jb.Pulse("2020-04", decay=0.6, series="b", name="pulse", **priors)


def by_hand(**priors):
    return jb.Regression("step", **priors), jb.Regression("pulse", **priors)


def column(event, grid):
    return event.regressors(grid)[event.label][:, 0]


@pytest.mark.parametrize(
    ("event", "expected"),
    [
        (jb.Step(1), [0, 1, 1, 1]),
        (jb.Step(1, decay=0.5), [0, 0.5, 0.75, 0.875]),
        (jb.Pulse(1), [0, 1, 0, 0]),
        (jb.Pulse(1, decay=0.5), [0, 1, 0.5, 0.25]),
        (jb.Step(9), [0, 0, 0, 0]),
    ],
)
def test_the_course_of_each_kind(event, expected):
    np.testing.assert_array_equal(column(event, jb.Rates.empty(4, frequency=None)), expected)


@pytest.mark.parametrize(
    ("time", "frequency", "row"),
    [
        ("2020-04", "MS", 3),
        ("2020-04-30", "MS", 3),
        ("Oct 2020", "MS", 9),
        ("2020Q2", "MS", 3),
        (2021, "MS", 12),
        ("2020-05", "QS", 1),
        (datetime.date(2020, 4, 15), "MS", 3),
        (pd.Timestamp("2020-04-15 10:00"), "MS", 3),
        (np.datetime64("2020-04"), "MS", 3),
        (pd.Period("2020-04"), "MS", 3),
        ("2020-01-15", "W-WED", 2),
        ("2020-01-06", "B", 3),
    ],
)
def test_a_date_stands_for_the_period_that_holds_it(time, frequency, row):
    grid = jb.Rates.empty(14, start="2020-01-01", frequency=frequency)
    assert np.flatnonzero(column(jb.Pulse(time), grid)).tolist() == [row]
    assert np.flatnonzero(column(jb.Pulse(time), grid.head(1).extend(13))).tolist() == [row]


@pytest.mark.parametrize(
    ("event", "frequency", "message"),
    [
        (lambda: jb.Step("2019-12"), "MS", "comes before the data, which start at 2020-01-01"),
        (lambda: jb.Step("2020-01-10"), "W-WED", "between two periods. Give 2020-01-08 or 2020-01-15"),
        (lambda: jb.Step("2021-01-02"), "B", "Give 2021-01-01 or 2021-01-04"),
        (lambda: jb.Step("spring"), "MS", "the data have dates"),
        (lambda: jb.Step(3), "MS", "the data have dates"),
        (lambda: jb.Step("2020-04"), None, "none of the data's times, which run from 0 to 5"),
        (lambda: jb.Step(2.5), None, "none of the data's times"),
        (lambda: jb.Step("2020-04", series="series1"), "MS", "Did you mean 'series_1'"),
        (lambda: jb.Step(["2020-04", "2020-05"]), "MS", "time must be one time"),
        (lambda: jb.Step(None), "MS", "time must be one time"),
        (lambda: jb.Step("2020-04", series=[]), "MS", "series must be the name"),
        (lambda: jb.Pulse("2020-04", decay=1), "MS", "decay must be one number from 0 to below 1"),
        (lambda: jb.Pulse("2020-04", name="a/b"), "MS", "name must be a word"),
    ],
)
def test_a_bad_event_is_refused(event, frequency, message):
    with pytest.raises(InputError, match=message):
        column(event(), jb.Rates.empty(6, start="2020-01-01", frequency=frequency))


@pytest.mark.parametrize("model", [jb.DynamicBeta, jb.BetaRegression])
def test_two_events_of_one_name_are_refused(model, rates):
    with pytest.raises(InputError, match="pulse_2020_04"):
        model(jb.Pulse("2020-04") + jb.Pulse("2020-04", decay=0.5)).resolve(rates)


def test_an_event_that_no_observation_has_met_is_named(rates):
    model = jb.HierarchicalBeta(jb.Trend() + jb.Step("2020-04") + jb.Independent(jb.Pulse("2102-04")))
    (text,) = unseen_events(model, rates)
    assert text.startswith("Pulse('2102-04') acts on no observation up to 2021-04-01")


def test_a_table_keeps_an_event(rates):
    table = {"kind": "dynamic_beta", "mean": {"step": datetime.date(2020, 4, 1), "pulse": [{"time": "2020-05"}]}}
    assert model_from_table(table) == jb.DynamicBeta(jb.Step("2020-04-01") + jb.Pulse("2020-05"))
    step, pulse = events()
    model = jb.HierarchicalBeta(jb.Trend() + step + jb.Independent(pulse)).resolve(rates)
    assert model_from_table(model_to_table(model)) == model


@pytest.mark.parametrize("wrap", [lambda part: part, jb.Independent, jb.BySeries])
def test_the_hierarchical_problem_is_that_of_the_columns(wrap, rates):
    def problem(step, pulse):
        mean = jb.Trend() + jb.Offsets() + wrap(step) + wrap(pulse)
        return jb.HierarchicalBeta(mean).resolve(rates).problems(rates.extend(3))

    found, expected = (problem(*parts(initial_sd=1)) for parts in (events, by_hand))
    jax.tree.map(np.testing.assert_allclose, found, expected)


@pytest.mark.usefixtures("x64")
def test_on_bare_arrays_the_time_is_a_row_and_the_decay_may_be_traced():
    def loading(decay):
        return jb.Pulse(1, decay=decay, initial_sd=1).system(4, noise_variance=1).loading.values[:, 0, 0]

    np.testing.assert_allclose(jax.jit(jax.jacfwd(loading))(0.5), [0, 0, 1, 1])


@pytest.mark.slow
def test_maximum_likelihood_leaves_an_event_out_where_it_does_not_act(rates):
    step, pulse = events()
    table = jb.BetaRegression(step + pulse).maximum_likelihood(rates)
    assert "mean_coefficients[a, pulse]" not in table.index
    found = table.loc[[f"mean_coefficients[{place}]" for place in ("a, step", "b, step", "b, pulse")]]
    assert (abs(found["estimate"] - [0.8, 0.8, -0.5]) < 3 * found["std_error"]).all()


@pytest.mark.parametrize(
    "model",
    [lambda mean: jb.DynamicBeta(mean, precision=5000), jb.ExtendedDGLM],
)
@pytest.mark.slow
def test_a_filter_gives_what_the_columns_give_and_needs_no_future_values(model, rates):
    bare, level = dataclasses.replace(rates, covariates=None), jb.Trend(1)
    fit = jb.fit(model(sum(events(), level)), bare.head(20)).update(bare.to_frame()[20:])
    expected = jb.fit(model(sum(by_hand(initial_sd=1), level)), rates)
    np.testing.assert_allclose(fit.posterior["mean_step"], expected.posterior["mean_step"])
    np.testing.assert_allclose(fit.predictive(3).mean(), expected.predictive(3).mean())
    np.testing.assert_allclose(fit.posterior["mean_step"][0, -1], 0.8, atol=0.1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxbeta.errors.ConvergenceWarning")
@pytest.mark.parametrize(
    "model",
    [
        jb.HierarchicalBeta(jb.Trend(1) + jb.Step("2020-04") + jb.Independent(events()[1])),
        jb.BetaRegression(jb.Step("2020-04") + events()[1]),
    ],
    ids=["hierarchical", "regression"],
)
def test_a_backtest_is_wide_before_it_has_seen_a_step_and_narrow_after(model, rates):
    bare = dataclasses.replace(rates, covariates=None)
    found = jb.backtest(model, bare, horizon=2, origins=["2020-02", "2021-01"], draws=200, chains=2).forecasts
    found = found[(found["model"] == type(model).__name__) & (found["series"] == "a")]
    before, unseen, *after = (found["upper"] - found["lower"]).tolist()
    assert max(before, *after) < 0.05 < 0.3 < unseen < 0.7
    np.testing.assert_allclose(found["mean"][2:], expit(-1.2), atol=0.01)
