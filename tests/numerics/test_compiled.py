"""The kernel cache: two processes at once, a new version, and nowhere to write."""

import os
import subprocess
import sys

from bayesms.numerics.compiled import kernel

MODULE = """
from bayesms.numerics.compiled import kernel

@kernel
def scaled(x):
    return {factor} * x
"""
USE = "import module; print(module.scaled(1.0), sum(module.scaled.stats.cache_hits.values()))"


def use(folder, processes=1, **variables):
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"} | variables
    options = {"cwd": folder, "env": environment, "stdout": subprocess.PIPE, "text": True}
    running = [
        subprocess.Popen([sys.executable, "-B", "-c", USE], **options) for _ in range(processes)
    ]
    return [process.communicate()[0].split() for process in running]


def test_the_cache_survives_two_processes_and_an_upgrade(tmp_path):
    (tmp_path / "module.py").write_text(MODULE.format(factor=2))
    assert [value for value, _ in use(tmp_path, processes=2)] == ["2.0", "2.0"]
    assert use(tmp_path) == [["2.0", "1"]]
    (tmp_path / "module.py").write_text(MODULE.format(factor=30))
    assert use(tmp_path) == [["30.0", "0"]]


def test_a_read_only_installation_caches_in_the_users_folder(tmp_path):
    (tmp_path / "module.py").write_text(MODULE.format(factor=2))
    (tmp_path / "__pycache__").touch()  # unlike permissions, this stops root too
    home = {"HOME": str(tmp_path / "home"), "XDG_CACHE_HOME": str(tmp_path / "home")}
    assert use(tmp_path, **home) + use(tmp_path, **home) == [["2.0", "0"], ["2.0", "1"]]


def test_a_kernel_runs_where_nothing_can_be_cached():
    namespace = {}
    exec(compile("def twice(x): return 2 * x", "no such file", "exec"), namespace)
    assert kernel(namespace["twice"])(2.0) == 4


def test_compiling_is_announced_once_and_loading_is_not(tmp_path):
    twice = "from bayesms.numerics.density import *; exponentiate(np.ones(2), 2)"
    twice += "; exponentiate(np.ones((2, 2))[:, 0], 2)"
    options = {"env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, "capture_output": True}
    said = [subprocess.run([sys.executable, "-c", twice], **options).stderr for _ in range(2)]
    assert [text.count(b"Compiling bayesms.numerics.density.") for text in said] == [1, 0]
