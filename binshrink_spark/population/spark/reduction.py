"""Two scans of the strata: one checks and totals them, and one counts their distinct outcomes."""

import math
from collections import Counter
from dataclasses import dataclass

import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from binshrink_spark.base.errors import InputError
from binshrink_spark.engine.batches import collect
from binshrink_spark.population.mean import CutCounts, ResponseSums
from binshrink_spark.population.options import PopulationOptions
from binshrink_spark.population.outcomes import CLASSES_PER_DOUBLING, LOG_ODDS_STEP, SMALL, OutcomeCounts
from binshrink_spark.population.spark.columns import ARMS, NEITHER_ARM, Cut
from binshrink_spark.population.spark.rows import StratumRows
from binshrink_spark.population.spark.strata import Strata

# The radix of an outcome's code. It exceeds twice the log-odds of any count, in steps.
RADIX = 2048


def size_class(size: str) -> str:
    """SQL for a small size as it is, and for a large one rounded up on a geometric scale."""
    return f"IF({size} <= {SMALL}, {size}, {SMALL} + ceil({CLASSES_PER_DOUBLING} * log2({size} / {SMALL})))"


def outcome_code(successes: str, size: str, planned: str) -> Column:
    """One number for each class of outcomes: negative for large strata, whose planned size is left out."""
    odds = f"bigint(rint(ln(({successes} + 0.5D) / ({size} - {successes} + 0.5D)) / {LOG_ODDS_STEP}D))"
    small = f"(({size_class(planned)} + 1) * {RADIX} + {size}) * {RADIX} + {successes}"
    return F.expr(f"IF({size} <= {SMALL}, {small}, {odds} - {size_class(size)} * {RADIX})")


@dataclass(frozen=True)
class StrataTotals:
    strata: int
    empty_strata: int
    shares: float
    totals: list[ResponseSums]
    plans: list[pd.DataFrame]  # for each arm and class of planned sizes: their mean, and the large strata
    skipped: dict[str, int]
    other_rows: int  # in neither arm


def total_strata(rows: StratumRows, strata: Strata, options: PopulationOptions) -> StrataTotals:
    arms = ARMS[: len(strata.arms)]
    empty = F.least(F.col(arms[0].n), F.col(arms[-1].n)) == 0
    sums = {"rows": F.col("rows"), "strata": F.lit(1), "silent": empty.cast("int"), "shares": F.col("share")}
    for arm, of in enumerate(arms):
        size, planned = F.col(of.n).cast("double"), F.col(of.planned).cast("double")
        own = ResponseSums.terms((size > 0).cast("int"), size, *map(F.col, (of.total, of.squares, "share")))
        terms = own._asdict() | {"planned": planned, "large": (size > SMALL).cast("int")}
        sums |= {f"{name}_{arm}": term for name, term in terms.items()}
    classes = [F.expr(size_class(of.planned)).alias(f"class_{arm}") for arm, of in enumerate(arms)]
    grouped = strata.source.frame.groupBy("code", F.lit(strata.checks.code).alias("fault"), *classes)
    found = _small(grouped.agg(*(F.sum(term).alias(name) for name, term in sums.items())))
    skipped = _settle(found[found.code != NEITHER_ARM], rows, strata, options.invalid)
    sound = found[(found.code == 0) & (found.fault == 0)]
    whole = sound.sum()
    totals = [ResponseSums(*(whole[f"{name}_{arm}"] for name in ResponseSums._fields)) for arm in strata.arms]
    for arm in strata.arms:
        _require_responses(totals[arm], options, arm)
    plans = [_plans(sound, arm) for arm in strata.arms]
    others = int(found.rows[found.code == NEITHER_ARM].sum())
    return StrataTotals(int(whole.strata), int(whole.silent), whole.shares, totals, plans, skipped, others)


def _settle(found: pd.DataFrame, rows: StratumRows, strata: Strata, invalid: str) -> dict[str, int]:
    skipped: Counter[str] = Counter()
    for part, sign in ((rows.sample, 1), (rows.listing, -1)):
        if part:
            counts = found[sign * found.code > 0].groupby(sign * found.code).rows.sum().to_dict()
            skipped.update(part.checks.settle(counts, part.source, part.keys, invalid))
    keys = strata.source.names if strata.is_grouped else rows.sample.keys
    faults = found.groupby("fault").rows.sum().to_dict()
    skipped.update(strata.checks.settle(faults, strata.source, keys, invalid))
    return dict(skipped)


def _require_responses(totals: ResponseSums, options: PopulationOptions, arm: int) -> None:
    where = f" where {options.arm!r} is {(options.first, options.second)[arm]!r}" if options.arm else ""
    if not totals.responses:
        raise InputError(
            f"There is no response at all{where}, so nothing is known of the mean. "
            "Check the input, the columns that are named, and any --where."
        )
    if not totals.share:
        raise InputError(f"Every stratum with a response{where} has a share of 0. Check --share.")


def _plans(sound: pd.DataFrame, arm: int) -> pd.DataFrame:
    sums = sound.groupby(f"class_{arm}").sum()
    planned = (sums[f"planned_{arm}"] / sums.strata).round()
    return pd.DataFrame({"planned": planned, "large": sums[f"large_{arm}"]})


def count_outcomes(strata: Strata) -> dict[Cut, pd.DataFrame]:
    """For each cut, a row for each class of outcomes."""
    frame, cuts = strata.sound.withColumn("strata", F.lit(1)), strata.cuts
    if len(cuts) > len(strata.arms):
        # Strata that agree at every cut are counted first, so that far fewer rows are multiplied.
        sizes = [name for arm in strata.arms for name in (ARMS[arm].n, ARMS[arm].planned)]
        sums = (F.sum(name).alias(name) for name in ("strata", *(cut.total for cut in cuts)))
        frame = frame.groupBy(*sizes, *(cut.above for cut in cuts)).agg(*sums)
    cells = ", ".join(
        f"struct({at} AS cut, {ARMS[cut.arm].n} AS n, {ARMS[cut.arm].planned} AS planned, "
        f"{cut.above} AS y, {cut.total} AS total)"
        for at, cut in enumerate(cuts)
    )
    found = _small(
        frame.selectExpr("strata", f"inline(array({cells}))")
        .groupBy("cut", outcome_code("y", "n", "planned").alias("outcome"))
        .agg(
            F.expr("sum(strata) AS strata"),
            F.expr("sum(double(strata) * n) / sum(strata) AS size"),
            F.expr("sum(double(strata) * y / greatest(n, 1)) / sum(strata) AS rate"),
            F.expr("sum(total / greatest(n, 1)) AS above"),
        )
    )
    return {cuts[at]: rows for at, rows in found.sort_values("outcome").groupby("cut")}


def cut_counts(counted: pd.DataFrame, plans: pd.DataFrame) -> CutCounts:
    """From the rows of `count_outcomes` for one cut."""
    planned = plans.planned.reindex(counted.outcome // RADIX**2 - 1).where(counted.outcome.to_numpy() >= 0, 0)
    columns = (counted["strata"], counted["size"], counted["rate"], planned)
    return CutCounts(OutcomeCounts(*(column.to_numpy(float) for column in columns)), math.fsum(counted.above))


def _small(frame: DataFrame) -> pd.DataFrame:
    return collect(frame).to_pandas().fillna(0)
