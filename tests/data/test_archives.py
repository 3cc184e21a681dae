"""Compressed files are read, unless they swell."""

import bz2
import gzip
import io
import lzma
import tracemalloc
import zipfile

import numpy as np
import pandas as pd
import pytest

from bayesms import EventHistory
from tests.data.helpers import refusal

subjects = EventHistory.from_subjects


def as_zip(content, names=("study.csv", "__MACOSX/._study.csv")):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names:
            archive.writestr(name, content)
    return stream.getvalue()


PACKERS = {"gz": gzip.compress, "bz2": bz2.compress, "xz": lzma.compress, "zip": as_zip}


@pytest.fixture
def small_limit(monkeypatch):
    monkeypatch.setattr("bayesms.data.files.archives.MOST_BYTES", 10**4)
    monkeypatch.setattr("bayesms.data.files.archives._BLOCK", 10**3)


@pytest.mark.parametrize("kind", PACKERS)
def test_an_ordinary_table_is_read_whatever_its_size(kind, small_limit, tmp_path):
    times = np.random.default_rng(1).integers(1, 1000, 5000)
    content = pd.DataFrame({"time": times, "status": times % 2}).to_csv(index=False).encode()
    (path := tmp_path / f"study.csv.{kind}").write_bytes(PACKERS[kind](content))
    assert subjects(path).stays["exit"].tolist() == times.tolist()
    path.write_bytes(path.read_bytes()[:-50])
    assert "damaged" in (message := refusal(subjects, path)) or "cannot be read" in message


@pytest.mark.parametrize("suffix", ["csv", "rds"])
@pytest.mark.parametrize("kind", PACKERS)
def test_a_swelling_file_is_refused(kind, suffix, small_limit, tmp_path):
    (path := tmp_path / f"study.{suffix}").write_bytes(PACKERS[kind](b"0" * 10**6))
    assert "times its size" in refusal(subjects, path)


def test_the_refusal_takes_little_memory(tmp_path):
    (path := tmp_path / "study.csv.gz").write_bytes(gzip.compress(b"0" * 2**24) * 64)
    tracemalloc.start()
    try:
        assert "100 MB" in refusal(subjects, path)
        assert tracemalloc.get_traced_memory()[1] < 150e6
    finally:
        tracemalloc.stop()


def test_a_parquet_file_of_endless_constants_is_refused(small_limit, tmp_path):
    pd.DataFrame({"time": np.ones(10**6), "status": 1}).to_parquet(tmp_path / "study.parquet")
    assert "times its size" in refusal(subjects, tmp_path / "study.parquet")


def test_an_archive_of_several_files_names_them(tmp_path):
    (tmp_path / "study.zip").write_bytes(as_zip(b"time,status\n1,0\n", ["a.csv", "b.csv"]))
    assert '"a.csv", "b.csv"' in refusal(subjects, tmp_path / "study.zip")
