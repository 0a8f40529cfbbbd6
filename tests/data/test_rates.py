import dataclasses

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxbeta as jb

NAN = np.nan


@pytest.fixture
def rates():
    columns = {"a": [0.1, 0.2, 0.3], "b": [0.4, 0.5, 0.6], "x": [1, 2, 3], "z:a": [4, 5, 6], "z:b": [7, 8, 9]}
    return jb.read(pd.DataFrame(columns, pd.date_range("2020", periods=3, freq="MS")), covariates=["x", "z"])


def test_example_data():
    frame = jb.example_data()
    assert frame.shape == (122, 14)
    assert frame.loc["2000-01-01", "government"] == 2.1
    assert str(jb.read(frame)).startswith("14 series over 122 periods (monthly), 2000-01-01 to 2010-02-01")


@pytest.mark.parametrize(
    ("frequency", "period"), [("monthly", 12), ("QS", 4), ("weekly", 52.18), ("D", 7), ("yearly", None), (None, None)]
)
def test_empty_grid_and_its_period(frequency, period):
    grid = jb.Rates.empty(5, 2, frequency=frequency)
    assert (grid.period, grid.values.shape, grid.names) == (period, (5, 2), ("series_1", "series_2"))
    assert grid.extend(2).index.equals(jb.Rates.empty(7, frequency=frequency).index)
    assert jb.read(grid.to_frame()).index.equals(grid.index)


def test_covariates_are_shared_or_own_or_another_series(rates):
    assert_array_equal(rates.covariate("x", 1), [[NAN], [1], [2]])
    assert_array_equal(rates.covariate("z"), [[4, 7], [5, 8], [6, 9]])
    assert_array_equal(rates.covariate("b", 2), [[NAN], [NAN], [0.4]])
    with pytest.raises(jb.InputError, match="Unknown covariate 'y'"):
        rates.covariate("y")


def test_hiding_leaves_nothing_of_the_series(rates):
    hidden = dataclasses.replace(rates, exact_logits=rates.logits).hide_from(1)
    assert hidden.index.equals(rates.index)
    assert np.isnan(hidden.values[1:]).all()
    assert np.isnan(hidden.logits[1:]).all()
    assert_array_equal(hidden.covariate("a", 1), [[NAN], [0.1], [NAN]])
    assert_array_equal(hidden.covariate("x"), [[1], [2], [3]])


def test_future_covariates_match_by_date_or_by_row(rates):
    dated = pd.DataFrame({"date": ["2020-05-31", "2020-04-30"], "x": [5, 4]})
    for future in (dated, pd.DataFrame({"x": [4, 5]})):
        assert_array_equal(rates.extend(3, future).covariate("x")[:, 0], [1, 2, 3, 4, 5, NAN])
    assert_array_equal(rates.head(1).extend(2).covariate("x"), rates.covariate("x"))


def test_an_index_of_numbers_continues_by_its_median_step():
    rates = jb.read(pd.Series([0.1, 0.2, 0.3, 0.4], [1.0, 1.5, 2.0, 9.0]))
    assert list(rates.extend(2).index[-2:]) == [9.5, 10.0]


def test_append_leaves_a_gap_and_refuses_an_overlap(rates):
    later = jb.read(pd.DataFrame({"date": ["2020-05-01"], "b": [0.8], "a": [0.7], "x": [5]}), covariates="x")
    joined = rates.append(later)
    assert_array_equal(joined.values[2:], [[0.3, 0.6], [NAN, NAN], [0.7, 0.8]])
    assert_array_equal(joined.covariate("x")[:, 0], [1, 2, 3, NAN, 5])
    with pytest.raises(jb.InputError, match="run to 2020-03-01"):
        rates.append(rates)
    with pytest.raises(jb.InputError, match="must have"):
        rates.append(jb.read([0.1]))
    assert list(jb.read([0.1, 0.2]).append(jb.read([0.3])).index) == [0, 1, 2]


def test_reading_rates_again_narrows_them_and_keeps_exact_logits(rates):
    simulated = dataclasses.replace(rates, values=np.ones((3, 2)), exact_logits=np.full((3, 2), 50.0))
    assert jb.read(simulated) is simulated
    assert_array_equal(jb.read(simulated, columns="b", start="2020-02").logits, [[50], [50]])
    assert_array_equal(jb.read(rates, columns="a", bounds=(0, 2)).values[:, 0], [0.05, 0.1, 0.15])
    narrowed = jb.read(rates, columns="b", start="2020-02", covariates=["a", "x"])
    assert_array_equal(np.hstack([narrowed.covariate("a"), narrowed.covariate("x")]), [[0.2, 2], [0.3, 3]])


@pytest.mark.parametrize("option", [{"frequency": "yearly"}, {"missing": "0.2"}, {"where": {"sex": "F"}}])
def test_an_option_that_needs_the_file_is_refused_on_a_second_reading(rates, option):
    with pytest.raises(jb.InputError, match=f"read before, so {next(iter(option))} cannot apply"):
        jb.read(rates, **option)
