"""Generated tables at warehouse scale, and what Spark alone does with them."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import Column, SparkSession
from pyspark.sql import functions as F
from scipy.special import expit

from binshrink_spark.engine.spark.new_columns import with_computed

NUMBERS = ["price", "quality", "age"]
CATEGORIES = ["site", "format"]
ROWS_A_FILE = 1_250_000


def write(folder: Path, rows: int, make: Callable[[np.ndarray], dict]) -> str:
    """Parquet files of `make` of the row numbers, unless the folder is there already."""
    if not folder.exists():
        (partial := folder.with_suffix(".partial")).mkdir(parents=True, exist_ok=True)
        starts = np.linspace(0, rows, max(2, rows // ROWS_A_FILE) + 1).astype(int)
        for start, end in pairwise(starts):
            pq.write_table(pa.table(make(np.arange(start, end))), partial / f"{start}.parquet")
        partial.rename(folder)
    return str(folder)


def labels(name: str, numbers: np.ndarray) -> pa.Array:
    return pa.array([f"{name}-{number}" for number in range(numbers.max() + 1)]).take(numbers)


def _key(ads: np.ndarray) -> np.ndarray:
    return ads * 2654435761 % 1000000000039


def units(ads: np.ndarray) -> dict:
    random = np.random.default_rng(ads[0])
    log_price, quality, luck, size = random.normal(size=(4, len(ads)))
    site, impressions = random.integers(20, size=len(ads)), np.ceil(30 * np.exp(1.5 * size)).astype(int)
    rate = expit(-3 - 0.2 * log_price + 0.3 * quality + 0.2 * (site > 9) + 0.4 * luck)
    return {
        "ad_id": _key(ads),
        "clicks": random.binomial(impressions, rate),
        "impressions": impressions,
        "price": np.exp(log_price).round(2),
        "quality": quality,
        "age": random.integers(365, size=len(ads)),
        "site": labels("site", site),
        "format": labels("format", random.integers(5, size=len(ads))),
    }


def events(ads: int, rows: np.ndarray) -> dict:
    """One row per impression, in no order and skewed toward some ads: 2,000 campaigns and 3 placements."""
    of_ad, of_campaign = np.split(np.random.default_rng(0).normal(0, 0.4, ads + 2000), [ads])
    random = np.random.default_rng([1, rows[0]])
    ad, placement = (ads * random.random(len(rows)) ** 2).astype(int), random.integers(3, size=len(rows))
    rate = expit(-3 + of_ad[ad] + of_campaign[ad % 2000] - 0.3 * placement)
    return {
        "ad_id": _key(ad),
        "campaign": labels("campaign", ad % 2000),
        "placement": labels("placement", placement),
        "click": random.binomial(1, rate).astype(np.int32),
    }


def ranked(ads: int, rows: np.ndarray) -> dict:
    """Events in ten positions, of which the lower ones lose clicks. Four ads of a campaign share a test."""
    log, random = events(ads, rows), np.random.default_rng([2, rows[0]])
    keys = _key(np.arange(ads))
    ad = np.argsort(keys)[np.searchsorted(np.sort(keys), log["ad_id"])]
    position = (ad % 7 + random.integers(4, size=len(rows))).astype(np.int32)
    click = log["click"] * (random.random(len(rows)) < 0.85**position)
    return log | {"click": click, "position": 1 + position, "test": ad % 2000 + ad // 8000 * 2000}


def visits(ads: int, has_giant: int, rows: np.ndarray) -> dict:
    """Events with a visitor for every eight rows. A giant visitor has every second row."""
    return events(ads, rows) | {"visitor": rows // 8 * (1 - has_giant * (rows % 2))}


def divide_and_write(spark: SparkSession, source: str, target: str) -> None:
    """The floor."""
    frame = spark.read.parquet(source).withColumn("rate", F.try_divide("clicks", "impressions"))
    frame.write.parquet(target, mode="overwrite")


def sum_and_write(
    spark: SparkSession, source: str, target: str, also_by: Sequence[str | Column] = ()
) -> None:
    groups = spark.read.parquet(source).groupBy("ad_id", *also_by)
    sums = groups.agg(F.sum("click").alias("y"), F.count("*").alias("n"))
    sums.withColumn("rate", F.col("y") / F.col("n")).write.parquet(target, mode="overwrite")


def through_python(source: str, output: str, overwrite: bool) -> None:
    """The output's own pass without its mathematics: eight numbers a unit to a pandas UDF, and seven back."""
    units, names = SparkSession.active().read.parquet(source), [f"column{place}" for place in range(7)]
    units = units.withColumns({name: F.hash(name) for name in CATEGORIES})

    def multiples(batch: pa.Table) -> dict[str, np.ndarray]:
        return {name: batch["quality"].to_numpy() * factor for factor, name in enumerate(names, 1)}

    scored = with_computed(units, units.columns, multiples, names)
    scored.select("ad_id", "clicks", "impressions", *names).write.parquet(output, mode="overwrite")


def target_encode(source: str, output: str, overwrite: bool) -> None:
    """Spark ML's own answer, from Spark 4: a smoothed rate for each ad, with no covariates or intervals."""
    from pyspark.ml.feature import TargetEncoder

    log = SparkSession.active().read.parquet(source)
    # It takes keys only as 32-bit indices, and so a hash stands in for a costlier StringIndexer.
    indexed = log.withColumn("index", F.pmod("ad_id", F.lit(2**31 - 1)))
    encoder = TargetEncoder(inputCol="index", outputCol="rate", labelCol="click", smoothing=20.0)
    rates = encoder.fit(indexed).transform(indexed.select("ad_id", "index").distinct())
    rates.write.parquet(output, mode="overwrite" if overwrite else "error")


def target_encode_in_memory(source: str, output: str, overwrite: bool) -> None:
    """scikit-learn's answer to the same. It is spared the cross-fitting that it would do for training."""
    from sklearn.preprocessing import TargetEncoder

    log = pq.read_table(source, columns=["ad_id", "click"]).to_pandas()
    ads = log[["ad_id"]].drop_duplicates()
    rates = TargetEncoder(target_type="binary").fit(log[["ad_id"]], log["click"]).transform(ads)
    ads.assign(rate=rates[:, 0]).to_parquet(Path(output, "rates.parquet"))
