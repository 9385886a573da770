"""How many bytes columns take once every row has its own copy of a value that is stored only once."""

from collections.abc import Iterator
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import parquet

SAMPLE_ROWS = 1000
BATCH_ROWS = 65_536


def frame_bytes(frame: pd.DataFrame) -> int:
    """Exact for categories, and otherwise judged from rows at even intervals."""
    total = int(frame.memory_usage().sum())
    for _, cells in frame.items():
        if isinstance(cells.dtype, pd.CategoricalDtype):
            total += sum(len(str(level)) * rows for level, rows in cells.value_counts(sort=False).items())
        elif cells.dtype.kind == "O" and len(sample := cells.iloc[:: 1 + len(cells) // SAMPLE_ROWS]):
            total += sum(len(x) for x in sample if isinstance(x, str | bytes)) * len(cells) // len(sample)
    return total


def stored_bytes(footer: parquet.FileMetaData) -> int:
    """What a Parquet file's footer tells, which is all but its `repeated_bytes`."""
    repeated, total = set().union(*_repeating_columns(footer)), 0
    for place, column in _chunks(footer):
        stored = 0 if column.path_in_schema in repeated else column.total_uncompressed_size
        total += max(stored, max(8, footer.schema.column(place).length or 0) * column.num_values)
    return total


def _chunks(footer: parquet.FileMetaData) -> Iterator[tuple[int, parquet.ColumnChunkMetaData]]:
    for group in map(footer.row_group, range(footer.num_row_groups)):
        yield from enumerate(map(group.column, range(group.num_columns)))


def _repeating_columns(footer: parquet.FileMetaData) -> tuple[list[str], list[str]]:
    """The text columns that have a dictionary, and those that share prefixes."""
    texts = [column for _, column in _chunks(footer) if column.physical_type == "BYTE_ARRAY"]
    prefixed = {column.path_in_schema for column in texts if "DELTA_BYTE_ARRAY" in column.encodings}
    coded = {column.path_in_schema for column in texts if "DICTIONARY" in " ".join(column.encodings)}
    return sorted(coded - prefixed), sorted(prefixed)


def repeated_bytes(file: Path | str | pa.BufferReader, footer: parquet.FileMetaData) -> Iterator[int]:
    """The bytes of a Parquet file's dictionary or prefix encoded text, a batch at a time."""
    coded, prefixed = _repeating_columns(footer)
    opened = parquet.ParquetFile(file, metadata=footer, read_dictionary=coded)
    # Prefixes can only be read in full, so few of them are at a time.
    for paths, rows in [(coded, BATCH_ROWS), (prefixed, SAMPLE_ROWS)]:
        for group in range(footer.num_row_groups if paths else 0):  # each has its own dictionary
            for batch in opened.iter_batches(rows, [group], paths):
                yield sum(map(array_bytes, batch.columns))


def array_bytes(cells: pa.Array, short: int = 0) -> int:
    """Once decoded. A dictionary of texts no longer than `short` is taken as it is, which is quicker."""
    if isinstance(cells, pa.ExtensionArray):
        return array_bytes(cells.storage)
    if pa.types.is_dictionary(cells.type) and not pa.types.is_primitive(cells.type.value_type):
        lengths = pc.binary_length(cells.dictionary)
        if short and (pc.max(lengths).as_py() or 0) <= short:
            return cells.nbytes
        return pc.sum(lengths.take(cells.indices)).as_py() or 0
    if pa.types.is_struct(cells.type):
        return sum(map(array_bytes, cells.flatten()))
    return array_bytes(cells.values) if pa.types.is_nested(cells.type) else cells.nbytes
