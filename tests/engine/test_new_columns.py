import re

import numpy as np

from binshrink_spark.engine.new_columns import with_computed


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
