"""What a run has to say about its roll-ups: the best and the worst levels of each column."""

import math
from dataclasses import replace
from operator import itemgetter

from binshrink_spark.base.errors import counted
from binshrink_spark.base.expressions import col
from binshrink_spark.base.frame import Frame
from binshrink_spark.decisions.opening.layout import NAME_LENGTH, quoted, shortened
from binshrink_spark.decisions.opening.leaders import LISTED, NULL, Row
from binshrink_spark.decisions.opening.measures import Measure, measures_of
from binshrink_spark.rates.roll_ups.table import RollUps
from binshrink_spark.runs.review import Listing, NamesUnits, Review


def with_roll_ups(review: Review, roll_ups: RollUps, arms: int, confidence: float) -> Review:
    measures, sentences, listings = measures_of(roll_ups.frame.columns, arms), [], []
    for name, count, _ in roll_ups.columns:
        rows = _extremes(roll_ups.frame.where(col("column") == name), count, measures[0])
        sentences += [_sentence(rows, name, count, measures[0], confidence)] * (count > 1)
        listings.append(_listing(rows, name, count, measures, confidence))
    return replace(review, verdict=[*sentences, *review.verdict], findings=[*review.findings, *listings])


def _extremes(levels: Frame, count: int, measure: Measure) -> list[Row]:
    """From the highest estimate down."""
    if count > 2 * LISTED:
        ends = -col(measure.lower), col(measure.upper)
        best, worst = (levels.first(LISTED, [end, col("level")]) for end in ends)
        levels = best.union(worst)
    distinct = {row["level"]: row for row in levels.collect().to_pylist()}
    rows = (row | {"level": NULL if level is None else level} for level, row in distinct.items())
    return sorted(rows, key=lambda row: (-row[measure.column], row["level"]))


def _sentence(rows: list[Row], name: str, count: int, measure: Measure, confidence: float) -> str:
    top, bottom = max(rows, key=itemgetter(measure.lower)), min(rows, key=itemgetter(measure.upper))
    if not measure.is_above(top, bottom, confidence, math.comb(count, 2)):
        return f"The {count:,} levels of {name} cannot be told apart by {measure.noun}."
    high, low = (f"{measure.phrase(row)} for {quoted(name, row['level'])}" for row in (top, bottom))
    return NamesUnits(f"Rolled up, the {measure.noun} is as high as {high}, and as low as {low}.")


def _listing(rows: list[Row], name: str, count: int, measures: list[Measure], confidence: float) -> Listing:
    """By the first of the measures. The last is the estimate of what `raw_rate` measures."""
    measure, rate = measures[0], measures[-1]
    caption = f"{counted(count, 'level')}, each the trial-weighted mean of its units."
    if count > 2 * LISTED:
        caption += " The best are chosen by the lower end of the interval, and the worst by the upper end."

    def cells(row: Row) -> list[str]:
        counts = [f"{row[count]:,}" for count in ("units", "trials")]
        rates = [*(other.text(row[other.column]) for other in measures[1:]), rate.text(row["raw_rate"])]
        return [shortened(row["level"], NAME_LENGTH), *measure.cells(row), *rates, *counts]

    figures = [measure.header, f"{100 * confidence:g}% interval", *(other.header for other in measures[1:])]
    return Listing(
        f"By {name}",
        [name, *figures, f"raw {rate.noun}", "units", "trials"],
        list(map(cells, rows)),
        on_terminal=True,
        shows_units=True,  # a level may have only one
        caption=caption,
        first_figure=1,
        intervals=[(row[measure.column], row[measure.lower], row[measure.upper]) for row in rows],
    )
