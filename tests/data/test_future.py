"""A file of future covariates is read as any other file is."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxbeta as jb


@pytest.fixture
def rates():
    table = {"date": ["2020-01", "2020-02", "2020-03"], "a": [0.1, 0.2, 0.3], "x": [1, 2, 3], "kind": ["p", "q", "p"]}
    return jb.read(pd.DataFrame(table), covariates=["x", "kind"])


def extended(rates, folder, content):
    path = folder / "future.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return rates.extend(2, path)


@pytest.mark.parametrize(
    "content",
    [
        "x\n4.5\n5\n",
        "x,kind\n4.5,q\n5,p\n6,q\n",
        "X,other\n4.5,0\n5,1\n",
        "date,x\n2020-05-31,5\n2020-04-30,4.5\n",
        "month,x\n2020-02,2\n2020-03,3\n2020-04,4.5\n2020-05,5\n",
        "Planned prices\n\nPeriod;x\nApr 2020;4,5\nMay 2020;5,0\n".encode("utf-16"),
        "year,month,x\n2020,3,3\n2020,4,4.5\n2020,5,5\n",
    ],
)
def test_rows_are_matched_by_date_or_else_in_order(rates, tmp_path, content):
    assert_array_equal(extended(rates, tmp_path, content).covariate("x")[:, 0], [1, 2, 3, 4.5, 5])


@pytest.mark.parametrize("content", ["kind\nm\np\n", "date,kind\n2020-04,m\n2020-05,p\n"])
def test_text_stays_text(rates, tmp_path, content):
    assert list(extended(rates, tmp_path, content).covariates["kind"]) == list("pqpmp")


def test_one_row_reaches_one_period(rates, tmp_path):
    assert_array_equal(extended(rates, tmp_path, "x\n2021\n").covariate("x")[3:, 0], [2021, np.nan])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("date,xx\n2020-04,1\n", "Unknown covariate 'xx'. Did you mean 'x'"),
        ("date,x\n2020-04,1\n2020-05,soon\n2020-06,1\n", "'soon' at 2020-05-01.*takes no options"),
        ("date,x\n2020-04,1\n2020-04,2\n", "2020-04-01 comes twice"),
        ("", "future covariates: The file is empty"),
    ],
)
def test_a_bad_file_is_refused(rates, tmp_path, content, message):
    with pytest.raises(jb.InputError, match=message):
        extended(rates, tmp_path, content)


MONTHS = pd.date_range("2020-01", periods=5, freq="MS")


def shops(times=MONTHS, time="ds"):
    """Three periods of data and two to come."""
    rates = [0.1, 0.2, 0.3, np.nan, np.nan]
    return pd.DataFrame({"shop": np.repeat(["east", "west"], 5), time: [*times] * 2, "y": rates * 2, "x": range(10)})


@pytest.mark.parametrize("times", [MONTHS, MONTHS.to_period(), MONTHS.strftime("%b %Y"), range(5), range(11, 16)])
@pytest.mark.parametrize("time", ["date", "ds", "month", "Periode"])
def test_a_frame_is_matched_by_its_times_whatever_they_are_called(times, time):
    table = shops(times, time)[:5].drop(columns="shop")
    rates = jb.read(table[:3], covariates="x", time=time)
    for future in (table, table[::-1], table.drop(columns="y").set_index(time), table[3:].to_dict("list")):
        assert rates.extend(2, future).covariate("x")[3:, 0].tolist() == [3, 4]


@pytest.mark.parametrize("times", [MONTHS, range(1, 6)])
def test_a_long_table_gives_each_series_its_own_future(times, tmp_path):
    table = shops(times)
    rates, future = jb.read(table.dropna(), covariates="x"), table[table.y.isna()].drop(columns="y")
    future.to_csv(tmp_path / "future.csv", index=False)
    wide = {"x:east": [3, 4], "x:west": [8, 9]}
    for given in (table, future, future[::-1], future.drop(columns="ds"), tmp_path / "future.csv", wide):
        assert rates.extend(2, given).covariate("x")[3:].tolist() == [[3, 8], [4, 9]]
    assert rates.extend(2, {"x": [1, 2]}).covariate("x")[2:].tolist() == [[2, 7], [1, 1], [2, 2]]
    assert_array_equal(rates.extend(1, future[:1]).covariate("x")[3], [3, np.nan])


def test_a_common_covariate_may_differ_by_series_in_the_future():
    table = shops()
    rates = jb.read(table.dropna().assign(x=[1, 2, 3] * 2), covariates="x")
    assert rates.extend(1, table[table.y.isna()]).covariate("x")[2:].tolist() == [[3, 3], [3, 8]]


def test_a_future_file_is_read_as_the_data_were(read_text, tmp_path):
    text = "date;sex;y;x\n01/01/2020;F;0,1;1\n01/01/2020;M;0,2;2\n01/02/2020;F;0,2;3\n01/02/2020;M;0,3;4\n"
    rates = read_text(text, covariates="x", where={"sex": "F"}, date_order="dmy", missing="-9")
    future = "date;sex;x\n01/03/2020;M;8\n01/03/2020;F;1,250\n01/04/2020;F;-9\n"
    assert_array_equal(extended(rates, tmp_path, future).covariate("x")[2:, 0], [1.25, np.nan])


@pytest.mark.parametrize("future", [{"month": [4, 5], "x": [1, 2]}, {"ds": ["2220-04-01", "2220-05-01"], "x": [1, 2]}])
def test_times_that_are_no_dates_are_not_taken_in_order(rates, future):
    with pytest.raises(jb.InputError, match="future covariates"):
        rates.extend(2, future)


def test_future_trials_come_from_the_data_or_from_a_table_like_them(tmp_path):
    table = shops().assign(y=lambda table: 10 * table.y).rename(columns={"x": "n"}).assign(n=range(10, 20))
    wide = table.pivot(index="ds", columns="shop", values=["y", "n"])
    wide = wide["y"].join(wide["n"].add_prefix("n:"))
    expected, past = [[13, 18], [14, 19], [np.nan, np.nan]], jb.read(table.dropna(), trials="n")
    for rates in (
        jb.read(table, trials="n"),
        jb.read(wide, trials="n"),
        jb.read(jb.read(wide, trials="n"), start=2020),
    ):
        assert len(rates.index) == 3
        assert_array_equal(rates.extend(3).trials[3:], expected)
        assert rates.extend(1, trials=50).trials[3].tolist() == [50, 50]
    for given in ({"trials": table}, {"trials": wide}, {"covariates": table}):
        assert_array_equal(past.extend(3, **given).trials[3:], expected)
