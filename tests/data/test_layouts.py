"""Long frames, groups, sections and rows that have slipped."""

import gzip
import io

import numpy as np
import pandas as pd
import pytest

import jaxbeta as jb

NAN = np.nan
VALUES = [0.11, 0.12, 0.14, 0.13, 0.31, 0.33, 0.32, 0.35]


def forms(frame):
    return frame, io.StringIO(frame.to_csv(index=False)), io.BytesIO(frame.to_parquet())


@pytest.mark.parametrize("ids", [("a", "b"), (7, 9)])
@pytest.mark.parametrize(
    ("step", "beside"),
    [
        ("ds", {}),
        ("time_idx", {}),
        ("Welle", {}),
        ("time", {"year": 2020, "season": [1, 2, 3, 4] * 2}),
        ("t", {"year": [2020, 2020, 2021, 2021] * 2}),
    ],
)
def test_long_frames_with_steps(ids, step, beside):
    frame = pd.DataFrame({"unique_id": np.repeat(ids, 4), step: [1, 2, 3, 4] * 2, **beside, "y": VALUES})
    for data in (*forms(frame), frame[frame.columns[::-1]]):
        rates = jb.read(data)
        assert (list(rates.index), rates.names) == ([1, 2, 3, 4], tuple(map(str, ids)))
        np.testing.assert_array_equal(rates.values.T.ravel(), VALUES)


def test_a_step_beside_a_year_in_a_wide_table():
    rates = jb.read(pd.DataFrame({"year": np.repeat([2020, 2021], 4), "t": range(5, 13), "y": VALUES}))
    assert (list(rates.index), rates.names) == (list(range(5, 13)), ("y",))


@pytest.mark.parametrize("value", ["y", "value"])
@pytest.mark.parametrize(("name", "ids"), [("unique_id", "ab"), ("Filiale", "ab"), ("StoreID", (7, 9)), ("id", (7, 9))])
@pytest.mark.parametrize("times", [pd.date_range("2020", periods=8, freq="MS"), range(1, 9)])
def test_ids_with_no_time_in_common_stay_apart(name, ids, times, value):
    for data in forms(pd.DataFrame({name: np.repeat(list(ids), 4), "ds": times, value: VALUES})):
        np.testing.assert_array_equal(jb.read(data).values.T, [VALUES[:4] + [NAN] * 4, [NAN] * 4 + VALUES[4:]])


@pytest.mark.parametrize(
    "text", ["t,shop,y\n1,a,.1\n2,a,.2\n3,b,.3\n4,b,.4\n", "year,y\nEast\n2001,.1\n2002,.2\nWest\n2003,.3\n2004,.4\n"]
)
def test_blocks_and_sections_with_no_time_in_common(read_text, text):
    np.testing.assert_array_equal(read_text(text).values.T, [[0.1, 0.2, NAN, NAN], [NAN, NAN, 0.3, 0.4]])


@pytest.mark.parametrize("first", [1598, 5000])
def test_large_steps_are_no_dates(first):
    rates = jb.read(pd.DataFrame({"unique_id": "a", "ds": range(first, first + 8), "y": VALUES}))
    assert list(rates.index) == list(range(first, first + 8))


def test_ids_without_times_are_not_strung_together():
    with pytest.raises(jb.InputError, match=r"'unique_id' names several series.*--time"):
        jb.read(pd.DataFrame({"unique_id": np.repeat(["a", "b"], 4), "y": VALUES}))


def test_ids_with_one_time_in_common():
    months = pd.date_range("2020", periods=15, freq="MS")
    frame = pd.DataFrame({"unique_id": np.repeat(["a", "b"], 8), "ds": [*months[:8], *months[7:]], "y": VALUES * 2})
    assert jb.read(frame).values[7].tolist() == [0.35, 0.11]


@pytest.mark.parametrize("remark", [{"status": np.repeat(["final", "early"], 4)}, {"shift": ["a", "b"] * 4}])
def test_a_remark_does_not_split_a_series(remark):
    frame = pd.DataFrame({**remark, "date": pd.date_range("2020", periods=8), "y": VALUES})
    assert jb.read(frame).values.ravel().tolist() == VALUES


def test_the_row_labels_of_a_filtered_frame_are_no_series():
    frame = pd.DataFrame({"date": pd.date_range("2020", periods=8), "y": VALUES}, [3, 5, 6, 9, 12, 13, 20, 22])
    assert jb.read(frame).names == ("y",)


@pytest.mark.parametrize("line", [2, 4, 6])
@pytest.mark.parametrize(
    ("header", "row", "slipped"),
    [
        ("Place;Code;Year;Share;;", "A;AA;{};41.2;;", "B; C; and D;;{};55.1"),
        ("Place,Year,Share,", "A,{},41.2,", "B, Rep.,{},55.1"),
        ("Place,Code,Year,Share", "A,AA,{},41.2", "B,{},55.1"),
        ("Year,Place,Code,Value,", "{},A,AA,41.2,", "{},B, Rep.,,55.1"),
    ],
)
def test_a_row_with_shifted_cells_is_named(read_text, header, row, slipped, line):
    rows = [row.format(year) for year in range(2001, 2005)]
    rows.insert(line - 2, slipped.format(2001))
    with pytest.raises(jb.InputError, match=f"Line {line} "):
        read_text("\n".join([header, *rows]))


@pytest.mark.parametrize(
    "text",
    [
        ",Men,,Women,\n,Estimate,,Estimate,\nItem,2020,2021,2020,2021\nRate,6.1,6.3,5.2,5.4\n",
        "Title\nSex,Men,Men,Women,Women\nUnit,%,%,%,%\nKind,A,,,\nItem,2020,2021,2020,2021\nRate,6.1,6.3,5.2,5.4\n",
        ",2020,,2021,\n,Men,Women,Men,Women\nRate,6.1,5.2,6.3,5.4\n",
        "Year,Rate\nMen,\n2020,6.1\n2021,6.3\nWomen,\n2020,5.2\n2021,5.4\nSource: a survey,\n",
        "Jobless\nYear,Rate\n,Men\n2020,6.1\n2021,6.3\n\n,Women\n2020,5.2\n2021,5.4\n",
        "Jobless\nMen\nYear,Rate\n2020,6.1\n2021,6.3\n\nWomen\nYear,Rate\n2020,5.2\n2021,5.4\n",
        "Sex,Year,Rate\nMen,,\n,2020,6.1\n,2021,6.3\nWomen,,\n,2020,5.2\n,2021,5.4\n",
        "Sex,Year,Rate\nMen,2020,6.1\n,2021,6.3\nWomen,2020,5.2\n,2021,5.4\n",
        "Item,2020,2021\nMen,,\nRate,6.1,6.3\nWomen,,\nRate,5.2,5.4\n",
    ],
)
def test_groups_and_sections_name_the_series(read_text, text):
    rates = read_text(text)
    assert [name.partition("/")[0] for name in rates.names] == ["Men", "Women"]
    assert (list(rates.index.year), rates.values.tolist()) == ([2020, 2021], [[0.061, 0.052], [0.063, 0.054]])


@pytest.mark.parametrize(
    "text",
    [
        ",N,,,,S,,,\n,M,,W,,M,,W,\nItem" + ",2020,2021" * 4 + "\nRate,1.1,1.2,2.1,2.2,3.1,3.2,4.1,4.2\n",
        "Year,M,W\nN\n2020,1.1,2.1\n2021,1.2,2.2\nS\n2020,3.1,4.1\n2021,3.2,4.2\n",
        "Year,Rate\nN\nM\n2020,1.1\n2021,1.2\nW\n2020,2.1\n2021,2.2\nS\nM\n2020,3.1\n2021,3.2\nW\n2020,4.1\n2021,4.2\n",
    ],
)
def test_two_levels_of_groups(read_text, text):
    rates = read_text(text)
    assert (rates.names, rates.values[1].tolist()) == (("N/M", "N/W", "S/M", "S/W"), [0.012, 0.022, 0.032, 0.042])


def test_groups_above_dates_in_years_over_quarters_and_in_a_frame(read_text):
    text = ",Men,,Women,\n,2019,2020,2019,2020\nItem,Q4,Q1,Q4,Q1\nRate,6.1,6.3,5.2,5.4\n"
    columns = pd.MultiIndex.from_product([["Men", "Women"], pd.period_range("2020", periods=2, freq="Q")])
    for rates in (read_text(text), jb.read(pd.DataFrame([[6.1, 6.3, 5.2, 5.4]], ["Rate"], columns))):
        assert (rates.names, rates.values.tolist()) == (("Men", "Women"), [[0.061, 0.052], [0.063, 0.054]])


def test_a_remark_between_rows_starts_no_series(read_text):
    rates = read_text("Year,Rate\n2019,6.1\n2020,6.2\nNew method\n2021,6.3\n")
    assert (rates.names, len(rates.index)) == (("Rate",), 3)


def test_months_whose_year_cannot_be_read_are_not_taken_in_order(read_text):
    with pytest.raises(jb.InputError, match="--time"):
        read_text("When,,Rate\nReiwa 2,Jan.,3.1\n2020,Feb.,3.2\n,Mar.,3.4\n,Apr.,3.3\n")


def stata(version):
    content = io.BytesIO()
    pd.DataFrame({"y": VALUES}).to_stata(content, version=version)
    return content.getvalue()


@pytest.mark.parametrize(
    ("content", "kind"),
    [
        (stata(114), "Stata"),
        (stata(118), "Stata"),
        (gzip.compress(stata(117)), "Stata"),
        (b"$FL2@(#) IBM SPSS STATISTICS" + bytes(200), "SPSS"),
        (b"$FL3@(#) IBM SPSS STATISTICS" + bytes(200), "SPSS"),
        (bytes(12) + b"\xc2\xea\x81\x60\xb3\x14\x11\xcf" + bytes(200), "SAS"),
        (b"HEADER RECORD*******LIBRARY HEADER RECORD!!!!!!!", "SAS"),
        (gzip.compress(b"X\n\0\0\0\3" + bytes(50)), "or R file"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_files_of_statistical_packages_are_named(read_text, content, kind):
    with pytest.raises(jb.InputError, match=f"CSV.*{kind}.*DataFrame"):
        read_text(content)


VOTES = pd.DataFrame(
    {"day": ["2003-05-11", "2007-09-23", "2012-03-04", "2012-04-16"] * 2, "party": np.repeat(["H", "O"], 4)}
)


@pytest.mark.parametrize("options", [{}, {"value": "y"}, {"columns": "y"}])
@pytest.mark.parametrize("order", ["party", "day"])
def test_rows_in_order_are_counted_within_each_series(order, options):
    for data in forms(VOTES.assign(y=VALUES).sort_values(order, kind="stable", ignore_index=True)):
        rates = jb.read(data, time="none", **options)
        assert (rates.names, rates.values.T.ravel().tolist()) == (("H", "O"), VALUES)


def test_series_whose_rows_do_not_line_up_are_not_taken_in_order():
    table = VOTES.assign(y=VALUES)
    for frame in (table[1:], table.drop(index=[0, 7]), table[1:].drop(columns="day")):
        with pytest.raises(jb.InputError, match=r"'party' names several series.*--time"):
            jb.read(frame.reset_index(drop=True), time="none")


def test_the_rows_of_a_regression_may_be_sorted_by_a_label():
    table = pd.DataFrame({"region": np.repeat(["a", "b"], 4), "y": VALUES, "x": range(8)})
    assert jb.read(table, covariates="x").values.shape == (8, 1)


@pytest.mark.parametrize("ids", [["a"], ["a", "b"]])
@pytest.mark.parametrize(
    ("name", "steps"), [("Week", [51, 52, 1, 2]), ("month", [12, 1, 2, 3]), ("month", [1, 12, 11, 10])]
)
def test_numbers_that_cross_a_new_year_are_not_sorted(ids, name, steps):
    table = pd.DataFrame({"area": np.repeat(ids, 4), name: steps * len(ids), "y": VALUES[: 4 * len(ids)]})
    with pytest.raises(jb.InputError, match=f"'{name}' cross a new year.*--time none"):
        jb.read(table)
    assert jb.read(table, time="none").values.T.ravel().tolist() == VALUES[: 4 * len(ids)]


def test_weeks_that_run_on_past_their_year_are_not_sorted(read_text):
    text = "year,week,y\n2018,51,0.1\n2018,52,0.2\n2018,1,0.3\n2018,2,0.4\n"
    with pytest.raises(jb.InputError, match="--fiscal-start"):
        read_text(text)
    assert read_text(text, fiscal_start="2018-12").values.ravel().tolist() == [0.1, 0.2, 0.3, 0.4]


def test_dates_may_stand_under_the_label_of_a_row(read_text):
    rates = read_text(",Rate,Rate\nUnit,Percent,Percent\nSeries ID,A1,B2\n2021-02-01,5.4,5.1\n2021-03-01,5.3,5.0\n")
    assert (rates.names, rates.frequency, rates.values[0].tolist()) == (("A1", "B2"), "MS", [0.054, 0.051])


@pytest.mark.parametrize("form", ["{}{:02}", "{}-{:02}", "{}M{:02}"])
def test_month_13_is_the_year(read_text, form):
    text = "period,y\n" + "".join(f"{form.format(2020 + at // 13, at % 13 + 1)},0.{at + 10}\n" for at in range(26))
    with pytest.raises(jb.InputError, match="24 monthly and 2 yearly"):
        read_text(text)
    assert read_text(text, frequency="monthly").values[11:13, 0].tolist() == [0.21, 0.23]
    assert read_text(text, frequency="yearly").values[:, 0].tolist() == [0.22, 0.35]


@pytest.mark.parametrize("name", ["as_of", "issue"])
def test_vintages_are_named(read_text, name):
    rows = [f"2024-01-{day:02},2024-02-0{vintage},0.{day}{vintage}" for day in (6, 13, 20) for vintage in (1, 8)]
    text = "\n".join([f"week_end,{name},share", *rows])
    with pytest.raises(jb.InputError, match=f"differ in '{name}'.*--where '{name}=2024-02-08'"):
        read_text(text)
    assert read_text(text, where={name: "2024-02-08"}).values.ravel().tolist() == [0.68, 0.138, 0.208]
