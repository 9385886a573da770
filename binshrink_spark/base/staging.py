"""Replacing a file or a folder so that readers see the old one or the new one, and never a part."""

import ctypes
import errno
import os
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from binshrink_spark.base import leftovers
from binshrink_spark.base.access import keep_access

_AT_FDCWD, _RENAME_EXCHANGE = -100, 2
# Puts something that has been staged in its place.
Commit = Callable[[], None]


class WriteError(RuntimeError):
    """A result could not be written. The message says which results were replaced before that."""

    def __init__(self, message: str, replaced: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.replaced = tuple(replaced)  # the names of their options


class TargetTakenError(FileExistsError):
    """A target that was free when the job began is no longer, and the job may replace nothing."""

    def __init__(self) -> None:
        super().__init__("another job has written it meanwhile, and --overwrite was not given")


@contextmanager
def staged(path: Path, like: Sequence[Path] = ()) -> Iterator[Path]:
    """A hidden path to write to, which takes the place of `path` if the block ends without an error."""
    with staging_folder(path) as folder:
        yield folder / "new"
        move_into_place(folder / "new", path, like=like)


@contextmanager
def staging_folder(path: Path) -> Iterator[Path]:
    """An empty, hidden folder beside `path`, which no other user can read. It is removed afterwards."""
    _remove_abandoned(path.parent)
    folder = path.with_name(f".{path.name[:50]}.{leftovers.new_tag()}.unfinished")
    folder.mkdir(0o700, parents=True)
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def move_into_place(new: Path, path: Path, overwrite: bool = True, like: Sequence[Path] = ()) -> None:
    """Put a staged file or folder at `path`, with the access of what was there, or of those it is `like`."""
    keep_access(new, [path, *like])
    if not overwrite:
        _create(new, path)
    elif new.is_dir() and path.exists():
        _exchange(new, path)
    else:
        _replace(new, path)


def is_taken(path: Path) -> bool:
    """An empty folder is not."""
    return any(path.iterdir()) if path.is_dir() else path.exists()


def _create(new: Path, path: Path) -> None:
    """Each of these calls fails if the path is taken, so that only one of two jobs succeeds."""
    try:
        if new.is_dir():
            with suppress(OSError):  # Windows renames onto no folder, even an empty one
                path.rmdir()
            new.rename(path)
        else:
            _link(new, path)
    except OSError as error:
        if error.errno in (errno.EEXIST, errno.ENOTEMPTY, errno.ENOTDIR):
            raise TargetTakenError from None
        raise


def _link(new: Path, path: Path) -> None:
    try:
        path.hardlink_to(new)
    except OSError:  # if the file system has no links, the name is claimed first
        path.touch(exist_ok=False)
        try:
            _replace(new, path)
        except BaseException:
            path.unlink()
            raise


def _remove_abandoned(parent: Path) -> None:
    names = (path.name for path in parent.glob(".*.unfinished"))
    for name in leftovers.abandoned(names, rf"\..*\.{leftovers.TAG}\.unfinished"):
        with suppress(OSError):
            for aside in (parent / name).glob("previous/*"):  # its job was killed between two renames
                if not (parent / aside.name).exists():
                    aside.rename(parent / aside.name)
            shutil.rmtree(parent / name)


def _replace(new: Path, old: Path) -> None:
    try:
        new.replace(old)
    except OSError as error:
        if error.errno not in (errno.ENOTSUP, errno.ENOSYS, errno.EXDEV, errno.EPERM):
            raise
        shutil.copyfile(new, old)  # a mounted store that cannot rename shows a file once it is closed


def _exchange(new: Path, old: Path) -> None:
    """Replace a folder: in one step where Linux can, else by two renames."""
    rename = getattr(ctypes.CDLL(None), "renameat2", None) if os.name == "posix" else None
    if rename and rename(_AT_FDCWD, bytes(new), _AT_FDCWD, bytes(old), _RENAME_EXCHANGE) == 0:
        return
    new.with_name("previous").mkdir()
    aside = old.rename(new.with_name("previous") / old.name)
    try:
        new.rename(old)
    except BaseException:
        aside.rename(old)
        raise
