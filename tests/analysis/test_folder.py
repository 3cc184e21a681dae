import errno
import os
import subprocess
import sys
from pathlib import Path

import pytest

import bayesms as ms
from bayesms.analysis.folder import RECORD, Folder, note_rewritten


def write(folder, **files):
    for name, text in files.items():
        folder.write(f"{name}.csv", lambda path, text=text: path.write_text(text))


def content(path):
    return {file.name: file.read_text() for file in path.iterdir() if file.name != RECORD}


def test_nothing_is_made_until_there_is_a_result(tmp_path):
    Folder(tmp_path / "a" / "b", overwrite=False)
    assert not list(tmp_path.iterdir())


def test_a_folder_with_files_is_refused_unasked(tmp_path):
    write(Folder(tmp_path, overwrite=False), a="1")
    with pytest.raises(ms.StorageError, match="--overwrite"):
        Folder(tmp_path, overwrite=False)


@pytest.mark.parametrize("inside", ["", "results"])
def test_a_file_in_the_way_is_refused_at_once(tmp_path, inside):
    (tmp_path / "file").touch()
    with pytest.raises(ms.StorageError, match="Choose another folder"):
        Folder(tmp_path / "file" / inside, overwrite=True)


def test_overwriting_removes_stale_results_and_keeps_the_users_files(tmp_path):
    write(Folder(tmp_path, overwrite=False), same="old", stale="old", edited="old")
    for name in ("edited", "notes", "clash", "clash.kept-1"):
        (tmp_path / f"{name}.csv").write_text(f"my {name}")
    with pytest.warns(ms.BayesmsWarning, match="is kept as"):
        write(Folder(tmp_path, overwrite=True), same="new", clash="new")
    assert content(tmp_path) == {
        "same.csv": "new",
        "clash.csv": "new",
        "notes.csv": "my notes",
        "edited.kept-1.csv": "my edited",
        "clash.kept-1.csv": "my clash.kept-1",
        "clash.kept-2.csv": "my clash",
    }


def test_a_file_that_a_later_command_wrote_counts_as_a_result(tmp_path):
    write(Folder(tmp_path, overwrite=False), a="old", b="old")
    (tmp_path / "b.csv").write_text("again")
    note_rewritten(tmp_path / "b.csv")
    write(Folder(tmp_path, overwrite=True), a="new")
    assert content(tmp_path) == {"a.csv": "new"}


def test_an_interrupted_write_leaves_the_earlier_results_whole(tmp_path):
    def interrupted(path):
        path.write_text("half")
        raise KeyboardInterrupt

    write(Folder(tmp_path, overwrite=False), a="old", b="old")
    with pytest.raises(KeyboardInterrupt):
        Folder(tmp_path, overwrite=True).write("a.csv", interrupted)
    assert content(tmp_path) == {"a.csv": "old", "b.csv": "old"}


@pytest.mark.parametrize("overwrite", [False, True])
def test_two_runs_cannot_share_a_folder(tmp_path, overwrite):
    first, second = (Folder(tmp_path / "out", overwrite) for _ in range(2))
    with first.claimed():
        with pytest.raises(ms.StorageError, match="Another run"), second.claimed():
            pass
        with Folder(tmp_path / "other", overwrite).claimed():
            write(first, a="first")
    assert content(tmp_path / "out") == {"a.csv": "first"}
    assert not (tmp_path / "other").exists()


def test_results_that_came_since_the_first_look_are_not_replaced_unasked(tmp_path):
    late = Folder(tmp_path, overwrite=False)
    write(Folder(tmp_path, overwrite=False), a="first")
    with pytest.raises(ms.StorageError, match="not empty"), late.claimed():
        pass


@pytest.mark.skipif(os.name != "posix", reason="needs process ids")
def test_a_killed_run_neither_blocks_the_folder_nor_leaves_a_copy(tmp_path):
    code = """
import os, pathlib, sys
from bayesms.analysis.folder import Folder
folder = Folder(pathlib.Path(sys.argv[1]), False)
with folder.claimed():
    folder.write("fit.nc", lambda path: (path.write_text("the data"), os._exit(9)))
"""
    assert subprocess.run([sys.executable, "-c", code, tmp_path], check=False).returncode == 9
    assert "the data" in content(tmp_path).values()
    with (folder := Folder(tmp_path, overwrite=False)).claimed():
        write(folder, a="new")
    assert content(tmp_path) == {"a.csv": "new"}


@pytest.mark.skipif(os.name != "posix", reason="needs modes")
def test_overwriting_keeps_private_results_private(tmp_path):
    write(Folder(tmp_path, overwrite=False), a="old", b="old", c="old")
    usual = (tmp_path / "c.csv").stat().st_mode & 0o777
    for name in "ab":
        (tmp_path / f"{name}.csv").chmod(0o600)
    write(Folder(tmp_path, overwrite=True), a="new", b="new", c="new")
    modes = [(tmp_path / f"{name}.csv").stat().st_mode & 0o777 for name in "abc"]
    assert modes == [0o600, 0o600, usual]


def test_a_result_that_another_program_holds_is_named_and_the_fit_stays(tmp_path, monkeypatch):
    def unlink(path, unlink=Path.unlink):
        if path.name == "table.csv":
            raise PermissionError(13, "It is being used by another process")
        unlink(path)

    write(Folder(tmp_path, overwrite=False), fit="old", table="old")
    monkeypatch.setattr(Path, "unlink", unlink)
    with pytest.raises(ms.StorageError, match=r'table\.csv" cannot be replaced.*Close'):
        write(Folder(tmp_path, overwrite=True), fit="new")
    assert content(tmp_path) == {"fit.csv": "old", "table.csv": "old"}


def test_a_drive_without_locks_can_be_used(tmp_path, monkeypatch):
    def no_locks(*_, **__):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("filelock.FileLock.acquire", no_locks)
    with (folder := Folder(tmp_path, overwrite=False)).claimed():
        write(folder, a="new")
    assert content(tmp_path) == {"a.csv": "new"}
