"""How much noisier than binomial a unit's counts are, and the effective counts that allow for that."""

from dataclasses import dataclass, replace

import numpy as np

from binshrink_spark.base.arrays import Array
from binshrink_spark.corrections.fractions import Dispersion
from binshrink_spark.corrections.visitors import VisitorModel
from binshrink_spark.learning.shared_levels import LEVERAGE
from binshrink_spark.learning.table import Batch, Totals


@dataclass(frozen=True)
class DesignEffect:
    visitors: VisitorModel | None = None  # repeat visitors add noise
    dispersions: tuple[Dispersion, ...] = ()  # by arm; fractional successes have less

    @property
    def applies(self) -> bool:
        return bool(self.visitors or self.dispersions)

    def effective(self, rows: Batch) -> Batch:
        """The rows with the counts of independent, whole trials that would be as informative."""
        if self.visitors:
            rows = self.visitors.discounted(rows)
        if not self.dispersions:
            return rows
        scale = np.array([[1 / dispersion.value] for dispersion in self.dispersions])
        return replace(rows, successes=rows.successes * scale, trials=rows.trials * scale)

    def with_dispersion(
        self, totals: Totals, rows: Batch, weights: Array, prediction: Array
    ) -> "DesignEffect":
        """From an event log's totals if there are any, and otherwise from this sample of the units."""
        squares = totals.squared_successes
        if squares is not None and not self.visitors:
            sums = totals.successes.sum(axis=1), squares, totals.trials.sum(axis=1)
            found = tuple(map(Dispersion.of_events, *sums))
        else:
            # Discounting makes fractions of whole successes too, so the real ones decide.
            fractional = [(arm % 1).any() for arm in rows.successes]
            effective, leverage = self.effective(rows), rows.extra.get(LEVERAGE, 0.0)
            arms = zip(fractional, effective.successes, effective.trials, prediction, strict=True)
            found = tuple(
                Dispersion.fit(y, n, g, weights, leverage) if fits else Dispersion() for fits, y, n, g in arms
            )
        return replace(self, dispersions=found if any(item.value < 1 for item in found) else ())
