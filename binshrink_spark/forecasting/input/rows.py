"""The input's columns in their roles, as checked values."""

from dataclasses import dataclass, replace
from functools import cached_property

import pandas as pd

from binshrink_spark.base.errors import InputError
from binshrink_spark.base.expressions import Expression, coalesce, col, key_hash, lit, when
from binshrink_spark.base.options import flag
from binshrink_spark.corrections.arrivals import Arrivals
from binshrink_spark.forecasting.options import ForecastOptions
from binshrink_spark.forecasting.value.sales import THRESHOLDS
from binshrink_spark.io.columns.checks import Checks, count_pair
from binshrink_spark.io.columns.running_totals import differenced
from binshrink_spark.io.columns.source import Source
from binshrink_spark.io.columns.values import Problem
from binshrink_spark.io.times.column import Times, read_times
from binshrink_spark.values.amounts import AmountColumns, read_amounts, read_threshold

VISITOR = "visitor"


@dataclass(frozen=True, eq=False)
class PanelRows:
    """Each value has an entry for every row of the source, and is of use where `checks` find no problem."""

    source: Source
    options: ForecastOptions  # with the input's spelling of each column
    times: Times
    successes: Expression
    trials: Expression
    numbers: dict[str, Expression]  # numeric covariates, with NaN for null
    categories: dict[str, Expression]  # the other covariates, as hashes
    threshold: Expression | None  # where it is a column
    problems: list[Problem]  # of all columns but the times
    amounts: AmountColumns | None = None
    value_threshold: Expression | None = None  # where it is a column, with NaN for a blank
    is_revised: bool = False

    @classmethod
    def of(cls, source: Source, options: ForecastOptions) -> "PanelRows":
        options = _with_input_spelling(options, source)
        times = read_times(source, options.time, options.given_period)
        if options.running_totals:
            series = [*options.unit, *options.adjust_for, *filter(None, [options.cluster])]
            source = differenced(source, series, times.moment, [(options.successes, options.trials)])
        successes, trials, problems = _counts(source, options)
        numbers, categories, faults = _covariates(source, options)
        threshold = None
        if options.threshold_column:
            checked = source.rate(options.threshold_column, "threshold")
            threshold, faults = checked.value, faults + checked.problems
        rows = cls(
            source, options, times, successes, trials, numbers, categories, threshold, problems + faults
        )
        return rows._with_amounts() if options.value else rows

    def _with_amounts(self) -> "PanelRows":
        options = self.options
        amounts = read_amounts(self.source, str(options.value), self.successes, options.impute_amounts)
        rows = replace(self, amounts=amounts, problems=self.problems + amounts.problems)
        if not options.value_threshold_column:
            return rows
        checked = read_threshold(self.source, options.value_threshold_column, self.trials)
        threshold = coalesce(checked.value, float("nan"))
        return replace(rows, value_threshold=threshold, problems=rows.problems + checked.problems)

    def revised(self, sums: pd.DataFrame) -> "PanelRows | None":
        """The rows on another clock or with another first weekday, if their sums by period call for it."""
        sound = sums[sums.code == 0]
        better = (
            None
            if self.is_revised
            else self.times.revised(sound.earliest.to_numpy(), sound.moment.to_numpy())
        )
        return replace(self, times=better, is_revised=True) if better else None

    @cached_property
    def arrivals(self) -> Arrivals | None:
        name = self.options.success_time
        return Arrivals.of(self.source, name, self.times, self.successes) if name else None

    @property
    def checks(self) -> Checks:
        return Checks(
            [*self.times.problems, *self.problems, *(self.arrivals.problems if self.arrivals else [])]
        )

    @property
    def columns(self) -> dict[str, Expression]:
        """All that is needed of a row, besides its key."""
        times, arrivals = self.times, self.arrivals
        return {
            "code": self.checks.code,
            "period": times.number,
            "moment": times.moment,
            "earliest": times.moment,
            "rows": lit(1),
            "y": self.successes,
            "n": self.trials,
            **self.latest,
            **self.within,
            **(self.amounts.values | self.amounts.tallies if self.amounts else {}),
            **({"arrival": arrivals.late_period, "undated": arrivals.undated} if arrivals else {}),
        }

    @property
    def latest(self) -> dict[str, Expression]:
        """The values that are not summed: a unit's last row in a period gives them for that period."""
        thresholds = {"threshold": self.threshold, THRESHOLDS: self.value_threshold}
        given = {name: value for name, value in thresholds.items() if value is not None}
        return self.numbers | self.categories | given

    @property
    def keys(self) -> list[str]:
        """The frame's names for the columns of the key."""
        return list(map(self.source.header.plain, self.options.unit))

    @property
    def unit_hash(self) -> Expression:
        return key_hash([*map(self.source.text, self.options.unit)], self.options.seed)

    @property
    def contexts(self) -> list[str]:
        """The frame's names for the columns of `--adjust-for`."""
        return list(map(self.source.header.plain, self.options.adjust_for))

    @property
    def within(self) -> dict[str, Expression]:
        """The values by which the corrections keep a unit's rows apart within a period."""
        cluster, contexts = self.options.cluster, {name: col(name) for name in self.contexts}
        return contexts | ({VISITOR: self.source.comparable(cluster)} if cluster else {})

    @property
    def rivals(self) -> str:
        """The category of `--best-within`."""
        return f"category{self.options.all_covariates.index(str(self.options.best_within))}"

    @property
    def counts(self) -> dict[str, str]:
        """The output's names for the summed counts, with the frame's names for them."""
        return {self.options.successes: "y", self.options.trials or "trials": "n"}

    @property
    def shown(self) -> list[tuple[str, Expression]]:
        """The output's leading columns: the key and the counts."""
        names = dict(zip(self.options.unit, self.keys, strict=True))
        return [(name, col(own)) for name, own in (*names.items(), *self.counts.items())]


def _with_input_spelling(options: ForecastOptions, source: Source) -> ForecastOptions:
    spelt: dict[str, str | tuple[str, ...]] = {
        option: tuple(dict.fromkeys(source.resolve(name, flag(option)) for name in getattr(options, option)))
        for option in ("time", "unit", "covariates", "categorical", "adjust_for")
    }
    for option in (
        "success_time",
        "successes",
        "trials",
        "cluster",
        "best_within",
        "threshold",
        "value",
        "value_threshold",
    ):
        if isinstance(name := getattr(options, option), str):
            spelt[option] = source.resolve(name, flag(option))
    options = options.model_copy(update=spelt)
    _require_own_columns(options)
    if options.best_within:  # rivals share a level
        categorical = tuple(dict.fromkeys([*options.categorical, options.best_within]))
        options = options.model_copy(update={"categorical": categorical})
    if twice := [name for name in options.time if name in (*options.unit, options.successes, options.trials)]:
        raise InputError(
            f"Column {twice[0]!r} holds the time, so it cannot also be a count or part of --unit: "
            "a unit is followed over time by its key."
        )
    if options.successes in (*options.unit, *options.all_covariates):
        raise InputError(
            f"Column {options.successes!r} holds the successes, so it cannot also be --unit or --covariate: "
            "each unit would be judged by its own outcome."
        )
    if options.success_time in (*options.unit, *options.all_covariates):
        raise InputError(
            f"Column {options.success_time!r} holds the times of the successes, so it cannot also be "
            "--unit or --covariate. Name another."
        )
    return options


def _require_own_columns(options: ForecastOptions) -> None:
    """For the contexts, the visitor, the group of rivals and the amounts."""

    def names(option: str) -> set[str]:
        given = getattr(options, option)
        return set(given) if isinstance(given, tuple) else {given} - {None}

    outcomes = ("successes", "success_time")
    clashes = [
        (
            "adjust_for",
            ("unit", "covariates", "categorical", "cluster", "best_within"),
            "a context varies within a unit, and `adjusted` leaves its effect out",
        ),
        (
            "adjust_for",
            ("time",),
            "what all units share in a period is the common rate, which the forecast follows already",
        ),
        (
            "cluster",
            ("unit",),
            "each unit would have one visitor, whose habits cannot be told from the unit's rate",
        ),
        (
            "value",
            ("unit", "covariates", "categorical", "adjust_for", "cluster", "best_within", "value_threshold"),
            "each unit would be judged by its own outcome",
        ),
        ("value", ("time", "success_time"), "it holds times, not amounts"),
        *(
            (option, outcomes, "each unit would be judged by its own outcome")
            for option in ("adjust_for", "cluster", "best_within")
        ),
    ]
    for option, others, reason in clashes:
        for other in others:
            for name in sorted(names(option) & names(other)):
                raise InputError(
                    f"Column {name!r} cannot be both {flag(option)} and {flag(other)}: {reason}. "
                    "Remove it from one of them."
                )
    if options.unit == (options.best_within,):
        raise InputError(
            "--best-within is the whole key, so no unit has a rival. Add the creative's column to --unit."
        )


def _counts(source: Source, options: ForecastOptions) -> tuple[Expression, Expression, list[Problem]]:
    if options.successes != options.success_time:
        return count_pair(source, options.successes, options.trials, summed=True)
    return when(source.is_missing(options.successes), 0, 1).cast("bigint"), lit(1).cast("bigint"), []


def _covariates(
    source: Source, options: ForecastOptions
) -> tuple[dict[str, Expression], dict[str, Expression], list[Problem]]:
    """Numbers, with NaN for null, and categories as hashes. An array of either then holds no null."""
    numbers, categories, problems = {}, {}, []
    for index, covariate in enumerate(source.covariates(options.all_covariates, options.categorical)):
        value = covariate.value
        if covariate.kind == "category":
            categories[f"category{index}"] = key_hash([value], 0)
        else:
            numbers[f"number{index}"] = coalesce(value, float("nan"))
        problems += covariate.problems
    return numbers, categories, problems
