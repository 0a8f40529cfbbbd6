import numpy as np
import pandas as pd
import pytest

import jaxbeta as jb


def table(*cells):
    return "year;rate\n" + "".join(f"{2000 + at};{cell}\n" for at, cell in enumerate(cells))


@pytest.mark.parametrize(
    "cell", ["5,1", "5.1%", "5,1 %", "5.1 bu", "5.1(P)", "5.1E", "5.1*", "5.1 [r]", "5.1²", "５.１", "5.1e0", '="5.1"']
)
def test_numbers_as_tables_print_them(read_text, cell):
    np.testing.assert_array_equal(read_text(table(4, cell, 6)).values[:, 0], [0.04, 0.051, 0.06])


@pytest.mark.parametrize("mark", ["", ".", "..", "…", ":", ": c", "X", "-", "n/a", "NA", "NaN", "#N/A", "[x]", "(NA)"])
def test_marks_for_no_value(read_text, mark):
    np.testing.assert_array_equal(read_text(table(4.5, mark, 6.5)).values[:, 0], [0.045, np.nan, 0.065])


@pytest.mark.parametrize("cell", ["about 5", "<0.1", "5k", "5 to 6", "5.1.2", "inf", "1e999", "-999"])
def test_any_other_cell_is_an_error_until_it_is_named_missing(read_text, cell):
    with pytest.raises(jb.InputError, match=r"'rate' at 2001-01-01 \(line 3\).*--missing"):
        read_text(table(4.5, cell, 6.5))
    assert np.isnan(read_text(table(4.5, cell, 6.5), missing=cell).values[1, 0])


def test_a_comma_before_three_digits_needs_other_evidence(read_text):
    with pytest.raises(jb.InputError, match=r"decimals or thousands.*--decimal"):
        read_text(table("5,123", "6,456"))
    assert read_text(table("5,123", "6,456"), decimal=",").values[0, 0] == 0.05123
    assert read_text(table("5,123", "6,45")).values[0, 0] == 0.05123
    assert read_text(table("5,123", "6.45"), support="real").values[0, 0] == 5123
    assert read_text(table("5.123", "1.006,5"), support="real").values[0, 0] == 5123


def test_percent_gives_the_very_same_numbers_as_proportions():
    rates = jb.read([5.1, 5.3, 4.9])
    np.testing.assert_array_equal(rates.values, jb.read([0.051, 0.053, 0.049]).values)
    assert rates.bounds == (0, 100)
    assert "percent" in rates.notes[0]


def test_bounds_come_from_the_user_and_never_from_the_sample():
    np.testing.assert_allclose(jb.read([20, 50, 80], bounds=(0, 200)).values[:, 0], [0.1, 0.25, 0.4])
    with pytest.raises(jb.InputError, match=r"outside 0 to 100, first 180.*--bounds"):
        jb.read([20, 50, 180])


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([0.5] * 30 + [1.2], "1 value of 31 went above 1, first 1.2"),
        ([0.05, 0.06, 5.1], "first 5.1"),
        ([0.051, 0.052, 0.05, 5.3, 5.1, 5.2], "seem mixed"),
        ([[0.2, 5.1], [0.3, 5.2]], "'series_1' never exceed"),
    ],
)
def test_a_few_large_values_do_not_make_a_file_percent(values, message):
    with pytest.raises(jb.InputError, match=f"{message}.*--bounds 0 100"):
        jb.read(values)
    np.testing.assert_allclose(jb.read(values, bounds=(0, 100)).values.ravel(), np.ravel(values) / 100)


def test_small_percentages_are_not_taken_for_proportions(read_text):
    assert read_text(table("0.5%", "0.6%")).values[0, 0] == 0.005
    with pytest.raises(jb.InputError, match="speaks of percent"):
        read_text("year,deaths (%)\n2000,0.5\n2001,0.6\n")
    with pytest.raises(jb.InputError, match="other values in the table"):
        read_text(table(3.5, 2.5, 1.5, 0.6, 0.5), start=2003)


def test_values_on_the_bounds():
    values = pd.Series([0.2, 0, 0.4, 1], pd.period_range("2020-01", periods=4, freq="M"))
    with pytest.raises(jb.InputError, match=r'2 values.*2020-02-01.*2020-04-01.*boundary="missing".*"nudge"'):
        jb.read(values)
    missing, nudged = jb.read(values, boundary="missing"), jb.read(values, boundary="nudge")
    np.testing.assert_array_equal(missing.values[:, 0], [0.2, np.nan, 0.4, np.nan])
    np.testing.assert_array_equal(nudged.values[:, 0], [0.2, 0.005, 0.4, 0.995])
    assert (missing.boundary, nudged.boundary) == ("missing", "nudge")
    assert jb.read([0.001, 0, 0.002], boundary="nudge").values[1, 0] == 0.0005


def test_real_support_takes_any_numbers():
    np.testing.assert_array_equal(jb.read([-3, 0, 250], support="real").values[:, 0], [-3, 0, 250])


def test_counts_and_remarks_beside_the_rates_are_left_out_with_a_note(read_text):
    rates = read_text("year,rate,people,remark\n2000,4.5,5000,\n2001,5.5,5100,revised\n")
    assert rates.names == ("rate",)
    assert all(any(name in note for note in rates.notes) for name in ("'people'", "'remark'"))


def test_a_long_table_with_two_measures_needs_a_choice(read_text):
    text = "year,area,a,b\n2000,N,4.5,1.5\n2000,S,5.5,2.5\n2001,N,4.6,1.6\n2001,S,5.6,2.6\n"
    with pytest.raises(jb.InputError, match=r"'a', 'b'.*--value"):
        read_text(text)
    for options in ({"value": "b"}, {"columns": "b"}):
        np.testing.assert_array_equal(read_text(text, **options).values, [[0.015, 0.025], [0.016, 0.026]])


def test_a_repeated_row_of_a_long_table_is_named(read_text):
    rows = [f"{year},{area},4.5,{year}{area}\n" for year in range(2000, 2004) for area in "NS"]
    with pytest.raises(jb.InputError, match=r"2001-01-01 comes twice for 'S', in line 5 and line 10"):
        read_text("".join(["year,area,rate,id\n", *rows, "2001,S,4.6,late\n"]))


def test_a_misspelled_name_in_a_long_table_is_pointed_out(read_text):
    text = "year,area,rate\n" + "".join(
        f"{year},{area},4.5\n" for year in range(2000, 2012) for area in ("East", "West")
    )
    for spelling in ("WEST", "Ｗｅｓｔ"):
        assert read_text(text.replace("West", spelling, 1)).values.shape == (12, 2)
    assert any("'Wets'" in note for note in read_text(text.replace("West", "Wets", 1)).notes)


def test_covariates_are_plain_numbers_or_text_and_may_run_past_the_data(read_text):
    text = "year,rate,price,kind\n2000,0.2,-150,a\n2001,0.3,0,b\n2002,,170,a\n"
    rates = read_text(text, covariates=["price", "kind"])
    assert (rates.names, len(rates.index), list(rates.covariates["kind"])) == (("rate",), 2, ["a", "b", "a"])
    np.testing.assert_array_equal(rates.extend(2).covariate("price")[:, 0], [-150, 0, 170, np.nan])
    with pytest.raises(jb.InputError, match="Did you mean 'price'"):
        read_text(text, covariates="prize")


def test_a_long_table_gives_each_series_its_own_covariate(read_text):
    text = "year,area,rate,own,common\n2000,N,0.2,1,7\n2000,S,0.3,2,7\n2001,N,0.4,3,8\n2001,S,0.5,4,8\n"
    rates = read_text(text, covariates=["own", "common"])
    np.testing.assert_array_equal(rates.covariate("own"), [[1, 2], [3, 4]])
    np.testing.assert_array_equal(rates.covariate("common"), [[7], [8]])


def test_tables_without_dates(read_text):
    text = "sample,sand,depth\n1,0.7,10.4\n2,0.6,11.7\n3,0.5,11.7\n4,0.3,20\n"
    assert list(read_text(text, columns="sand").index) == [0, 1, 2, 3]
    rates = read_text(text, time="depth", covariates="depth", end=12)
    assert (rates.names, list(rates.index), rates.period) == (("sand",), [10.4, 11.7, 11.7], None)
    np.testing.assert_array_equal(read_text("0.2\n0.3\n").values, [[0.2], [0.3]])
    np.testing.assert_array_equal(read_text("rate\nNA\n0.2\n0.3\n").values, [[np.nan], [0.2], [0.3]])
    np.testing.assert_array_equal(read_text("rate\n0.2\n\n0.3\n0.4\n").values, [[0.2], [np.nan], [0.3], [0.4]])
    np.testing.assert_array_equal(read_text("rate\n0,2\n0,3\n").values, [[0.2], [0.3]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": "finanse"}, "Did you mean 'finance'"),
        ({"boundary": "clip"}, "error, missing, nudge"),
        ({"bounds": (1, 0)}, "the lower first"),
        ({"bounds": 100}, "two finite numbers"),
        ({"frequency": "montly"}, "Did you mean 'monthly'"),
        ({"frequency": "yearly"}, "fall in one year"),
        ({"encoding": "klingon"}, "Unknown encoding"),
        ({"where": "sex=F"}, "must map a column"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(jb.InputError, match=message):
        jb.read(jb.example_data(), **options)
