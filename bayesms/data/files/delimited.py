"""CSV and TSV files."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from bayesms.data.files import grid
from bayesms.data.files.cells import type_cells
from bayesms.data.files.encoding import as_utf8
from bayesms.data.files.missing import mark_errors
from bayesms.data.files.table import MISSING_VALUES, Request, Table, matching
from bayesms.data.wording import say
from bayesms.errors import DataError

_SEPARATORS = ",;\t| "
_SAMPLE_BYTES = 1 << 18
# Before 3.1, pandas may miss a number's last bit unless it is told not to.
_OLD_PANDAS = [int(part) for part in pd.__version__.split(".")[:2]] < [3, 1]
_EXACT_FLOATS = {"float_precision": "round_trip"} if _OLD_PANDAS else {}
_PADDED = re.compile(r"\s*0[0-9]+\s*")


@dataclass
class _Body:
    """The lines under the header: `data[offset:]`, which begins on `first_line`."""

    data: bytes
    offset: int
    first_line: int
    separator: str

    def stream(self) -> io.BytesIO:
        stream = io.BytesIO(self.data)
        stream.seek(self.offset)
        return stream

    def records(self) -> Iterator[tuple[int, list[str]]]:
        """Each record with the line on which it begins. Slow, so kept for samples and errors."""
        reader = _reader((line.decode() for line in self.stream()), self.separator)
        line = self.first_line
        try:
            for record in reader:
                yield line, record
                line = self.first_line + reader.line_num
        except csv.Error:
            raise _open_quote(line) from None

    @cached_property
    def _lines(self) -> list[int] | None:
        quotes = self.data.find(b'"', self.offset) >= 0
        return [line for line, _ in self.records()] if quotes else None

    def place(self, row: int) -> str:
        return f"line {self.first_line + row if self._lines is None else self._lines[row]}"


def read_delimited(data: bytes, request: Request) -> Table:
    """Read text with any usual encoding, separator and decimal mark."""
    notes: list[str] = []
    data = as_utf8(data, request.options.get("encoding"), notes)
    if not data or data.isspace():
        raise DataError("The file is empty.")
    header, skipped, body = _split(data, request)
    sample = list(islice(body.records(), 2000))
    width = max([len(header), *(len(record) for _, record in sample)])
    _check_size(data, width)
    names = grid.column_names(header, width)
    _check_records(sample, len(header), names, body.separator)
    # pandas types the columns of a plain file much faster than `type_cells` can.
    plain = body.separator == "," and request.options.get("decimal") != ","
    frame = _read_cells(body, names, _text_columns(names, sample, request, plain), request)
    separators = data.count(body.separator.encode(), body.offset)
    if separators != (width - 1) * len(frame):
        _check_records(body.records(), len(header), names, body.separator)
    table = grid.trimmed(frame, names, body.place, skipped)
    table.notes[:0] = notes
    if b"#" in data or b"Err:" in data:
        mark_errors(table, request)
    type_cells(table, request, point_is_usual=plain)
    return table


def _check_size(data: bytes, width: int) -> None:
    """Every line is padded to the longest, so one stray line could take any amount of memory."""
    most = max(grid.MOST_CELLS, grid.MOST_PER_FILLED * len(data))
    if width > grid.MOST_PER_FILLED and width * (lines := data.count(b"\n")) > most:
        raise DataError(
            f"One line has {width:,} cells, and most of the {lines:,} others have far fewer. The "
            f"limit is {grid.MOST_CELLS:,} cells. Remove the stray separators or empty lines."
        )


def _reader(lines: Iterable[str], separator: str) -> Any:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _first_record(lines: list[str], separator: str) -> tuple[list[str], int]:
    reader = _reader(lines, separator)
    try:
        return next(reader, []), reader.line_num
    except csv.Error:
        return [], 1


def _split(data: bytes, request: Request) -> tuple[list[str], int, _Body]:
    """The header, the number of lines above it, and the rest."""
    raw = list(islice(io.BytesIO(data[:_SAMPLE_BYTES]), grid.HEADER_SEARCH_ROWS))
    lines = [line.decode(errors="ignore") for line in raw]
    given = request.options.get("separator")
    if given is not None and (len(given) != 1 or not given.isascii() or given in '"\r\n\0'):
        raise DataError(f'separator= takes one character, such as ";", not {given!r}.')
    possible = given or [s for s in _SEPARATORS if any(s in line for line in lines)] or ","
    trials = {separator: _try(lines, separator, request) for separator in possible}
    separator = max(trials, key=lambda separator: trials[separator][0])
    skipped = trials[separator][1]
    header, length = _first_record(lines[skipped:], separator)
    offset = sum(map(len, raw[: skipped + length]))
    return header, skipped, _Body(data, offset, skipped + length + 1, separator)


def _try(lines: list[str], separator: str, request: Request) -> tuple[tuple[int, ...], int]:
    """How well a separator splits the first lines, and where the header then is."""
    rows = [_first_record(lines[k : k + 5], separator)[0] for k in range(len(lines))]
    position = grid.find_header(rows, request)
    header = rows[position]
    below = Counter(len(row) for row in rows[position + 1 :] if row)
    regular = len(header) > 1 and 2 * below[len(header)] >= below.total()
    # Any sentence splits at spaces, so they are the last resort.
    usual = len(header) > 1 and separator != " "
    found = request.matches(header) if usual or regular else 0
    return (found, regular and usual, regular, usual, len(header)), position


def _text_columns(
    names: list[str], sample: list[tuple[int, list[str]]], request: Request, plain: bool
) -> dict[int, Any]:
    padded = {
        position
        for _, record in sample
        for position, cell in enumerate(record)
        if _PADDED.fullmatch(cell)
    }
    verbatim = request.verbatim(names)
    # Not "category", whose parser reads 01 as 1, and 1.10 as 1.1.
    return {
        position: str
        for position, name in enumerate(names)
        if name in verbatim or position in padded or not plain
    }


def _read_cells(
    body: _Body, names: list[str], types: dict[int, Any], request: Request
) -> pd.DataFrame:
    """Ids are read as integers, at half the cost of text, if no cell is written like 007."""
    ids = [names.index(match) for name in request.ids for match in matching(name, names)]
    _, first = next(body.records(), (0, []))
    if all(k < len(first) and first[k].isdecimal() for k in ids) and not _has_padding(body):
        frame = _parse(body, names, {k: t for k, t in types.items() if k not in ids}, request)
        if all(frame[k].dtype == np.int64 for k in ids):
            return frame
    return _parse(body, names, types, request)


def _has_padding(body: _Body) -> bool:
    """Whether any cell begins with a plus sign, or with a zero and another digit."""
    text = np.frombuffer(body.data, dtype=np.uint8)[body.offset - 1 :]
    starts = list(f'{body.separator}\n\t "'.encode())
    for offset in range(0, len(text), _SAMPLE_BYTES):
        block = text[offset : offset + _SAMPLE_BYTES + 2]
        padded = (block[1:-1] == ord("0")) & (block[2:] - ord("0") < 10) | (block[1:-1] == ord("+"))
        if np.isin(block[:-2][padded], starts).any():
            return True
    return False


def _parse(body: _Body, names: list[str], types: dict[int, Any], request: Request) -> pd.DataFrame:
    columns = range(len(names))
    # The user's own codes are left for `mark_codes`, which keeps track of them.
    empty = ["", *set(request.missing_values).intersection(MISSING_VALUES)]
    try:
        return pd.read_csv(
            body.stream(),
            sep=body.separator,
            header=None,
            names=columns,
            index_col=False,
            dtype=types,
            keep_default_na=False,
            na_values={k: [""] if k in types else empty for k in columns},
            skipinitialspace=True,
            skip_blank_lines=False,
            low_memory=False,
            **_EXACT_FLOATS,
        )
    except (ValueError, OverflowError) as error:
        _check_records(body.records(), len(names), names, body.separator, strict=True)
        if "EOF inside string" in str(error):
            raise _open_quote(max(line for line, _ in body.records())) from None
        raise DataError(f"The file cannot be read as a table: {error}") from None


def _open_quote(line: int) -> DataError:
    return DataError(f'A quote (") opens on line {line} and is not closed. Remove or close it.')


def _check_records(
    records: Iterable[tuple[int, list[str]]],
    width: int,
    names: list[str],
    separator: str,
    strict: bool = False,
) -> None:
    """Refuse a row with too few or too many cells: its values may be in the wrong columns."""
    needed = max((k + 1 for k, name in enumerate(names) if name), default=0)
    for line, record in records:
        text = separator.join(record)
        # A stray quote swallows whole rows into one cell.
        if "\n" in text and any("\n" in c and c.count(separator) >= width - 1 for c in record):
            raise _open_quote(line)
        too_many = len(record) > width and (strict or "".join(record[width:]).strip())
        if too_many or (len(record) < needed and "".join(record).strip()):
            template = (
                "Line {line} has {n} cell[|s], but the header has {width}: {text:q}. Remove titles "
                "and footnotes among the rows, put quotes around text that holds the separator "
                "{mark:q}, and check that the file is complete."
            )
            raise DataError(
                say(len(record), template, line=line, width=width, text=text, mark=separator)
            )
