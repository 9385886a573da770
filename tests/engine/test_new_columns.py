import re

import numpy as np

from binshrink_spark.engine.batches import labels
from binshrink_spark.engine.spark.new_columns import with_computed


def test_the_udf_gets_finished_columns_and_every_row_keeps_its_place_and_its_key(spark, capsys):
    rows = spark.range(2**60, 2**60 + 50, numPartitions=5).selectExpr("id", "double(id % 7) AS rest")
    rows = rows.withColumn("factor", rows.rest + 1)
    found = with_computed(
        rows, ["rest", "factor"], lambda batch: {"product": np.prod(batch.columns, 0)}, ["product"]
    )
    assert list(map(tuple, found.collect())) == [(*row, row.rest * row.factor) for row in rows.collect()]
    found.explain()
    assert re.search(r"computed\(rest#\d+, factor#\d+\)", capsys.readouterr().out)


def test_small_batches_are_joined_though_only_some_have_nulls(spark):
    rows = spark.range(25_000, numPartitions=1).selectExpr(
        "id", "IF(id < 24990, int(id), NULL) AS number", "IF(id < 24990, NULL, 'late') AS text"
    )

    def figures(batch):
        number = np.nan_to_num(batch["number"].to_numpy(), nan=-1)
        return {"again": number, "together": np.full(len(batch), len(batch) + batch["text"].null_count / 1e5)}

    setting = "spark.sql.execution.arrow.maxRecordsPerBatch"
    usual = spark.conf.get(setting)
    spark.conf.set(setting, 10_000)
    try:
        found = with_computed(rows, ["number", "text"], figures, ["again", "together"]).toPandas()
    finally:
        spark.conf.set(setting, usual)
    assert (found.again == found.id.where(found.id < 24_990, -1)).all()
    assert set(found.together) == {25_000 + 0.2499}


def test_rows_that_belong_together_are_computed_together_whatever_is_done_next(spark):
    # One group is larger than a batch, the others straddle the batches' ends, and many rows have none.
    group = "CASE WHEN id < 120000 THEN 'large' WHEN id % 2 = 0 THEN string(id % 9973) END AS group"
    rows = spark.range(300_000, numPartitions=3).selectExpr("id", group)

    def sizes(batch):
        codes = labels(batch["group"]).codes
        return {"size": np.bincount(codes)[codes] * 1.0}

    found = with_computed(rows, ["id"], sizes, ["size"], together="group").where("id % 3 = 0").toPandas()
    expected = rows.toPandas().group.value_counts()
    assert len(found) == 100_000 and (found["size"] == found.group.map(expected))[found.group.notna()].all()
