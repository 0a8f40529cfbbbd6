"""From the bytes of a text file to its rows of cells."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterator

import charset_normalizer
import numpy as np

from jaxbeta.data.options import Reading
from jaxbeta.data.parsing import limits, numbers, stamps
from jaxbeta.data.parsing.table import Sheet
from jaxbeta.data.parsing.text import clean
from jaxbeta.errors import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [*(f"cp{page}" for page in (1252, 1250, 1251, 1253, 1255, 1256, 932, 949, 950)), "gb18030"]
_STRAY_BYTES = re.compile("[\udc80-\udcff]")


def read(content: bytes, reading: Reading) -> Sheet:
    """The cells of a CSV file or one of its kin."""
    text = _decode(content, reading).lstrip("\ufeff")
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\x00", "").rstrip("\x1a")
    if re.match(r'\s*(<[a-zA-Z!?][^,;\t\n]*>|<[!?]|\{\s*"|\[\s*[\[{])', text):
        raise InputError("This is a web page, XML or JSON, not a table. Download the data as CSV or as a workbook.")
    # Lines are blanked, not removed, so that the others keep their numbers.
    text = re.sub(r"(?m)^```.*$", "", text)
    declared = re.match(r'"?sep=(.)"?[,;\t]*(?=\n)', text, re.IGNORECASE)
    if declared:
        text = text[declared.end() :]
    separator = reading.separator or (declared[1] if declared else _guess_separator(text[:200_000]))
    limits.check_cells(text.count("\n") + (text.count(separator) if separator != " " else 0))
    lines, rows = [], []
    try:
        for line, row in _rows(text, separator):
            lines.append(line)
            rows.append(row)
    except csv.Error as error:
        raise _open_quote((lines or [0])[-1] + 1) from error
    _check_quotes(rows, lines, separator)
    return Sheet.of(rows, np.array(lines, int), "line", aligned=separator == " ")


def _decode(content: bytes, reading: Reading) -> str:
    encoding = reading.encoding or next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if encoding is None and content[:400].count(0) > len(content[:400]) / 3:
        encoding = "utf-16-be" if content[:400:2].count(0) > content[1:400:2].count(0) else "utf-16-le"
    try:
        text = content.decode(encoding) if encoding else content.decode("utf-8", "surrogateescape")
    except UnicodeError as error:
        raise InputError(f"The file is not {encoding} text. If it is whole, name its --encoding.") from error
    if len(re.findall("[\x01-\x08\x0e-\x1a]", text[:4000])) > 10:
        raise InputError("This is not a table. Give a CSV or TSV file, a workbook or a Parquet file.")
    stray = _STRAY_BYTES.findall(text)
    if not stray:
        return text
    if len(stray) < len(re.findall("[\x80-\ud7ff]", text)) / 2:
        reading.note("Read the file as UTF-8 with some stray cp1252 bytes; check the names.")
        return _STRAY_BYTES.sub(lambda byte: bytes([ord(byte[0]) - 0xDC00]).decode("cp1252", "replace"), text)
    # Accents that stand alone among plain letters are too few for a detector, and nearly always Western.
    runs = re.findall(rb"[\x80-\xff]+", content[:1_000_000])
    words = b"\n".join(dict.fromkeys(re.findall(rb"[^,;\t\r\n]*[\x80-\xff][^,;\t\r\n]*", content[:100_000])))
    in_runs = sum(map(len, runs)) > 2 * len(runs)
    best = charset_normalizer.from_bytes(words, cp_isolation=_CODE_PAGES).best() if in_runs else None
    encoding = best.encoding if best else "cp1252"
    reading.note(f"The file is not UTF-8; read it as {encoding}. If names look wrong, give --encoding.")
    return content.decode(encoding, "replace")


def _rows(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Each row with the number of its first line."""
    if separator == " ":
        text = re.sub(r"(?m)^[ \t]+|[ \t]+$", "", text).replace("\t", " ")
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    line = 1
    for row in reader:
        yield line, row
        line = reader.line_num + 1


def _guess_separator(sample: str) -> str:
    """The separator that leaves the most cells that are numbers or dates."""

    def score(separator: str) -> float:
        try:
            rows = [row[:40] for _, row in itertools.islice(_rows(sample, separator), 120) if len(row) > 1]
        except csv.Error:
            return 0
        cells = [clean(cell) for row in rows for cell in row]
        return numbers.are_numbers(cells).sum() + stamps.are_dates(cells).sum()

    header, *lines = sample.split("\n")[:120]
    if "," not in header and all(re.fullmatch(r"(-?\d+(,\d+)? ?%?|[^,;\t| ]*)", line) for line in lines):
        return ";"  # One column, perhaps with decimal commas.
    scores = {separator: score(separator) for separator in "\t;,| "}
    scores[" "] = scores[" "] / 1.5 - 1  # Spaces also cut the numbers out of titles and dates.
    best = max(scores, key=scores.__getitem__)
    return best if scores[best] > 0 else max(",;\t", key=sample.count)


def _check_quotes(rows: list[list[str]], lines: list[int], separator: str) -> None:
    """A quote that is never closed swallows the rows after it, which must not pass for one cell."""
    last = rows[-1][-1] if rows and rows[-1] else ""
    if separator != " " and re.search(rf"\n.*{re.escape(separator)}\d", last):
        raise _open_quote(lines[-1])


def _open_quote(line: int) -> InputError:
    return InputError(f"Line {line} opens a quote that never closes. Correct it.")
