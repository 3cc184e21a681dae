"""A file of finished replications, one JSON line each, from which a long run goes on."""

import hashlib
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from bayesms.errors import ArgumentError, StorageError
from bayesms.evaluate.cross_validation import data_digest
from bayesms.specify.specification import Specification


class Checkpoint:
    """Without a path, the records are kept in memory only."""

    def __init__(
        self, path: str | os.PathLike[str] | None, spec: Specification, settings: Mapping[str, Any]
    ) -> None:
        self.path = None if path is None else Path(path)
        self.records: list[dict[str, Any]] = []
        if self.path is not None:
            if spec.model.codes:
                raise ArgumentError(
                    "A checkpoint= could not tell whether the PyMC code of a prior has changed "
                    "since it was written. Leave it out."
                )
            header = {"bayesms_calibration": _digest(spec), **settings}
            try:
                self._open(self.path, json.dumps(header).encode() + b"\n")
            except StorageError:
                raise
            except (OSError, ValueError) as error:
                raise self._unusable(error) from None

    def add(self, record: dict[str, Any]) -> None:
        self.records.append(record)
        if self.path is not None:
            try:
                with self.path.open("ab") as file:
                    file.write(json.dumps(record).encode() + b"\n")
            except OSError as error:
                raise self._unusable(error) from None

    def _open(self, path: Path, header: bytes) -> None:
        if not path.exists() or path.stat().st_size == 0:
            path.write_bytes(header)
        with path.open("r+b") as file:
            if file.read(len(header)) != header:
                raise StorageError(
                    f"{path} is not a checkpoint of this model with this seed= and draws=. "
                    "Name another file, or delete that one."
                )
            lines = file.read()
            whole = lines[: lines.rfind(b"\n") + 1]  # a run that was killed may leave half a line
            self.records = [json.loads(line) for line in whole.splitlines()]
            file.truncate(len(header) + len(whole))

    def _unusable(self, error: Exception) -> StorageError:
        return StorageError(f"The checkpoint {self.path} cannot be used ({error}). Name another.")


def _digest(spec: Specification) -> str:
    digest = hashlib.sha256(json.dumps([spec.to_record(), data_digest(spec)], default=str).encode())
    digest.update(pd.util.hash_pandas_object(spec.observed.frame, index=False).to_numpy().tobytes())
    return digest.hexdigest()
