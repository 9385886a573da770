"""The columns that --value adds to the rows, and how they combine into a unit's."""

from collections.abc import Collection

from binshrink_spark.base.expressions import Expression, coalesce, col, hash_of, lit, when
from binshrink_spark.base.frame import Frame
from binshrink_spark.io.columns.source import Source
from binshrink_spark.rates.options import UnitOptions
from binshrink_spark.rates.units import columns
from binshrink_spark.values import amounts
from binshrink_spark.values.amounts import AmountColumns

# Of a column of thresholds: its sum over the trials, their number, and its greatest value.
THRESHOLD_SUM, THRESHOLD_TRIALS, GREATEST_THRESHOLD = (
    "threshold_sum",
    "threshold_trials",
    "threshold_greatest",
)
# The covariates once more, since the learner's own are gone once it has predicted.
covariate = columns.Family("value_covariate")


def of_rows(source: Source, options: UnitOptions, successes: Expression, trials: Expression) -> AmountColumns:
    read = amounts.read_amounts(source, str(options.value), successes, options.impute_amounts)
    if not (name := options.value_threshold_column):
        return read
    given = amounts.read_threshold(source, name, trials)
    added = {THRESHOLD_SUM: given.value * trials, THRESHOLD_TRIALS: trials, GREATEST_THRESHOLD: given.value}
    return AmountColumns(read.values | added, read.problems + given.problems, read.tallies)


def summed(names: Collection[str]) -> dict[str, Expression]:
    figures = {name: col(name).sum() for name in (THRESHOLD_SUM, THRESHOLD_TRIALS)}
    figures[GREATEST_THRESHOLD] = col(GREATEST_THRESHOLD).max()
    return amounts.summed(names) | (figures if THRESHOLD_SUM in names else {})


def threshold(options: UnitOptions) -> Expression:
    """A unit's mean over its trials, from its `summed` columns. Without trials, it is the greatest."""
    if not options.value_threshold_column:
        return lit(options.value_threshold)
    return coalesce(col(THRESHOLD_SUM) / col(THRESHOLD_TRIALS), col(GREATEST_THRESHOLD))


def copied_covariates(options: UnitOptions) -> dict[str, Expression]:
    indexes = range(len(options.covariates) if options.value else 0)
    return {covariate(index): col(columns.covariate(index)) for index in indexes}


def of_cases(cases: Frame) -> dict[str, Expression]:
    """A unit's figures from its cases. It has a number's mean, and the level of its case with most trials."""
    figures, trials = summed(cases.columns), col(columns.trials(0))
    for name in covariate.among(cases.columns).values():
        cell = col(name)
        if cases.type_of(name) == "text":
            figures[name] = cell.max_by(trials + hash_of(cell).bits(0, 20) / 2**21)
        else:
            weight = when(~cell.is_null(), trials).sum()
            figures[name] = when(weight > 0, (cell * trials).sum() / weight, cell.mean())
    return figures
