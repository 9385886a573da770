"""`--success-time`: the period in which each row's successes arrived."""

from dataclasses import dataclass, replace

from binshrink_spark.base.errors import InputError
from binshrink_spark.base.expressions import Expression, lit, when
from binshrink_spark.io.columns.source import Source
from binshrink_spark.io.columns.values import Problem
from binshrink_spark.io.times.column import Times, read_times

CLOCK_TOLERANCE = 1.001 / 24  # in days. Two systems' clocks differ, and a local one is put back by an hour


@dataclass(frozen=True, eq=False)
class Arrivals:
    """A success that has no arrival time, or one just before its trial, arrives in the trial's period."""

    late_period: Expression  # of the arrival, where that follows the trial's period; otherwise null
    undated: Expression  # the row's successes if they have no arrival time, and otherwise 0
    problems: list[Problem]

    @classmethod
    def of(cls, source: Source, name: str, times: Times, successes: Expression) -> "Arrivals":
        """Rows without a success may hold anything in the column."""
        arrival = read_times(source, [name], times.period, option="--success-time", like=times)
        if times.period == "hour" and arrival.whole_days:
            raise InputError(
                f"Column {name!r} (--success-time) holds whole days, which cannot date a success by the "
                "hour. Give its time of day too, or choose --period day."
            )
        has_success, slack = successes > 0, lit(0.0)
        if times.period:
            # A bare date stands for any time of that day.
            is_date = (arrival.moment.floor() == arrival.moment) & (times.moment.floor() < times.moment)
            slack = when(is_date, 1.0, 0.0) + CLOCK_TOLERANCE
        remedy = (
            "A success cannot arrive before its trial. Are the two columns swapped, or in different time "
            "zones? Where the arrival is not known, leave it empty."
        )
        early = Problem(name, "success before its trial", remedy, arrival.moment + slack < times.moment)
        unread = (replace(problem, reason="success with an unreadable time") for problem in arrival.problems)
        problems = [
            replace(problem, condition=has_success & problem.condition, biases=True)
            for problem in (*unread, early)
        ]
        return cls(
            when(has_success & (arrival.number > times.number), arrival.number),
            when(arrival.number.is_null(), successes, 0),
            problems,
        )
