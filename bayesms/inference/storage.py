"""A fit as one netCDF file: ArviZ's groups, the data, and the frozen model as JSON."""

import json
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import xarray as xr

from bayesms.data import record
from bayesms.errors import BayesmsError, StorageError
from bayesms.hazards import arguments
from bayesms.hazards.specification import Specification
from bayesms.inference.posterior import Posterior

FORMAT_VERSION = 1
_DATA_GROUP = "event_history"


def save(posterior: Posterior, path: str | os.PathLike[str]) -> None:
    spec = posterior.spec
    tree = posterior.idata.copy()
    tree[_DATA_GROUP] = xr.DataTree(record.to_dataset(spec.data))
    content = {
        "specification": spec.to_record(),
        "options": arguments.encode(spec.options),
        "settings": posterior.settings,
    }
    tree.attrs = tree.attrs | {"bayesms_format": FORMAT_VERSION, "bayesms": json.dumps(content)}
    with replacing(path) as temporary:
        tree.to_netcdf(temporary, engine="h5netcdf")


def load(path: str | os.PathLike[str]) -> Posterior:
    tree = _open(Path(path))
    version = tree.attrs.pop("bayesms_format", None)
    if version is None:
        raise StorageError(
            f"{path} is a netCDF file, but not a bayesms fit. Give a file from fit.save."
        )
    if str(version) != str(FORMAT_VERSION):
        raise StorageError(
            f"{path} has format version {version}, and this bayesms reads up to version "
            f"{FORMAT_VERSION}. Upgrade bayesms to open it."
        )
    try:
        return _posterior(tree, json.loads(tree.attrs.pop("bayesms")))
    except (BayesmsError, LookupError, TypeError, ValueError, AttributeError) as error:
        raise StorageError(
            f"{path} is damaged: a part of the fit is missing or invalid ({error}). "
            "Restore a copy, or run the analysis again."
        ) from error


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary file that replaces `path` only once it is whole."""
    target = Path(path)
    temporary = target.with_name(f".{target.name}.{secrets.token_hex(4)}.part")
    try:
        temporary.touch()
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        temporary.replace(target)
    except OSError as error:
        raise StorageError(
            f"{target} cannot be written: {error.strerror or error}. Check that its folder "
            "exists, is writable and has room. Any earlier file of that name is unchanged."
        ) from error
    finally:
        if temporary.exists():
            temporary.unlink()


def _open(path: Path) -> xr.DataTree:
    if not path.is_file():
        raise StorageError(f"There is no file {path}. Give the path of a file from fit.save.")
    try:
        with xr.open_datatree(path, engine="h5netcdf") as tree:
            return tree.load()
    except Exception as error:  # HDF5 reports damage with every kind of error.
        raise StorageError(
            f"{path} cannot be read as a fit: it is cut short, damaged or not a netCDF file. "
            "Copy it again, or run the analysis again."
        ) from error


def _posterior(tree: xr.DataTree, content: dict[str, Any]) -> Posterior:
    data = record.from_dataset(tree[_DATA_GROUP].to_dataset())
    del tree[_DATA_GROUP]
    options = arguments.decode(content["options"])
    spec = Specification.from_record(content["specification"], data, options)
    posterior = Posterior(spec, tree, content["settings"])
    if posterior.slots.shape[1] != spec.first_slot[-1] or len(spec.hazards) != len(data.edges):
        raise ValueError("the draws do not fit the model")
    return posterior
