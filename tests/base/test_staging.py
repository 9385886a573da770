import ctypes
import errno
import os
import struct
from pathlib import Path

import pytest

from binshrink_spark.base.staging import TargetTakenError, move_into_place, staged


def refuse(*arguments):
    raise OSError(errno.ENOTSUP, "Operation not supported")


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


def test_no_other_user_can_read_what_is_staged(tmp_path):
    with staged(tmp_path / "out") as staging:
        staging.touch()
        assert staging.parent.stat().st_mode & 0o077 == 0


@pytest.mark.parametrize("has_links", [True, False])
def test_without_overwrite_a_file_takes_only_a_free_name(tmp_path, monkeypatch, has_links):
    if not has_links:
        monkeypatch.setattr(Path, "hardlink_to", refuse)
    for name in ("first", "second"):
        (tmp_path / name).write_text(name)
    move_into_place(tmp_path / "first", tmp_path / "out", overwrite=False)
    with pytest.raises(TargetTakenError):
        move_into_place(tmp_path / "second", tmp_path / "out", overwrite=False)
    assert (tmp_path / "out").read_text() == "first"


def test_an_access_control_list_is_kept(tmp_path):
    """Without it, the mode's middle digit would open the file to the whole group."""
    entries = [(1, 6, -1), (2, 4, 1234), (4, 0, -1), (16, 4, -1), (32, 0, -1)]  # only user 1234 may read too
    acl = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)
    (target := tmp_path / "out").touch()
    try:
        os.setxattr(target, "system.posix_acl_access", acl)
    except (OSError, AttributeError):
        pytest.skip("this file system has no access control lists")
    with staged(target) as staging:
        staging.touch()
    assert os.getxattr(target, "system.posix_acl_access") == acl


@pytest.mark.skipif(os.getuid() != 0, reason="only root can give a file to another group")
def test_a_group_that_cannot_be_kept_passes_its_permissions_to_no_other(tmp_path, monkeypatch):
    (target := tmp_path / "out").touch(0o640)
    os.chown(target, -1, 5678)
    monkeypatch.setattr(os, "chown", refuse)
    with staged(target) as staging:
        staging.touch()
    assert target.stat().st_mode & 0o777 == 0o600
