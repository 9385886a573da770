"""The input's columns under the names that the job works with, those of `rates.units.columns`."""

from dataclasses import dataclass
from itertools import chain

from binshrink_spark.base.expressions import Expression, when
from binshrink_spark.corrections.arrivals import Arrivals
from binshrink_spark.decisions.options import threshold_check
from binshrink_spark.io.columns.checks import Checks, count_pair
from binshrink_spark.io.columns.source import CovariateColumn, Source
from binshrink_spark.io.columns.values import Problem
from binshrink_spark.io.times.column import read_times
from binshrink_spark.io.times.scale import TimeScale
from binshrink_spark.rates.options import FitOptions, UnitOptions
from binshrink_spark.rates.units import amounts, columns

OTHER_ARM = -1  # the `code` of a row in neither arm; a positive code is that of a problem


@dataclass(frozen=True, eq=False)
class Roles:
    values: dict[str, Expression]
    checks: Checks
    covariates: list[CovariateColumn]
    counts: list[tuple[Expression, Expression]]  # of a row, for each of `count_pairs`
    moment: Expression | None  # under --time
    scale: TimeScale | None  # likewise

    @property
    def categories(self) -> tuple[str, ...]:
        return tuple(covariate.name for covariate in self.covariates if covariate.kind == "category")


def roles_of(source: Source, options: UnitOptions, may_repeat: bool) -> Roles:
    # A saved model lists all its categories, so its other covariates are numbers.
    kinds = {} if isinstance(options, FitOptions) else dict.fromkeys(options.covariates, "number")
    kinds |= dict.fromkeys(options.categorical, "category")
    pairs, predictions = count_pairs(options), list(filter(None, (options.prediction, options.vs_prediction)))
    numbers = list(filter(None, [*chain(*pairs), *predictions, options.threshold_column]))
    numbers += filter(None, [options.value, options.value_threshold_column])
    if any(source.value_type(name) == "text" for name in numbers):
        # The one scan that numbers in text need serves the covariates too.
        source.survey([*numbers, *(name for name in options.covariates if name not in options.categorical)])
    covariates = source.covariates(options.covariates, kinds=kinds)  # type: ignore[arg-type]
    named = {columns.covariate(index): covariate.value for index, covariate in enumerate(covariates)}
    problems: list[Problem] = []
    counts, moment, scale = [], None, None

    for arm, pair in enumerate(pairs):
        y, n, found = count_pair(source, *pair, bool(options.unit), may_repeat)
        named |= {columns.successes(arm): y, columns.trials(arm): n}
        problems += found
        counts.append((y, n))
    rates = {columns.prediction(arm): source.rate(name, "prediction") for arm, name in enumerate(predictions)}
    if options.threshold_column:
        least = threshold_check(options.arms)[0]
        rates[columns.THRESHOLD] = source.rate(options.threshold_column, "threshold", least)
    for name, checked in rates.items():
        named[name] = checked.value
        problems += checked.problems
    tallies = {}
    if options.value:
        read = amounts.of_rows(source, options, *counts[0])
        named, problems, tallies = named | read.values, problems + read.problems, read.tallies
    if options.time:
        times = read_times(source, options.time, options.period)
        named[columns.PERIOD], moment, scale = times.number, times.moment, times.scale
        problems += times.problems
        if options.success_time:
            arrivals = Arrivals.of(source, options.success_time, times, counts[0][0])
            named |= {columns.ARRIVAL: arrivals.late_period, columns.UNDATED: arrivals.undated}
            problems += arrivals.problems

    checks = Checks(problems + [problem for covariate in covariates for problem in covariate.problems])
    named[columns.CODE] = checks.code
    named |= {name: when(named[columns.CODE] == 0, tally, 0) for name, tally in tallies.items()}
    if options.arm:
        named |= _arms_side_by_side(source, options, named)
    return Roles(named, checks, covariates, counts, moment, scale)


def count_pairs(options: UnitOptions) -> list[tuple[str, str | None]]:
    """The input's columns of successes and trials: one pair, or two where a row holds both arms."""
    first = options.successes, options.trials
    return [first, (options.vs_successes, options.vs_trials)] if options.vs_successes else [first]


def _arms_side_by_side(
    source: Source, options: UnitOptions, long: dict[str, Expression]
) -> dict[str, Expression]:
    members = [source.is_in_arm(str(options.arm), str(value)) for value in (options.first, options.second)]
    wide = {columns.CODE: when(members[0] | members[1], long[columns.CODE], OTHER_ARM)}
    for arm, member in enumerate(members):
        wide |= {count(arm): when(member, long[count(0)], 0) for count in columns.OWN}
        if options.prediction and not options.vs_prediction:
            wide[columns.prediction(arm)] = when(member, long[columns.prediction(0)])
    return wide
