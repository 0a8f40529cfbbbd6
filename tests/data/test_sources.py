import contextlib
import gzip
import io
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.utils.datetime import MAC_EPOCH

import jaxbeta as jb
from jaxbeta.cli import main
from jaxbeta.tables import sources

TEXT = "date,São Paulo,Belém\n2020-01,4.5,5.5\n2020-02,4.6,5.6\n2020-03,4.7,5.7\n"
FRAME = pd.DataFrame(
    {"São Paulo": [4.5, 4.6, 4.7], "Belém": [5.5, 5.6, 5.7]}, pd.date_range("2020-01", periods=3, freq="MS")
)
LONG = FRAME.rename_axis("date").reset_index().melt("date", var_name="city", value_name="rate")


def saved(method, frame=FRAME):
    content = io.BytesIO()
    getattr(frame, method)(content)
    return content.getvalue()


def check(rates):
    assert (rates.names, rates.frequency, list(rates.index)) == (tuple(FRAME), "MS", list(FRAME.index))
    np.testing.assert_allclose(rates.to_frame(), FRAME)


FILES = {
    **{encoding: TEXT.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "old line ends": TEXT.replace("\n", "\r"),
    "semicolons": TEXT.replace(",", ";").replace(".", ","),
    "declared separator": "sep=|\n" + TEXT.replace(",", "|"),
    "spaces": TEXT.replace(",", " , ").replace("São P", "Sa\u0303o\xa0P"),
    "title and footer": f"Rates, 2020\nExported,2024-01-05\nRows,3\n\n{TEXT},,\nTotal,13.8,16.8\nSource: a survey\n",
    "range above": "Range,2020-01,2020-03\n" + TEXT,
    "units": TEXT.replace("\n", "\n,%,%\n", 1),
    "groups": ",Cities,\n" + TEXT,
    "code fence": f"```csv\n{TEXT}```\n",
    "gzip": gzip.compress(TEXT.encode()),
    "workbook": saved("to_excel"),
    "workbook across": saved("to_excel", FRAME.T),
    **{kind: (Path(__file__).parent / "saved" / f"rates.{kind}").read_bytes() for kind in ("xls", "xlsb", "ods")},
    "parquet": saved("to_parquet"),
    "long parquet": saved("to_parquet", LONG),
}


@pytest.mark.parametrize("content", FILES.values(), ids=FILES)
def test_one_table_however_it_is_saved(read_text, content):
    check(read_text(content))


@pytest.mark.parametrize(
    "data",
    [
        FRAME,
        FRAME.T,
        FRAME[::-1],
        FRAME.to_period(),
        FRAME.tz_localize("Asia/Tokyo"),
        FRAME.astype("Float64"),
        FRAME.reset_index(),
        LONG,
        LONG.set_index(["city", "date"]),
        LONG.astype({"city": "category"}).sort_values("date", kind="stable"),
        FRAME.stack().to_xarray().sel(level_1=list(FRAME)),
        io.StringIO(TEXT),
    ],
)
def test_one_table_however_it_is_held(data):
    check(jb.read(data))


def test_other_code_pages_are_noted_until_they_are_named(read_text):
    name = "Уровень безработицы в стране"
    content = f"year,{name}\n2020,4.5\n2021,5.5\n".encode("cp1251")
    assert "--encoding" in read_text(content).notes[0]
    assert read_text(content, encoding="cp1251").names == (name,)
    assert read_text("year,失業率\n2020,4.5\n".encode("cp932"), encoding="cp932").names == ("失業率",)


def test_cells_formatted_as_percent_hold_proportions(read_text):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for row in (["year", "rate (%)"], [2020, 0.045], [2021, 0.055]):
        book.active.append(row)
    book.active["B2"].number_format = book.active["B3"].number_format = "0.0%"
    book.save(content)
    assert read_text(content.getvalue()).values[0, 0] == 0.045


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"date,rate\n", "no rows of numbers"),
        (b"<!DOCTYPE html><html>403</html>", "web page"),
        (b'[{"date": "2020", "rate": 0.1}]', "JSON"),
        (b"%PDF-1.7", "Give a CSV"),
        (bytes(range(256)) * 4, "not a table"),
        (FILES["workbook"][:2000], "cut short"),
        (FILES["xls"][:2000], "damaged"),
        (FILES["xlsb"][:2000], "cut short"),
        (FILES["ods"][:1000], "cut short"),
        (FILES["parquet"][:500], "cut short"),
        (FILES["gzip"][:40], "cut short"),
        (b"\xd0\xcf\x11\xe0" + bytes(600), "damaged"),
        (b"date,rate\n2020-01,4,5\n2020-02,4,6\n", "Line 2 has 3 cells, but the header has 2"),
        (b'date,rate\n2020-01,4.5\n2020-02,"4.6\n2020-03,4.7\n', "Line 3 opens a quote"),
        (b"date,a\n2020-01,4.5\n2020-02,4.6\n\ndate,b\n2020-03,9.5\n2020-04,9.6\n", "second table starts in line 5"),
        (b"date,a,date,b\n2020-01,4.5,2021-01,5.5\n2020-02,4.6,2021-02,5.6\n", "hold different dates"),
        (b"date a b\n2020-01 4.5 5.5\n2020-02     5.6\n2020-03 4.7 5.7\n", "Line 3 has fewer cells"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_not_a_table_is_refused_by_name(read_text, content, message):
    with pytest.raises(jb.InputError, match=f"rates.csv: .*{message}"):
        read_text(content)


def test_limits(read_text, monkeypatch):
    book, content = openpyxl.Workbook(), io.BytesIO()
    book.active["A1"] = book.active["XFD1048576"] = 0.5
    book.save(content)
    with pytest.raises(jb.InputError, match="over the limit of 20,000,000"):
        read_text(content.getvalue())
    monkeypatch.setattr(sources, "MAX_BYTES", 2**20)
    for large in (b"0.5\n" * 2**19, gzip.compress(b"0.5\n" * 2**19)):
        with pytest.raises(jb.InputError, match="over the limit of 1 MB"):
            read_text(large)


@pytest.mark.parametrize("seed", range(4))
def test_a_damaged_file_is_read_or_refused_but_never_crashes(read_text, seed):
    random = np.random.default_rng(seed)
    texts = [TEXT, LONG.to_csv(index=False), FRAME.T.to_csv(), "Year,Jan,Feb\n2019,4.5,4.6\n2020,4.7,4.8\n"]
    for _ in range(60):
        letters = list(texts[seed])
        for at in random.integers(len(letters), size=3):
            letters[at] = random.choice(["", "", *',;\n" .-/0x%Q'])
        try:
            values = read_text("".join(letters)).values
        except jb.InputError:
            continue
        assert ((values > 0) & (values < 1) | np.isnan(values)).all()


def test_command_prints_proportions_and_notes(tmp_path, capsys, caplog):
    path = tmp_path / "rates.csv"
    path.write_text("month;sex;area;value\n01/2020;F;=A1;4,5\n03/2020;F;=A1;-9\n01/2020;M;=A1;1,5\n03/2020;M;=A1;2,5\n")
    assert main(["read", str(path), "--where", "area==A1", "--where", "sex=F", "--missing", "-9"]) == 0
    rows = [f"2020-0{month}-01,F/=A1,{value}" for month, value in enumerate(["0.045", "", ""], start=1)]
    assert capsys.readouterr().out.splitlines() == ["time,series,value", *rows]
    assert "percent" in caplog.text
    assert main(["read", str(tmp_path / "absent.csv")]) == 2
    assert "absent.csv: Cannot open" in capsys.readouterr().err


def test_command_reads_a_pipe_in_any_locale_without_importing_jax(tmp_path):
    code = "import sys; from jaxbeta.cli import main; main(); sys.exit('jax' in sys.modules)"
    ascii_only = os.environ | {"PYTHONIOENCODING": "ascii", "XDG_CACHE_HOME": str(tmp_path)}
    command = [sys.executable, "-c", code, "read", "-"]
    done = subprocess.run(command, input=TEXT.encode(), env=ascii_only, capture_output=True)
    assert (done.returncode, done.stdout.decode().splitlines()[1]) == (0, "2020-01-01,Belém,0.055")


@pytest.mark.parametrize("kind", ["xls", "xlsb", "ods", "workbook"])
def test_a_workbook_cut_anywhere_is_read_whole_or_refused(read_text, kind):
    for length in range(100, len(FILES[kind]), 150):
        with contextlib.suppress(jb.InputError):
            check(read_text(FILES[kind][:length]))


@pytest.mark.parametrize("content", ["x\n0.1\n0.2\n0.3\n", "x,z\n0.1,0.5\n0.2,0.5\n0.3,0.5\n"])
def test_a_letter_that_can_mark_a_gap_is_a_name_in_the_first_row(read_text, content):
    assert read_text(content).to_frame()["x"].tolist() == [0.1, 0.2, 0.3]


@pytest.mark.parametrize("cell", ["about 0.1", "inf"])
def test_a_bad_cell_does_not_make_the_first_undated_row_a_header(read_text, cell):
    with pytest.raises(jb.InputError, match=rf"{cell}.* in 'north'.*line 2"):
        read_text(f"north,south\n{cell},0.5\n0.2,0.4\n0.3,0.5\n0.2,0.6\n0.3,0.5\n")


def formatted(values, shown, heading="rate", epoch=None, other=None):
    book, content = openpyxl.Workbook(), io.BytesIO()
    book.epoch = epoch or book.epoch
    book.active.append(["date", heading, other and "other"])
    for row, value in enumerate(values, start=2):
        book.active.append([43831 + 7 * row, value, other and other + row / 10])
        book.active.cell(row, 2).number_format = shown
    book.create_sheet("Notes").cell(1, 1, 0.85).number_format = "0%"
    book.save(content)
    return content.getvalue()


@pytest.mark.parametrize(
    ("shown", "expected"),
    [
        ("0.00%", 0.68),
        ("#,##0.0%;[Red]-#,##0.0%", 0.68),
        ('0.00"%"', 0.0068),
        (r"0.00\ \%", 0.0068),
        ('0.00" % of all"', 0.0068),
        ("0.00_%", 0.68),
    ],
)
def test_each_cell_has_its_own_format(read_text, shown, expected):
    assert read_text(formatted([0.68, 0.69, 0.7], shown)).values[0, 0] == expected


def test_a_percent_format_elsewhere_says_nothing_of_the_data(read_text):
    with pytest.raises(jb.InputError, match="speaks of percent"):
        read_text(formatted([0.68, 0.69, 0.7], "General", "rate (%)"))


def test_cells_shown_as_percent_join_those_typed_in_percent(read_text):
    content = formatted([0.051, 0.052, 0.053], "0.0%", other=6)
    for options in ({}, {"bounds": (0, 100)}):
        assert read_text(content, **options).values[0].tolist() == [0.051, 0.062]


def test_day_numbers_count_from_the_epoch_of_their_workbook(read_text):
    starts = [read_text(formatted([4.5, 5.5, 6.5], "0", epoch=epoch)).index[0] for epoch in (None, MAC_EPOCH)]
    assert starts == [pd.Timestamp("2020-01-15"), pd.Timestamp("2024-01-16")]
