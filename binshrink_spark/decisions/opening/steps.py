"""How a forecast of several periods runs from one to the next."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from binshrink_spark.base.arrays import Array
from binshrink_spark.decisions.opening.layout import CALL, SIDES, OutputLayout
from binshrink_spark.decisions.opening.leaders import TRIALS, Columns, Found, Score
from binshrink_spark.runs.review import Listing


@dataclass(frozen=True)
class Steps:
    layout: OutputLayout

    def totals(self) -> dict[str, Score]:
        weighted = {
            f"weighted {name}": partial(_weighted, name)
            for measure in self.layout.measures
            for name in measure.columns
        }
        calls = {f"is_{side}": partial(_column, f"is_{side}") for side in SIDES if CALL in self.layout.own}
        return {TRIALS: partial(_column, TRIALS), **weighted, **calls}

    def sentence(self) -> str:
        first, *_, last = self.layout.periods
        return f"The units named here are for {first}. The output also has each period up to {last}."

    def listing(self, by_period: Sequence[Found]) -> Listing:
        def means(name: str) -> list[float]:
            return [found.total(f"weighted {name}") / found.total(TRIALS) for found in by_period]

        columns: dict[str, Sequence[str | int]] = {"period": self.layout.periods}
        for measure in self.layout.measures:
            columns[measure.noun] = list(map(measure.text, means(measure.column)))
            ends = zip(means(measure.lower), means(measure.upper), strict=True)
            columns[f"width of the {measure.noun}'s interval"] = [measure.text(b - a) for a, b in ends]
        for side in SIDES * (CALL in self.layout.own):
            columns[f"called {side}"] = [found.count(f"is_{side}") for found in by_period]
        return Listing(
            "The periods ahead",
            list(columns),
            list(zip(*columns.values(), strict=True)),
            on_terminal=True,
            caption="The rates and the widths are means over the units, each weighted by its past trials.",
            first_figure=1,
        )


def _weighted(name: str, rows: Columns) -> Array:
    return rows[name] * rows[TRIALS]


def _column(name: str, rows: Columns) -> Array:
    return rows[name]
