"""R's files. rdata parses them; only their data frames are converted, column by column."""

import codecs
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesms.data.files.archives import check_values, unpacked
from bayesms.data.files.encoding import unmarked_encoding
from bayesms.data.files.grid import candidates, choose, library, typed_table
from bayesms.data.files.table import Request, Table, cell_text, check_names, name_key
from bayesms.data.times import zones
from bayesms.data.times.zones import durations, moments
from bayesms.data.wording import quoted
from bayesms.errors import DataError
from bayesms.numerics.arrays import Floats

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}
# The bits with which R marks a string's encoding. Its "latin1" is Windows' wider code page.
_MARKS = {8: "utf-8", 4: "cp1252", 64: "ascii"}
_RIGHT_CENSORED = ("right", "counting", "mright", "mcounting")


def read_r(path: Path, request: Request) -> Table:
    """Read a data frame from a file of `saveRDS` or `save`."""
    parsed = _parse(path)
    notes: list[str] = []
    objects = {path.stem: parsed.object} if _is_frame(parsed.object) else _named(parsed.object)
    frames = {name: value for name, value in objects.items() if _is_frame(value)}
    encoding = _encoding(frames.values(), request, parsed.extra.encoding, notes)
    frames = {_shown(name, encoding): frame for name, frame in frames.items()}
    read = {name: _Frame(frames[name], encoding, request) for name in candidates(frames, request)}
    name, chosen = choose({name: frame.names for name, frame in read.items()}, request)
    return read[name].table([*chosen, *notes])


def _parse(path: Path) -> Any:
    parser, data, total = library("rdata.parser"), path.read_bytes(), 0.0

    def sequence(expand: Any, state: Any) -> Any:
        """R stores 1:n as three numbers."""
        nonlocal total
        total += state.value[0]
        check_values(total, len(data))
        return expand(state)

    compact = dict(parser.DEFAULT_ALTREP_MAP)
    for kind in (b"compact_intseq", b"compact_realseq"):
        compact[kind] = partial(sequence, compact[kind])
    content = unpacked(data)
    # rdata would unpack a second layer without any limit.
    if not content.startswith((b"RD", b"X\n", b"A\n", b"A\r", b"B\n")):
        raise ValueError("it does not begin as one")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return parser.parse_data(content, altrep_constructor_dict=compact)


def _kind(node: Any) -> str:
    return str(node.info.type.name)


def _named(node: Any) -> dict[Any, Any]:
    """The parts of a list, by their undecoded names."""
    if node is not None and _kind(node) == "VEC" and (names := _attributes(node).get("names")):
        return {name.value: part for name, part in zip(names.value, node.value, strict=True)}
    parts = {}
    while node is not None and _kind(node) == "LIST" and node.tag is not None:
        symbol = node.tag.referenced_object or node.tag
        parts[symbol.value.value], node = node.value
    return parts


def _attributes(node: Any) -> dict[str, Any]:
    return {name.decode("latin-1"): value for name, value in _named(node.attributes).items()}


def _classes(node: Any) -> list[bytes]:
    classes = _attributes(node).get("class")
    return [name.value for name in classes.value] if classes else []


def _is_frame(node: Any) -> bool:
    return _kind(node) == "VEC" and b"data.frame" in _classes(node)


def _shown(name: str | bytes, encoding: str) -> str:
    return name if isinstance(name, str) else name.decode(encoding, errors="replace")


def _unmarked(node: Any) -> Iterator[bytes]:
    """The strings in an object that are in the encoding of the session that saved it."""
    if _kind(node) == "STR":
        strings = (s.value for s in node.value if not s.info.gp & sum(_MARKS))
        yield from (text for text in strings if text and not text.isascii())
    attributes = _attributes(node)
    parts = [attributes[name] for name in ("names", "levels", "labels") if name in attributes]
    for part in parts + (node.value if _kind(node) == "VEC" else []):
        yield from _unmarked(part)


def _encoding(frames: Any, request: Request, declared: str | None, notes: list[str]) -> str:
    text = b"\n".join(dict.fromkeys(text for frame in frames for text in _unmarked(frame)))
    given = request.options.get("encoding")
    try:
        text.decode(encoding := codecs.lookup(given or declared or "utf-8").name)
    except (LookupError, UnicodeDecodeError):
        if given:
            raise DataError(
                f"The file's text cannot be read as {quoted(given)}. Pass another encoding=, such "
                'as "cp1252", or leave it out.'
            ) from None
        return unmarked_encoding(text, notes, by_line=False)
    return encoding


def _numbers(node: Any) -> Floats:
    # R's NA is a kind of NaN that makes NumPy warn.
    values = np.ma.filled(np.ma.asarray(node.value).astype(float), np.nan)
    return np.where(np.isnan(values), np.nan, values)


@dataclass
class _Frame:
    """One data frame, and what is found while its columns are converted."""

    node: Any
    encoding: str
    request: Request
    notes: list[str] = field(default_factory=list)
    labels: dict[str, dict[Any, str]] = field(default_factory=dict)
    declared: dict[str, pd.Series] = field(default_factory=dict)
    local: list[str] = field(default_factory=list)

    @property
    def names(self) -> list[str]:
        """The names of the columns, as R shows them."""
        return self._texts(self.node, "names")

    def table(self, notes: list[str]) -> Table:
        """The converted columns."""
        columns = list(self._columns(self.node, ""))
        check_names([name for name, _ in columns])
        frame = pd.DataFrame(dict(columns))
        self._settle_zones(frame)
        details = {"value_labels": self.labels, "declared_missing": self.declared}
        return typed_table(frame, self.request, notes=notes + self.notes, **details)

    def _strings(self, node: Any) -> list[Any]:
        def decode(string: Any) -> str:
            marked = (name for bit, name in _MARKS.items() if string.info.gp & bit)
            return str(string.value.decode(next(marked, self.encoding), errors="replace"))

        return [None if string.value is None else decode(string) for string in node.value]

    def _texts(self, node: Any, attribute: str) -> list[str]:
        value = _attributes(node).get(attribute)
        return self._strings(value) if value is not None and _kind(value) == "STR" else []

    def _plain(self, node: Any) -> Any:
        if _kind(node) == "STR":
            return pd.Series(self._strings(node), dtype=object)
        if _kind(node) == "LGL" and not np.ma.is_masked(node.value):
            return pd.Series(np.asarray(node.value))
        return pd.Series(_numbers(node))

    def _columns(self, frame: Any, prefix: str) -> Iterator[tuple[str, Any]]:
        for own, node in zip(self._texts(frame, "names"), frame.value, strict=True):
            name = f"{prefix}{own}".strip()
            if _is_frame(node):
                yield from self._columns(node, f"{name}.")
            elif b"POSIXlt" in _classes(node):
                yield name, self._broken_down(node)
            elif _kind(node) == "VEC":
                yield name, pd.Series([self._cell(part) for part in node.value], dtype=object)
            elif _kind(node) not in ("LGL", "INT", "REAL", "STR"):
                self.notes.append(f"Left out {quoted(name)}, which holds neither numbers nor text.")
            elif "dim" in _attributes(node) and len(_attributes(node)["dim"].value) > 1:
                yield from self._matrix(name, node)
            else:
                yield name, self._vector(name, node)

    def _cell(self, node: Any) -> str | None:
        """An element of a list column, as text."""
        if _kind(node) not in ("LGL", "INT", "REAL", "STR"):
            return None
        return ", ".join(map(cell_text, self._plain(node).dropna())) or None

    def _vector(self, name: str, node: Any) -> Any:
        classes = _classes(node)
        if b"factor" in classes:
            codes, levels = pd.factorize(pd.Series(self._texts(node, "levels"), dtype=object))
            cells = np.append(-1, codes)[np.nan_to_num(_numbers(node)).astype(int)]
            return pd.Categorical.from_codes(cells, levels.tolist(), b"ordered" in classes)
        if b"Date" in classes:
            return moments(_numbers(node) * _SECONDS["days"], "1970-01-01")
        if b"POSIXct" in classes:
            return self._in_zone(name, _numbers(node), [*self._texts(node, "tzone"), ""][0])
        if b"difftime" in classes:
            return durations(_numbers(node) * _SECONDS[self._texts(node, "units")[0]])
        if b"integer64" in classes:  # bit64 keeps the bits of an integer in a double.
            numbers = np.asarray(node.value, dtype=np.float64).view(np.int64)
            return pd.arrays.IntegerArray(numbers, numbers == np.iinfo(np.int64).min)
        column = self._plain(node)
        if b"haven_labelled" in classes and (codes := _attributes(node).get("labels")):
            pairs = zip(self._plain(codes).tolist(), self._texts(codes, "names"), strict=False)
            self.labels[name] = {code: label for code, label in pairs if pd.notna(code)}
        return self._without_declared(name, column, node)

    def _without_declared(self, name: str, column: pd.Series, node: Any) -> pd.Series:
        """haven keeps SPSS's missing codes beside the values, and Stata's .a inside a NaN."""
        attributes, coded = _attributes(node), pd.Series(False, column.index)
        if "na_values" in attributes:
            coded |= column.isin(self._plain(attributes["na_values"]).dropna())
        if "na_range" in attributes:
            coded |= column.between(*self._plain(attributes["na_range"]))
        codes = column[coded].astype(object).map(cell_text)
        if _kind(node) == "REAL":
            tags = pd.Series(np.asarray(node.value).view(np.int64) >> 32 & 0xFF)[column.isna()]
            codes = pd.concat([codes, tags[tags > 0].map(lambda tag: f".{tag:c}").astype(object)])
        if len(codes):
            self.declared[name] = codes
        return column.mask(coded)

    def _matrix(self, name: str, node: Any) -> Iterator[tuple[str, Any]]:
        """A matrix, as from `scale` or `Surv`, gives the columns that `write.csv` would write."""
        attributes, cells = _attributes(node), self._plain(node).to_numpy()
        columns = cells.reshape(-1, attributes["dim"].value[0])
        heads = attributes["dimnames"].value[1] if "dimnames" in attributes else None
        parts = self._strings(heads) if heads and _kind(heads) == "STR" else []
        if len(parts) != len(columns):
            parts = [str(k + 1) for k in range(len(columns))]
        is_surv = b"Surv" in _classes(node)
        if is_surv and not set(self._texts(node, "type")) <= set(_RIGHT_CENSORED):
            self.notes.append(f"Left out {quoted(name)}, which is not right-censored.")
            return
        # A Surv's parts answer to their own names, if those are asked for and are free.
        free = {name_key(str(n)) for n in self.request.columns} - set(map(name_key, self.names))
        alone = sum(b"Surv" in _classes(column) for column in self.node.value) == 1
        for part, column in zip(parts, columns, strict=True):
            whole = part if is_surv and alone and part in free else f"{name}.{part}"
            if is_surv and part == "status" and (states := self._texts(node, "states")):
                self.labels[whole] = dict(enumerate(states, 1))
            yield name if len(columns) == 1 else whole, column

    def _broken_down(self, node: Any) -> Any:
        """A POSIXlt holds the local clock, field by field."""
        parts = {name.decode(): part for name, part in _named(node).items()}
        second, minute, hour, day, month, year = (
            _numbers(parts[name]) for name in ("sec", "min", "hour", "mday", "mon", "year")
        )
        first = ((year - 70) * 12 + month).astype("datetime64[M]")
        return first + durations((((day - 1) * 24 + hour) * 60 + minute) * 60 + second)

    def _in_zone(self, name: str, seconds: Floats, zone: str | None) -> pd.Series:
        column = pd.Series(moments(seconds, "1970-01-01")).dt.tz_localize(zones.UTC)
        if zone and zones.is_zone(zone):
            return column.dt.tz_convert(zones.UTC if zone in ("GMT", "Etc/UTC") else zone)
        self.local.append(name)
        return column

    def _settle_zones(self, frame: pd.DataFrame) -> None:
        """R does not save the zone of a local time. Dates, being midnights there, show it."""
        zoned = [n for n, cells in frame.items() if isinstance(cells.dtype, pd.DatetimeTZDtype)]
        instants = [zones.microseconds(frame[name]) for name in self.local]
        time = np.concatenate([[], *instants]) % zones.DAY
        if np.sum(time == 0) >= np.sum(time > 0):
            # Any local time is UTC then, and R's readers give UTC to times that have no zone.
            if all(str(frame[name].dt.tz) == zones.UTC for name in zoned):
                for name in zoned:
                    frame[name] = frame[name].dt.tz_localize(None)
            return
        trials = [(np.concatenate(instants), 2), *((own, zones.ENOUGH_DATES) for own in instants)]
        if zone := next(filter(None, (zones.zone_of_midnights(*trial) for trial in trials)), None):
            for name in self.local:
                frame[name] = frame[name].dt.tz_convert(zone)
            self.notes.append(
                "The file does not say in which time zone its local times are. They are read in "
                f"one where its dates are midnights ({zone})."
            )
