"""Write a file so that it is whole or absent, and no more public than the one it replaces."""

import glob
import os
import platform
import re
import secrets
import stat
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from bayesms.errors import StorageError

_HOST = f"{zlib.crc32(platform.node().encode()):08x}"
_PART = re.compile(r"\.bayesms-part-(?P<host>[0-9a-f]{8})-(?P<process>[0-9]{1,9})-[0-9a-f]{8}.*")
_ABANDONED_AFTER = 3600  # seconds without a write
_ACCESS_LIST = "system.posix_acl_access"


@dataclass(frozen=True)
class Permissions:
    """Who may read and write a file."""

    status: os.stat_result
    access_list: bytes | None

    @classmethod
    def of(cls, file: Path) -> "Permissions | None":
        if not file.is_file():
            return None
        with suppress(OSError, AttributeError):  # only Linux has these, and few files
            return cls(file.stat(), os.getxattr(file, _ACCESS_LIST))
        return cls(file.stat(), None)

    def give_to(self, file: Path) -> None:
        mode = stat.S_IMODE(self.status.st_mode)
        with suppress(OSError, AttributeError):
            os.removexattr(file, _ACCESS_LIST)  # one that came from the folder
        try:
            if file.stat().st_gid != self.status.st_gid:
                os.chown(file, -1, self.status.st_gid)
            if self.access_list is not None:
                os.setxattr(file, _ACCESS_LIST, self.access_list)
        except OSError:
            mode &= ~stat.S_IRWXG  # these rights were meant for other people
        with suppress(OSError):  # some network drives have no modes
            file.chmod(mode)
        with suppress(OSError, AttributeError):  # only an administrator may
            os.chown(file, self.status.st_uid, -1)


@contextmanager
def replacing(
    path: str | os.PathLike[str], permissions: Permissions | None = None
) -> Iterator[Path]:
    """Yield a temporary file, with the suffix of `path`, that replaces it only once it is whole.

    It gets the permissions of the file that it replaces, unless others are given.
    """
    target = Path(os.path.expanduser(path))  # noqa: PTH111 (never raises)
    temporary = part_in(target.parent, target.suffix[:16])
    try:
        if target.exists() and not target.is_file():
            raise StorageError(f'"{target}" is a folder or a device. Give the name of a file.')
        remove_abandoned(target)
        permissions = permissions or Permissions.of(target)
        temporary.touch(0o600 if permissions else 0o666, exist_ok=False)
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        if permissions:
            permissions.give_to(temporary)
        temporary.replace(target)
    except StorageError as error:
        raise StorageError(str(error).replace(str(temporary), str(target))) from error
    except OSError as error:
        raise StorageError(
            f'"{target}" cannot be written: {error.strerror or error}. Check that its folder '
            "exists, is writable and has room, and that no other program holds the file. Any "
            "earlier file of that name is unchanged."
        ) from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def part_in(folder: Path, suffix: str = "") -> Path:
    """A name for an unfinished file, which tells who is writing it.

    On Windows, `tempfile` hangs in a denied folder, and makes files that only their owner reads.
    """
    return folder / f".bayesms-part-{_HOST}-{os.getpid()}-{secrets.token_hex(4)}{suffix}"


def is_part(file: Path) -> bool:
    return bool(_PART.fullmatch(file.name))


def remove_abandoned(target: Path) -> None:
    """Delete what killed saves left beside a file, as it may be a copy of the data."""
    # Version 0.1 left such a file, or a folder that holds it.
    name = glob.escape(target.name)
    earlier = f".{name}.{'[0-9a-f]' * 8}.part"
    folder = target.parent
    with suppress(OSError):
        inner = [*folder.glob(f".part-????????/{earlier}"), *folder.glob(f".part-????????/{name}")]
        for part in [*filter(is_part, folder.iterdir()), *folder.glob(earlier), *inner]:
            with suppress(OSError):
                if _is_abandoned(part):
                    part.unlink()
                    if part in inner:
                        part.parent.rmdir()


def _is_abandoned(part: Path) -> bool:
    writer = _PART.fullmatch(part.name)
    if writer and writer["host"] == _HOST and os.name == "posix":
        try:
            os.kill(int(writer["process"]), 0)  # sends nothing
        except ProcessLookupError:
            return True
        except PermissionError:
            pass
    return time.time() - part.lstat().st_mtime > _ABANDONED_AFTER
