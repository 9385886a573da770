"""How large an input is, learned without reading it, and whether this machine can hold it."""

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from binshrink_spark.base.errors import InputError
from binshrink_spark.io import locations
from binshrink_spark.io.files import Files, find_files
from binshrink_spark.io.options import ReadOptions

# Upper estimates of a job's peak memory, in bytes. Untidy text needs a Python object for each cell.
PEAK_PER_ROW, PEAK_PER_BYTE, PEAK_PER_BYTE_OF_TEXT = 400, 8, 20
ASSUMED_MEMORY = 8 * 2**30  # where the system does not tell
COMPRESSION = 8  # how much a compressed file is taken to grow, where it does not say
BYTES_PER_LINE = 40  # where the lines cannot be counted


class InputSize(NamedTuple):
    """`bytes` are those of the data once unpacked. For files, both figures are estimates."""

    rows: int
    bytes: int
    is_text: bool = False

    @property
    def peak_memory(self) -> int:
        return (
            PEAK_PER_ROW * self.rows + (PEAK_PER_BYTE_OF_TEXT if self.is_text else PEAK_PER_BYTE) * self.bytes
        )

    @property
    def fits(self) -> bool:
        return self.peak_memory <= available_memory()

    def __str__(self) -> str:
        return f"about {float(f'{self.rows:.2g}'):,.0f} rows in {self.bytes / 2**20:,.0f} MiB"


def size_of(inputs: Sequence[Any], options: ReadOptions) -> InputSize:
    """That of the largest input. One that cannot be opened counts as empty: the reader says what is wrong."""
    sizes = []
    for item in inputs:
        if isinstance(item, pd.DataFrame):
            sizes.append(InputSize(len(item), int(item.memory_usage().sum())))
        elif isinstance(item, str | os.PathLike) and str(item).strip() and locations.matches(os.fspath(item)):
            with suppress(InputError, OSError, pa.ArrowException):
                sizes.append(size_of_files(find_files(os.fspath(item), None), options))
    return max(sizes, key=lambda size: size.peak_memory, default=InputSize(0, 0))


def size_of_files(files: Files, options: ReadOptions) -> InputSize:
    kind = "zip" if files.are_archives else options.format or files.format(None)
    if kind == "parquet":
        footers = [parquet.read_metadata(file.path) for file in files.members]
        rows = sum(footer.num_rows for footer in footers)
        stored = sum(f.row_group(i).total_byte_size for f in footers for i in range(f.num_row_groups))
        # Repeated values are stored once, and take their full room only when read.
        return InputSize(rows, max(stored, 8 * sum(f.num_rows * f.num_columns for f in footers)))
    if kind in ("zip", "xlsx"):
        return InputSize(COMPRESSION * files.size // BYTES_PER_LINE, COMPRESSION * files.size, is_text=True)
    head = files.members[0].head(None)
    unpacked = sum(_unpacked_size(Path(file.path), file.size) for file in files.members)
    lines = max(head.count(b"\n"), head.count(b"\r"), head.count(b"},"), 1)
    return InputSize(unpacked * lines // max(len(head), 1), unpacked, is_text=True)


def _unpacked_size(path: Path, size: int) -> int:
    with path.open("rb") as stream:
        start = stream.read(3)
        if start.startswith(b"\x1f\x8b") and 4 < size < 2**32 // (4 * COMPRESSION):
            stream.seek(-4, os.SEEK_END)  # where gzip keeps the size, modulo 4 GiB
            return max(size, int.from_bytes(stream.read(), "little"))
    return COMPRESSION * size if start.startswith((b"\x1f\x8b", b"BZh")) else size


def check_fits(size: InputSize) -> None:
    if not size.fits:
        needed, free = size.peak_memory, available_memory()
        raise InputError(
            f"The input is too large to work on in memory. It has {size}, which may need "
            f"{needed / 2**30:,.1f} GiB, and {free / 2**30:,.1f} GiB are free. Use --engine spark."
        )


def available_memory() -> int:
    """What the machine has free, or its container if that is less."""
    limits = []
    with suppress(OSError, ValueError, AttributeError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError, IndexError):
        limits.append(1024 * int(Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0]))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits, default=ASSUMED_MEMORY)
