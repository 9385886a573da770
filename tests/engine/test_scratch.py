import os
import subprocess
import sys
import time

from binshrink_spark.base.leftovers import EXPIRY_SECONDS
from binshrink_spark.engine.spark.scratch import PREFIX, Folder, abandoned, new_name


def test_a_copy_of_this_machine_is_abandoned_once_its_process_has_ended(monkeypatch):
    with subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE) as other:
        with monkeypatch.context() as patch:
            patch.setattr(os, "getpid", lambda: other.pid)
            patch.setattr(time, "time", lambda: 0)
            theirs = new_name()
        names = [new_name(), theirs, f"{PREFIX}of_the_user"]
        assert abandoned(names) == []
        other.kill()
    assert abandoned(names) == [theirs]


def test_a_copy_of_another_machine_is_abandoned_once_its_process_has_long_made_none():
    def made(pid, age):
        return f"{PREFIX}0000abcd_{pid}_{int(time.time() - age)}_12345678"

    silent, renewed = made(1, EXPIRY_SECONDS + 60), made(2, 5 * EXPIRY_SECONDS)
    assert abandoned([silent, renewed, made(2, EXPIRY_SECONDS - 60)]) == [silent]


def test_a_copy_that_was_killed_half_way_is_found(tmp_path):
    (tmp_path / f".{(name := new_name())}/rows/_temporary").mkdir(parents=True)
    folder = Folder(str(tmp_path), None)
    assert folder.names() == [name]
    folder.remove(name)
    assert list(tmp_path.iterdir()) == []
