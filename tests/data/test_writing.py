import os
import stat
import struct
import subprocess
import sys
import time

import pytest

from bayesms import StorageError
from bayesms.data.writing import replacing

posix = pytest.mark.skipif(os.name != "posix", reason="needs modes and process ids")
KILLED = """
import os, sys
from bayesms.data.writing import replacing
with replacing(sys.argv[1]) as temporary:
    temporary.write_text("the data")
    os._exit(9)
"""


def write(path, text="new"):
    with replacing(path) as temporary:
        temporary.write_text(text)
        return mode(temporary)


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


def names(folder):
    return sorted(str(path.relative_to(folder)) for path in folder.rglob("*"))


@posix
@pytest.mark.parametrize("earlier", [0o600, 0o640, 0o666, 0o400])
def test_a_file_keeps_its_mode_and_is_private_meanwhile(tmp_path, earlier):
    (file := tmp_path / "fit.nc").touch()
    file.chmod(earlier)
    assert write(file) == 0o600
    assert (mode(file), file.read_text()) == (earlier, "new")


def test_a_new_file_gets_the_usual_mode(tmp_path):
    (tmp_path / "usual").touch()
    write(tmp_path / "new")
    assert mode(tmp_path / "new") == mode(tmp_path / "usual")


@posix
def test_the_group_is_kept_or_else_loses_its_rights(tmp_path, monkeypatch):
    (file := tmp_path / "fit.nc").touch()
    file.chmod(0o640)
    other = max({*os.getgroups(), 4321 if os.getuid() == 0 else 0} - {file.stat().st_gid} | {-1})
    if other <= 0:
        pytest.skip("needs a second group")
    os.chown(file, -1, other)
    write(file)
    assert (file.stat().st_gid, mode(file)) == (other, 0o640)

    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(os, "chown", refuse)
    write(file)
    assert mode(file) == 0o600


def test_an_access_list_is_kept(tmp_path):
    """The owner and one named user may read. Its mode alone would admit the whole group."""
    entries = [(1, 6, -1), (2, 4, 4321), (4, 0, -1), (16, 4, -1), (32, 0, -1)]
    rights = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)
    (file := tmp_path / "fit.nc").touch()
    try:
        os.setxattr(file, "system.posix_acl_access", rights)
    except (OSError, AttributeError):
        pytest.skip("needs access lists")
    write(file)
    assert os.getxattr(file, "system.posix_acl_access") == rights


@posix
def test_the_next_save_clears_what_a_killed_one_left(tmp_path):
    write(tmp_path / "a.nc", "old")
    subprocess.run([sys.executable, "-c", KILLED, tmp_path / "a.nc"], check=False)
    assert len(names(tmp_path)) == 2
    write(tmp_path / "b.nc")
    assert names(tmp_path) == ["a.nc", "b.nc"]
    assert (tmp_path / "a.nc").read_text() == "old"


def test_a_save_under_way_and_the_users_files_are_left_alone(tmp_path):
    elsewhere = ".bayesms-part-00000000-1-0123abcd.nc"
    stale = [elsewhere, ".fit.nc.0123abcd.part", ".part-a1_b2c3d/.fit.nc.0123abcd.part"]
    users = [".bayesms-part-notes", ".fit.nc.part", ".part-a1_b2c3e/notes.txt", "fit.nc.part"]
    for name in stale + users:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    before = names(tmp_path)
    with replacing(tmp_path / "fit.nc") as slow:
        write(tmp_path / "fit.nc")
        slow.write_text("last")
    assert names(tmp_path) == sorted([*before, "fit.nc"])
    assert (tmp_path / "fit.nc").read_text() == "last"
    for name in stale + users:
        os.utime(tmp_path / name, (time.time() - 86400,) * 2)
    write(tmp_path / "fit.nc")
    assert names(tmp_path) == sorted([*users, ".part-a1_b2c3e", "fit.nc"])


def test_the_longest_name_can_be_written_and_a_folder_cannot(tmp_path):
    write(tmp_path / ("x" * 250 + ".nc"))
    with pytest.raises(StorageError, match="is a folder"):
        write(tmp_path)
