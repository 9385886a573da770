"""How large an input is, learned without holding it, and whether this machine can hold it."""

import math
import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa
from pyarrow import parquet

from binshrink_spark.base.errors import NeedsSparkError
from binshrink_spark.io.exports.decoding import unpacked
from binshrink_spark.io.options import ReadOptions
from binshrink_spark.io.places.files import Files
from binshrink_spark.io.reading.decoded import repeated_bytes, stored_bytes

# Upper estimates of a job's peak memory, in bytes. Untidy text needs a Python object for each cell.
PEAK_PER_ROW, PEAK_PER_BYTE, PEAK_PER_BYTE_OF_TEXT = 400, 8, 20
ASSUMED_MEMORY = 8 * 2**30  # where the system does not tell
COMPRESSION = 8  # how much a zip or a workbook is taken to grow
SAMPLE_BYTES = 16 * 2**20  # of compressed text, so much is unpacked to learn how the rest grows
BYTES_PER_LINE = 40  # where the lines cannot be counted


class OutgrownMemoryError(NeedsSparkError):
    cause = "what it must hold would not fit into memory"


class InputSize(NamedTuple):
    """`bytes` are those of the data once unpacked. For files, both figures are estimates."""

    rows: int
    bytes: int
    is_text: bool = False
    is_lower_bound: bool = False

    @property
    def peak_memory(self) -> int:
        return (
            PEAK_PER_ROW * self.rows + (PEAK_PER_BYTE_OF_TEXT if self.is_text else PEAK_PER_BYTE) * self.bytes
        )

    @property
    def fits(self) -> bool:
        return self.peak_memory <= available_memory()

    def __str__(self) -> str:
        size = f"{'at least ' * self.is_lower_bound}{self.bytes / 2**20:,.0f} MiB"
        return f"about {float(f'{self.rows:.2g}'):,.0f} rows in {size}"


def size_of_files(files: Files, options: ReadOptions, max_rows: float = math.inf) -> InputSize:
    kind = "zip" if files.are_archives else options.format or files.format(None)
    if kind == "parquet":
        return size_of_parquet([file.path for file in files.members], max_rows)
    if kind in ("zip", "xlsx"):
        return InputSize(COMPRESSION * files.size // BYTES_PER_LINE, COMPRESSION * files.size, is_text=True)
    head = files.members[0].head(None)
    size = _unpacked_size(files)
    return InputSize(size * _lines(head) // max(len(head), 1), size, is_text=True)


def size_of_parquet(files: Sequence[Path | str | pa.BufferReader], max_rows: float = math.inf) -> InputSize:
    """Measuring ends as soon as the files are known not to fit, or to have more than `max_rows`."""
    footers = [parquet.read_metadata(file) for file in files]
    size = InputSize(sum(footer.num_rows for footer in footers), sum(map(stored_bytes, footers)))
    batches = (more for pair in zip(files, footers, strict=True) for more in repeated_bytes(*pair))
    free = available_memory()
    while size.rows <= max_rows and size.peak_memory <= free:
        if (more := next(batches, None)) is None:
            return size
        size = size._replace(bytes=size.bytes + more)
    return size._replace(is_lower_bound=True)


def size_of_text(contents: Iterable[bytes]) -> InputSize:
    sizes = [(_lines(data), len(data)) for data in contents]
    return InputSize(sum(lines for lines, _ in sizes), sum(size for _, size in sizes), is_text=True)


def _lines(data: bytes) -> int:
    return max(data.count(b"\n"), data.count(b"\r"), data.count(b"},"), 1)


def _unpacked_size(files: Files) -> int:
    """The size at the end of a gzip file will not do, since it is only that of the last member."""
    read, grown = 0, 0
    for file in files.members:
        with Path(file.path).open("rb") as stream:
            grown += len(unpacked(stream, file.label, SAMPLE_BYTES - grown))
            read += stream.tell()
        if grown >= SAMPLE_BYTES:
            break
    return files.size * grown // read


def check_fits(size: InputSize, remedy: str = "Use --engine spark.") -> None:
    if not size.fits:
        needed, free = size.peak_memory, available_memory()
        raise OutgrownMemoryError(
            f"The input is too large to work on in memory. It has {size}, which may need "
            f"{needed / 2**30:,.1f} GiB, and {free / 2**30:,.1f} GiB are free. {remedy}"
        )


def available_memory() -> int:
    """What the machine has free, or its container or the process's own limit if that is less."""
    limits = []
    with suppress(OSError, ValueError, AttributeError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError, IndexError):
        limits.append(1024 * int(Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0]))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    for limit, used in [("Max address space", "VmSize:"), ("Max data size", "VmData:")]:
        with suppress(OSError, ValueError, IndexError):
            allowed = int(Path("/proc/self/limits").read_text().split(limit)[1].split()[0])
            limits.append(
                allowed - 1024 * int(Path("/proc/self/status").read_text().split(used)[1].split()[0])
            )
    return min(limits, default=ASSUMED_MEMORY)
