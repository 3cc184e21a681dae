"""Compressed files, unpacked only if they do not swell beyond reason."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable
from pathlib import PurePosixPath
from typing import Any

from bayesms.errors import DataError, listing

# Tables shrink to a fifth or a twentieth. Only a file that passes both limits is refused.
MOST_BYTES = 100_000_000
MOST_TIMES = 100
_BYTES_PER_VALUE = 2
_BLOCK = 1 << 22
_STREAMS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}


def check_swelling(unpacked: float, packed: int) -> None:
    """Refuse a file of `packed` bytes that would take too many once it is unpacked."""
    if unpacked > max(MOST_BYTES, MOST_TIMES * packed):
        raise DataError(
            f"The file expands to over {MOST_BYTES // 10**6} MB and over {MOST_TIMES} times its "
            "size, which is the limit. It may be damaged. If it does hold that much, unpack it "
            "first, or load it yourself and pass the DataFrame."
        )


def check_values(count: float, packed: int) -> None:
    """Refuse a file of `packed` bytes that declares too many values."""
    check_swelling(_BYTES_PER_VALUE * count, packed)


def unpacked(data: bytes) -> bytes:
    """The content of a gzip, bzip2 or xz file, or of a zip of one file. Others are as they are."""
    for mark, opener in _STREAMS.items():
        if re.match(mark, data):
            return _inflated(lambda: opener(io.BytesIO(data)), len(data))  # noqa: B023
    if data.startswith(b"PK") and zipfile.is_zipfile(io.BytesIO(data)):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            name = _only_file(archive)
            return _inflated(lambda: archive.open(name), len(data))
    return data


def _inflated(opened: Callable[[], Any], packed: int) -> bytes:
    """Content beyond `MOST_BYTES` is measured before it is kept."""
    blocks, size = [], 0
    with opened() as stream:
        while block := stream.read(_BLOCK):
            size += len(block)
            check_swelling(size, packed)
            if size <= MOST_BYTES:
                blocks.append(block)
    if size <= MOST_BYTES:
        return b"".join(blocks)
    del blocks
    with opened() as stream:
        return stream.read()


def _only_file(archive: zipfile.ZipFile) -> str:
    files = [entry.filename for entry in archive.infolist() if not entry.is_dir()]
    names = [name for name in files if not PurePosixPath(name).name.startswith(".")]
    if len(names) != 1:
        raise DataError(
            f"The file is an archive of {listing(names, 3) or 'nothing'}, and not one table. "
            "Unpack it or, if it is a workbook, give it the extension of its format."
        )
    return names[0]
