import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxbeta as jb
from jaxbeta.cli import main
from jaxbeta.config import load_config

NAN = np.nan
MONTHS = pd.date_range("2020-01-01", periods=4, freq="MS", name="date")
COUNTS = pd.DataFrame({"a": [0, 5, 0, 40], "b": [30, NAN, 200, 100]}, MONTHS)
TRIALS = pd.DataFrame({"a": [10, 20, 0, 40], "b": [300, 300, 400, 500]}, MONTHS)
RATES = np.array([[0, 0.1], [0.25, NAN], [NAN, 0.5], [1, 0.2]])


@pytest.fixture
def rates():
    return jb.read(COUNTS, trials=TRIALS)


def long(frame, name):
    return frame.reset_index().melt("date", var_name="area", value_name=name)


def test_zeros_and_ones_are_kept_on_request(read_text):
    text = "year,rate\n2000,0\n2001,50.0\n2002,100\n"
    with pytest.raises(jb.InputError, match=r'rates\.csv.*boundary="keep"'):
        read_text(text)
    kept = read_text(text, boundary="keep")
    assert_array_equal(np.hstack([kept.values, kept.logits]), [[0, -np.inf], [0.5, 0], [1, np.inf]])
    assert_array_equal(jb.read(kept, boundary="missing").values[:, 0], [NAN, 0.5, NAN])


@pytest.mark.parametrize("selection", [{}, {"columns": "b", "start": "2020-02", "end": "2020-03"}])
@pytest.mark.parametrize("form", ["table", "array", "reversed", "file", "long", "two long", "wide", "again"])
def test_every_form_of_trials_gives_the_same_rates(form, selection, tmp_path):
    TRIALS[::-1].assign(other=7)[["b", "other", "a"]].to_csv(tmp_path / "n.csv")
    data, trials = {
        "table": (COUNTS, TRIALS),
        "array": (COUNTS, TRIALS.to_numpy()),
        "reversed": (COUNTS[::-1].reset_index(), TRIALS.to_numpy()[::-1]),
        "file": (COUNTS, str(tmp_path / "n.csv")),
        "long": (long(COUNTS, "cases").merge(long(TRIALS, "n")), "n"),
        "two long": (long(COUNTS, "cases"), long(TRIALS, "n")[::-1]),
        "wide": (COUNTS.join(TRIALS.add_prefix("n:")), "n"),
        "again": (jb.read(COUNTS, trials=TRIALS), None),
    }[form]
    read = jb.read(data, trials=trials, boundary="nudge", **selection)
    cells = np.s_[1:3, 1:] if selection else np.s_[:]
    assert_array_equal(read.values, RATES[cells])
    assert_array_equal(read.trials, TRIALS.to_numpy()[cells])
    assert (read.bounds, read.boundary, read.covariates) == ((0, 1), "keep", None)


def test_one_number_or_one_column_serves_all_series():
    for data, trials in [(COUNTS, 2000), (COUNTS, "2e3"), (COUNTS.assign(n=2000), "n"), (COUNTS, [2000] * 4)]:
        assert_array_equal(jb.read(data, trials=trials).values, COUNTS / 2000)


def test_huge_trials_lose_nothing(read_text):
    read = read_text("year,k,n\n2000,1,4000000000000\n2001,3999999999999,4000000000000\n", trials="n")
    assert_array_equal(np.round(read.values * read.trials)[:, 0], [1, 3999999999999])


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("11,10", "above its 10 trials"),
        ("1,0", "above its 0 trials"),
        ("2.5,10", "fraction"),
        ("-1,10", "negative"),
        ("1,-10", "0 or more"),
        ("1,10.5", "not a whole number"),
        ("1,", "no trials"),
        ("1,many", "not a finite number"),
    ],
)
def test_a_bad_cell_is_named(read_text, row, message):
    with pytest.raises(jb.InputError, match=message) as caught:
        read_text(f"year,k,n\n2000,3,10\n2001,{row}\n2002,0,10\n", trials="n")
    assert "at 2001-01-01 (line 3)" in str(caught.value)


@pytest.mark.parametrize(
    ("trials", "message"),
    [
        (0, "above 0"),
        (True, "above 0"),
        ("n.csv", "neither a file nor a column"),
        (TRIALS[["a"]], "no series 'b'"),
        (TRIALS[:3], "no trials for the 40 in 'a' at 2020-04-01"),
        (TRIALS.shift(9, "MS"), "no time in common"),
        (np.ones((3, 2)), "3 rows"),
    ],
)
def test_trials_that_do_not_fit_the_data(trials, message):
    with pytest.raises(jb.InputError, match=message):
        jb.read(COUNTS, trials=trials)


@pytest.mark.parametrize(
    ("heading", "cells", "options", "top"),
    [
        ("yes", (0.45, 0, 0.5), {}, 1),
        ("yes", (45.0, 0, 50.5, 49.5), {}, 100),
        ("yes", ("45%", "0%", "50%"), {}, 100),
        ("yes (%)", (45, 0, 50), {}, 100),
        ("yes", (45, 0, 50), {"bounds": (0, 100)}, 100),
    ],
)
def test_rates_with_sample_sizes_keep_their_scale(read_text, heading, cells, options, top):
    text = f"year,{heading},n\n" + "".join(f"{2000 + at},{cell},812.5\n" for at, cell in enumerate(cells))
    read = read_text(text, trials="n", **options)
    assert (read.bounds, list(read.values[:2, 0]), read.trials[0, 0]) == ((0, top), [0.45, 0], 812.5)
    assert any("sample sizes" in note for note in read.notes)


def test_whole_numbers_called_rates_are_in_doubt(read_text):
    with pytest.raises(jb.InputError, match="--bounds 0 100"):
        read_text("year,approval rate,n\n2000,45,900\n2001,47,950\n", trials="n")
    with pytest.raises(jb.InputError, match=r"add up to 100.*--bounds 0 100"):
        read_text("year,yes,no,n\n2000,45,55,900\n2001,47,53,950\n", trials="n")


def test_points_between_thousands_do_not_turn_counts_into_rates(read_text):
    text = "year;k;n\n2000;1.250;12.500\n2001;2.100;10.500\n"
    with pytest.raises(jb.InputError, match="thousands or decimals"):
        read_text(text, trials="n")
    assert read_text(text, trials="n", decimal=",").values.tolist() == [[0.1], [0.2]]


def test_counts_that_rise_by_one_are_no_row_numbers(read_text):
    assert read_text("year,a,b\n2000,0,5\n2001,1,4\n2002,2,8\n", trials=10).names == ("a", "b")


def test_every_method_carries_the_trials(rates):
    assert_array_equal(rates.head(2).trials, TRIALS[:2])
    assert_array_equal(rates.hide_from(1).trials, TRIALS)
    assert_array_equal(rates.extend(1).trials, [*TRIALS.to_numpy(), [NAN, NAN]])
    joined = rates.head(2).append(jb.read(rates, start="2020-04", columns=["b", "a"]))
    assert_array_equal(joined.trials, [[10, 300], [20, 300], [NAN, NAN], [40, 500]])
    with pytest.raises(jb.InputError, match="new ones do not"):
        rates.head(2).append(jb.read(TRIALS[3:] / 1000))


def test_future_trials(rates, tmp_path):
    dated = pd.DataFrame({"date": ["2020-07-31", "2020-06-30", "2020-05-31"], "b": [6, 4, 2], "a": [5, 3, 1]})
    dated.to_csv(tmp_path / "n.csv", index=False)
    for given, expected in [
        (7, [[7, 7]] * 3),
        ("7", [[7, 7]] * 3),
        ([1, 2], [[1, 2]] * 3),
        ({"b": 2, "a": 1}, [[1, 2]] * 3),
        (pd.Series({"b": 2, "a": 1}), [[1, 2]] * 3),
        ([1, 2, 3], [[1, 1], [2, 2], [3, 3]]),
        (dated, [[1, 2], [3, 4], [5, 6]]),
        (tmp_path / "n.csv", [[1, 2], [3, 4], [5, 6]]),
    ]:
        assert_array_equal(rates.extend(3, trials=given).trials[4:], expected)


@pytest.mark.parametrize(
    ("trials", "message"),
    [
        (-1, "'a' at 2020-05-01"),
        ([1, 2], "by period or by series"),
        ([1, 2, 3], "shape"),
        ({"a": 1}, "each of the series"),
        ("many", "a number"),
        (TRIALS, "no value for the periods from 2020-05-01"),
    ],
)
def test_bad_future_trials(rates, trials, message):
    with pytest.raises(jb.InputError, match=message):
        rates.extend(2, trials=trials)


def test_trials_as_a_flag_and_in_a_config(tmp_path, capsys):
    COUNTS.to_csv(tmp_path / "k.csv")
    TRIALS.to_csv(tmp_path / "n.csv")
    assert main(["read", str(tmp_path / "k.csv"), "--trials", str(tmp_path / "n.csv")]) == 0
    assert "2020-02-01,a,0.25" in capsys.readouterr().out
    (tmp_path / "model.toml").write_text('[data]\npath = "k.csv"\ntrials = "n.csv"')
    config = load_config(tmp_path / "model.toml")
    assert_array_equal(jb.read(config.data["path"], trials=config.data["trials"]).values, RATES)
    assert config.inputs() == [tmp_path / "model.toml", tmp_path / "k.csv", tmp_path / "n.csv"]


@pytest.mark.parametrize("sizes", [[2000, 2001], [45000, 45030]])
def test_future_trials_do_not_pass_for_dates(rates, sizes):
    for given in (pd.Series(sizes), pd.DataFrame({"a": sizes, "b": sizes})):
        assert_array_equal(rates.extend(2, trials=given).trials[4:].T, [sizes, sizes])
