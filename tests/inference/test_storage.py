import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import arviz
import h5py
import numpy as np
import pytest
import xarray as xr

import bayesms as ms

SMALL = Path(__file__).parent / "saved" / "format_2" / "linked.nc"


def in_new_process(code, *arguments):
    command = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=False)


@pytest.fixture(scope="module")
def saved(ventilation_fit, tmp_path_factory):
    path = tmp_path_factory.mktemp("fits") / "fit.nc"
    ventilation_fit.save(path)
    return path


@pytest.mark.thorough
def test_a_new_process_predicts_the_same_without_pymc(ventilation_fit, saved):
    code = """
import json, sys
import bayesms as ms
course = ms.load(sys.argv[1]).transition_probabilities([5, 20], start=2, draws=20)
print(json.dumps([course.values.tolist(), "pymc" in sys.modules]))
"""
    values, imported = json.loads(in_new_process(code, saved).stdout)
    expected = ventilation_fit.transition_probabilities([5, 20], start=2, draws=20)
    # A kernel that was just compiled may add in another order than its cached copy.
    np.testing.assert_allclose(values, expected, rtol=1e-13)
    assert not imported


def test_the_fit_comes_back_whole(ventilation_fit, saved, tmp_path):
    ms.load(saved).save(tmp_path / "again.nc")
    loaded = ms.load(tmp_path / "again.nc")
    assert loaded.idata.equals(ventilation_fit.idata)
    assert loaded.data.stays.equals(ventilation_fit.data.stays)
    assert repr(loaded) == repr(ventilation_fit)
    assert loaded._posterior.spec.options == ventilation_fit._posterior.spec.options


def test_arviz_opens_the_file(ventilation_fit, saved):
    theirs = arviz.from_netcdf(saved)["posterior"]["beta_0->1"]
    np.testing.assert_array_equal(theirs, ventilation_fit.idata["posterior"]["beta_0->1"])


@pytest.mark.thorough
def test_a_killed_save_leaves_the_old_file_whole(saved, tmp_path):
    target = Path(shutil.copy(saved, tmp_path))
    code = """
import os, sys
import bayesms as ms
fit, os.fsync = ms.load(sys.argv[1]), lambda _: os._exit(9)
fit.idata.attrs["changed"] = 1
fit.save(sys.argv[1])
"""
    assert in_new_process(code, target).returncode == 9
    assert target.read_bytes() == saved.read_bytes()


def test_a_save_that_cannot_be_written_says_so(ventilation_fit, tmp_path):
    with pytest.raises(ms.StorageError, match="folder"):
        ventilation_fit.save(tmp_path / "absent" / "fit.nc")


def test_files_that_are_no_fit_get_a_clear_message(saved, tmp_path):
    path = tmp_path / "other.nc"
    with pytest.raises(ms.StorageError, match="no file"):
        ms.load(path)
    for content in (b"", b"id,from,to\n", saved.read_bytes()[:200_000]):
        path.write_bytes(content)
        with pytest.raises(ms.StorageError, match="cut short"):
            ms.load(path)
    xr.Dataset({"rain": ("day", [1.0])}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(ms.StorageError, match="not a bayesms fit"):
        ms.load(path)


def edited(saved, folder, change):
    path = shutil.copy(saved, folder)
    with h5py.File(path, "r+") as file:
        change(file)
    return path


def test_a_later_format_and_a_missing_part_are_named(saved, tmp_path):
    with pytest.raises(ms.StorageError, match="Upgrade"):
        ms.load(edited(saved, tmp_path, lambda file: file.attrs.update(bayesms_format=99)))
    with pytest.raises(ms.StorageError, match="damaged"):
        ms.load(edited(saved, tmp_path, lambda file: file.pop("posterior/beta_0->1")))


def test_a_formula_in_a_saved_fit_cannot_run_code(saved, tmp_path):
    marker = tmp_path / "marker"

    def change(file):
        file.attrs["bayesms"] = file.attrs["bayesms"].replace("age + sex", f"open('{marker}', 'w')")

    with pytest.raises(ms.StorageError, match="not allowed"):
        ms.load(edited(saved, tmp_path, change))
    assert not marker.exists()


def test_every_flipped_bit_is_refused_or_harmless(tmp_path):
    whole, path = SMALL.read_bytes(), tmp_path / "flipped.nc"
    rng, opened = np.random.default_rng(0), []
    for place in (0, *rng.integers(len(whole) - 48, size=300), len(whole) - 40, len(whole) - 1):
        damaged = bytearray(whole)
        damaged[place] ^= 1 << rng.integers(8)
        path.write_bytes(damaged)
        try:
            assert ms.load(path).idata.equals(ms.load(SMALL).idata)
            opened.append(len(whole) - place)
        except ms.StorageError as error:
            assert "checksum" in str(error)
    assert opened == [40]  # in the words before the hash


@pytest.mark.parametrize("part", ["posterior/beta_0->1", "event_history/covariate_0", "model"])
def test_an_edit_through_netcdf_is_noticed(saved, tmp_path, part):
    def change(file):
        if part == "model":
            file.attrs["bayesms"] = file.attrs["bayesms"].replace('"seed": 1', '"seed": 2')
        else:
            file[part][0] += 1

    path = Path(shutil.copy(saved, tmp_path))
    path.write_bytes(saved.read_bytes()[:-48])
    with h5py.File(path, "r+") as file:
        change(file)
    with pytest.raises(ms.StorageError, match=f"checksum fails for .*{part}"):
        ms.load(path)


def test_a_file_that_was_added_to_or_copied_through_netcdf_opens(ventilation_fit, saved, tmp_path):
    added = shutil.copy(saved, tmp_path)
    xr.Dataset({"x": ("n", [1.0])}).to_netcdf(added, "a", group="mine", engine="h5netcdf")
    with xr.open_datatree(saved) as tree:
        tree.to_netcdf(tmp_path / "copy.nc", engine="h5netcdf")
    for path in (added, tmp_path / "copy.nc"):
        assert ms.load(path).hazard_ratios().equals(ventilation_fit.hazard_ratios())


@pytest.mark.skipif(os.name != "posix", reason="limits the size of files")
@pytest.mark.thorough
def test_a_full_disk_loses_neither_the_fit_nor_the_earlier_file(saved, tmp_path):
    target = Path(shutil.copy(SMALL, tmp_path))
    code = """
import gc, resource, sys
import bayesms as ms
fit, (_, most) = ms.load(sys.argv[1]), resource.getrlimit(resource.RLIMIT_FSIZE)
for room in (0, 3000, 30_000, 300_000):
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, most))
    try:
        fit.save(sys.argv[2])
    except ms.StorageError as error:
        print("has room" in str(error))
    gc.collect()
resource.setrlimit(resource.RLIMIT_FSIZE, (most, most))
fit.save(sys.argv[2] + ".later")
"""
    child = in_new_process(code, saved, target)
    assert (child.returncode, child.stdout.split()) == (0, ["True"] * 4)
    assert target.read_bytes() == SMALL.read_bytes()
    assert sorted(tmp_path.iterdir()) == [target, Path(f"{target}.later")]
    assert ms.load(f"{target}.later").seed == 1


def test_a_locked_file_is_not_called_damaged(tmp_path, monkeypatch):
    fcntl, path = pytest.importorskip("fcntl"), Path(shutil.copy(SMALL, tmp_path))
    with path.open("rb") as held:
        fcntl.flock(held, fcntl.LOCK_EX)  # as HDF5 does in a program that may write
        assert ms.load(path).seed == 1

    def denied(*_):
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr(Path, "open", denied)
    with pytest.raises(ms.StorageError, match=r"Permission denied.*locked"):
        ms.load(path)


def test_a_fit_is_saved_and_opened_beside_a_dask_client(tmp_path):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    with distributed.Client(n_workers=0, processes=False, **local):
        ms.load(SMALL).save(tmp_path / "fit.nc")
        assert ms.load(tmp_path / "fit.nc").idata.equals(ms.load(SMALL).idata)


@pytest.mark.thorough
def test_a_fit_needs_no_cache_folder(tmp_path):
    (tmp_path / "file").touch()  # unlike permissions, this stops root too
    code = """
import os, sys
os.environ["XDG_CACHE_HOME"] = sys.argv[1]
import bayesms as ms
print(ms.Model(ms.datasets.load("fourD"), cuts=1).fit(seed=4, chains=1, progress=False).seed)
"""
    assert in_new_process(code, tmp_path / "file" / "cache").stdout.split() == ["4"]
