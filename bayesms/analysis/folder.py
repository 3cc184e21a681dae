"""The output folder: only whole files, no stale results, and nothing of the user's lost."""

import hashlib
import itertools
import json
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from bayesms.errors import StorageError, warn
from bayesms.inference.storage import replacing

# The name and hash of each file that bayesms wrote: only such a file may be deleted.
RECORD = ".bayesms-files.json"


class Folder:
    """Where one run writes. It is checked at once, and untouched until there is a result."""

    def __init__(self, path: Path, overwrite: bool) -> None:
        self.path, self.overwrite = path, overwrite
        self.written: dict[str, str] = {}
        try:
            occupied = path.is_dir() and any(path.iterdir())
            _try_writing(path.absolute())
        except OSError as error:
            raise StorageError(
                f'Results cannot be written to "{path}": {error.strerror}. '
                "Choose another folder with --output."
            ) from None
        if occupied and not overwrite:
            raise StorageError(
                f'The folder "{path}" is not empty. Choose another with --output, or pass '
                "--overwrite to replace earlier results. Your own files in it are kept."
            )

    def write(self, name: str, writer: Callable[[Path], object]) -> None:
        """Have `writer` make a file, and give it its name once it is whole."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(prefix=".part-", dir=self.path) as scratch:
                # Writers choose the format by the suffix, so the name stays as it is.
                whole = Path(scratch) / name
                writer(whole)
                digest = _digest(whole)
                if self.overwrite and not self.written:
                    self._remove_earlier_results()
                self._set_aside(self.path / name)
                whole.replace(self.path / name)
        except StorageError as error:
            raise StorageError(str(error).replace(str(whole), str(self.path / name))) from error
        except OSError as error:
            raise StorageError(
                f'"{self.path / name}" cannot be written: {error.strerror or error}. Check that '
                "the folder is writable and has room, and that no other program holds the file."
            ) from error
        self.written[name] = digest
        _keep_record(self.path, self.written)

    def _remove_earlier_results(self) -> None:
        """All of them: a table that this run does not write would pass for one of its results."""
        record = _record(self.path)
        for file in sorted(self.path.iterdir()):
            if file.name in record and file.is_file() and not file.is_symlink():
                if _digest(file) == record[file.name]:
                    file.unlink()
                else:
                    self._set_aside(file)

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
    tempfile.TemporaryFile(dir=nearest).close()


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
