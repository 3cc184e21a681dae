"""The bytes of a text file, as UTF-8 with one kind of line end."""

import codecs
import re

from bayesms.data.wording import quoted
from bayesms.errors import DataError

# UTF-32 comes first, as its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "mac_roman", "gbk", "shift_jis", "euc_kr")
_WORD = re.compile(rb"[A-Za-z\x80-\xff]{0,30}[\x80-\xff][A-Za-z\x80-\xff]{0,30}")
# Western text has accented letters among plain ones, and a few signs. Other code pages, and
# UTF-8 with a damaged byte, show as other bytes or as longer runs.
_NOT_WESTERN = re.compile(
    rb"[^\x00-\x7f\x80\x92\xa0\xb0\xb2\xb5\xba\xc0-\xff]|[\x80-\xff]{3}|[\xc2\xc3][\x80-\xbf]"
    rb"|(?<![A-Za-z])[\x80-\xff]{2}(?![A-Za-z])"
)


def as_utf8(data: bytes, encoding: str | None, notes: list[str]) -> bytes:
    """Decode with the given encoding, or else the one that the bytes show."""
    encoding = encoding or _marked(data)
    if encoding is None and not _is_utf8(data):
        _refuse_binary(data)
        encoding = unmarked_encoding(data, notes)
    if encoding is not None:
        data = _decode(data, encoding).removeprefix("\ufeff").encode()
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    _refuse_binary(data)
    return data


def _line(data: bytes, offset: int) -> int:
    return data.count(b"\n", 0, offset) + 1


def _marked(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    head = data[:200]
    for zeros, others, encoding in ((1, 0, "utf-16-le"), (0, 1, "utf-16-be")):
        if head[zeros::2].count(0) > 0.4 * len(head) and 0 not in head[others::2]:
            return encoding
    return None


def _is_utf8(data: bytes) -> bool:
    try:
        return data.isascii() or bool(data.decode())
    except UnicodeDecodeError:
        return False


def _refuse_binary(data: bytes) -> None:
    if (offset := data.find(b"\0")) >= 0:
        raise DataError(
            f"The file has a NUL byte on line {_line(data, offset)}, so it is damaged or is not "
            "text. Export it again as CSV, or give it the extension of its format."
        )


def _decode(data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except LookupError:
        raise DataError(f'There is no encoding {quoted(encoding)}. Try "cp1252".') from None
    except ValueError as error:
        line = _line(data, getattr(error, "start", 0))
        raise DataError(
            f"The file is not valid {encoding} (line {line}). Correct that line, pass another "
            "encoding=, or save the file again as UTF-8."
        ) from None


def unmarked_encoding(data: bytes, notes: list[str], by_line: bool = True) -> str:
    """UTF-8 or Western European, if the text shows that. Otherwise the user is asked."""
    text = data.decode(errors="replace")
    if len(text) - len(text.encode("ascii", errors="ignore")) > 2 * text.count("\ufffd"):
        return "utf-8"  # The remedy is then to mend the odd byte, not to choose a code page.
    odd = _NOT_WESTERN.search(data)
    found = odd or re.search(rb"[\x80-\xff]", data)
    assert found is not None
    words = _WORD.finditer(data, max(found.start() - 30, 0))
    word = next(match[0] for match in words if match.end() > found.start())
    where = f" on line {_line(data, found.start())}" if by_line else ""
    if odd is None:
        notes.append(
            f"The file is not UTF-8 and was read as Western European, which gives "
            f"{quoted(word.decode('cp1252'))}{where}. If that is wrong, pass encoding=."
        )
        return "cp1252"
    readings = ((page, word.decode(page, errors="replace")) for page in _CODE_PAGES)
    choices = ", ".join(f"{quoted(w)} in {page}" for page, w in readings if "\ufffd" not in w)
    raise DataError(
        f"The file is not UTF-8, and does not say which encoding it has. A word{where} "
        f"reads {choices}. Pass the right one as encoding=, or save the file as UTF-8."
    )
