"""CSV files that the executors read. Two scans first prove that Spark's reader will get them right."""

import re

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from binshrink_spark.base.errors import InputError
from binshrink_spark.base.names import Header, plain_names
from binshrink_spark.io.columns.spelling import ShapeCounts, Spelling
from binshrink_spark.io.exports import grid
from binshrink_spark.io.exports.decoding import decode, guess_encoding
from binshrink_spark.io.exports.inspection import Inspection, Layout
from binshrink_spark.io.exports.rows import split_rows
from binshrink_spark.io.exports.totals import RUN_ROWS, SummaryRows
from binshrink_spark.io.options import ReadOptions
from binshrink_spark.io.places.files import Files
from binshrink_spark.io.reading.opened import SparkInput
from binshrink_spark.io.writing.cells import GUARD

_ONE_BYTE = re.compile(r"cp(125\d|437|85\d)|iso8859-\d+|koi8-.|mac-\w+")


def read_large_csv(files: Files, options: ReadOptions, spark: SparkSession) -> SparkInput:
    notes: list[str] = []
    layout = _layout(files, options, spark, notes)
    header = Header([*layout.names, *files.partition_names])
    rows = files.load(lambda paths, settings: _rows(files, layout, spark, paths, settings))
    width = len(layout.names)
    samples = [ShapeCounts.of(layout.early(i)) for i in range(width)]
    whole = [i for i, shapes in enumerate(samples) if shapes.rows and shapes.only({"integer"})]

    inspection = Inspection(rows, layout, whole, SummaryRows(layout.names, options, notes))
    kept = inspection.data_rows(files)
    known = {header.names[i]: samples[i] for i in inspection.integers}
    cells = [
        F.expr(f"IF(startswith({c}, chr(39)), regexp_replace({c}, r'{GUARD}', ''), {c})")
        for c in layout.columns
    ]
    frame = kept.select(*cells, *(kept[place] for place in range(width + 2, len(kept.columns))))
    spelling = Spelling(options, layout.delimiter, known, samples, notes)
    return SparkInput(frame.toDF(*plain_names(len(header.names))), header=header, spelling=spelling)


def _layout(files: Files, options: ReadOptions, spark: SparkSession, notes: list[str]) -> Layout:
    head = files.members[0].head(spark)
    head = head[: max(head.rfind(b"\n"), head.rfind(b"\r")) + 1]
    encoding = _splittable(options.encoding or guess_encoding(head), files)
    delimiter = options.delimiter or grid.guess_delimiter(
        head.decode(encoding, "replace").lstrip("\ufeff"), options
    )
    multiline, invalid_line = _scan_lines(files, delimiter, spark)
    encoding = _splittable(options.encoding or guess_encoding(head + invalid_line), files)
    try:
        text = decode(head + invalid_line, files.label, options.encoding, notes)
    except InputError:
        raise InputError(f"{files.label} is not {encoding} text throughout. Name its --encoding.") from None
    rows = split_rows(text[: len(head)], delimiter)
    filled = rows.take(rows.extents > 0)
    names, start = grid.find_header(filled, files.label, options, notes)
    cells = filled.first(start + RUN_ROWS)
    return Layout(
        encoding, delimiter, multiline, list(map(grid.tidy_name, names)), cells[:start], cells[start:]
    )


def _splittable(encoding: str, files: Files) -> str:
    if encoding not in ("utf-8", "utf-8-sig") and not _ONE_BYTE.fullmatch(encoding):
        raise InputError(f"{files.label} is in {encoding}, which Spark cannot split into lines.")
    return encoding.removesuffix("-sig")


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
    files: Files, layout: Layout, spark: SparkSession, paths: list[str], settings: dict[str, str]
) -> DataFrame:
    """Every row, headers too: its cells, its text if it is ragged, its file, and its folders' columns."""
    names = [*layout.columns, "_ragged", *files.partition_names]
    reader = spark.read.schema(T.StructType([T.StructField(name, T.StringType()) for name in names]))
    rows = reader.options(**settings).csv(
        paths,
        sep=layout.delimiter.replace("\\", "\\\\"),
        escape='"',
        multiLine=layout.multiline,
        encoding="UTF-8" if layout.encoding == "utf-8" else "ISO-8859-1",
        ignoreLeadingWhiteSpace=True,
        ignoreTrailingWhiteSpace=True,
        columnNameOfCorruptRecord="_ragged",
    )
    cells = [F.col(column) for column in layout.columns]
    if layout.encoding != "utf-8":
        # Spark 4 knows no code page but Latin-1, from which each other is a change of letters.
        high = bytes(range(128, 256))
        cells = [
            F.translate(cell, high.decode("latin-1"), high.decode(layout.encoding, "replace"))
            for cell in cells
        ]
    named = (cell.alias(column) for cell, column in zip(cells, layout.columns, strict=True))
    folders = (rows[place] for place in range(len(cells) + 1, len(rows.columns)))
    return rows.select(*named, "_ragged", F.col("_metadata").alias("_file"), *folders)
