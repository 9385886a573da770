"""CSV files that the executors read. Two scans first prove that Spark's reader will get them right."""

import pickle
import re
from collections.abc import Iterable, Iterator, Sequence
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from binshrink_spark.base.errors import InputError
from binshrink_spark.base.names import plain_names
from binshrink_spark.base.redact import redact
from binshrink_spark.base.sums import Sums, merge
from binshrink_spark.io.exports.findings import JOINT, RAGGED, Part, RowSearch, padded
from binshrink_spark.io.exports.inspection import Inspection
from binshrink_spark.io.exports.layout import Layout
from binshrink_spark.io.exports.rows import Cells
from binshrink_spark.io.exports.totals import STANDS_FOR_ALL
from binshrink_spark.io.options import ReadOptions
from binshrink_spark.io.places.files import Files
from binshrink_spark.io.reading.opened import SparkInput
from binshrink_spark.io.writing.cells import GUARD

_PICKLED = "name string, part binary"


def read_large_csv(files: Files, options: ReadOptions, spark: SparkSession) -> SparkInput:
    notes: list[str] = []
    head = files.members[0].head(spark)
    multiline, invalid_line = _scan_lines(files, Layout.of(head, files.label, options, []).delimiter, spark)
    layout = Layout.of(head, files.members[0].label, options, notes, invalid_line)
    rows = files.load(lambda paths, settings: _rows(files, layout, multiline, spark, paths, settings))
    search, columns = RowSearch(layout, options), plain_names(len(layout.names))
    found = Inspection(files, layout, search, _findings(rows, search), options, notes)

    kept = rows.where(~_is_among(columns, found.left_out))
    for i in found.repeating:
        kept = kept.where(F.col(columns[i]).isNotNull() & ~F.col(columns[i]).rlike(STANDS_FOR_ALL))
    cells = [
        F.expr(f"IF(startswith({c}, chr(39)), regexp_replace({c}, r'{GUARD}', ''), {c})")
        for c in (columns[i] for i in found.columns)
    ]
    folders = (kept[len(columns) + 2 + files.partition_names.index(name)] for name in found.folders)
    frame = kept.select(*cells, *folders).toDF(*plain_names(len(found.header.names)))
    return SparkInput(frame, header=found.header, spelling=found.spelling)


def _findings(rows: DataFrame, search: RowSearch) -> Sums:
    """They are merged on the executors, so that the driver receives each once."""

    def summarise(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        yield from _pickled(merge(map(search.summarise, _parts(batches))))

    def finish(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        sums = merge(pickle.loads(part) for batch in batches for part in batch["part"].to_pylist())
        yield from _pickled({name: search.finish(total) for name, total in sums.items()})

    placed = rows.select("_file.file_path", "_file.file_block_start", RAGGED, *plain_names(search.width))
    totals = placed.mapInArrow(summarise, _PICKLED).repartition("name").mapInArrow(finish, _PICKLED)
    return merge(pickle.loads(row["part"]) for row in totals.collect())


def _pickled(sums: Sums) -> Iterator[pa.RecordBatch]:
    for name, value in sums.items():
        yield pa.RecordBatch.from_pydict({"name": [repr(name)], "part": [pickle.dumps({name: value})]})


def _parts(batches: Iterable[pa.RecordBatch]) -> Iterator[Part]:
    """A task reads one split after another, and a batch may hold the rows of several."""
    before = 0
    for batch in filter(len, batches):
        paths, starts, ragged, *cells = batch.columns
        table = pa.table([own.cast(pa.string()).fill_null("") for own in cells], plain_names(len(cells)))
        is_new = pc.or_(pc.not_equal(paths[1:], paths[:-1]), pc.not_equal(starts[1:], starts[:-1]))
        firsts = [0, *(np.flatnonzero(np.array(is_new)) + 1).tolist()]
        for first, end in zip(firsts, [*firsts[1:], len(batch)], strict=True):
            label = redact(re.sub("^file:/+", "/", unquote(paths[first].as_py())))
            yield Part(label, starts[first].as_py(), before + first, table[first:end], ragged[first:end])
        before += len(batch)


def _is_among(columns: list[str], rows: Sequence[Cells]) -> Column:
    """Most rows differ in their first cell, which saves joining the others."""
    cells, rows = [F.coalesce(column, F.lit("")) for column in columns], padded(rows, len(columns))
    is_alike = cells[0].isin([row[0] for row in rows])
    return is_alike & F.concat_ws(JOINT, *cells).isin([JOINT.join(row) for row in rows])


def _scan_lines(files: Files, delimiter: str, spark: SparkSession) -> tuple[bool, bytes]:
    """Whether a quoted cell spans lines, and a line that is not UTF-8 if there is one."""
    line, cut = F.col("value"), f"\\x{{{ord(delimiter):x}}}"
    inside = '"(?:[^"]++|"")*+'
    opens = line.rlike(rf'^(?: *+(?:{inside}" *|[^"{cut}][^{cut}]*+|){cut})*+ *{inside}$')
    is_odd = (F.octet_length(line) - F.octet_length(F.replace(line, F.lit('"')))) % 2 == 1
    # A regular expression sees U+FFFD in place of a bad byte, while `contains` compares bytes.
    is_invalid = line.rlike("\ufffd") & ~line.contains("\ufffd")
    lines = spark.read.option("recursiveFileLookup", True).text(files.paths).where(is_odd | is_invalid)
    opened, odd, invalid = lines.agg(
        F.count_if(F.when(is_odd, opens)), F.count_if(is_odd), F.min(F.when(is_invalid, line.cast("binary")))
    ).collect()[0]
    if opened and odd % 2:
        raise InputError(f"{files.label} has a quote that never closes.")
    return opened > 0, bytes(invalid or b"")


def _rows(
    files: Files,
    layout: Layout,
    multiline: bool,
    spark: SparkSession,
    paths: list[str],
    settings: dict[str, str],
) -> DataFrame:
    """Every row, headers too: its cells, its text if it is ragged, its file, and its folders' columns."""
    columns = plain_names(len(layout.names))
    names = [*columns, RAGGED, *files.partition_names]
    reader = spark.read.schema(T.StructType([T.StructField(name, T.StringType()) for name in names]))
    rows = reader.options(**settings).csv(
        paths,
        sep=layout.delimiter.replace("\\", "\\\\"),
        escape='"',
        multiLine=multiline,
        encoding="UTF-8" if layout.encoding == "utf-8" else "ISO-8859-1",
        ignoreLeadingWhiteSpace=True,
        ignoreTrailingWhiteSpace=True,
        columnNameOfCorruptRecord=RAGGED,
    )
    cells = [F.col(column) for column in columns]
    if layout.encoding != "utf-8":
        # Spark 4 knows no code page but Latin-1, from which each other is a change of letters.
        high = bytes(range(128, 256))
        cells = [
            F.translate(cell, high.decode("latin-1"), high.decode(layout.encoding, "replace"))
            for cell in cells
        ]
    named = (cell.alias(column) for cell, column in zip(cells, columns, strict=True))
    folders = (rows[place] for place in range(len(cells) + 1, len(rows.columns)))
    return rows.select(*named, RAGGED, F.col("_metadata").alias("_file"), *folders)
