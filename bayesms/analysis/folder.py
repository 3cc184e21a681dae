"""The output folder: only whole files, no stale results, and nothing of the user's lost."""

import hashlib
import itertools
import json
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from bayesms.data.writing import Permissions, is_part, part_in, replacing
from bayesms.errors import StorageError, warn

# The name and hash of each file that bayesms wrote: only such a file may be deleted.
RECORD = ".bayesms-files.json"
LOCK = ".bayesms-lock"


class Folder:
    """Where one run writes. It is checked at once, and its files stay until there is a result."""

    def __init__(self, path: Path, overwrite: bool) -> None:
        self.path, self.overwrite = path, overwrite
        self.written: dict[str, str] = {}
        self._permissions: dict[str, Permissions | None] = {}  # of the earlier results
        self._check()

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Keep other runs out. The system frees the lock of a run that is killed."""
        made = [path for path in (self.path, *self.path.parents) if not path.exists()]
        lock = FileLock(self.path / LOCK, mode=0o666)  # a colleague's run must be able to try it
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock.acquire(timeout=0)
        except Timeout:
            raise StorageError(
                f'Another run is writing to "{self.path}". Wait for it to end, or choose another '
                "folder with --output."
            ) from None
        except (OSError, NotImplementedError):
            pass  # Some network drives have no locks. Any other fault shows in the check.
        try:
            self._check()  # another run may have ended since
            yield
        finally:
            if os.name == "nt":  # which cannot delete an open file
                lock.release()
            with suppress(OSError):
                (self.path / LOCK).unlink()
            lock.release()
            with suppress(OSError):
                for path in made:
                    path.rmdir()  # only if it is empty

    def write(self, name: str, writer: Callable[[Path], object]) -> None:
        """Have `writer` make a file, and give it its name once it is whole."""
        target = self.path / name
        with suppress(OSError):  # `replacing` words the failure
            self.path.mkdir(parents=True, exist_ok=True)
            if target.is_dir():
                self._set_aside(target)
        with replacing(target, self._permissions.get(name)) as temporary:
            writer(temporary)
            digest = _digest(temporary)
            self._make_way(target)
        self.written[name] = digest
        _keep_record(self.path, self.written)

    def _check(self) -> None:
        try:
            files = [*self.path.iterdir()] if self.path.is_dir() else []
            _try_writing(self.path.absolute())
        except OSError as error:
            raise StorageError(
                f'Results cannot be written to "{self.path}": {error.strerror}. '
                "Choose another folder with --output."
            ) from None
        if not self.overwrite and any(file.name != LOCK and not is_part(file) for file in files):
            raise StorageError(
                f'The folder "{self.path}" is not empty. Choose another with --output, or pass '
                "--overwrite to replace earlier results. Your own files in it are kept."
            )

    def _make_way(self, target: Path) -> None:
        """The first file ends all earlier results, as a stale table would pass for a new one."""
        record = _record(self.path) if self.overwrite and not self.written else {}
        earlier = [file for file in sorted(self.path.iterdir()) if file.name in record]
        for file in sorted({*earlier, target}):
            own = file.is_file() and not file.is_symlink()
            try:
                self._permissions[file.name] = Permissions.of(file)
                if not (own and file in earlier and _digest(file) == record[file.name]):
                    if own or file == target:
                        self._set_aside(file)
                elif file != target:  # which stays until the new one takes its place
                    file.unlink()
            except OSError as error:
                raise StorageError(
                    f'"{file}" cannot be replaced: {error.strerror or error}. Close any program '
                    "that holds it, and check that the folder is writable."
                ) from error

    def _set_aside(self, file: Path) -> None:
        if not (file.exists() or file.is_symlink()):
            return
        names = (file.with_stem(f"{file.stem}.kept-{k}") for k in itertools.count(1))
        free = next(name for name in names if not (name.exists() or name.is_symlink()))
        file.rename(free)
        warn(f'"{file}" was not as bayesms wrote it, so it is kept as "{free.name}".')


def note_rewritten(file: Path) -> None:
    """Count a file among the results of the run whose folder it is in, if there is one."""
    if record := _record(file.parent):
        _keep_record(file.parent, record | {file.name: _digest(file)})


def _try_writing(folder: Path) -> None:
    nearest = next(path for path in (folder, *folder.parents) if path.exists() or path.is_symlink())
    probe = part_in(nearest)
    probe.touch(exist_ok=False)
    try:
        probe.write_bytes(b"room")  # a full disk still takes an empty file
    finally:
        probe.unlink()


def _record(folder: Path) -> dict[str, str]:
    with suppress(OSError, ValueError, TypeError):
        return dict(json.loads((folder / RECORD).read_text(encoding="utf-8")))
    return {}


def _keep_record(folder: Path, record: dict[str, str]) -> None:
    with replacing(folder / RECORD) as temporary:
        temporary.write_text(json.dumps(record, indent=1), encoding="utf-8")


def _digest(file: Path) -> str:
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()
