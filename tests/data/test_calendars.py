"""Fiscal years, time zones and times of day."""

import io

import numpy as np
import pandas as pd
import pytest

import jaxbeta as jb

NAMES = list(pd.date_range("2000", periods=12, freq="MS").strftime("%b"))


def rising(length):
    return np.round(0.2 + np.arange(length) / 1000, 3)


def check(rates, first, frequency, length):
    assert list(rates.index) == list(pd.date_range(first, periods=length, freq=frequency))
    np.testing.assert_array_equal(rates.values, rising(length)[:, None])


def by_months(layout, heading, years, start):
    """Two years that begin in the month `start`, with rising values."""
    order = [(start - 1 + at) % 12 for at in range(12)]
    months = [month + 1 if layout == "numbers" else NAMES[month] for month in order]
    table = pd.DataFrame(rising(24).reshape(2, 12), pd.Index(years, name=heading), pd.Index(months, name="month"))
    if layout == "across":
        return table.to_csv()
    if layout == "down":
        return table.T.to_csv()
    return table.stack().rename("y")[:: -1 if layout == "newest first" else 1].to_csv()


@pytest.mark.parametrize("layout", ["across", "down", "long", "numbers", "newest first"])
@pytest.mark.parametrize(
    ("heading", "years", "start"),
    [
        ("Water Year", [2020, 2021], 10),
        ("FY", [2020, 2021], 7),
        ("Year", ["FY20", "FY21"], 10),
        ("Year", ["2019/20", "2020/21"], 4),
        ("Saison", ["2019-2020", "2020-2021"], 9),
        ("Geschäftsjahr", ["2019-20", "2020-21"], 2),
    ],
)
def test_months_of_a_fiscal_year_follow_one_another(read_text, layout, heading, years, start):
    text = by_months(layout, heading, years, start)
    if layout == "down" and years[0] == 2020:  # Nothing says that these years are fiscal.
        with pytest.raises(jb.InputError, match="--fiscal-start"):
            read_text(text)
    else:
        check(read_text(text), f"2019-{start}", "MS", 24)
    check(read_text(text, fiscal_start=f"2019-{start:02}"), f"2019-{start}", "MS", 24)


@pytest.mark.parametrize(("heading", "start"), [("Year", 10), ("Fiscal year", 4), ("Water year", 1)])
def test_a_year_that_may_be_named_after_either_end_needs_its_start(read_text, heading, start):
    text = by_months("across", heading, [2020, 2021], start)
    with pytest.raises(jb.InputError, match=f"{heading}.*--fiscal-start"):
        read_text(text)
    check(read_text(text, fiscal_start=f"2020-{start}"), f"2020-{start}", "MS", 24)
    with pytest.raises(jb.InputError, match="first year, 2020"):
        read_text(text, fiscal_start="2015-04")


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("financial_year,fy_quarter", "{0}-{2},Q{3}"),
        ("Year,Quarter", "{0}/{2},{3}"),
        ("Quartal,Jahr", "{4},{0}/{1}"),
        ("fyear,fqtr", "{1},{3}"),
        ("fy,q", "{1},{3}"),
        ("FiscalYear,FiscalQuarter", "{1},{3}"),
        ("Year,Period", "{0}-{2},{3}"),
        ("Ejercicio,Trimestre", "{0},T{3}"),
        ("period", "Q{3} FY{2}"),
        ("period", "FY{1}-Q{3}"),
        ("period", "{0}-{2} Q{3}"),
        ("fiscal quarter", "{1}Q{3}"),
    ],
)
def test_fiscal_quarters_are_one_series_once_their_start_is_given(read_text, header, row):
    labels = [
        row.format(year, year + 1, year - 1999, at + 1, roman)
        for year in (2016, 2017)
        for at, roman in enumerate(["I", "II", "III", "IV"])
    ]
    text = f"{header},y\n" + "".join(f"{label},{y}\n" for label, y in zip(labels, rising(8), strict=True))
    with pytest.raises(jb.InputError, match=f"{header.split(',')[0]}.*--fiscal-start"):
        read_text(text)
    for start in ("2016-04", "2016-12"):
        check(read_text(text, fiscal_start=start), start, "3MS", 8)


def test_fiscal_quarters_across_the_columns(read_text):
    for text in (
        "Year,Q1,Q2,Q3,Q4\n2016/17,.2,.201,.202,.203\n2017/18,.204,.205,,\n",
        "Year,I,II,III,IV\n2016/17,.2,.201,.202,.203\n2017/18,.204,.205,,\n",
        ",2016/17,,,,2017/18,\nArea,Q1,Q2,Q3,Q4,Q1,Q2\nNorth,.2,.201,.202,.203,.204,.205\n",
    ):
        with pytest.raises(jb.InputError, match="--fiscal-start"):
            read_text(text)
        check(read_text(text, fiscal_start="2016-07"), "2016-07", "3MS", 6)


def test_calendar_columns_beside_fiscal_ones_win(read_text):
    text = "fiscal_year,fiscal_month,year,month,y\n2020,3,2019,12,0.2\n2020,4,2020,1,0.201\n2020,5,2020,2,0.202\n"
    check(read_text(text), "2019-12", "MS", 3)


def test_quarters_named_by_their_months(read_text):
    text = "Year,Apr-Jun,Jul-Sep,Oct-Dec,Jan-Mar\n2016/17,.2,.201,.202,.203\n2017/18,.204,.205,,\n"
    check(read_text(text), "2016-04", "3MS", 6)


def test_a_remark_does_not_hide_the_turn_of_the_year(read_text):
    text = "Water year,month,y,remark\n2020,11,0.2,\n2020,12,0.201,\n2020,1,0.202,ice\n"
    check(read_text(text), "2019-11", "MS", 3)


def test_shuffled_months_make_no_fiscal_year(read_text):
    check(read_text("year,month,y\n2020,2,0.201\n2020,3,0.202\n2020,1,0.2\n"), "2020-01", "MS", 3)


def test_weeks_of_a_season(read_text):
    text = "season,week,y\n2018-19,51,0.2\n2018-19,52,0.201\n2018-19,1,0.202\n2018-19,2,0.203\n"
    check(read_text(text), "2018-12-17", "W-MON", 4)


def test_series_that_start_in_different_months_make_no_fiscal_year(read_text):
    rows = [("a", 11), ("a", 12), ("b", 1), ("b", 2), ("b", 3)]
    text = "area,year,month,y\n" + "".join(f"{area},2020,{month},0.2\n" for area, month in rows)
    assert read_text(text).values.shape == (12, 2)


@pytest.mark.parametrize(("name", "count"), [("season", 4), ("step", 3), ("miesiąc", 12)])
def test_parts_of_a_year_do_not_become_series(read_text, name, count):
    text = f"year,{name},y\n" + "".join(f"{2020 + at // count},{at % count + 1},0.2\n" for at in range(2 * count))
    with pytest.raises(jb.InputError, match=f"'{name}' seems to divide the years.*--time"):
        read_text(text)


@pytest.mark.parametrize("unit", ["Q", "Y"])
@pytest.mark.parametrize("month", NAMES)
def test_fiscal_periods_keep_their_first_days(unit, month):
    periods = pd.period_range("2020-06", periods=5, freq=f"{unit}-{month.upper()}", name="when")
    frame = pd.DataFrame({"y": rising(5)}, periods)
    ends = frame.set_axis(periods.end_time.normalize())
    for data in (frame, frame.reset_index(), frame.T, io.BytesIO(frame.to_parquet()), ends):
        check(jb.read(data), periods[0].start_time, "3MS" if unit == "Q" else "12MS", 5)


ZONES = ["Europe/Berlin", "Europe/London", "Asia/Kolkata", "Australia/Sydney", "Pacific/Auckland", "America/New_York"]


@pytest.mark.parametrize("zone", ZONES)
@pytest.mark.parametrize(("frequency", "length"), [("MS", 14), ("QS", 6), ("W-MON", 20), ("D", 120)])
def test_local_midnight_in_utc_keeps_its_day(zone, frequency, length):
    local = pd.date_range("2021-01-01", periods=length, freq=frequency, tz=zone, name="ds")
    frame = pd.DataFrame({"y": rising(length)}, local.tz_convert("UTC"))
    for data in (frame, io.StringIO(frame.to_csv()), io.BytesIO(frame.reset_index().to_parquet())):
        check(jb.read(data), local[0].tz_localize(None), frequency, length)
    check(jb.read(frame.tz_localize(None), timezone=zone), local[0].tz_localize(None), frequency, length)


def test_future_covariates_in_utc_keep_their_month():
    frame = pd.DataFrame({"y": 0.2, "x": range(4)}, pd.date_range("2021", periods=4, freq="MS", tz="Asia/Tokyo"))
    extended = jb.read(frame[:2], covariates="x").extend(2, frame[2:].tz_convert("UTC"))
    assert extended.covariate("x").ravel().tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("first", "frequency", "options"),
    [
        ("2021-01-04 12:00Z", "D", {}),
        ("2021-01-04 21:00Z", "B", {}),
        ("2021-01-04 23:59:59Z", "D", {}),
        ("2021-01-04 18:00", "D", {}),
        ("2021-01-04 18:00Z", "D", {"timezone": "UTC"}),
    ],
)
def test_other_times_of_day_keep_their_date(first, frequency, options):
    frame = pd.DataFrame({"y": rising(12)}, pd.date_range(first, periods=12, freq=frequency))
    check(jb.read(frame, **options), "2021-01-04", frequency, 12)


def test_the_last_evening_of_a_month_needs_a_zone(read_text):
    text = "date,y\n2020-12-31 15:00,0.2\n2021-01-31 15:00,0.201\n"
    with pytest.raises(jb.InputError, match="--timezone"):
        read_text(text)
    check(read_text(text, timezone="Asia/Tokyo"), "2021-01", "MS", 2)
    check(read_text(text, timezone="UTC"), "2020-12", "MS", 2)
    with pytest.raises(jb.InputError, match="Did you mean 'Asia/Tokyo'"):
        read_text(text, timezone="Asia/Tokio")


HOURS = pd.date_range("2021-01-01", periods=48, freq="h", name="ds")
HOURLY = pd.DataFrame({"y": rising(48)}, HOURS)
BY_DAY = HOURLY.set_axis(HOURS.date).rename_axis("date")


@pytest.mark.parametrize(
    "frame",
    [
        HOURLY,
        HOURLY.to_period(),
        *(HOURLY.set_axis(HOURS.strftime(form)) for form in ("%Y%m%d%H", "%Y%m%d%H%M", "%Y%m%dT%H%M%S")),
        HOURLY[::12].tz_localize("UTC"),
        HOURLY.assign(slot=HOURS.hour),
        HOURLY.set_axis(pd.date_range("2021", periods=48, freq="15min", name="ds")),
        pd.concat([HOURLY.assign(unique_id="a"), HOURLY.assign(unique_id="b")]),
        BY_DAY.assign(hour=HOURS.hour),
        BY_DAY.assign(godzina=HOURS.hour),
        BY_DAY.assign(at=HOURS.hour + 1).pivot(columns="at", values="y"),
        BY_DAY.assign(Stunde=HOURS.hour + 1),
        BY_DAY.assign(at=HOURS.strftime("%H:%M")),
        BY_DAY.assign(at=HOURS.strftime("%H:%M")).pivot(columns="at", values="y"),
        pd.DataFrame({"year": 2021, "month": 1, "day": HOURS.day, "hour": HOURS.hour, "y": 0.2}).set_index("year"),
    ],
)
def test_data_finer_than_daily_are_refused_by_name(frame):
    for data in (frame, io.StringIO(frame.to_csv())):
        with pytest.raises(jb.InputError, match=r"finer than daily cannot be dated.*--time none"):
            jb.read(data)


def test_hours_can_be_taken_in_order_or_one_at_a_time():
    assert jb.read(HOURLY, time="none").values.shape == (48, 1)
    assert jb.read(BY_DAY.assign(hour=HOURS.hour), where={"hour": "1"}).values.tolist() == [[0.201], [0.225]]
