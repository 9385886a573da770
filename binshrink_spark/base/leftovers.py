"""Names for temporary folders and tables, which tell a killed run's leftovers from a live run's work."""

import os
import re
import socket
import time
import uuid
from collections.abc import Iterable
from contextlib import suppress
from hashlib import sha256
from pathlib import Path

TAG = r"(?P<machine>[0-9a-f]{8})_(?P<pid>\d+)_(?P<made>\d+)_[0-9a-f]{8}"
# A process on another machine cannot be seen. It is taken for dead once it has made nothing for this long.
EXPIRY_SECONDS = 12 * 3600


def new_tag() -> str:
    """A unique part of a name, which says which process made it and when."""
    return f"{_machine()}_{os.getpid()}_{int(time.time())}_{uuid.uuid4().hex[:8]}"


def abandoned(names: Iterable[str], pattern: str) -> list[str]:
    """The names that match the pattern, which contains TAG, and whose process has died."""
    tagged = [found for name in names if (found := re.fullmatch(pattern, name))]
    recent = {
        found.group("machine", "pid") for found in tagged if int(found["made"]) > time.time() - EXPIRY_SECONDS
    }

    def is_live(machine: str, pid: str) -> bool:
        can_ask = machine == _machine() and os.name == "posix"  # on Windows, signal 0 is Ctrl-C
        return _is_running(int(pid)) if can_ask else (machine, pid) in recent

    return [found[0] for found in tagged if not is_live(*found.group("machine", "pid"))]


def _is_running(pid: int) -> bool:
    try:
        with suppress(PermissionError):  # another user's
            os.kill(pid, 0)
    except ProcessLookupError:
        return False
    return True


def _machine() -> str:
    """Within which a process id means one process. Containers may share a host name."""
    parts = [socket.gethostname()]
    with suppress(OSError):
        parts += [
            Path("/proc/sys/kernel/random/boot_id").read_text(),
            str(Path("/proc/self/ns/pid").readlink()),
        ]
    return sha256("".join(parts).encode()).hexdigest()[:8]
