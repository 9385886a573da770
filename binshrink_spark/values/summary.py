"""What a run has to say about its values."""

from dataclasses import dataclass, replace

from binshrink_spark.base.errors import counted
from binshrink_spark.decisions.calls import Calls
from binshrink_spark.runs.review import Review


@dataclass(frozen=True)
class ValueSummary:
    column: str
    total: float | None = None  # what the values add up to, with any imputed amounts; None for a saved model
    per_trial: float | None = None
    per_success: float | None = None
    spread: float | None = None  # the standard deviation of the log value per success round its prediction
    discounted_units: int | None = None  # most of whose amount was taken for one huge order
    threshold: float | str | None = None
    calls: Calls | None = None

    def reviewed(self, review: Review, units: int) -> Review:
        figures = {name: value for name, value in vars(self).items() if isinstance(value, int | float)}
        figures |= self.calls.metrics if self.calls else {}
        metrics = {f"value.{name}": value for name, value in figures.items()}
        verdict = [*review.verdict, *self._sentences(units)]
        return replace(review, verdict=verdict, metrics={**review.metrics, **metrics})

    def _sentences(self, units: int) -> list[str]:
        found = []
        if self.total is not None:
            found.append(
                f"The values add up to {self.total:,.2f} in {self.column}, which is {self.per_trial:,.4g} "
                f"for each trial and {self.per_success:,.2f} for each success."
            )
        if self.discounted_units:
            found.append(
                f"In {counted(self.discounted_units, 'unit')}, most of the amount looks like one huge order, "
                "and counts toward the total but hardly toward the unit's own value."
            )
        if self.calls and self.threshold is not None:
            found.append(f"By value: {self.calls.sentence(units, self.threshold)}")
        return found
