"""A fit as one netCDF file: ArviZ's groups, the data, and the frozen model as JSON.

Two checksums guard it. The file ends with a hash of its bytes, which netCDF passes over. That is
checked first, as HDF5 can hang on a damaged file. A program that adds to the file or copies it
through netCDF drops that end, so the model and each array have a hash of their own too.
"""

import hashlib
import io
import json
import os
import sys
from contextlib import nullcontext
from pathlib import Path
from typing import BinaryIO

import numpy as np
import xarray as xr

from bayesms.data.imputations import Imputations
from bayesms.data.operations import as_dataset
from bayesms.data.writing import replacing
from bayesms.errors import BayesmsError, StorageError, listing
from bayesms.inference.migrations import FORMAT_VERSION, MIGRATIONS, Content
from bayesms.inference.posterior import Posterior
from bayesms.inference.run_info import RunInfo
from bayesms.process.options import ModelOptions
from bayesms.process.records import from_record, to_record
from bayesms.progress import shown_if_slow
from bayesms.specify.specification import Specification

_DATA_GROUP, _IMPUTATIONS = "event_history", "imputations"
_SEAL = b"\nbayesms sha256 "
_SEAL_LENGTH = len(_SEAL) + hashlib.sha256().digest_size
_BLOCK = 1 << 20
_RESTORE = "Restore a copy, or run the analysis again."


@shown_if_slow("Saving")
def save(posterior: Posterior, path: str | os.PathLike[str]) -> None:
    spec = posterior.spec
    tree = posterior.idata.copy()
    tree[_DATA_GROUP] = xr.DataTree(as_dataset.to_dataset(spec.data_as_given))
    if spec.imputations:
        tree[_IMPUTATIONS] = xr.DataTree(spec.imputations.to_dataset())
    content = {
        "specification": spec.to_record(),
        "options": spec.options.to_record(),
        "settings": to_record(posterior.run),
    }
    content["checksums"] = _checksums(tree, content)
    tree.attrs = tree.attrs | {"bayesms_format": FORMAT_VERSION, "bayesms": json.dumps(content)}
    # HDF5 crashes the process after a write that fails, so it never sees the disk.
    image = io.BytesIO()
    # With a Dask client about, xarray would ask its scheduler for a lock, and fail.
    dask = sys.modules.get("dask")
    with nullcontext() if dask is None else dask.config.set(scheduler="threads"):
        tree.to_netcdf(image, engine="h5netcdf")
    with replacing(path) as temporary, temporary.open("wb") as stream:
        stream.write(image.getbuffer())
        stream.write(_SEAL + hashlib.sha256(image.getbuffer()).digest())


@shown_if_slow("Loading")
def load(path: str | os.PathLike[str]) -> Posterior:
    tree = _open(Path(os.path.expanduser(path)))  # noqa: PTH111 (never raises)
    version = _version(tree, path)
    try:
        content = json.loads(tree.attrs.pop("bayesms"))
        found = _checksums(tree, content)
        for migration in MIGRATIONS[version - 1 :]:
            content = migration(content)
        altered = [part for part, own in content["checksums"].items() if found.get(part) != own]
        posterior = _posterior(tree, content)
    except (BayesmsError, LookupError, TypeError, ValueError, AttributeError) as error:
        raise StorageError(
            f"{path} is damaged: a part of the fit is missing or invalid ({error}). {_RESTORE}"
        ) from error
    if altered:
        raise StorageError(
            f"{path} is damaged or was edited: the checksum fails for {listing(altered, 3)}. "
            f"{_RESTORE}"
        )
    return posterior


def _open(path: Path) -> xr.DataTree:
    try:
        if not path.is_file():
            raise StorageError(f"There is no file {path}. Give the path of a file from fit.save.")
        # Given a stream, HDF5 asks for no lock, which other programs and network drives refuse.
        with path.open("rb") as stream:
            if _breaks_its_seal(stream):
                raise StorageError(
                    f"{path} is damaged: it has changed since it was saved, as its checksum "
                    f"shows. {_RESTORE}"
                )
            return _parsed(stream, path)
    except StorageError:
        raise
    except OSError as error:
        raise StorageError(
            f"{path} cannot be opened: {error.strerror or error}. Check that you may read it, and "
            "close any program that has locked it."
        ) from error


def _breaks_its_seal(stream: BinaryIO) -> bool:
    length = stream.seek(max(stream.seek(0, os.SEEK_END) - _SEAL_LENGTH, 0))
    seal, digest = stream.read(), hashlib.sha256()
    stream.seek(0)
    if not seal.startswith(_SEAL):
        return False
    for start in range(0, length, _BLOCK):
        digest.update(stream.read(min(_BLOCK, length - start)))
    stream.seek(0)
    return seal != _SEAL + digest.digest()


def _parsed(stream: BinaryIO, path: Path) -> xr.DataTree:
    try:
        with xr.open_datatree(stream, engine="h5netcdf") as tree:
            return tree.load()
    except MemoryError:
        raise
    except Exception as error:  # HDF5 reports damage with every kind of error.
        raise StorageError(
            f"{path} cannot be read as a fit: it is cut short, damaged or not a netCDF file. "
            "Copy it again, or run the analysis again."
        ) from error


def _version(tree: xr.DataTree, path: str | os.PathLike[str]) -> int:
    version = tree.attrs.pop("bayesms_format", None)
    if version is None:
        raise StorageError(
            f"{path} is a netCDF file, but not a bayesms fit. Give a file from fit.save."
        )
    if str(version) not in map(str, range(1, FORMAT_VERSION + 1)):
        raise StorageError(
            f"{path} has format version {version}, and this bayesms reads up to version "
            f"{FORMAT_VERSION}. Upgrade bayesms to open it."
        )
    return int(version)


def _checksums(tree: xr.DataTree, content: Content) -> dict[str, str]:
    model = json.dumps({key: part for key, part in content.items() if key != "checksums"})
    arrays = {
        f"{group.path}/{name}": _checksum(variable.to_numpy())
        for group in tree.subtree
        for name, variable in group.variables.items()
        # Only these come back from netCDF as they went in, whatever a user added to the draws.
        if variable.dtype.kind in "biufUO"
    }
    return arrays | {"model": hashlib.sha256(model.encode()).hexdigest()}


def _checksum(values: np.ndarray) -> str:
    if values.dtype.kind in "UO":
        return hashlib.sha256(json.dumps(list(map(str, values.flat))).encode()).hexdigest()
    numbers = np.array(values, dtype="<f8" if values.dtype.kind == "f" else "<i8", order="C")
    if values.dtype.kind == "f":
        numbers[np.isnan(numbers)] = np.nan  # it has many bit patterns
    return hashlib.sha256(numbers.data).hexdigest()


def _posterior(tree: xr.DataTree, content: Content) -> Posterior:
    data = as_dataset.from_dataset(tree[_DATA_GROUP].to_dataset())
    del tree[_DATA_GROUP]
    imputations = None
    if _IMPUTATIONS in tree.children:
        imputations = Imputations.from_dataset(tree[_IMPUTATIONS].to_dataset(), data)
        del tree[_IMPUTATIONS]
    options = ModelOptions.from_record(content["options"])
    spec = Specification.from_record(content["specification"], data, options, imputations)
    posterior = Posterior(spec, tree, from_record(RunInfo, content["settings"]))
    if not posterior.slots.size or len(spec.hazards) != len(data.edges):
        raise ValueError("the draws do not fit the model")
    return posterior
