import numpy as np
import pyarrow as pa

from binshrink_spark.engine import batches, packing


def test_records_come_back_whole_in_any_order_and_in_bounded_parts(spark, monkeypatch):
    record = np.dtype([("id", np.int64), ("half", float)])
    rows = spark.range(2**60, 2**60 + 1003, numPartitions=3).selectExpr("id", "id % 7 / 2 AS half")
    values = batches.collect(packing.packed(rows, lambda table: [table], record).orderBy("rows"))
    monkeypatch.setattr(packing, "BATCH_ROWS", 100)
    parts = list(packing.unpacked(values, record))
    assert max(map(len, parts)) <= 100
    assert pa.concat_tables(parts).sort_by("id").to_pylist() == [row.asDict() for row in rows.collect()]
