"""Who may read a file: its owner, group, mode and access control list."""

import os
import stat
from collections.abc import Sequence
from contextlib import suppress
from functools import reduce
from operator import and_
from pathlib import Path

_ACLS = ("system.posix_acl_access", "system.posix_acl_default")


def keep_access(new: Path, earlier: Sequence[Path]) -> None:
    """Give `new` the owner of the first of the `earlier` ones, and only the permissions that all have.

    The files in a folder follow the files that were in the earlier folder.
    """
    earlier = [path for path in earlier if path.exists() and path.is_dir() == new.is_dir()]
    if earlier and new.is_dir():
        parts = [part for part in sorted(earlier[0].iterdir()) if part.is_file() and part.name[0] not in "._"]
        if parts:
            mode = _common_mode(parts)
            for file in new.iterdir():
                _copy_access(file, parts[0], mode)
    if earlier:
        _copy_access(new, earlier[0], _common_mode(earlier))


def _common_mode(paths: Sequence[Path]) -> int:
    return reduce(and_, (stat.S_IMODE(path.stat().st_mode) for path in paths))


def _copy_access(new: Path, old: Path, mode: int) -> None:
    """A mounted store refuses each of these steps, and only root may give a file away."""
    before = old.stat()
    for owner in [(-1, before.st_gid), (before.st_uid, -1)] if hasattr(os, "chown") else ():
        with suppress(OSError):
            os.chown(new, *owner)
    for name in _ACLS if hasattr(os, "setxattr") else ():
        with suppress(OSError):
            os.removexattr(new, name)  # inherited from the folder
        with suppress(OSError):
            os.setxattr(new, name, os.getxattr(old, name))
    if new.stat().st_gid != before.st_gid:
        mode &= ~stat.S_IRWXG | (mode & stat.S_IRWXO) << 3  # another group gets no more than anyone does
    with suppress(OSError):
        new.chmod(mode)
