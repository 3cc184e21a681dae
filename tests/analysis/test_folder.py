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
