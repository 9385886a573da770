"""The input's last period, whose figures show a fault on the night that it happens."""

from dataclasses import dataclass
from datetime import date

from binshrink_spark.forecasting.input.periods import Calendar


@dataclass(frozen=True)
class LastPeriod:
    """The last that has more than a few rows, with its counts as the input gives them."""

    period: str | int
    successes: float
    trials: int
    rate: float
    missing_since: int | None  # the periods between it and the run date; None if they are whole numbers

    @classmethod
    def of(cls, calendar: Calendar, run_date: date) -> "LastPeriod":
        last = calendar.last_full
        successes, trials = float(calendar.successes[last]), int(calendar.trials[last])
        missing = calendar.period and max(
            int(calendar.scale.number_of(run_date) - calendar.periods[last]) - 1, 0
        )
        return cls(calendar.label(last), successes, trials, successes / trials, missing)

    @property
    def metrics(self) -> dict[str, float | None]:
        names = "successes", "trials", "rate", "missing_since"
        return {f"last_period.{name}": getattr(self, name) for name in names}
