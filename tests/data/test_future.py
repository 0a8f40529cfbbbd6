"""A file of future covariates is read as any other file is."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxbeta as jb
from jaxbeta.data.future import future_covariates


@pytest.fixture
def rates():
    table = {"date": ["2020-01", "2020-02", "2020-03"], "a": [0.1, 0.2, 0.3], "x": [1, 2, 3], "kind": ["p", "q", "p"]}
    return jb.read(pd.DataFrame(table), covariates=["x", "kind"])


def extended(rates, folder, content):
    path = folder / "future.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return rates.extend(2, future_covariates(path, rates))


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
        ("date,x\n2020-04,1\n2020-04,2\n", "two rows for one period"),
        ("", "future covariates: The file is empty"),
    ],
)
def test_a_bad_file_is_refused(rates, tmp_path, content, message):
    with pytest.raises(jb.InputError, match=message):
        extended(rates, tmp_path, content)
