"""The kernel cache: two processes at once, a new version, and nowhere to write."""

import os
import runpy
import subprocess
import sys

import pytest

from bayesms.numerics.compiled import kernel

MODULE = """
from bayesms.numerics.compiled import c_function, kernel

@kernel
def scaled(x):
    return {factor} * x
"""
C_FUNCTION = """
def plain(x):
    return {factor} * x
called = c_function("float64(float64)", plain)
"""
USE = "import module; print(module.scaled(1.0), sum(module.scaled.stats.cache_hits.values()))"


def use(folder, processes=1, **variables):
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"} | variables
    options = {"cwd": folder, "env": environment, "stdout": subprocess.PIPE, "text": True}
    running = [
        subprocess.Popen([sys.executable, "-B", "-c", USE], **options) for _ in range(processes)
    ]
    return [process.communicate()[0].split() for process in running]


@pytest.mark.thorough
def test_the_cache_survives_two_processes_and_an_upgrade(tmp_path):
    (tmp_path / "module.py").write_text(MODULE.format(factor=2))
    assert [value for value, _ in use(tmp_path, processes=2)] == ["2.0", "2.0"]
    assert use(tmp_path) == [["2.0", "1"]]
    (tmp_path / "module.py").write_text(MODULE.format(factor=30))
    assert use(tmp_path) == [["30.0", "0"]]


@pytest.mark.thorough
def test_a_read_only_installation_caches_in_the_users_folder(tmp_path):
    (tmp_path / "module.py").write_text(MODULE.format(factor=2))
    (tmp_path / "__pycache__").touch()  # unlike permissions, this stops root too
    home = {"HOME": str(tmp_path / "home"), "XDG_CACHE_HOME": str(tmp_path / "home")}
    assert use(tmp_path, **home) + use(tmp_path, **home) == [["2.0", "0"], ["2.0", "1"]]


def test_a_kernel_runs_where_nothing_can_be_cached():
    namespace = {}
    exec(compile("def twice(x): return 2 * x", "no such file", "exec"), namespace)
    assert kernel(namespace["twice"])(2.0) == 4


@pytest.mark.thorough
def test_compiling_is_announced_once_and_loading_is_not(tmp_path):
    twice = "from bayesms.numerics.likelihoods.density import *; exponentiate(np.ones(2), 2)"
    twice += "; exponentiate(np.ones((2, 2))[:, 0], 2)"
    options = {"env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, "capture_output": True}
    said = [subprocess.run([sys.executable, "-c", twice], **options).stderr for _ in range(2)]
    assert [text.count(b"Compiling bayesms.numerics.likelihoods") for text in said] == [
        1,
        0,
    ]


def flipped(content):
    return content[:1000] + bytes([content[1000] ^ 1]) + content[1001:]


@pytest.mark.parametrize(
    ("files", "damage"),
    [("*.nbi", lambda content: content[:40]), ("*.nbc", lambda _: b""), ("*.nbc", flipped)],
    ids=["short index", "empty code", "flipped bit"],
)
def test_a_damaged_cache_is_compiled_again_and_mended(tmp_path, files, damage):
    assert twice(tmp_path) == twice(tmp_path, hits=1) == 4
    for file in tmp_path.rglob(files):
        file.write_bytes(damage(file.read_bytes()))
    assert twice(tmp_path) == twice(tmp_path, hits=1) == 4


def test_a_cache_that_cannot_take_new_code_does_not_serve_the_old(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    assert twice(tmp_path) == 4
    monkeypatch.setattr("numba.core.caching.IndexDataCacheFile._save_data", full)
    assert twice(tmp_path, factor=30) == twice(tmp_path, factor=30) == 60


def twice(folder, factor=2, hits=0):
    """What a kernel and a C function of a newly run module make of 2."""
    source, file = MODULE.format(factor=factor) + C_FUNCTION.format(factor=factor), folder / "m.py"
    if not file.exists() or file.read_text() != source:
        file.write_text(source)
    module = runpy.run_path(str(file), run_name="tests")
    value = module["scaled"](2.0)
    assert module["called"].ctypes(2.0) == value
    assert sum(module["scaled"].stats.cache_hits.values()) == module["called"].cache_hits == hits
    return value
