"""From a workbook to the rows of its sheet of data."""

import datetime
import io
import re
import zipfile
from typing import Any

import numpy as np
import python_calamine

from jaxbeta.data.options import Reading, option
from jaxbeta.data.parsing import limits, numbers
from jaxbeta.data.parsing.table import Sheet
from jaxbeta.data.parsing.text import as_text, find, quoted
from jaxbeta.errors import InputError


def read(content: bytes, reading: Reading) -> Sheet:
    """The cells of the chosen sheet, or of the only one that is full of numbers."""
    try:
        book = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        tabs = [tab for tab in book.sheets_metadata if tab.typ == python_calamine.SheetTypeEnum.WorkSheet]
        names = [tab.name for tab in tabs if tab.visible == python_calamine.SheetVisibleEnum.Visible]
        if reading.sheet is not None:
            names = [find("sheet", reading.sheet, [tab.name for tab in tabs])]
        sheets = {name: _sheet(book.get_sheet_by_name(name, load_merged_cells=False)) for name in names}
    except python_calamine.CalamineError as error:
        raise InputError(f"The workbook is damaged or locked ({error}). Save it again, or export CSV.") from error
    if not sheets:
        raise InputError("The workbook has no visible sheet of cells. Name one with --sheet.")
    sizes = {name: _count_measurements(sheet) for name, sheet in sheets.items()}
    best = max(sizes, key=sizes.__getitem__)
    rivals = [name for name, size in sizes.items() if size >= max(3, sizes[best] / 50)]
    if len(rivals) > 1:
        raise InputError(f"The sheets {quoted(rivals, 12)} all hold data. Choose one, as in {option('sheet', best)}.")
    if len(sheets) > 1:
        reading.note(f"Read the sheet {best!r}; --sheet chooses another.")
    return sheets[best]


def check_extent(archive: zipfile.ZipFile) -> None:
    """Refuse a sheet with a cell so far out that the rectangle up to it would not fit in memory."""
    for name in archive.namelist():
        if name.startswith("xl/worksheets/") and name.endswith(".xml"):
            cells = re.findall(rb'<c r="([A-Z]{1,3})(\d{1,9})"[^>/]*>', archive.read(name))
            letters = max({column for column, _ in cells}, key=lambda column: (len(column), column), default=b"")
            width = sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters)))
            limits.check_cells(width * max((int(row) for _, row in cells), default=0))


def shows_percent(archive: zipfile.ZipFile) -> bool:
    """Whether some cells have a percent format, which shows a stored 0.051 as 5.1%."""
    styles = archive.read("xl/styles.xml") if "xl/styles.xml" in archive.namelist() else b""
    custom = re.findall(rb'<numFmt numFmtId="(\d+)" formatCode="[0#.,]+ ?%"', styles)
    used = re.findall(rb'<xf [^>]*?numFmtId="(\d+)"', styles.partition(b"<cellXfs")[2])
    return bool(set(used) & {b"9", b"10", *custom})


def _sheet(sheet: python_calamine.CalamineSheet) -> Sheet:
    limits.check_cells((sheet.total_height + 1) * (sheet.total_width + 1))
    rows = [[_cell(cell) for cell in row] for row in sheet.to_python(skip_empty_area=False)]
    return Sheet.of(rows, np.arange(1, len(rows) + 1), "row")


def _cell(cell: Any) -> Any:
    return as_text(cell) if isinstance(cell, bool | datetime.date | datetime.time | datetime.timedelta) else cell


def _count_measurements(sheet: Sheet) -> float:
    """Whole numbers count for little, since sheets of notes have years and counts too."""
    values = numbers.values(sheet.cells)
    values = values[np.isfinite(values)]
    return float(np.where(numbers.has_fraction(values), 1, 0.01).sum())
