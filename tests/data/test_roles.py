"""Scale and roles are judged on the whole table."""

import numpy as np
import pandas as pd
import pytest

import jaxbeta as jb

MONTHS = pd.date_range("2022-01", periods=4, freq="MS", name="date")
RATE = [4.1, 4.35, 3.9, 4.6]


def wide(**columns):
    return pd.DataFrame(columns, MONTHS)


def long(frame):
    return frame.reset_index().melt("date", var_name="name")


@pytest.fixture(params=["frame", "file"])
def read(request, read_text):
    def read(frame, **options):
        if request.param == "frame":
            return jb.read(frame, **options)
        return read_text(frame.to_csv(index=frame.index.name is not None, sep=";", decimal=","), **options)

    return read


SHARES = wide(big=[97.5, 97.6, 97.4, 97.2], b=[0.9, 0.8, 0.9, 0.9], c=0.7, d=[0.45, 0.5, 0.6, 0.8], e=0.4)
REGIONS = wide(north=RATE, south=[6.2, 6.1, 6.4, 6.3], isles=[0.45, 0.5, 0.6, 0.8])


@pytest.mark.parametrize("layout", [lambda frame: frame, long, lambda frame: frame.T.rename_axis("name")])
@pytest.mark.parametrize("options", [{}, {"columns": "d"}, {"columns": "d", "end": "2022-01"}])
def test_rows_that_add_up_to_100_are_percent(read, layout, options):
    rates = read(layout(SHARES), **options)
    assert rates.values[0, rates.names.index("d")] == 0.0045


@pytest.mark.parametrize(
    ("table", "options"),
    [
        (REGIONS, {"columns": "isles"}),
        (REGIONS.assign(people=[5000, 5100, 5200, 5300]), {"columns": "isles"}),
        (REGIONS.assign(north=["4.1%"] * 4), {"columns": "isles"}),
        (long(REGIONS), {"columns": "isles"}),
        (long(REGIONS), {"where": {"name": "isles"}}),
        (long(REGIONS).rename(columns={"value": "jobless"}), {"where": {"name": "isles"}}),
    ],
)
def test_a_small_series_among_percentages_is_not_taken_for_proportions(read, table, options):
    with pytest.raises(jb.InputError, match="--bounds 0 100"):
        read(table, **options)


@pytest.mark.parametrize(
    ("table", "options"),
    [
        (wide(y=[0.45, 0.5, 0.6, 0.8], x=RATE), {"columns": "y", "covariates": "x"}),
        (wide(y=[0.45, 0.5, 0.6, 0.8], temperature=RATE), {"columns": "y"}),
        (wide(y=[0.45, 0.5, 0.6, 0.8], x=RATE, z=[-1.5, 2.5, 150.5, 3]), {"columns": "y"}),
        (wide(proportion=[0.45, 0.5, 0.6, 0.8], x=RATE), {"columns": "proportion"}),
        (long(REGIONS).rename(columns={"name": "indicator"}), {"where": {"indicator": "isles"}}),
    ],
)
def test_other_measurements_say_nothing_of_the_scale(read, table, options):
    assert read(table, **options).values[0, 0] == 0.45


@pytest.mark.parametrize(
    "other",
    [
        {"FormatID": 1},
        {"k": 7},
        {"Rank": [18.4, 19.2, 17.8, 18.9]},
        {"Posición": [3, 1, 2, 2]},
        {"MonthNumber": [11, 12, 1, 2]},
        {"Monat": [3, 4, 5, 6]},
        {"fiscal_quarter": [3, 3, 3, 4]},
        {"stations": [12, 14, 11, 12]},
        {"Todesfälle": [0, 3, 2, 5]},
        {"holiday": [0, 1, 0, 0]},
        {"price index": [91.5, 92.5, 93.1, 94.2]},
    ],
    ids=lambda other: next(iter(other)),
)
@pytest.mark.parametrize("scale", [1, 100])
def test_labels_and_small_counts_beside_rates_are_left_out(read, other, scale):
    rates = read(wide(**other, dry=np.round(np.divide(RATE, scale), 4)))
    assert (rates.names, rates.values[0, 0]) == (("dry",), pytest.approx(0.041))
    assert any(next(iter(other)) in note for note in rates.notes) or "Monat" in other


@pytest.mark.parametrize("rate", [{"ctr": ["2%", "3%", "2%", "4%"]}, {"ctr (%)": [2, 3, 2, 4]}])
def test_a_column_that_carries_percent_is_the_rate(read, rate):
    table = wide(seconds=[18.4, 19.2, 17.8, 18.9], **rate, sales=[3, 5, 2, 6])
    assert read(table).values.tolist() == [[0.02], [0.03], [0.02], [0.04]]
    pages = pd.concat([table.assign(page="a"), table.assign(page="b")])
    assert read(pages).values[0].tolist() == [0.02, 0.02]


def test_what_only_looks_like_a_label_or_a_count_stays(read_text):
    assert read_text(wide(ID=RATE, NO=RATE, N=RATE).to_csv()).names == ("ID", "NO", "N")
    assert read_text(wide(a=RATE, b=[5.0, 6.0, 4.0, 5.0]).to_csv()).names == ("a", "b")
    assert read_text(wide(a=[71, 75, 80, 78], b=[60, 66, 61, 70]).to_csv()).names == ("a", "b")
    assert read_text(wide(a=RATE, b=0).to_csv(), boundary="keep").names == ("a", "b")
    assert read_text("date,a,b\n,%,\n2020,4.5,5.5\n2021,4.6,5.6\n").names == ("a", "b")
    for table in (
        wide(Yes=[41, 45, 40, 48], No=[50, 46, 51, 40]),
        wide(PC=RATE, Mobile=RATE),
        wide(a=[71.5, 75.2, 80.1, 78.4], b=[70, 76, 71, 74]),
        wide(**{"part time": [21, 25, 20, 28], "other": [50, 46, 51, 40]}),
        wide(a=["4.1%", 4.2, 4.3, 4.4], b=RATE),
    ):
        assert read_text(table.to_csv()).names == tuple(table)
    assert jb.read(np.c_[RATE, [5, 6, 4, 5]]).values.shape == (4, 2)


@pytest.mark.parametrize(
    "table",
    [
        wide(output=[2923556.48, 2938241.63, 2962009.87, 2990000.1]),
        wide(a=[98.5, 99.2, 99.9, 101.3]),
        wide(CPI=[91.5, 92.5, 93.1, 94.2]),
        wide(cases=[3, 5, 2, 6]),
        wide(growth=[-0.5, 1.2, 2.5, 0.4]),
        wide(a=[150.5, 151.5, 152.5, 153.5], b=RATE),
    ],
)
def test_levels_are_refused_with_the_option_that_reads_them(read, table):
    with pytest.raises(jb.InputError, match="--support real"):
        read(table)
    np.testing.assert_array_equal(read(table, support="real").values, table)
