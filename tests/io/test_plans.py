import pandas as pd
import pytest
from pyspark.sql import functions as F

from binshrink_spark.io.places.plans import has_fixed_files, is_plain_filter, is_plain_scan


@pytest.fixture(scope="module")
def ads(spark, tmp_path_factory):
    path = tmp_path_factory.mktemp("plans") / "ads.parquet"
    pd.DataFrame({f"c{index}": [1, 2] for index in range(40)}).to_parquet(path)
    return spark.read.parquet(str(path))


def test_picking_rows_and_columns_is_plain(ads, capsys):
    assert is_plain_scan(ads)
    assert is_plain_scan(
        ads.where("c0 BETWEEN 1 AND 5 AND c1 IS NOT NULL").selectExpr("c0 AS ad", "c1 + c2 AS n")
    )
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize(
    "change",
    [
        lambda ads: ads.where("rand() < 0.5"),
        lambda ads: ads.where("timestamp(c0) < current_timestamp"),
        lambda ads: ads.withColumn("hidden among many", F.rand()),
        lambda ads: ads.select(F.udf(lambda cell: f"{cell}", useArrow=False)("c0").alias("ad")),
        lambda ads: ads.sample(0.5),
        lambda ads: ads.limit(1),
        lambda ads: ads.groupBy("c0").count(),
        lambda ads: ads.join(ads.select("c0"), "c0"),
        lambda ads: ads.union(ads),
        lambda ads: ads.selectExpr("explode(array(c0, c1))"),
        lambda ads: ads.sparkSession.range(3),
    ],
)
def test_what_is_costly_or_may_change_between_passes_is_not(ads, change):
    assert not is_plain_scan(change(ads))


def test_a_tables_files_are_not_fixed(spark, ads):
    spark.sql("CREATE TABLE changing (clicks LONG) USING parquet")
    assert has_fixed_files(ads) and not has_fixed_files(spark.table("changing"))
    spark.sql("DROP TABLE changing")


def test_a_filter_that_may_keep_other_rows_next_time_is_not_plain():
    assert is_plain_filter("day >= DATE '2025-02-01' AND (site IN ('a', 'b') OR NOT (cast(bid AS INT) > 1))")
    for sql in ("rand () < 0.5", "day < CURRENT_DATE", "ad IN (SELECT ad FROM live)"):
        assert not is_plain_filter(sql)
