"""The best and the worst units, or for two arms those where each arm is ahead.

Units are ranked by the cautious end of their intervals, so that a place is earned by evidence.
"""

import math
from dataclasses import dataclass
from functools import partial
from operator import itemgetter

import numpy as np

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.errors import counted
from binshrink_spark.decisions.opening.layout import SIDES, Topic
from binshrink_spark.decisions.opening.leaders import LISTED, SCORE, Columns, Row, Scanned, Score
from binshrink_spark.decisions.opening.measures import ROUNDING, Measure
from binshrink_spark.runs.review import Listing, NamesUnits

ALL_LISTED = 2 * LISTED  # a table with no more units is listed whole
IN_POINTS = "A difference is the first arm's rate less the second's, in percentage points. "
BY_LUCK = (
    "The intervals come from each unit's own counts, so luck has helped to pick these units, and they will "
    "be less extreme in future. The default method allows for that."
)


@dataclass(frozen=True)
class Extremes(Topic):
    measure: Measure

    def rankings(self) -> dict[str, tuple[Score, int]]:
        found: dict[str, tuple[Score, int]] = {
            "best": (self._at_least, LISTED),
            "worst": (lambda rows: -self._at_most(rows), LISTED),
            "could be best": (self._at_most, LISTED),
        }
        if self.layout.units <= ALL_LISTED:
            found["all"] = (lambda rows: np.nan_to_num(rows[self.measure.column]), ALL_LISTED)
        return {self._own(name): ranking for name, ranking in found.items()}

    def totals(self) -> dict[str, Score]:
        sides = () if self._overall is None else SIDES
        found: dict[str, Score] = {side: partial(self._is_clearly, side) for side in sides}
        found["sum"] = itemgetter(self.measure.column)
        return {self._own(name): term for name, term in found.items()}

    def sentences(self, found: Scanned) -> list[str]:
        if self.measure != self.layout.measures[0]:
            return []
        best, worst = self._sides(found)
        if self.layout.units == 1:
            return self._of_one_unit(found.rows(self._own("all"))[0], bool(best), bool(worst))
        if not (best or worst):
            # Rivals share a level, so one can be a clear winner though their intervals overlap.
            return [] if self.layout.winners and self.layout.winners.clear else [self._alike()]
        if self.measure.is_difference:
            sides = {"ahead": best, "behind": worst}
            places = ", and ".join(
                f"{side} in {self._named(rows[0])}" for side, rows in sides.items() if rows
            )
            return [*self._counts(found), NamesUnits(f"The first arm is most surely {places}.")]
        named = [self._of_best(row, found) for row in best[:1]]
        named += [f"The surest to be poor{self._by * (not best)} is {self._named(row)}." for row in worst[:1]]
        return [*self._counts(found), NamesUnits(" ".join(named))]

    def listings(self, found: Scanned) -> list[Listing]:
        measure, in_points = self.measure, IN_POINTS * self.measure.is_in_points
        if self.layout.units <= ALL_LISTED:
            caption = in_points + "Where intervals overlap, the order is uncertain." * (self.layout.units > 1)
            return self.shown.of(
                f"All units{self._by}", caption, found.rows(self._own("all")), measure, marks_overall=True
            )
        if measure.is_difference:
            title, header, tags = "Where the arms differ most", "first arm is", ("ahead", "behind")
            caption = "Units are ranked by the end of the interval that is nearer to zero."
        else:
            title, header, tags = "The best and the worst", "", ("best", "worst")
            caption = (
                "The best are ranked by the lower end of the interval, and the worst by the upper end, so "
                "that no unit is listed for a few lucky or unlucky trials."
            )
        best, worst = self._sides(found)
        return self.shown.of(
            title + self._by,
            in_points + (BY_LUCK if self.layout.from_own_counts else caption),
            [*best, *worst[::-1]],
            measure,
            [(header, [tags[0]] * len(best) + [tags[1]] * len(worst))],
            marks_overall=True,
        )

    def _sides(self, found: Scanned) -> tuple[list[Row], list[Row]]:
        """The best that are clearly above the average unit, or above zero, and the worst clearly below.

        Where nothing is clear no unit is named, since a name would be acted on.
        """
        best, worst = found.rows(self._own("best")), found.rows(self._own("worst"))
        if not (best and worst) or not self._is_more_than_luck(found, best[0], worst[0]):
            return [], []
        average = 0.0 if self.measure.is_difference else found.total(self._own("sum")) / self.layout.units
        above = [row for row in best if row[SCORE] > average + ROUNDING]
        below = [row for row in worst if -row[SCORE] < average - ROUNDING]
        return (above, below) if above or below or self.measure.is_difference else (best[:1], worst[:1])

    def _is_more_than_luck(self, found: Scanned, top: Row, bottom: Row) -> bool:
        layout = self.layout
        if not self.measure.is_difference:
            pairs = 1 if layout.allows_for_selection else math.comb(layout.units, 2)
            return self._is_above(top, bottom, pairs)
        if not layout.from_own_counts:  # the prior has a share of units whose arms are equal
            return True
        zero, by_chance = dict.fromkeys([*self.measure.columns, "raw_rate"], 0.0), self._by_chance
        are_many = max(found.count(self._own(side)) for side in SIDES) > by_chance + 3 * by_chance**0.5 + 1
        return (
            are_many or self._is_above(top, zero, layout.units) or self._is_above(zero, bottom, layout.units)
        )

    def _is_above(self, row: Row, other: Row, comparisons: int = 1) -> bool:
        is_raw = self.layout.from_own_counts and None not in (row["raw_rate"], other["raw_rate"])
        return self.measure.is_above(
            row, other, self.layout.level, comparisons, "raw_rate" if is_raw else None
        )

    def _counts(self, found: Scanned) -> list[str]:
        if self._overall is None:
            return []
        layout, (above, below) = self.layout, (found.count(self._own(side)) for side in SIDES)
        units, rest = counted(layout.units, "unit"), layout.units - above - below
        if self.measure.is_difference:
            said = f"The first arm is clearly ahead{self._by} in {above:,} of {units}, and clearly behind in "
            said += f"{below:,}." + f" In the other {rest:,}, the arms cannot be told apart." * (rest > 0)
        else:
            said = (
                f"Of {units}, {counted(above, 'is', 'are')} clearly above the overall {self.measure.noun} of "
                f"{self.measure.text(self._overall)}, and {below:,} clearly below it."
            )
            said += f" The other {rest:,} could be on either side." * (rest > 0)
        if layout.from_own_counts and self._by_chance > 0.5:
            said += f" If nothing differed, chance could put about {self._by_chance:,.0f} on each side."
        return [said] * (above + below > 0)

    def _alike(self) -> str:
        units = counted(self.layout.units, "unit")
        if self.measure.is_difference:
            return f"The two arms cannot be told apart{self._by} in any of the {units}."
        return f"The {units} cannot be told apart{self._by}: none is clearly better than another."

    def _of_best(self, top: Row, found: Scanned) -> str:
        others = (row for row in found.rows(self._own("could be best")) if _unit(row) != _unit(top))
        if all(self._is_above(top, row) for row in others):
            return f"The best{self._by} is {self._named(top)}."
        return f"No unit is clearly the best{self._by}, but the safest choice is {self._named(top)}."

    def _of_one_unit(self, row: Row, is_ahead: bool, is_behind: bool) -> list[str]:
        figure = NamesUnits(f"The {self.measure.noun} is {self.measure.phrase(row)}.")
        if not self.measure.is_difference:
            return [figure]
        if is_ahead or is_behind:
            return [f"The first arm is clearly {'ahead' if is_ahead else 'behind'}{self._by}.", figure]
        return [f"The two arms cannot be told apart{self._by}.", figure]

    def _named(self, row: Row) -> str:
        return f"{self.shown.name(row)}, at {self.measure.phrase(row)}"

    def _at_least(self, rows: Columns) -> Array:
        """Under `linear`, an estimate may lie outside its interval."""
        return np.minimum(rows[self.measure.lower], rows[self.measure.column])

    def _at_most(self, rows: Columns) -> Array:
        return np.maximum(rows[self.measure.upper], rows[self.measure.column])

    def _is_clearly(self, side: str, rows: Columns) -> Array:
        assert self._overall is not None
        gap = self._at_least(rows) - self._overall if side == "above" else self._overall - self._at_most(rows)
        return gap > ROUNDING

    @property
    def _by_chance(self) -> float:
        """The intervals from own counts that would miss a common value on one side."""
        return self.layout.units * (1 - self.layout.level) / 2

    @property
    def _overall(self) -> float | None:
        return self.layout.compared_with(self.measure)

    @property
    def _by(self) -> str:
        return self.layout.by(self.measure)

    def _own(self, name: str) -> str:
        return f"{self.measure.column}: {name}"


def _unit(row: Row) -> Row:
    return {name: cell for name, cell in row.items() if name != SCORE}
