"""Two scans of the strata: one checks and totals them, and one counts their distinct outcomes."""

import math
from collections import Counter
from dataclasses import dataclass

import pandas as pd

from binshrink_spark.base.errors import InputError
from binshrink_spark.base.expressions import (
    Expression,
    array,
    call,
    col,
    greatest,
    least,
    lit,
    when,
)
from binshrink_spark.base.frame import Frame
from binshrink_spark.io.columns.source import Source
from binshrink_spark.population.columns import ARMS, NEITHER_ARM, Cut
from binshrink_spark.population.mean import CutCounts, ResponseSums
from binshrink_spark.population.options import PopulationOptions
from binshrink_spark.population.outcomes import CLASSES_PER_DOUBLING, LOG_ODDS_STEP, SMALL, OutcomeCounts
from binshrink_spark.population.rows import StratumRows
from binshrink_spark.population.strata import Strata

# The radix of an outcome's code. It exceeds twice the log-odds of any count, in steps.
RADIX = 2048


def size_class(size: Expression) -> Expression:
    """A small size as it is, and a large one rounded up on a geometric scale."""
    steps = CLASSES_PER_DOUBLING * (call("log", size / SMALL) / math.log(2))
    return when(size <= SMALL, size, SMALL - (-steps).floor())


def outcome_code(successes: str, size: str, planned: str) -> Expression:
    """One number for each class of outcomes: negative for large strata, whose planned size is left out."""
    y, n = col(successes), col(size)
    odds = call("rint", call("log", (y + 0.5) / (n - y + 0.5)) / LOG_ODDS_STEP).cast("bigint")
    small = ((size_class(col(planned)) + 1) * RADIX + n) * RADIX + y
    return when(n <= SMALL, small, odds - size_class(n) * RADIX)


@dataclass(frozen=True)
class StrataTotals:
    strata: int
    empty_strata: int
    shares: float
    totals: list[ResponseSums]
    plans: list[pd.DataFrame]  # for each arm and class of planned sizes: their mean, and the large strata
    skipped: dict[str, int]
    other_rows: int  # in neither arm


def total_strata(rows: StratumRows, strata: Strata, options: PopulationOptions) -> StrataTotals | Source:
    """Or the sample, if it had to be repaired, with which to begin again."""
    arms = ARMS[: len(strata.arms)]
    empty = least(col(arms[0].n), col(arms[-1].n)) == 0
    sums = {"rows": col("rows"), "strata": lit(1), "silent": empty.cast("int"), "shares": col("share")}
    for arm, of in enumerate(arms):
        size, planned = col(of.n).cast("double"), col(of.planned).cast("double")
        own = ResponseSums.terms((size > 0).cast("int"), size, *map(col, (of.total, of.squares, "share")))
        terms = own._asdict() | {"planned": planned, "large": (size > SMALL).cast("int")}
        sums |= {f"{name}_{arm}": term for name, term in terms.items()}
    classes = {f"class_{arm}": size_class(col(of.planned)) for arm, of in enumerate(arms)}
    frame = strata.source.frame.with_columns({"fault": strata.checks.code, **classes})
    figures = {name: term.sum() for name, term in sums.items()}
    figures |= {name: col(name).sum() for name in rows.screen.terms}
    found = _small(frame.aggregate(["code", "fault", *classes], figures))
    if repaired := rows.screen.repaired(found.sum().to_dict()):
        return repaired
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
    frame, cuts = strata.sound.with_columns({"strata": 1}), strata.cuts
    if frame.is_computed:  # another pass then costs nothing, while a row for each cut would fill the memory
        return {cut: _outcomes(frame, [cut])[cut] for cut in cuts}
    if len(cuts) > len(strata.arms):
        # Strata that agree at every cut are counted first, so that far fewer rows are multiplied.
        sizes = [name for arm in strata.arms for name in (ARMS[arm].n, ARMS[arm].planned)]
        sums = {name: col(name).sum() for name in ("strata", *(cut.total for cut in cuts))}
        frame = frame.aggregate([*sizes, *(cut.above for cut in cuts)], sums)
    return _outcomes(frame, cuts)


def _outcomes(frame: Frame, cuts: list[Cut]) -> dict[Cut, pd.DataFrame]:
    at_cuts = [(ARMS[cut.arm].n, ARMS[cut.arm].planned, cut.above, cut.total) for cut in cuts]
    by_role = zip(("n", "planned", "y", "total"), zip(*at_cuts, strict=True), strict=True)
    lists = {role: array(*map(col, names)) for role, names in by_role}
    cells = frame.select("strata", cut=array(*range(len(cuts))), **lists).explode("cut")
    cells = cells.with_columns({role: col(role).element(col("cut")) for role in lists})
    strata, divisor = col("strata"), greatest(col("n"), 1)
    figures = {
        "strata": strata.sum(),
        "size": (strata.cast("double") * col("n")).sum() / strata.sum(),
        "rate": (strata.cast("double") * col("y") / divisor).sum() / strata.sum(),
        "above": (col("total") / divisor).sum(),
    }
    cells = cells.with_columns({"outcome": outcome_code("y", "n", "planned")})
    found = _small(cells.aggregate(["cut", "outcome"], figures))
    return {cuts[at]: rows for at, rows in found.sort_values("outcome").groupby("cut")}


def cut_counts(counted: pd.DataFrame, plans: pd.DataFrame) -> CutCounts:
    """From the rows of `count_outcomes` for one cut."""
    planned = plans.planned.reindex(counted.outcome // RADIX**2 - 1).where(counted.outcome.to_numpy() >= 0, 0)
    columns = (counted["strata"], counted["size"], counted["rate"], planned)
    return CutCounts(OutcomeCounts(*(column.to_numpy(float) for column in columns)), math.fsum(counted.above))


def _small(frame: Frame) -> pd.DataFrame:
    return frame.collect().to_pandas().fillna(0)
