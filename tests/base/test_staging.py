import ctypes
import errno
from pathlib import Path

import pytest

from binshrink_spark.base.staging import staged


@pytest.mark.parametrize("has_exchange", [True, False])
def test_a_folder_is_replaced_whole_and_keeps_its_mode(tmp_path, monkeypatch, has_exchange):
    if not has_exchange:
        monkeypatch.setattr(ctypes, "CDLL", lambda name: None)
    target = tmp_path / "out"
    target.mkdir(0o700)
    (target / "old").touch()
    with staged(target) as staging:
        staging.mkdir()
        (staging / "new").touch()
        assert [path.name for path in target.iterdir()] == ["old"]
    assert sorted(tmp_path.rglob("*")) == [target, target / "new"]
    assert target.stat().st_mode & 0o777 == 0o700


def test_a_file_is_replaced_on_a_store_without_modes_or_renames(tmp_path, monkeypatch):
    def refuse(*arguments):
        raise OSError(errno.ENOTSUP, "Operation not supported")

    (target := tmp_path / "out").write_text("old")
    monkeypatch.setattr(Path, "chmod", refuse)
    monkeypatch.setattr(Path, "replace", refuse)
    with staged(target) as staging:
        staging.write_text("new")
    assert target.read_text() == "new" and list(tmp_path.iterdir()) == [target]


def test_a_killed_jobs_staging_is_removed_and_the_folder_that_it_had_set_aside_comes_back(tmp_path):
    dead = tmp_path / ".out.0000abcd_1_0_12345678.unfinished"
    (dead / "previous/out").mkdir(parents=True)
    (tmp_path / ".mine.unfinished").mkdir()
    with staged(tmp_path / "one") as one, staged(tmp_path / "two") as two:
        one.touch()
        two.touch()
    assert sorted(path.name for path in tmp_path.iterdir()) == [".mine.unfinished", "one", "out", "two"]
