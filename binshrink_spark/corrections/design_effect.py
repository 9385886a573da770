"""How much noisier than binomial a unit's counts are, and the effective counts that allow for that."""

from dataclasses import dataclass, replace

import numpy as np

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.corrections.delays import DELAYED
from binshrink_spark.corrections.fractions import Dispersion
from binshrink_spark.corrections.visitors import TEMPERING, VisitorModel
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
        found = self.visitors.discounted(rows) if self.visitors else rows
        if self.dispersions:
            scale = np.array([[1 / dispersion.value] for dispersion in self.dispersions])
            found = replace(found, successes=found.successes * scale, trials=found.trials * scale)
        return _with_delay_noise(found, rows.trials) if DELAYED in rows.extra else found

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


def _with_delay_noise(rows: Batch, counted: Array) -> Batch:
    """Successes that may still come add noise, and so does not knowing how slow the unit's are."""
    extra = dict(rows.extra)
    made, error = extra.pop(DELAYED)
    rate = rows.successes / (rows.trials + 1)
    variance = 1 - rate * divide(counted, made, 1.0) + rows.successes * divide(error, counted) ** 2
    return replace(rows, extra=extra | {TEMPERING: extra.get(TEMPERING, 1.0) * variance / (1 - rate)})
