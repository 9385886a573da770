"""Both engines read the same text, numbers, hashes and row numbers from the same input."""

from dataclasses import replace
from datetime import UTC, date, datetime
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest
from pyarrow import parquet

from binshrink_spark.base.expressions import col, key_hash, lit
from binshrink_spark.base.hashing import xxhash64
from binshrink_spark.base.labels import Labels
from binshrink_spark.engine.inputs import numbered
from binshrink_spark.io.options import ReadOptions
from binshrink_spark.io.reading.numbering import POSITION
from tests.sources import read

NAN = float("nan")
TIMES = [datetime(2024, 3, 31, 1, 2, 3, 450000), datetime(2024, 1, 2), datetime(1960, 1, 2, 0, 0, 10), None]
COLUMNS = {
    "tiny": pa.array([1, -128, 0, None], pa.int8()),
    "unsigned": pa.array([1, 2**64 - 1, 0, None], pa.uint64()),
    "id": [2**63 - 1, 2**53 + 1, -1, None],
    "double": [0.1, -0.0, NAN, None],
    "small": [1e-4, -1.25e-5, 3e-7, 1.5e-12],
    "large": [12345678.5, 1e18, -1e19, float("inf")],
    "single": pa.array([0.1, 3.0, 2.5e-4, None], pa.float32()),
    "decimal": pa.array([Decimal("1.10"), Decimal(100), Decimal("1e-9"), None], pa.decimal128(20, 10)),
    "flag": [True, False, None, True],
    "date": [date(2024, 2, 29), date(1969, 12, 31), None, date(1, 1, 1)],
    "clock": TIMES,
    "instant": [time and time.replace(tzinfo=UTC) for time in TIMES],
    "text": ["", "Zürich 東京", "long enough for two stripes and a tail " * 2, None],
    "coded": pa.array(["a", "b", "a", None]).dictionary_encode(),
    "spelt": ["1,200.5", "12%", "n/a", "3e2"],
    "bytes": [b"\x00\xff", b"", None, b"a"],
    "list": [[1, None], [], None, [3]],
    "ad": [{"id": 1, "name": "a"}, {"id": None, "name": "é"}, None, {"id": 2, "name": None}],
}
FOLDERS = [
    "n=7/x=0.5/day=2024-01-31/code=007",
    "n=-3/x=1.25/day=__HIVE_DEFAULT_PARTITION__/code=7",
]


def described(source):
    """Everything that later steps take from a source, by name."""
    values = {"position": col(POSITION), "row hash": key_hash([col(POSITION)], 1)}
    for name in source.header.known:
        values[f"text of {name}"] = source.text(name)
        values[f"hash of {name}"] = key_hash([source.text(name), source.text("text")], 7)
        if source.value_type(name) != "other" and name not in ("text", "coded", "ad.name"):
            values[f"number of {name}"] = source.as_number(name).value
    days = values["number of instant"]
    values["label"] = source.joined_text(["flag", "text"])
    values["months"], values["on clock"] = days.months(), days.on_clock("Europe/Berlin")
    values["mapped"] = source.map_texts(
        ["tiny", "coded"], lambda x: pa.compute.utf8_length(x).to_numpy(False)
    )
    rows = source.examples(list(values.values()), lit(True), 100, sort=True)
    columns = ([None if cell != cell else cell for cell in column] for column in zip(*rows, strict=True))
    types = {name: source.value_type(name) for name in source.header.known}
    samples = [source.sample_texts(names) for names in (["small"], ["tiny", "date"])]
    return dict(zip(values, columns, strict=True)) | {"types": types, "samples": samples}


def test_partitioned_parquet_of_every_type(spark, tmp_path):
    for folder in FOLDERS:
        (tmp_path / folder).mkdir(parents=True)
        parquet.write_table(pa.table(COLUMNS), tmp_path / folder / "part.parquet")
    options = ReadOptions.parse({})
    before = spark.conf.get("spark.sql.session.timeZone")
    spark.conf.set("spark.sql.session.timeZone", "Asia/Tokyo")
    try:
        on_spark, in_memory = numbered(read(tmp_path, options, spark)), read(tmp_path, options)
        assert described(in_memory) == described(on_spark)
        zoned = [replace(source, model_zone="America/New_York") for source in (in_memory, on_spark)]
        for source in zoned:
            assert source.sample_texts(["instant"])[-1] == "2024-03-30 21:02:03.45"
    finally:
        spark.conf.set("spark.sql.session.timeZone", before)
    for source in (in_memory, on_spark):
        stored = [source.stored_type(name) for name in ("tiny", "unsigned", "n", "x", "day", "code")]
        assert stored == ["tinyint", "decimal(20,0)", "int", "double", "date", "string"]


@pytest.mark.parametrize(
    "second",
    [
        {"at": pa.array([10**18], pa.timestamp("ns"))},
        {"at": pa.array([10**6], pa.time64("us"))},
        {"id": pa.array([1.5])},
        {"ID": pa.array([7])},
        {"name": pa.nulls(1)},
        {"name": pa.array(["b"], pa.large_string())},
    ],
    ids=["nanoseconds", "time of day", "wider type", "other case", "only nulls", "large text"],
)
def test_parquet_files_that_spark_may_refuse(spark, tmp_path, second):
    first = {"id": pa.array([1], pa.int32()), "name": pa.array(["a"])}
    for day, columns in enumerate([first, first | second]):
        (tmp_path / f"day={day}").mkdir()
        parquet.write_table(pa.table(columns), tmp_path / f"day={day}" / "part.parquet", version="2.6")
    options = ReadOptions.parse({})
    in_memory, on_spark = (
        source.examples([col(POSITION), *map(source.text, source.names)], lit(True), 9, True)
        for source in (read(tmp_path, options), numbered(read(tmp_path, options, spark)))
    )
    assert in_memory == on_spark and len(in_memory) == 2


def test_the_hash_is_sparks(spark):
    from pyspark.sql import functions as F

    from binshrink_spark.io.frames import to_spark

    rng = np.random.default_rng(0)
    texts = [None, *("".join(rng.choice(list("ab-9é"), size)) for size in range(99))]
    numbers = [
        rng.integers(-(2**63), 2**63, 100),
        rng.integers(-(2**31), 2**31, 100).astype(np.int32),
        np.r_[NAN, -0.0, rng.normal(size=98)],
        rng.random(100) < 0.5,
    ]
    columns = [*(pa.array(x, from_pandas=True) for x in numbers), pa.array(texts), pa.array(texts[::-1])]
    frame = to_spark(columns, spark)
    expected = [hashed for (hashed,) in frame.select(F.xxhash64(F.lit(3), *frame.columns[:-1])).collect()]
    assert xxhash64(np.int32(3), *columns).tolist() == expected
    assert xxhash64(np.int32(3), *numbers, Labels.of(texts), Labels.of(texts[::-1])).tolist() == expected
