"""A pass over a sheet before it is loaded, for what the loader hides or would choke on.

The loader gives an error or an uncomputed formula as an empty cell, and takes memory for the whole
rectangle up to the farthest cell.
"""

import posixpath
import re
import struct
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from typing import IO
from xml.parsers import expat

from bayesms.data.files.grid import MOST_CELLS, MOST_PER_FILLED
from bayesms.data.files.missing import NOT_AVAILABLE, UNCOMPUTED
from bayesms.data.wording import quoted
from bayesms.errors import DataError

# As the binary formats number them.
ERRORS = {0: "#NULL!", 7: "#DIV/0!", 23: "#REF!", 29: "#NAME?", 36: "#NUM!", 42: NOT_AVAILABLE}
OTHER_ERROR = "#VALUE!"

Attributes = dict[str, str]


@dataclass
class Survey:
    """A sheet's extent, and its `failed` cells by row and column, which count from 0."""

    rows: int = 0
    columns: int = 0
    filled: int = 0
    lowest: tuple[int, int] = (0, 0)
    rightmost: tuple[int, int] = (0, 0)
    failed: dict[tuple[int, int], str] = field(default_factory=dict)

    def add(self, row: int, column: int) -> None:
        """Count a cell that is not empty."""
        self.filled += 1
        if row >= self.rows:
            self.rows, self.lowest = row + 1, (row, column)
        if column >= self.columns:
            self.columns, self.rightmost = column + 1, (row, column)

    def check_size(self, name: str) -> None:
        """Refuse a sheet that is vast and all but empty."""
        if self.rows * self.columns > max(MOST_CELLS, MOST_PER_FILLED * self.filled):
            far = " and ".join(dict.fromkeys(map(_address, (self.lowest, self.rightmost))))
            raise DataError(
                f"The sheet {quoted(name)} reaches to {far}, which makes {self.rows:,} rows of "
                f"{self.columns:,} cells, nearly all empty. The limit is {MOST_CELLS:,} cells. "
                "Delete the stray cells, or copy the table to a new workbook."
            )


def _address(cell: tuple[int, int]) -> str:
    letters, column = "", cell[1] + 1
    while column:
        column, letter = divmod(column - 1, 26)
        letters = chr(ord("A") + letter) + letters
    return f"{letters}{cell[0] + 1}"


@lru_cache(maxsize=1024)
def _column_number(letters: str) -> int:
    return sum((ord(c) - ord("A") + 1) * 26**k for k, c in enumerate(letters.upper()[::-1])) - 1


def _walk(
    stream: IO[bytes],
    start: Callable[[str, Attributes], None],
    end: Callable[[str], None] | None = None,
    text: Callable[[str], None] | None = None,
) -> None:
    def refuse(*_: object) -> None:
        raise ValueError("it declares XML entities")

    parser = expat.ParserCreate()
    parser.buffer_text, parser.EntityDeclHandler = True, refuse
    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler = text
    with stream:
        parser.ParseFile(stream)


def _elements(stream: IO[bytes], name: str) -> list[Attributes]:
    """The attributes of each element of this name, all without prefixes."""
    found = []

    def start(tag: str, attributes: Attributes) -> None:
        if tag.rpartition(":")[2] == name:
            found.append({key.rpartition(":")[2]: value for key, value in attributes.items()})

    _walk(stream, start)
    return found


def sheet_parts(archive: zipfile.ZipFile) -> tuple[dict[str, str], bool]:
    """The member of an Excel archive that holds each sheet, and whether it awaits computing."""
    members = {name.lower(): name for name in archive.namelist()}
    book = next((m for m in members if re.fullmatch(r"(\w+/)?workbook\.(xml|bin)", m)), None)
    if book is None:
        raise ValueError("it holds no workbook")
    folder, file = posixpath.split(book)
    links = archive.open(members[posixpath.join(folder, "_rels", f"{file}.rels")])
    targets = {link["Id"]: link["Target"] for link in _elements(links, "Relationship")}
    unopened = False
    if book.endswith(".xml"):
        settings = _elements(archive.open(members[book]), "calcPr")
        unopened = any(found.get("fullCalcOnLoad") in ("1", "true") for found in settings)
        sheets = [(s["id"], s["name"]) for s in _elements(archive.open(members[book]), "sheet")]
    else:
        records = _records(archive.read(members[book]))
        sheets = [_two_strings(record[8:]) for kind, record in records if kind == 156]
    paths = {name: posixpath.join("/", folder, targets.get(key, "")) for key, name in sheets}
    parts = {name: members.get(posixpath.normpath(p)[1:].lower(), p) for name, p in paths.items()}
    return parts, unopened


def survey_xlsx(stream: IO[bytes], unopened: bool) -> Survey:
    """Survey the XML of one sheet. Some programs store 0 for each formula of an `unopened` one."""
    survey, row, column = Survey(), -1, -1
    results: dict[tuple[int, int], str] = {}
    kind, inside, value = "", "", None
    formula = stored = False

    def start(tag: str, attributes: Attributes) -> None:
        nonlocal row, column, kind, inside, value, formula, stored
        inside = tag.rpartition(":")[2]
        if inside == "c":
            kind, value, formula, stored = attributes.get("t", ""), None, False, False
            if address := attributes.get("r"):
                letters = address.rstrip("0123456789")
                row, column = int(address[len(letters) :]) - 1, _column_number(letters)
            else:
                column += 1
        elif inside in ("v", "is"):
            stored = True
        elif inside == "f":
            formula = True
        elif inside == "row":
            row, column = int(attributes.get("r", row + 2)) - 1, -1

    def text(content: str) -> None:
        nonlocal value
        if inside == "v" and not content.isspace():
            value = content

    def end(tag: str) -> None:
        if (tag == "c" or tag.endswith(":c")) and (stored or formula):
            survey.add(row, column)
            if kind == "e":
                survey.failed[row, column] = value or OTHER_ERROR
            # A formula that gave "" is stored as empty text, and that is a value.
            elif formula and value is None and not (stored and kind in ("str", "inlineStr")):
                survey.failed[row, column] = UNCOMPUTED
            elif formula and unopened:
                results[row, column] = value or ""

    _walk(stream, start, end, text)
    if set(results.values()) == {"0"}:
        survey.failed.update(dict.fromkeys(results, UNCOMPUTED))
    return survey


def survey_xlsb(stream: IO[bytes]) -> Survey:
    """Survey the records of one sheet. Kind 0 begins a row, and kinds 2 to 11 are filled cells."""
    survey, row = Survey(), 0
    for kind, record in _records(stream.read()):
        if kind == 0:
            row = struct.unpack_from("<I", record)[0]
        elif 2 <= kind <= 11:
            survey.add(row, column := struct.unpack_from("<I", record)[0])
            if kind in (3, 11):
                survey.failed[row, column] = ERRORS.get(record[8], OTHER_ERROR)
    return survey


def _records(data: bytes) -> Iterator[tuple[int, bytes]]:
    position = 0

    def number() -> int:
        nonlocal position
        value = 0
        for shift in (0, 7, 14, 21):
            position += 1
            value |= (data[position - 1] & 0x7F) << shift
            if data[position - 1] < 0x80:
                break
        return value

    while position < len(data):
        kind, size = number(), number()
        position += size
        yield kind, data[position - size : position]


def _two_strings(data: bytes) -> tuple[str, str]:
    end = 4 + 2 * struct.unpack_from("<I", data)[0]
    return data[4:end].decode("utf-16-le"), data[end + 4 :].decode("utf-16-le")


def survey_ods(stream: IO[bytes]) -> dict[str, Survey]:
    """Survey all sheets. A cell or a row may be marked as repeated, even a million times."""
    surveys: dict[str, Survey] = {}
    survey, row, column, height = Survey(), 0, 0, 1
    erring: list[tuple[int, int]] = []

    def start(tag: str, attributes: Attributes) -> None:
        nonlocal survey, row, column, height, erring
        if tag == "table:table":
            survey, row = surveys.setdefault(attributes.get("table:name", ""), Survey()), 0
        elif tag == "table:table-row":
            column, height = 0, int(attributes.get("table:number-rows-repeated", 1))
            row += height
        elif tag in ("table:table-cell", "table:covered-table-cell"):
            width, erring = int(attributes.get("table:number-columns-repeated", 1)), []
            column += width
            stored, formula = "office:value-type" in attributes, "table:formula" in attributes
            if stored or formula:
                survey.add(row - 1, column - 1)
            if attributes.get("calcext:value-type") == "error" or (formula and not stored):
                survey.check_size(next(reversed(surveys)))
                rows, columns = range(row - height, row), range(column - width, column)
                erring = [(r, c) for r in rows for c in columns]
                survey.failed.update(dict.fromkeys(erring, UNCOMPUTED))

    def end(tag: str) -> None:
        # LibreOffice stores a formula that gave "" as a cell without a type, with an empty line.
        if tag == "text:p":
            survey.failed.update({c: "" for c in erring if survey.failed[c] == UNCOMPUTED})

    def text(content: str) -> None:
        if not content.isspace():
            survey.failed.update(dict.fromkeys(erring, content))

    _walk(stream, start, end, text)
    return surveys
