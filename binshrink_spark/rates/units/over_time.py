"""Running totals among a unit's rows, whether --time or only an evident column of dates orders them."""

from binshrink_spark.base.errors import InputError
from binshrink_spark.base.expressions import Expression, col, lit
from binshrink_spark.base.frame import Frame
from binshrink_spark.io.columns import running_totals
from binshrink_spark.io.columns.source import Source
from binshrink_spark.io.times.column import read_times
from binshrink_spark.rates.options import UnitOptions
from binshrink_spark.rates.units import columns
from binshrink_spark.rates.units.census import Census
from binshrink_spark.rates.units.columns import CODE, ROWS, TIMED_TRIALS, TIMES
from binshrink_spark.rates.units.roles import Roles, count_pairs

VOTES = "trend_votes"


def differences(source: Source, options: UnitOptions) -> Source:
    if options.value:
        raise InputError(
            "--value cannot take --running-totals: refunds let a total of amounts fall, so errors in it "
            "cannot be seen. Give each period's own figures, or keep only the last period with --where."
        )
    if options.time:
        moment = read_times(source, options.time, options.period).moment
    elif (evident := running_totals.evident_time(source, options.unit)) is not None:
        moment = evident
    else:
        raise InputError("--running-totals needs the column that orders a unit's rows. Name it with --time.")
    return running_totals.differenced(source, _series(options), moment, count_pairs(options))


def terms(source: Source, options: UnitOptions, roles: Roles) -> dict[str, Expression]:
    """What each row adds to the sums from which `votes` tells a case's trend."""
    if (moment := _moment(source, options, roles)) is None:
        return {}
    trials = sum((roles.values[name] for name in columns.trials.first(options.arms)), lit(0.0))
    return {TIMES: moment, TIMED_TRIALS: moment * trials}


def votes(cases: Frame, arms: int) -> dict[str, Expression]:
    if TIMES not in cases.columns:
        return {}
    trials = sum(map(col, columns.made_trials(cases.columns).first(arms)), lit(0.0))
    return {VOTES: running_totals.trend_vote(col(TIMED_TRIALS), trials * col(TIMES) / col(ROWS))}


def check(source: Source, options: UnitOptions, roles: Roles, census: Census) -> None:
    """It costs a scan only where units have several rows, and the trials of most rise with time."""
    units = int(census.totals.units.sum())
    steps = census.rows_by_code.get(0, 0) - units
    if census.further.get(VOTES, -1) < 0 or steps < running_totals.LEAST_STEPS:
        return
    (y, n), *_ = roles.counts
    rows = source.frame.where(roles.values[CODE] == 0).select(
        unit=running_totals.series_hash(source, options.unit),
        series=running_totals.series_hash(source, _series(options)),
        moment=_moment(source, options, roles),
        y=y,
        n=n,
    )
    running_totals.refuse_running_totals(source, rows, units)


def _series(options: UnitOptions) -> list[str]:
    """The columns that tell one running total from another."""
    return (
        [*options.unit, *filter(None, [options.arm, options.cluster]), *options.adjust_for]
        if options.unit
        else []
    )


def _moment(source: Source, options: UnitOptions, roles: Roles) -> Expression | None:
    is_open = source.spelling.options.has_running_totals is None
    if not (is_open and options.unit and options.trials) or options.unique_units:
        return None
    return running_totals.evident_time(source, options.unit) if roles.moment is None else roles.moment
