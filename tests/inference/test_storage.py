import json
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


def in_new_process(code, *arguments):
    command = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=False)


@pytest.fixture(scope="module")
def saved(ventilation_fit, tmp_path_factory):
    path = tmp_path_factory.mktemp("fits") / "fit.nc"
    ventilation_fit.save(path)
    return path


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


def test_a_killed_save_leaves_the_old_file_whole(saved, tmp_path):
    target = Path(shutil.copy(saved, tmp_path))
    code = """
import os, sys, h5netcdf
import bayesms as ms
fit, calls, create = ms.load(sys.argv[1]), [], h5netcdf.Group.create_variable
def dying(*arguments, **options):
    calls.append(1)
    return os._exit(9) if len(calls) == 5 else create(*arguments, **options)
h5netcdf.Group.create_variable = dying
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
