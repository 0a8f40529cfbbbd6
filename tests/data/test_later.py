"""New rows are read as the first were, so that an update holds the same data as one reading of all the rows."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxbeta as jb
from jaxbeta.results.inputs import with_later

LEVEL = jb.DynamicBeta(jb.Trend(1, evolution=jb.Discount(0.9)))
MONTHS = pd.date_range("2020-01", periods=26, freq="MS", name="date")
TABLE = pd.DataFrame({"a": 5 + np.arange(26) / 10, "b": 8 + np.arange(26) / 100}, MONTHS).round(2)
LONG = TABLE.reset_index().melt("date", var_name="area", value_name="rate").sort_values("date", kind="stable")


def updated(rates, new, trials=None, model=LEVEL):
    return with_later(rates, io.StringIO(new) if isinstance(new, str) else new, model, trials)


def assert_same(one, other):
    assert (one.names, one.bounds, list(one.index)) == (other.names, other.bounds, list(other.index))
    assert_array_equal(one.values, other.values)


def lines(header, row, times):
    return [header, *(row.format(time, 5 + at / 10) for at, time in enumerate(times))]


DAYS = pd.date_range(end="2024-03-02", periods=40)
FISCAL = [f"{year}/{year - 1999},{month:%b}" for year in (2018, 2019) for month in MONTHS[3:15]]
SPLIT = {
    "a code for no value": ([*lines("year,a", "{},{:.1f}", range(2000, 2010)), "2010,99"], 1, {"missing": 99}),
    "an order that was given": (lines("date,a", "{:%d/%m/%Y},{:.1f}", MONTHS), 1, {"date_order": "dmy"}),
    "an order that was found": (lines("date,a", "{:%m/%d/%Y},{:.1f}", DAYS), 1, {}),
    "a decimal mark that was given": (["year;a", "2000;5,125", "2001;5,250", "2002;5,375"], 1, {"decimal": ","}),
    "a decimal mark that was found": (["year;a", "2000;5,1", "2001;5,25", "2002;5,375"], 1, {}),
    "rows that were chosen": (LONG.to_csv(index=False).splitlines(), 2, {"where": {"area": "b"}}),
    "a long table": (LONG.to_csv(index=False).splitlines(), 2, {}),
    "a long table that lacks a series": (LONG[:-1].to_csv(index=False).splitlines(), 1, {}),
    "a chosen value": (LONG.assign(other=LONG.rate + 1).to_csv(index=False).splitlines(), 2, {"value": "other"}),
    "numbered series": (LONG.replace({"a": "1", "b": "2"}).to_csv(index=False).splitlines(), 2, {}),
    "an empty cell": ([*TABLE.to_csv().splitlines(), "2022-03-01,,8.3"], 1, {}),
    "a second column of dates": (lines("date,paid,a", "{0:%Y-%m},{0:%Y}-12,{1:.1f}", MONTHS), 1, {"time": "date"}),
    "weeks that were found": (lines("year,week,a", "{},{:.1f}", ["2014,52", "2014,53", "2015,1", "2015,2"]), 1, {}),
    "quarters under q": (lines("year,q,a", "{},{:.1f}", ["2014,3", "2014,4", "2015,1", "2015,2"]), 1, {}),
    "fiscal months": (lines("year,month,a", "{},{:.1f}", FISCAL), 1, {}),
    "fiscal quarters": (lines("t,a", "{},{:.1f}", ["FY20 Q3", "FY20 Q4", "FY21 Q1"]), 1, {"fiscal_start": "2019-10"}),
    "school years": (lines("year,a", "{},{:.1f}", ["2021/22", "2022/23", "2023/24"]), 1, {}),
    "twelfths": (lines("time,a", "{},{:.1f}", [2020.5, 2020.75, 2021.0, 2021.25, 2021.5]), 1, {}),
    "a dropped zero": (lines("time,a", "{},{:.1f}", [2020.07, 2020.08, 2020.09, 2020.1]), 1, {}),
    "day numbers": (lines("month,a", "{},{:.1f}", [43831, 43862, 43891, 43922]), 1, {}),
    "short years": (lines("month,a", "{:%y-%b},{:.1f}", MONTHS), 1, {}),
    "half-years": (lines("date,a", "{:%F},{:.1f}", pd.date_range("2020-06-30", periods=6, freq="6ME")), 1, {}),
    "a zone": (lines("date,a", "{:%F} 23:00,{:.1f}", DAYS), 1, {"timezone": "Europe/Berlin"}),
    "steps with a gap": (lines("t,a", "{},{:.1f}", [1, 2, 3, 4, 6]), 1, {}),
    "steps like years": (lines("ds,a", "{},{:.1f}", range(1592, 1602)), 2, {}),
    "rows in order": (lines("date,a", "{:%F},{:.1f}", DAYS[[0, 1, 20, 39]]), 1, {"time": "none"}),
    "counts": (["year,k,n", "2000,3,10", "2001,0,20", "2002,1,30"], 1, {"trials": "n"}),
}


@pytest.mark.parametrize(("rows", "count", "options"), SPLIT.values(), ids=SPLIT)
def test_an_update_equals_one_reading_of_all_the_rows(read_text, rows, count, options):
    first, whole = (read_text("\n".join(part), **options) for part in (rows[:-count], rows))
    model = jb.HierarchicalBeta() if "trials" in options else LEVEL
    assert_same(updated(first, "\n".join([rows[0], *rows[-count:]]), model=model), whole)
    if "trials" not in options and "where" not in options:  # The same rows, written plainly.
        assert_same(updated(first, whole.to_frame()[len(first.index) :]), whole)


def test_one_more_column_where_time_runs_across(read_text):
    first = read_text("country,2019,2020\nPeru,3.4,7.2\nChad,1.5,1.6\n")
    assert updated(first, "country,2021\nChad,1.7\nPeru,5.1\n").values[-1].tolist() == [0.051, 0.017]


def test_a_saved_fit_remembers_how_its_table_was_read(read_text, tmp_path):
    rows = LONG.to_csv(index=False, sep=";", decimal=",", date_format="%d/%m/%Y")
    rates = read_text(rows, where={"area": "a"}, missing=99, date_order="dmy")
    jb.fit(LEVEL, rates).save(tmp_path / "fit.nc")
    new = "date;area;rate\n01/03/2022;a;7,625\n01/03/2022;b;9\n01/04/2022;a;99\n"
    later = updated(jb.load(tmp_path / "fit.nc").data, new)
    assert later.index[-1] == pd.Timestamp("2022-04-01")
    assert_array_equal(later.values[-2:, 0], [0.07625, np.nan])


@pytest.mark.parametrize("form", [lambda new: new, lambda new: new.to_numpy(), lambda new: new.to_csv()])
@pytest.mark.parametrize("columns", [["a", "b"], ["b"]])
def test_another_scale_is_refused(form, columns):
    in_percent, in_proportions = jb.read(TABLE[:24]), jb.read(TABLE[:24] / 1000)
    new = TABLE[24:].copy()
    new[columns] /= 100
    with pytest.raises(jb.InputError, match="seem to be proportions where the fit has percent"):
        updated(in_percent, form(new))
    new = TABLE[24:] / 1000
    new[columns] *= 100
    with pytest.raises(jb.InputError, match="seem to be percent where the fit has proportions"):
        updated(in_proportions, form(new))


def test_a_leap_is_taken_if_its_scale_is_stated_or_the_series_has_made_such_before():
    rates, new = jb.read(TABLE[:24]), TABLE[24:25] * 0 + 0.05
    assert updated(rates, jb.read(new, bounds=(0, 100))).values[-1].tolist() == [0.0005] * 2
    assert updated(rates, new.astype(str) + "%").values[-1].tolist() == [0.0005] * 2
    assert updated(jb.read(TABLE[:24] / 100), "a,b\n0.5%,8%").values[-1].tolist() == [0.005, 0.08]
    assert updated(jb.read([30, 0.1, 20, 25], bounds=(0, 100)), [0.2]).values[-1, 0] == 0.002


@pytest.mark.parametrize(
    ("new", "message"),
    [
        (TABLE[24:25].set_axis([pd.Timestamp("2201-01-01")]), "'2201-01-01'.* is none"),
        (TABLE[24:25].set_axis([2201]), "'2201'.* is none"),
        (TABLE[24:25].set_axis([pd.Timestamp("2102-01-01")]), "start at 2102-01-01.*Correct the times"),
        ("date,a,b\n2201-01-01,7.4,8.2", "2201-01-01"),
        ("date,a,b\n31 Dec,7.4,8.2", "without a year"),
        ("month,a,b\n1,7.4,8.2", "earlier data have dates"),
        ("date,a,b\n2022 Q1,7.4,8.2", "quarterly, so they cannot be monthly"),
        (jb.read(TABLE[:9:3].shift(24, "MS")), "quarterly, but must be monthly"),
        (TABLE[23:], "run to 2021-12-01"),
        (TABLE[24:][["a"]], "Unknown column or series 'b'"),
    ],
)
def test_times_and_series_that_do_not_fit_are_refused(new, message):
    with pytest.raises(jb.InputError, match=message):
        updated(jb.read(TABLE[:24]), new)


def test_steps_that_were_fitted_do_not_come_again(read_text):
    with pytest.raises(jb.InputError, match="run to 3"):
        updated(read_text("t,a\n1,0.2\n2,0.3\n3,0.2\n"), "t,a\n3,0.25\n")


@pytest.mark.parametrize("frequency", ["D", "W-SUN", "ME", "QE", "6ME", "YE"])
def test_a_lone_last_day_of_the_year_takes_the_frequency_of_the_fit(frequency):
    table = TABLE.set_axis(pd.date_range(end="2023-12-31", periods=26, freq=frequency)).reset_index()
    for new in (table[-1:], jb.read(table[-1:])):
        assert_same(updated(jb.read(table[:-1]), new), jb.read(table))


def test_a_new_series_and_a_gap_are_told(caplog):
    new = pd.DataFrame({"date": "2022-02-01", "area": ["a", "b", "c"], "rate": [7.4, 8.2, 6.1]})
    later = updated(jb.read(LONG[:48]), new)
    assert "Left 'c' out" in caplog.text
    assert "Left 'c' out" in later.notes[-2]
    assert "no row for 1 period" in later.notes[-1]
    assert "'b'" not in str(updated(jb.read(TABLE[:24], columns="a"), TABLE[24:]).notes)


def test_covariates_stay_each_series_own_when_the_new_ones_happen_to_agree():
    table = LONG.assign(x=[*range(50), 7, 7])
    later = updated(jb.read(table[:50], covariates="x"), table[50:], model=jb.DynamicBeta(jb.Regression("x")))
    assert later.covariate("x")[-2:].tolist() == [[48, 49], [7, 7]]


def test_new_rows_may_spell_the_names_otherwise_or_be_all_gaps():
    rates = jb.read(TABLE[:24])
    assert_same(updated(rates, TABLE[24:].rename(columns=str.upper)), jb.read(TABLE))
    assert np.isnan(updated(rates, "date,a,b\n2022-01-01,,\n").values[24]).all()
