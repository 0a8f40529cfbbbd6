import numpy as np
import pandas as pd
import pytest

import jaxbeta as jb


def table(times, heading="date"):
    return f"{heading};rate\n" + "".join(f"{time};{0.2 + at / 1000:.4f}\n" for at, time in enumerate(times))


@pytest.mark.parametrize(
    ("times", "first", "frequency"),
    [
        ("2012.09|2012.10|2012.11", "2012-09-01", "MS"),
        ("2012.09|2012.1|2012.11", "2012-09-01", "MS"),
        ("2012,10|2012,11|2012,12", "2012-10-01", "MS"),
        ("2012.9|2012.10|2012.11", "2012-09-01", "MS"),
        ("2012.3|2012.4|2013.1", "2012-07-01", "QS-JAN"),
        ("2012.75|2013|2013.25|2013.5", "2012-10-01", "QS-JAN"),
        ("2012.917|2013|2013.083", "2012-12-01", "MS"),
        ("1955 Q4|1956 Q1", "1955-10-01", "QS-JAN"),
        ("Q4-1955|Q1-1956", "1955-10-01", "QS-JAN"),
        ("4Q19|1Q20", "2019-10-01", "QS-JAN"),
        ("2019 T4|2020 T1", "2019-10-01", "QS-JAN"),
        ("2019-S2|2020-S1|2020-S2", "2019-07-01", "6MS"),
        ("2020M03|2020M04", "2020-03-01", "MS"),
        ("2020MM03|2020MM04", "2020-03-01", "MS"),
        ("202011|202012|202101", "2020-11-01", "MS"),
        ("20200131|20200229|20200331", "2020-01-01", "MS"),
        ("dez/99|jan/00|fev/00", "1999-12-01", "MS"),
        ("Dec-48|Jan-49", "2048-12-01", "MS"),
        ("março de 2002|abril de 2002", "2002-03-01", "MS"),
        ("Sept. 2002|Oct. 2002 (p)", "2002-09-01", "MS"),
        ("2020年1月|2020年2月", "2020-01-01", "MS"),
        ("31 Jan 2024|29 Feb 2024|31 Mar 2024", "2024-01-01", "MS"),
        ("Jan 15, 2024|Feb 15, 2024", "2024-01-01", "MS"),
        ("2024-01-31|2024-02-29|2024-03-28|2024-04-30", "2024-01-01", "MS"),
        ("2019-12-31|2020-12-31|2021-12-31", "2019-01-01", "YS-JAN"),
        ("2019-07-01|2020-07-01|2021-07-01", "2019-07-01", "YS-JUL"),
        ("2010-11|2011-12|2012-13", "2010-01-01", "YS-JAN"),
        ("2010/2011|2011/2012", "2010-01-01", "YS-JAN"),
        ("1990|1995|2000|2005", "1990-01-01", "5YS-JAN"),
        ("2020-W52|2020-W53|2021-W01", "2020-12-21", "W-MON"),
        ("2020-01-04|2020-01-11|2020-01-18", "2020-01-04", "W-SAT"),
        ("2020-02-28T00:00:00Z|2020-02-29T00:00:00Z|2020-03-01T00:00:00Z", "2020-02-28", "D"),
        ("1999-12-31T23:00:00Z|2000-01-31T23:00:00Z", "2000-01-01", "MS"),
        ("12/01/2020|13/01/2020|14/01/2020", "2020-01-12", "D"),
        ("1/12/2020|1/13/2020|1/14/2020", "2020-01-12", "D"),
        ("01/11/2019|01/12/2019|01/01/2020", "2019-11-01", "MS"),
        ("11/1/19|12/1/19|1/1/20", "2019-11-01", "MS"),
        ("01.01.2020|01.02.2020|01.03.2020", "2020-01-01", "MS"),
        ("43831|43862|43891", "2020-01-01", "MS"),
    ],
)
def test_dates_as_people_write_them(read_text, times, first, frequency):
    times = times.split("|")
    expected = pd.date_range(first, periods=len(times), freq=frequency)
    for rows, values in [(times, [0.2, 0.201]), (times[::-1], [0.2 + (len(times) - at) / 1000 for at in (1, 2)])]:
        rates = read_text(table(rows))
        assert list(rates.index) == list(expected)
        assert rates.frequency == frequency
        np.testing.assert_allclose(rates.values[:2, 0], values)


@pytest.mark.parametrize(
    ("times", "message", "options", "last"),
    [
        ("01/01/2020|01/02/2020|01/03/2020", "--date-order dmy", {"date_order": "dmy"}, "2020-03-01"),
        ("01/01/2020|01/02/2020|01/03/2020", "--date-order mdy", {"date_order": "mdy"}, "2020-01-03"),
        ("2019|2020|2020 Q1|2020 Q2", "2 yearly and 2 quarterly.*--frequency", {"frequency": "yearly"}, "2020-01-01"),
        ("201901|201902|201903|201904|202001", "months or quarters", {"frequency": "quarterly"}, "2020-01-01"),
        ("202040|202041", "--frequency weekly", {"frequency": "weekly", "weeks": "mmwr"}, "2020-10-04"),
        ("2020-01-01|2020-01-18|2020-03-02|2020-03-05", "not evenly spaced.*--time none", {"time": "none"}, "3"),
        ("Jan|Feb|Mar", "not a date with a year.*--time none", {"time": "none"}, "2"),
    ],
)
def test_ambiguous_dates_name_the_flag_that_settles_them(read_text, times, message, options, last):
    with pytest.raises(jb.InputError, match=message):
        read_text(table(times.split("|")))
    assert read_text(table(times.split("|")), **options).index.astype(str)[-1] == last


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ("2020-01|2020-02|2020-02|2020-03", "2020-02-01 comes twice, in line 3 and line 4"),
        ("2020-01|2020-02|2020-O3|2020-04", "Line 4 has numbers, but '2020-O3' is not a date"),
        ("2020-O1|2020-02|2020-03|2020-04", "Line 2 has numbers"),
        ("2020-01|2020-02|2020-03|2020-O4", "Line 5 has numbers"),
        ("2020-01|2020-02||2020-04", "Line 4 has numbers"),
        ("2021-02-27|2021-02-28|2021-02-29", "'2021-02-29' is not a date"),
        ("13/01/2020|01/14/2020", "Write the dates one way"),
        ("2020-01|2020-02|2020-03|2102-04", "none between 2020-03-01 and 2102-04-01"),
        ("2020-11-01|2020-12-01|13/01/2020|14/01/2020", "swapped day and month"),
        ("30-Jan|31-Jan|1-Feb|2-Feb", "days without a year"),
    ],
)
def test_bad_dates_are_named(read_text, times, message):
    with pytest.raises(jb.InputError, match=message):
        read_text(table(times.split("|")))


def test_an_absent_month_is_a_gap(read_text):
    rates = read_text(table(["2020-01-31", "2020-02-29", "2020-04-30"]))
    np.testing.assert_array_equal(rates.values[:, 0], [0.2, 0.201, np.nan, 0.202])
    assert any("2020-03-01" in note for note in rates.notes)


def test_an_absent_step_is_a_gap(read_text):
    np.testing.assert_array_equal(read_text(table([4, 2, 1], "t")).values[:, 0], [0.202, 0.201, np.nan, 0.2])


def test_a_series_may_start_long_after_its_dates(read_text):
    days = pd.date_range("2000", periods=500).date
    rates = read_text("DATE,r\n" + "".join(f"{day},{'.' if at < 450 else 0.5}\n" for at, day in enumerate(days)))
    assert (rates.names, len(rates.index), np.isnan(rates.values).sum()) == (("r",), 500, 450)


def test_two_digit_years_run_across_the_century(read_text):
    months = pd.date_range("1948-01", "2024-06", freq="MS")
    assert list(read_text("m,r\n" + "".join(f"{month:%b-%y},0.1\n" for month in months)).index) == list(months)


def test_weekdays_have_a_cycle_of_five(read_text):
    rates = read_text(table(pd.bdate_range("2020-01-01", periods=12).date))
    assert (rates.frequency, rates.period) == ("B", 5)


@pytest.mark.parametrize(
    ("weeks", "first"), [("2015,52|2015,53|2016,1", "2015-12-21"), ("2014,53|2015,1", "2014-12-28")]
)
def test_the_fifty_third_week_tells_the_calendar(read_text, weeks, first):
    rates = read_text("year,week,rate\n" + "".join(f"{week},0.1\n" for week in weeks.split("|")))
    assert str(rates.index[0].date()) == first
    assert not np.isnan(rates.values).any()


def test_quarterly_values_on_a_monthly_grid(read_text):
    months = pd.date_range("2000-02", periods=28, freq="MS")
    text = "DATE,r\n" + "".join(f"{month:%F},{'.' if at % 3 else 15.5}\n" for at, month in enumerate(months))
    assert list(read_text(text).index) == list(months[::3])
    assert read_text(text).period == 4
    assert len(read_text(text, frequency="monthly").index) == 28


def test_start_and_end_include_their_whole_periods():
    rates = jb.read(jb.example_data(), start="2003-02-28", end=2004)
    assert list(rates.index[[0, -1]].astype(str)) == ["2003-02-01", "2004-12-01"]
    with pytest.raises(jb.InputError, match="run from 2000-01-01 to 2010-02-01"):
        jb.read(jb.example_data(), start="2011")
    with pytest.raises(jb.InputError, match="end must be a date"):
        jb.read(jb.example_data(), end="soon")


@pytest.mark.parametrize("seed", range(25))
def test_any_grid_with_gaps_in_any_order_comes_back(seed):
    random = np.random.default_rng(seed)
    frequency = ["D", "W-TUE", "MS", "QS-JAN", "YS-JAN"][seed // 5]
    grid = pd.date_range(f"19{random.integers(50, 90)}", periods=40, freq=frequency)
    kept = random.permutation([0, 39, *random.choice(np.arange(1, 39), 33, replace=False)])
    values = random.uniform(0.01, 0.99, 40)
    form = ["%Y-%m-%d", "%d %b %Y", "%B %d, %Y", "%Y/%m/%d", "%Y%m%d"][seed % 5]
    rates = jb.read(pd.DataFrame({"date": grid[kept].strftime(form), "rate": values[kept]}))
    assert list(rates.index) == list(grid)
    np.testing.assert_array_equal(rates.values[:, 0], np.where(np.isin(np.arange(40), kept), values, np.nan))
