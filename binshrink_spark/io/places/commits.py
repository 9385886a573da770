"""Files that lie among a folder's data but are none, since their write failed or was superseded."""

import json
import math
import re
from collections.abc import Iterable
from pathlib import Path
from urllib.parse import unquote

from binshrink_spark.base.errors import InputError

# Databricks puts the number of a write into the names of its files.
WRITE_ID = re.compile(r"-tid-(\d+)-")
COPYING_SECONDS = 60  # files that are this close in age may have been copied together


def uncommitted(files: Iterable[Path]) -> set[Path]:
    by_folder: dict[Path, set[str]] = {}
    for file in files:
        by_folder.setdefault(file.parent, set()).add(file.name)
    streams = {
        parent: _streamed(parent / "_spark_metadata")
        for parent in {parent for folder in by_folder for parent in _up_to_table(folder)}
        if (parent / "_spark_metadata").is_dir()
    }
    found = set()
    for folder, names in by_folder.items():
        dead = _uncommitted_on_databricks(folder, names)
        for stream in streams.keys() & _up_to_table(folder):
            dead |= {name for name in names if name.startswith("part-")} - streams[stream]
        found |= {folder / name for name in dead}
    return found


def _up_to_table(folder: Path) -> list[Path]:
    """The folder, and those above it as long as it is a partition."""
    return [folder, *(_up_to_table(folder.parent) if "=" in folder.name else ())]


def _uncommitted_on_databricks(folder: Path, names: set[str]) -> set[str]:
    """VACUUM removes the markers of old writes, so an unmarked file that is older than any marker is data."""
    writes = {name: found[1] for name in names if (found := WRITE_ID.search(name))}
    if not writes:
        return set()
    marked = {path.name.removeprefix("_started_") for path in folder.glob("_started_*")}
    added, removed = set(), set()
    for marker in folder.glob("_committed_*"):
        for commit in _entries(marker):
            marked.add(marker.name.removeprefix("_committed_"))
            added.update(commit.get("added", ()))
            removed.update(commit.get("removed", ()))
    times = [
        marker.stat().st_mtime for kind in ("started", "committed") for marker in folder.glob(f"_{kind}_*")
    ]
    vacuumed_before = min(times, default=math.inf) - COPYING_SECONDS
    failed = {
        name
        for name in writes.keys() - added
        if writes[name] in marked or (folder / name).stat().st_mtime >= vacuumed_before
    }
    return failed | (names & removed)


def _streamed(log: Path) -> set[str]:
    """The names of the files that Structured Streaming has committed."""
    batches = (path for path in log.iterdir() if re.fullmatch(r"\d+(\.compact)?", path.name))
    return {unquote(entry.get("path", "")).rpartition("/")[2] for path in batches for entry in _entries(path)}


def _entries(marker: Path) -> list[dict]:
    """A marker's JSON objects. It is empty while its write is still committing."""
    try:
        text = marker.read_text(encoding="utf-8")
        lines = text.splitlines()[1:] if text.startswith("v") else [text] * bool(text.strip())
        return [dict(json.loads(line)) for line in lines]
    except (ValueError, TypeError):
        raise InputError(
            f"{marker} is damaged, so it is not known which files beside it are data. Write the folder again."
        ) from None
