"""What a run has to say about its roll-ups: the best and the worst levels of each column."""

from dataclasses import replace

from binshrink_spark.base.errors import counted
from binshrink_spark.base.expressions import col
from binshrink_spark.base.frame import Frame
from binshrink_spark.decisions.opening.layout import NAME_LENGTH, shortened
from binshrink_spark.decisions.opening.leaders import LISTED, NULL, Row
from binshrink_spark.decisions.opening.measures import Measure, measures_of
from binshrink_spark.rates.roll_ups.table import RollUps
from binshrink_spark.runs.review import Listing, Review


def with_roll_ups(review: Review, roll_ups: RollUps, arms: int, confidence: float) -> Review:
    measures = measures_of(roll_ups.frame.columns, arms)
    listings = [
        _listing(roll_ups.frame.where(col("column") == name), name, count, measures, confidence)
        for name, count, _ in roll_ups.columns
    ]
    return replace(review, findings=[*review.findings, *listings])


def _listing(levels: Frame, name: str, count: int, measures: list[Measure], confidence: float) -> Listing:
    """By the first of the measures. The last is the estimate of what `raw_rate` measures."""
    measure, rate = measures[0], measures[-1]
    caption = f"{counted(count, 'level')}, each the trial-weighted mean of its units."
    if count > 2 * LISTED:
        caption += " The best are chosen by the lower end of the interval, and the worst by the upper end."
        orders = ([end, col("level")] for end in (-col(measure.lower), col(measure.upper)))
        best, worst = (levels.first(LISTED, order) for order in orders)
        levels = best.union(worst)
    distinct = {row["level"]: row for row in levels.collect().to_pylist()}
    rows = sorted(distinct.values(), key=lambda row: -row[measure.column])

    def cells(row: Row) -> list[str]:
        label = NULL if row["level"] is None else shortened(row["level"], NAME_LENGTH)
        rates = [other.text(row[other.column]) for other in measures[1:]]
        counts = [f"{row[count]:,}" for count in ("units", "trials")]
        return [label, *measure.cells(row), *rates, rate.text(row["raw_rate"]), *counts]

    figures = [measure.header, f"{100 * confidence:g}% interval", *(other.header for other in measures[1:])]
    return Listing(
        f"By {name}",
        [name, *figures, f"raw {rate.header}", "units", "trials"],
        list(map(cells, rows)),
        on_terminal=True,
        shows_units=True,  # a level may have only one
        caption=caption,
        first_figure=1,
        intervals=[(row[measure.column], row[measure.lower], row[measure.upper]) for row in rows],
    )
