"""Generated tables at warehouse scale, and what Spark alone does with them."""

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from benchmarks.harness import seconds

NUMBERS = ["price", "quality", "age"]
CATEGORIES = ["site", "format"]
ROWS_A_FILE = 1_250_000


def _ads(ids: DataFrame) -> DataFrame:
    """Covariates and a true rate, each a function of the column `id`."""

    def uniform(salt: int) -> str:
        return f"((pmod(xxhash64(id, {salt}), 1000000) + 0.5d) / 1000000)"

    def normal(salt: int) -> str:
        return f"(sqrt(-2 * ln({uniform(salt)})) * cos(2 * pi() * {uniform(salt + 100)}))"

    ads = ids.selectExpr(
        "*",
        "pmod(id * 2654435761, 1000000000039) AS ad_id",
        f"round(exp({normal(1)}), 2) AS price",
        f"{normal(2)} AS quality",
        f"floor(365 * {uniform(3)}) AS age",
        f"concat('site-', floor(20 * {uniform(4)})) AS site",
        f"concat('format-', floor(5 * {uniform(5)})) AS format",
        f"ceil(30 * exp(1.5 * {normal(6)})) AS impressions",
        f"{normal(7)} AS luck",
    )
    score = "-3 - 0.2 * ln(price + 0.01) + 0.3 * quality + 0.2 * (length(site) - 6) + 0.4 * luck"
    return ads.withColumn("rate", F.expr(f"1 / (1 + exp(-({score})))"))


def units(spark: SparkSession, count: int) -> DataFrame:
    # A normal draw stands in for the binomial, which Spark lacks; speed does not depend on it.
    clicks = "round(impressions * rate + randn(0) * sqrt(impressions * rate * (1 - rate)))"
    ads = _ads(spark.range(count, numPartitions=max(2, count // ROWS_A_FILE)))
    counted = ads.withColumn("clicks", F.expr(f"CAST(least(greatest({clicks}, 0), impressions) AS BIGINT)"))
    return counted.select("ad_id", "clicks", "impressions", *NUMBERS, *CATEGORIES)


def events(spark: SparkSession, count: int, ads: int) -> DataFrame:
    """A row an impression, in no order, with traffic skewed toward some ads."""
    rows = spark.range(count, numPartitions=max(2, count // (5 * ROWS_A_FILE)))
    ids = rows.selectExpr(f"CAST({ads} * pow(rand(0), 2) AS BIGINT) AS id")
    return _ads(ids).select("ad_id", F.expr("CAST(rand(1) < rate AS INT) AS click"))


def divide_and_write(spark: SparkSession, source: str, target: str) -> None:
    """The floor."""
    frame = spark.read.parquet(source).withColumn("rate", F.try_divide("clicks", "impressions"))
    frame.write.parquet(target, mode="overwrite")


def sum_and_write(spark: SparkSession, source: str, target: str) -> None:
    sums = spark.read.parquet(source).groupBy("ad_id").agg(F.sum("click").alias("y"), F.count("*").alias("n"))
    sums.withColumn("rate", F.col("y") / F.col("n")).write.parquet(target, mode="overwrite")


def obvious_build_seconds(spark: SparkSession, source: str, folds: int = 10, replicates: int = 1000) -> dict:
    """An MLlib fit a fold and a Poisson-weighted pass a replicate: one fit and three passes, scaled up.

    Scoring and writing are left out, in its favour.
    """
    from pyspark.ml.feature import RFormula
    from pyspark.ml.regression import GeneralizedLinearRegression

    frame = spark.read.parquet(source).withColumn("p", F.col("clicks") / F.col("impressions"))
    encoder = RFormula(formula="p ~ " + " + ".join(NUMBERS + CATEGORIES)).fit(frame)
    training = encoder.transform(frame).where(F.pmod(F.xxhash64("ad_id"), F.lit(folds)) != 0)
    model = GeneralizedLinearRegression(family="binomial", weightCol="impressions")
    fit = seconds(lambda: model.fit(training))

    stored = frame.selectExpr("impressions AS n", "p", "0.05 + 0.01 * quality AS g").where("n > 1").cache()
    stored.count()
    steps = " + ".join(
        f"CAST(u > {share} AS INT)" for share in (0.3679, 0.7358, 0.9197, 0.981, 0.9963, 0.9994)
    )
    terms = ["1", "n", "n * p", "n * g", "p", "g", "p * p", "p * g", "g * g", "p * (1 - p) / (n - 1)"]

    def replicate() -> None:
        weighted = stored.withColumn("u", F.rand()).withColumn("w", F.expr(steps))
        weighted.selectExpr(*(f"sum(w * {term})" for term in terms)).collect()

    one_pass = seconds(replicate, repeats=3)
    stored.unpersist()
    return {"fits": folds * fit, "replicates": replicates * one_pass}
