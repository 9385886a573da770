"""What in the counts needs a person's attention."""

from datetime import date

from binshrink_spark.forecasting.fit import Sample


def warnings(sample: Sample, last_share: float, run_date: date | None = None) -> list[str]:
    """`last_share` is how much of the last period the times span."""
    return sample.calendar.warnings(last_share)


def stop_reasons(sample: Sample, run_date: date | None) -> list[str]:
    """The reasons for which the guard stops a night. Without the guard, they are warnings."""
    return []
