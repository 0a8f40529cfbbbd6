"""From the bytes of a text file or a workbook to its rows of cells."""

import csv
import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from typing import Any

import charset_normalizer
import clevercsv
import numpy as np
import python_calamine

from jaxbeta.errors import InputError, option, quoted
from jaxbeta.tables import numbers
from jaxbeta.tables.options import Reading
from jaxbeta.tables.table import FORMATS, Sheet, check_cells
from jaxbeta.tables.text import as_text, find

_ENCODINGS = ["utf_8", "utf_32", "utf_16", "cp1252"]
"""A table has too few letters to tell one code page from another, so the first of these that fits is taken."""
_LINES_SAMPLED = 120
_NO_NUMBERS = (bool, datetime.date, datetime.time, datetime.timedelta)
Tabs = dict[str, tuple[bool, Iterator[Iterable[Any]]]]  # By sheet, whether it is visible, and its rows on demand.


def read(content: bytes, reading: Reading) -> Sheet:
    """The cells of a workbook, or of a CSV file or one of its kin."""
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _workbook(content, reading)
    matches = () if reading.encoding else charset_normalizer.from_bytes(content, cp_isolation=_ENCODINGS, threshold=1e9)
    encoding = reading.encoding or min((match.encoding for match in matches), key=_ENCODINGS.index, default="utf_8")
    try:
        text = content.decode(encoding).lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n").replace("\x00", "")
    except UnicodeError as error:
        raise InputError(f"This is not a table in {encoding}. {FORMATS}") from error
    if len(re.findall("[\x01-\x08\x0e-\x19]", text[:4000])) > 10:
        raise InputError(f"This is not a table. {FORMATS}")
    if re.match(r'\s*(<[a-zA-Z!?][^,;\t\n]*>|<[!?]|\{\s*"|\[\s*[\[{])', text):
        raise InputError("This is a web page, XML or JSON, not a table. Download the data as CSV or as a workbook.")
    if encoding == "cp1252" and not reading.encoding:
        reading.note("The file is not UTF-8; read it as cp1252. If names look wrong, give --encoding.")
    separator = reading.separator or _separator(text[:50_000].rstrip())
    if separator == " ":
        text = re.sub(r"(?m)^[ \t]+|[ \t]+$", "", text).replace("\t", " ")
    check_cells(text.count("\n") + (text.count(separator) if separator != " " else 0))
    reader, rows, lines = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True), [], [1]
    try:
        for row in reader:
            rows.append(row)
            lines.append(reader.line_num + 1)
    except csv.Error as error:
        raise InputError(f"Line {lines[-1]} opens a quote that never closes. Correct it.") from error
    # Such a quote swallows the rows after it, which must not pass for one cell.
    if separator != " " and rows and re.search(rf"\n.*{re.escape(separator)}\d", "".join(rows[-1][-1:])):
        raise InputError(f"Line {lines[-2]} opens a quote that never closes. Correct it.")
    return Sheet.of(rows, np.array(lines[:-1], int), "line", aligned=separator == " ")


def _separator(sample: str) -> str:
    header, *lines = sample.split("\n")[:_LINES_SAMPLED]
    if "," not in header and all(re.fullmatch(r"-?\d+([.,]\d+)? ?%?|[^,;\t| ]*", line) for line in lines):
        return ";"  # One column, perhaps with decimal commas.
    is_tabbed = sum("\t" in line.strip() for line in lines) > len(lines) / 2  # Then any commas are parts of labels.
    marks = [mark for mark in ("\t" if is_tabbed else "\t;|, ") if mark in sample]
    dialect = clevercsv.Detector().detect("\n".join([header, *lines]), delimiters=marks, method="consistency")
    return (dialect and dialect.delimiter) or marks[0]


def _workbook(content: bytes, reading: Reading) -> Sheet:
    """The cells of the chosen sheet, or of the only one that is full of numbers."""
    file = io.BytesIO(content)
    try:
        with warnings.catch_warnings(action="ignore"):  # They tell of styles and extensions that are not kept.
            is_xlsx = content.startswith(b"PK") and "xl/workbook.xml" in zipfile.ZipFile(file).namelist()
            tabs = _xlsx(file, reading) if is_xlsx else _other(io.BytesIO(content))
            names = [name for name, (visible, _) in tabs.items() if visible]
            if reading.sheet is not None and not (reading.first and len(tabs) == 1):
                names = [find("sheet", reading.sheet, tabs)]
            sheets = {name: _sheet(tabs[name][1]) for name in names}
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever a damaged part raises.
        raise InputError(f"The workbook is damaged or locked ({error}). Save it again, or export CSV.") from error
    if not sheets:
        raise InputError("The workbook has no visible sheet of cells. Name one with --sheet.")
    # Whole numbers count for little, since sheets of notes have years and counts too.
    values = {name: numbers.values(sheet.cells) for name, sheet in sheets.items()}
    sizes = {name: numbers.has_fraction(found).sum() + np.isfinite(found).sum() / 100 for name, found in values.items()}
    best = max(sizes, key=sizes.__getitem__)
    rivals = [name for name, size in sizes.items() if size >= max(3, sizes[best] / 50)]
    if len(rivals) > 1:
        raise InputError(f"The sheets {quoted(rivals, 12)} all hold data. Choose one, as in {option('sheet', best)}.")
    if len(sheets) > 1:
        reading.note(f"Read the sheet {best!r}; --sheet chooses another.")
    return sheets[best]


def _xlsx(file: io.BytesIO, reading: Reading) -> Tabs:
    import openpyxl  # Slow to import, and few files need it.

    def rows(sheet: Any) -> Iterator[Iterable[Any]]:
        sheet.reset_dimensions()  # Many programs write a wrong extent.
        yield from (map(_as_shown, row) for row in sheet.iter_rows())

    book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
    reading.epoch = book.epoch.date().isoformat()
    return {sheet.title: (sheet.sheet_state == "visible", rows(sheet)) for sheet in book.worksheets}


def _as_shown(cell: Any) -> Any:
    """A cell's value with what its format says: 0.0% shows 0.051 as 5.1%, but 0.0"%" only puts a sign after it."""
    if type(cell.value) not in (int, float) or "%" not in cell.number_format:
        return cell.value
    scales = "%" in re.sub(r'"[^"]*"|[\\_*].|\[[^]]*]', "", cell.number_format)
    signs = "%" in re.sub("[_*].", "", cell.number_format)  # _% only leaves room for a sign.
    return numbers.Cell("fraction" if scales else "percent", cell.value) if signs else cell.value


def _other(file: io.BytesIO) -> Tabs:
    def rows(name: str) -> Iterator[Iterable[Any]]:
        sheet = book.get_sheet_by_name(name, load_merged_cells=False)
        check_cells((sheet.total_height + 1) * (sheet.total_width + 1))
        yield from sheet.to_python(skip_empty_area=False)

    book = python_calamine.CalamineWorkbook.from_filelike(file)
    tabs = [tab for tab in book.sheets_metadata if tab.typ == python_calamine.SheetTypeEnum.WorkSheet]
    return {tab.name: (tab.visible == python_calamine.SheetVisibleEnum.Visible, rows(tab.name)) for tab in tabs}


def _sheet(rows: Iterator[Iterable[Any]]) -> Sheet:
    written, width = {}, 0
    for line, row in enumerate(rows, start=1):
        cells = [as_text(cell) if isinstance(cell, _NO_NUMBERS) else cell for cell in row]
        while cells and cells[-1] is None:  # Whole rows and columns may have a format and no values.
            cells.pop()
        if cells:
            written[line], width = cells, max(width, len(cells))
            check_cells(line * width)
    return Sheet.of([row + [""] * (width - len(row)) for row in written.values()], np.array(list(written), int), "row")
