"""From the bytes of a text file to its rows of cells."""

import csv
import io
import re

import charset_normalizer
import clevercsv
import numpy as np

from jaxbeta.errors import InputError
from jaxbeta.tables.options import Reading
from jaxbeta.tables.table import FORMATS, Sheet, check_cells

_ENCODINGS = ["utf_8", "utf_32", "utf_16", "cp1252"]
"""A table has too few letters to tell one code page from another, so the first of these that fits is taken."""
_LINES_SAMPLED = 120


def read(content: bytes, reading: Reading) -> Sheet:
    """The cells of a CSV file or one of its kin."""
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
