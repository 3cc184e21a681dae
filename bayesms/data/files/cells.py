"""Cells of text turned into numbers, truth values or clean text, column by column."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesms.data.files.missing import mark_codes
from bayesms.data.files.table import Request, Table, cell_text, is_text
from bayesms.data.wording import quoted, say
from bayesms.errors import DataError, listing
from bayesms.numerics.arrays import Floats, Ints

_SPACES = " '\u00a0\u202f\u2019"
_ESCAPED = re.compile(r"^'('*\s*[=+\-@])")
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_TRUTH = {"true": 1.0, "false": 0.0}


def unescape(text: str) -> str:
    """Undo the apostrophe that keeps a spreadsheet from taking text for a formula."""
    return _ESCAPED.sub(r"\1", text)


def distinct_texts(column: pd.Series) -> tuple[Ints, pd.Series]:
    """A column as codes (-1 if missing) into its distinct values, as trimmed text."""
    codes, values = pd.factorize(column)
    return codes, _tidy(values)


def _tidy(values: pd.Index) -> pd.Series:
    return pd.Series(values).astype(str).str.strip().str.replace("\u2212", "-")


def half_width(texts: pd.Series) -> pd.Series:
    """The full-width digits and signs of East Asian keyboards as the usual ones."""
    wide = texts.str.contains("[\uff01-\uff5e]").any()
    return texts.str.translate(_FULL_WIDTH) if wide else texts


def _thousands_marks(decimal: str) -> str:
    return f"[{_SPACES}{',' if decimal == '.' else '.'}]"


def read_numbers(texts: pd.Series, decimal: str, grouped: bool = True) -> Floats:
    """The numbers in the texts, with NaN for any that is none. They may have thousands marks."""
    texts, marks = half_width(texts), _thousands_marks(decimal)
    whole = f"[0-9]+|[1-9][0-9]{{0,2}}(?:{marks}[0-9]{{3}})+" if grouped else "[0-9]+"
    digits = f"(?:(?:{whole})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][+-]?[0-9]+)?"
    valid = texts.str.fullmatch(f"[+-]?(?:{digits}|[iI][nN][fF](?:inity)?)").to_numpy(bool)
    plain = texts[valid].str.replace(marks, "", regex=True).str.replace(",", ".")
    numbers = np.full(len(texts), np.nan)
    numbers[valid] = plain.to_numpy(object).astype(float)
    return numbers


def spread(values: Floats, codes: Ints) -> Floats:
    """The value for each code, and NaN for -1."""
    return np.append(values, np.nan)[codes]


@dataclass
class _TextColumn:
    """A column's distinct texts, and their values under each decimal mark that reads them all.

    `typed` holds the value of each cell that a workbook has as a number, and NaN for text.
    """

    name: str
    codes: Ints
    texts: pd.Series
    typed: Floats
    readings: dict[str, Floats]

    @property
    def written(self) -> pd.Series:
        """The texts that were text in the file."""
        return self.texts[np.isnan(self.typed)]

    def numbers(self, decimal: str, most: int | None = None) -> Floats:
        """The values under a decimal mark, with NaN for words."""
        typed = self.typed[:most]
        return np.where(np.isnan(typed), read_numbers(self.texts[:most], decimal), typed)

    def first_row(self, chosen: np.ndarray) -> int:
        return int(np.argmax(np.append(chosen, False)[self.codes]))


def type_cells(
    table: Table, request: Request, point_is_usual: bool, has_types: bool = False
) -> None:
    """Give each column of a text file or spreadsheet the type that all its cells have.

    If the file `has_types`, its numbers say nothing of the decimal mark in its text.
    """
    mark_codes(table, request)
    frame = table.frame
    verbatim = request.verbatim(list(frame.columns))
    names = [name for name in frame if name not in verbatim and is_text(frame[name])]
    columns = [_examine(table, name, request) for name in names]
    # The decimal marks of the columns that can be read in one way only.
    shown = {next(iter(column.readings)) for column in columns if len(column.readings) == 1}
    floats = (cells.to_numpy() for _, cells in frame.items() if cells.dtype == np.float64)
    if columns and any((np.abs(v[np.isfinite(v)]) % 1 > 0).any() for v in floats):
        if not has_types:
            shown.add(".")
        elif not request.options.get("decimal"):
            _keep_lists(table, [c for c in columns if not request.matches([c.name])])
    if point_is_usual and "." in shown:
        shown = {"."}
    commas, grouped = [], []
    for column in columns:
        mark = _decimal_mark(table, column, shown, point_is_usual)
        if mark is None:
            frame[column.name] = _as_text(table, column)
            continue
        frame[column.name] = spread(column.readings[mark], column.codes)
        if mark == "," and column.written.str.contains(",").any():
            commas.append(column.name)
        if column.written.str.contains(_thousands_marks(mark)).any():
            grouped.append(column.name)
    if commas:
        table.notes.append(f"Read a decimal comma in {listing(commas)}.")
    if grouped:
        table.notes.append(f"Read marks between thousands in {listing(grouped)}.")
    narrow_numbers(frame)


def clean_text(table: Table, request: Request) -> None:
    """Trim the text columns of a file that has its own types, and mark their missing values."""
    mark_codes(table, request)
    verbatim = request.verbatim(list(table.frame.columns))
    for name, cells in table.frame.items():
        if name not in verbatim and is_text(cells) and pd.api.types.infer_dtype(cells) == "string":
            codes, texts, _ = _present(cells, request)
            table.frame[name] = _texts_by_row(texts, codes)


def flatten_nested(table: Table) -> None:
    """Make text of the lists and records that a DataFrame or a Parquet file may have in cells."""
    for name, cells in table.frame.items():
        if cells.dtype == object and pd.api.types.infer_dtype(cells).startswith("mixed"):
            nested = [isinstance(cell, list | dict | set | np.ndarray) for cell in cells]
            if any(nested):
                table.frame[name] = cells.mask(nested, cells[nested].map(str))
                table.remarks[name] = f"{quoted(name)} holds lists or records, kept as text."


def narrow_numbers(frame: pd.DataFrame) -> None:
    """Make integers of whole numbers, as an empty row or the kind of file must not matter."""
    for name, column in frame.items():
        if column.dtype == np.float64:
            values = column.to_numpy()
            if (values == np.rint(values)).all() and (np.abs(values) < 2**53).all():
                frame[name] = values.astype(np.int64)


def _present(cells: pd.Series, request: Request) -> tuple[Ints, pd.Series, Floats]:
    """Codes into the distinct texts that are not missing, and the values of typed numbers."""
    codes, values = pd.factorize(cells)
    typed = np.full(len(values), np.nan)
    if values.dtype == object and pd.api.types.infer_dtype(values) != "string":
        typed[:] = [value if type(value) in (int, float) else np.nan for value in values]
        values = values.map(cell_text)
    texts = _tidy(values)
    present = ~texts.isin(request.missing_values).to_numpy()
    renumbered = np.append(np.where(present, np.cumsum(present) - 1, -1), -1)
    return renumbered[codes], texts[present].reset_index(drop=True), typed[present]


def _examine(table: Table, name: str, request: Request) -> _TextColumn:
    codes, texts, typed = _present(table.frame[name], request)
    column = _TextColumn(name, codes, texts, typed, {})
    for mark in request.options.get("decimal") or ".,":
        # Trying a few cells first spares long columns of words.
        if not np.isnan(column.numbers(mark, 50)).any():
            numbers = column.numbers(mark)
            if not np.isnan(numbers).any():
                column.readings[mark] = numbers
    if column.readings and (padded := texts.str.fullmatch("0[0-9]+").to_numpy(bool)).any():
        example = quoted(texts[padded].iloc[0])
        table.remarks[name] = f"{quoted(name)} is kept as text, as it has codes like {example}."
        column.readings = {}
    return column


def _keep_lists(table: Table, columns: list[_TextColumn]) -> None:
    """A workbook's text such as "1,3", beside whole numbers at most, may list answers."""
    for column in (column for column in columns if column.readings):
        pairs = column.written[column.written.str.contains(",")].tolist()
        rising = all(re.fullmatch("[1-9],[1-9]", pair) and pair[0] < pair[2] for pair in pairs)
        if pairs and rising and not (column.typed % 1 > 0).any():
            column.readings = {}
            table.remarks[column.name] = (
                f"{quoted(column.name)} is kept as text, as {quoted(pairs[0])} may be a list. "
                'If it is a number, pass decimal=",".'
            )


def _decimal_mark(
    table: Table, column: _TextColumn, shown: set[str], point_is_usual: bool
) -> str | None:
    if len(column.readings) < 2:
        # Beside numbers with points, "1,2" is more likely a list than a number.
        beside_numbers = not np.isnan(column.typed).all()
        return next((mark for mark in column.readings if mark in shown or beside_numbers), None)
    differ = column.readings["."] != column.readings[","]
    if not differ.any() or (point_is_usual and not column.written.str.contains(",").any()):
        return "."
    if len(shown) == 1:
        return next(iter(shown))
    row = column.first_row(differ)
    code = column.codes[row]
    choices = " or ".join(
        f'decimal="{mark}" to read {column.readings[mark][code]:.12g}' for mark in ".,"
    )
    raise DataError(
        f"{quoted(column.texts[code])} in column {quoted(column.name)} ({table.place(row)}) "
        f"may have a decimal mark or a thousands mark. Pass {choices}."
    )


def _as_text(table: Table, column: _TextColumn) -> pd.Series | np.ndarray:
    texts = column.texts
    if len(texts) <= 6 and texts.str.lower().isin(list(_TRUTH)).all():
        truth = spread(texts.str.lower().map(_TRUTH).to_numpy(float), column.codes)
        return truth if np.isnan(truth).any() else truth.astype(bool)
    if column.name not in table.remarks:
        _remark_on_stray_text(table, column)
    if texts.str.startswith("'").any():
        texts = texts.map(unescape)
    return _texts_by_row(texts, column.codes)


def _texts_by_row(texts: pd.Series, codes: Ints) -> pd.Series:
    return texts.str.normalize("NFC").reindex(codes).reset_index(drop=True)


def _remark_on_stray_text(table: Table, column: _TextColumn) -> None:
    """A few words among numbers turn a measurement into a factor, which the user must know."""
    if np.isnan(read_numbers(column.texts[:50].str.replace(",", "."), ".")).all():
        return
    words = min((np.isnan(column.numbers(mark)) for mark in ".,"), key=np.sum)
    count = np.append(words, False)[column.codes].sum()
    if 0 < count <= (column.codes >= 0).sum() / 2:
        row = column.first_row(words)
        template = (
            "{name:q} is kept as text, as {n} of its cells [is not a number|are not numbers] "
            "({place}: {cell:q}). List codes for missing values in missing_values=."
        )
        place, cell = table.place(row), column.texts[column.codes[row]]
        table.remarks[column.name] = say(count, template, name=column.name, place=place, cell=cell)
