"""The units whose raw rate is a poor guide: because of luck, or in a forecast because the rate has moved."""

from functools import partial

import numpy as np
from scipy.special import ndtri

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.base.errors import counted
from binshrink_spark.decisions.opening.layout import Topic
from binshrink_spark.decisions.opening.leaders import LISTED, TRIALS, Columns, Scanned, Score, only
from binshrink_spark.runs.review import Listing

SIGNS = {"high": 1, "low": -1}


class Misleading(Topic):
    def rankings(self) -> dict[str, tuple[Score, int]]:
        return {f"too {side}": (partial(_gap, sign), LISTED) for side, sign in SIGNS.items()}

    def listings(self, found: Scanned) -> list[Listing]:
        rate, (high, low) = self.layout.rate, (found.rows(f"too {side}") for side in SIGNS)
        caption = (
            f"These raw {rate.noun}s lie furthest from their estimates. They rest on too few trials to be "
            "taken at face value."
        )
        column = [("raw is", ["too high"] * len(high) + ["too low"] * len(low))]
        return self.shown.of(f"Where the raw {rate.noun} misleads most", caption, high + low, rate, column)


def _gap(sign: int, rows: Columns) -> Array:
    gap = sign * (rows["raw_rate"] - rows["estimate"])
    # A busy unit's estimate differs a little from its raw rate too, but that misleads nobody.
    return only(gap > (rows["upper"] - rows["lower"]) / 10, gap)


class Moves(Topic):
    """A move counts only beyond the forecast's interval and the noise in the past rate."""

    def rankings(self) -> dict[str, tuple[Score, int]]:
        return {f"moves {side}": (partial(self._move, sign), LISTED) for side, sign in SIGNS.items()}

    def totals(self) -> dict[str, Score]:
        return {f"moved {side}": partial(self._has_moved, sign) for side, sign in SIGNS.items()}

    def sentences(self, found: Scanned) -> list[str]:
        up, down = (found.count(f"moved {side}") for side in SIGNS)
        period = self.layout.periods[0]
        when = f"For period {period}" if period.isdigit() else f"For {period}"
        if not up + down:
            return [f"{when}, no unit's forecast differs clearly from its own past rate."]
        return [
            f"{when}, {up:,} of {counted(self.layout.units, 'unit')} {'is' if up == 1 else 'are'} expected "
            f"to do clearly better than in the past, and {down:,} clearly worse."
        ]

    def listings(self, found: Scanned) -> list[Listing]:
        rate, (up, down) = self.layout.rate, (found.rows(f"moves {side}") for side in SIGNS)
        caption = (
            "These forecasts lie furthest from the unit's rate over its whole history, once the uncertainty "
            "of both is set aside. A move includes what all units share, such as the effect of the weekday."
        )
        column = [("move", ["up"] * len(up) + ["down"] * len(down))]
        return self.shown.of("The largest expected moves", caption, up + down[::-1], rate, column)

    def _move(self, sign: int, rows: Columns) -> Array:
        # The arcsine of a rate's root has a variance of 1/4n. Bonferroni's bound allows for the many units.
        deviations = -ndtri((1 - self.layout.level) / (2 * self.layout.units))
        reach = sign * divide(deviations / 2, np.sqrt(rows[TRIALS]), np.nan)
        past = np.sin((np.arcsin(np.sqrt(rows["raw_rate"].clip(0, 1))) + reach).clip(0, np.pi / 2)) ** 2
        move = sign * (rows["lower" if sign > 0 else "upper"] - past)
        return only(move > 0, move)

    def _has_moved(self, sign: int, rows: Columns) -> Array:
        return self._move(sign, rows) > 0
