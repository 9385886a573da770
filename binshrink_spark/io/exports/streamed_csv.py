"""Large local CSV files, read a block at a time. One scan first finds which of their rows are data.

Arrow's own streaming reader parses on one core, and passes over a quote that never closes. So the text is cut
into blocks here. Arrow reads those that are plain, and the reader of small files reads any other.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import islice, takewhile
from operator import itemgetter
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from binshrink_spark.base.errors import InputError
from binshrink_spark.base.frame import Computed
from binshrink_spark.base.names import plain_names
from binshrink_spark.base.sums import merge
from binshrink_spark.io.exports.decoding import decode, unpacking
from binshrink_spark.io.exports.findings import Part, RowSearch, flags, is_among, matching, padded
from binshrink_spark.io.exports.inspection import Inspection
from binshrink_spark.io.exports.layout import Layout
from binshrink_spark.io.exports.rows import check_quotes, split_rows
from binshrink_spark.io.exports.totals import STANDS_FOR_ALL
from binshrink_spark.io.options import ReadOptions
from binshrink_spark.io.places.files import File, Files
from binshrink_spark.io.progress import announced
from binshrink_spark.io.reading.numbering import POSITION
from binshrink_spark.io.reading.opened import StreamedInput

BLOCK_BYTES = 4 * 2**20


class Block(NamedTuple):
    """Whole rows, from byte `start` of the unpacked file."""

    file: File
    start: int
    data: bytes


def stream_csv(files: Files, options: ReadOptions) -> StreamedInput:
    text = CsvFiles(files, options)
    search = RowSearch(text.layout, options, text.titles)
    folders = (value for file in files.members for value in file.partitions.values())
    if (
        search.labels
        and len(search.summaries.counts) > 1
        and any(re.match(STANDS_FOR_ALL, x) for x in folders)
    ):
        raise InputError(f"{files.label} has a folder that may hold the totals of the others.")
    checked = text.of_blocks(lambda block: (len(block.data), search.summarise(text.part(block))))
    checked = announced(checked, itemgetter(0), lambda size: f"Checking the text: {size >> 20:,} MiB")
    sums = merge(map(itemgetter(1), checked))
    sums = {name: search.finish(total) for name, total in sums.items()}
    found = Inspection(files, text.layout, search, sums, options, list(dict.fromkeys(text.notes)))
    origins: list[int | str] = [*found.columns, *found.folders]
    stored = dict(zip(plain_names(len(origins)), origins, strict=True))
    left_out, all_columns = padded(found.left_out, search.width), plain_names(search.width)

    def data_of(block: Block, names: list[str]) -> pa.Table:
        wanted = [stored[name] for name in names]
        read = sorted({*(place for place in wanted if isinstance(place, int)), *found.repeating} or {0})
        cells = text.cells(block, read)
        # Only where these columns look like those of a row that is left out are the others needed.
        if (is_other := is_among(cells, [[row[i] for i in read] for row in left_out])).any():
            is_other = is_among(text.part(block).cells, left_out)
        for i in found.repeating:
            is_other |= matching(cells[all_columns[i]], STANDS_FOR_ALL)
        cells = cells.filter(~is_other) if is_other.any() else cells
        columns = (
            cells[all_columns[x]] if isinstance(x, int) else pa.repeat(block.file.partitions[x], len(cells))
            for x in wanted
        )
        return pa.table([*map(_empty_as_null, columns), np.arange(len(cells))], [*names, POSITION])

    def scan(names: Sequence[str]) -> Iterator[pa.RecordBatch]:
        before, own = 0, [name for name in names if name != POSITION]
        for rows in text.of_blocks(lambda block: data_of(block, own)):
            yield from rows.set_column(len(own), POSITION, pc.add(rows[POSITION], before)).to_batches()
            before += len(rows)

    schema = pa.schema([*((name, pa.string()) for name in stored), (POSITION, pa.int64())])
    return StreamedInput(scan, schema, found.rows, header=found.header, spelling=found.spelling)


class CsvFiles:
    """Files with one header. Each may have its own titles and its own encoding."""

    def __init__(self, files: Files, options: ReadOptions) -> None:
        self._files, self._options, self.notes = files.members, options, list[str]()
        top = files.members[0].head(None)
        self.layout = first = Layout.of(top, files.members[0].label, options, self.notes)
        self.titles = first.opening[:-1]
        for file in files.members[1:]:
            if file.partitions.keys() != files.members[0].partitions.keys():
                raise InputError(f"The files of {files.label} are not all in the same partition folders.")
            head = file.head(None)
            if len(first.opening) == 1 and head.startswith(top[: top.find(b"\n") + 1] or top):
                continue
            own = Layout.of(head, file.label, options, self.notes)
            if (own.names, own.delimiter) != (first.names, first.delimiter):
                raise InputError(f"The files of {files.label} do not all have the header {first.names}.")
            self.titles += own.opening[:-1]
        self._names = plain_names(len(first.names))
        self._encodings: dict[File, str] = {}
        self._is_plain: dict[tuple[File, int], bool] = {}

    def of_blocks(self, function: Callable[[Block], Computed]) -> Iterator[Computed]:
        """In order, on all cores. The next blocks are read while these are worked on."""
        blocks = (block for file in self._files for block in _blocks(file))
        with ThreadPoolExecutor(pa.cpu_count()) as pool:
            running = [pool.submit(function, block) for block in islice(blocks, pa.cpu_count())]
            for block in blocks:
                running.append(pool.submit(function, block))
                yield running.pop(0).result()
            yield from (future.result() for future in running)

    def part(self, block: Block) -> Part:
        return self._read(block, range(len(self._names)))

    def cells(self, block: Block, columns: Sequence[int]) -> pa.Table:
        return self._read(block, columns).cells

    def _read(self, block: Block, columns: Sequence[int]) -> Part:
        file, start, _ = block
        data, delimiter = self._in_utf8(block), self.layout.delimiter
        names, width = [self._names[place] for place in columns], len(self._names)
        if (file, start) not in self._is_plain:
            self._is_plain[file, start] = _is_plain(data, delimiter)
        if self._is_plain[file, start]:
            with suppress(pa.ArrowInvalid):  # a row has another width
                cells = csv.read_csv(
                    pa.BufferReader(data),
                    csv.ReadOptions(column_names=self._names, use_threads=False, block_size=len(data) + 1),
                    csv.ParseOptions(delimiter=delimiter, newlines_in_values=True, ignore_empty_lines=False),
                    csv.ConvertOptions(
                        check_utf8=False,
                        column_types=dict.fromkeys(names, pa.string()),
                        include_columns=names,
                    ),
                )
                return Part(file.label, start, 0, cells, pa.nulls(len(cells), pa.list_(pa.string())))
        text = _checked(block, lambda: decode(data, file.label, "utf-8", []))
        _checked(block, lambda: check_quotes(text, delimiter, file.label))
        rows = split_rows(text, delimiter)
        named = max((place for place, name in enumerate(self.layout.names, 1) if name), default=width)
        fits = (rows.widths >= named) & (rows.extents <= width)
        ragged = rows.cells.take(pa.array(np.arange(len(rows)), mask=fits))
        return Part(file.label, start, 0, rows.table(columns).rename_columns(names), ragged)

    def _in_utf8(self, block: Block) -> bytes:
        """Only letters beyond ASCII show the encoding, and all blocks of a file must show the same."""
        file, _, data = block
        if data.isascii():
            return data
        chosen, is_utf8 = self._options.encoding, _is_utf8(data)
        if not (chosen or is_utf8 or file in self._encodings):
            guessed = Layout.of(file.head(None), file.label, self._options, self.notes, data).encoding
            self._encodings.setdefault(file, guessed)
        encoding = chosen or self._encodings.setdefault(file, "utf-8")
        if is_utf8 and encoding.startswith("utf-8"):
            return data
        if is_utf8 and not chosen:
            raise InputError(f"{file.label} is not {encoding} text throughout. Name its --encoding.")
        return _checked(block, lambda: decode(data, file.label, encoding, [])).encode()


def _blocks(file: File) -> Iterator[Block]:
    start, rest = 0, b""
    with Path(file.path).open("rb") as stored, unpacking(stored, file.label) as stream:
        while more := stream.read(BLOCK_BYTES):
            data = rest + more
            end = len(data) if len(more) < BLOCK_BYTES else _end_of_rows(data)
            if not end and rest:
                raise InputError(f"{file.label} has a row of more than {BLOCK_BYTES:,} bytes.")
            yield from [Block(file, start, data[:end])] if end else []
            start, rest = start + end, data[end:]
    if rest:
        yield Block(file, start, rest)


def _end_of_rows(data: bytes) -> int:
    """After the last filled row that ends outside quotes. A stray quote may mislead, but is then refused."""
    newline = b"\n" if b"\n" in data else b"\r"
    end = last = data.rfind(newline) + 1
    is_quoted = b'"' in data and data.count(b'"', 0, end) % 2
    while is_quoted and end:
        before = data.rfind(newline, 0, data.rfind(b'"', 0, end)) + 1
        is_quoted, end = is_quoted ^ data.count(b'"', before, end) % 2, before
    filled = len(data[: end or last].rstrip(b" \t,;|\r\n"))
    return data.find(newline, filled) + 1 if filled else end or last


def _is_plain(data: bytes, delimiter: str) -> bool:
    """Whether no cell is padded, guarded or wrongly quoted, so that Arrow's reading needs no correction."""
    if not delimiter.isascii() or b"\0" in data or b"\x1a" in data:
        return False
    if not any(mark in data for mark in (b'"', b"'", b" ", b"\xa0", b"\t") if mark != delimiter.encode()):
        return True
    ends, padding = rf"\x{{{ord(delimiter):x}}}\r\n", r" \t\x{a0}"
    bare = rf"""[^{ends}{padding}"'](?:[^{ends}]*[^{ends}{padding}])?"""
    cell = rf"""(?:{bare}|"(?:(?:[^"']|"")(?:[^"]|"")*)?")?"""
    text = pa.array([data], pa.binary()).view(pa.string())
    return bool(pc.match_substring_regex(text, rf"^\x{{feff}}?{cell}(?:[{ends}]{cell})*$")[0].as_py())


def _is_utf8(data: bytes) -> bool:
    with suppress(UnicodeError):
        return bool(data.decode())
    return False


def _checked(block: Block, step: Callable[[], Computed]) -> Computed:
    """An error counts its lines from the top of the file, and not of the block."""
    try:
        return step()
    except InputError as error:
        earlier = takewhile(lambda other: other.start < block.start, _blocks(block.file))
        lines = sum(len(other.data.splitlines()) for other in earlier)
        raise InputError(re.sub(r"(?<=^Line )\d+", lambda n: str(int(n[0]) + lines), str(error))) from None


def _empty_as_null(cells: pa.Array | pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    is_empty = flags(pc.equal(pc.binary_length(cells), 0))
    return cells.take(pa.array(np.arange(len(cells)), mask=is_empty)) if is_empty.any() else cells
