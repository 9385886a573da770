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
