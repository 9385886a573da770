"""How a forecast of several periods runs from one to the next."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from binshrink_spark.base.arrays import Array
from binshrink_spark.decisions.opening.layout import OutputLayout
from binshrink_spark.decisions.opening.leaders import TRIALS, Columns, Scanned, Score
from binshrink_spark.runs.review import Listing


@dataclass(frozen=True)
class Steps:
    layout: OutputLayout

    def totals(self) -> dict[str, Score]:
        weighted: dict[str, Score] = {
            f"weighted {name}": partial(_weighted, name)
            for measure in self.layout.measures
            for name in measure.columns
        }
        return {TRIALS: lambda rows: rows[TRIALS], **weighted}

    def listing(self, by_period: Sequence[Scanned]) -> Listing:
        def means(name: str) -> list[float]:
            return [found.total(f"weighted {name}") / found.total(TRIALS) for found in by_period]

        columns: dict[str, Sequence[str]] = {"period": self.layout.periods}
        for measure in self.layout.measures:
            columns[measure.noun] = list(map(measure.text, means(measure.column)))
            ends = zip(means(measure.lower), means(measure.upper), strict=True)
            columns[f"interval width ({measure.column})"] = [measure.text(b - a) for a, b in ends]
        return Listing(
            "The periods ahead",
            list(columns),
            list(zip(*columns.values(), strict=True)),
            caption="These are means over the units, each weighted by its past trials.",
            first_figure=1,
        )


def _weighted(name: str, rows: Columns) -> Array:
    return rows[name] * rows[TRIALS]
