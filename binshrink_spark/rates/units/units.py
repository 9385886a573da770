"""The units that an engine has formed, and the rules of forming them that both engines share."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.errors import InputError
from binshrink_spark.base.labels import Level, in_order
from binshrink_spark.corrections.contexts.fit import Adjusting
from binshrink_spark.corrections.visitors import BusyVisitor, placeholder_warnings
from binshrink_spark.decisions.best import Winners
from binshrink_spark.io.columns.arms import is_in_arm
from binshrink_spark.io.columns.checks import Checks, excess
from binshrink_spark.io.columns.source import Source
from binshrink_spark.io.columns.values import Value
from binshrink_spark.io.writing.output import Output
from binshrink_spark.learning.table import Predictor, Table, Totals
from binshrink_spark.rates.model.level_tables import LevelTable
from binshrink_spark.rates.options import MAX_FOLDS, FitOptions, UnitOptions
from binshrink_spark.rates.rule import Rule
from binshrink_spark.rates.units import columns
from binshrink_spark.rates.units.layout import count_names
from binshrink_spark.rates.units.roles import count_pairs
from binshrink_spark.runs.arms import other_arms

MAX_SEGMENTS = 200_000
BUSIEST_VISITORS = 20
OwnTable = TypeVar("OwnTable", bound=Table)


class Scored(NamedTuple):
    output: Output
    renamed: list[str]  # a warning for each of the input's columns that had to change its name
    winners: Winners | None  # under --best-within
    tie_weights: Array | None  # likewise


@dataclass(frozen=True, eq=False, kw_only=True)
class Units(ABC, Generic[OwnTable]):
    """The input's rows, checked, summed, counted and dealt into folds.

    A method that takes a table takes this one, or one that a fit has derived from it.
    """

    source: Source
    options: UnitOptions  # with the input's spelling, and with every category listed as `categorical`
    table: OwnTable
    totals: Totals
    folds: int
    skipped: dict[str, int]  # rows, by reason
    other_arm_rows: int
    varying: frozenset[int]  # the categories that have several values within some unit
    dominant_visitors: list[BusyVisitor]  # the ids with too many trials for one person
    adjusting: Adjusting | None  # under --adjust-for
    max_learner_bytes: int | None = None  # that the engine can send to where the rows are

    @property
    def warnings(self) -> list[str]:
        return [
            *other_arms(self.options, self.other_arm_rows),
            *placeholder_warnings(self.dominant_visitors, str(self.options.cluster)),
            *(self.adjusting.warnings if self.adjusting else ()),
        ]

    @property
    def count(self) -> int:
        return int(self.totals.units.sum())

    @property
    def overall_rate(self) -> float:
        return float(self.totals.successes.sum() / max(self.totals.trials.sum(), 1))

    @property
    def column_totals(self) -> dict[str, float]:
        """What each of the output's columns of counts must add up to."""
        by_arm = zip(self.totals.successes, self.totals.trials, strict=True)
        sums = [float(count.sum()) for pair in by_arm for count in pair]
        totals = dict(zip(columns.counts(self.options.arms), sums, strict=True))
        return {name: totals[count] for count, name in count_names(self.options).items()}

    def predicted_once(self, table: OwnTable, predictor: Predictor) -> Table:
        """`Table.with_prediction`, for a table that only the output will read."""
        return table.with_prediction(predictor)

    @abstractmethod
    def with_stored_levels(self, stored: Mapping[int, LevelTable]) -> OwnTable:
        """The table with a saved model's sums for the levels of these covariates."""

    @abstractmethod
    def level_tables(self, table: OwnTable, omitted: Collection[int]) -> dict[int, LevelTable]:
        """The level sums that a fit has taken, in a form that outlasts the job."""

    @abstractmethod
    def median_size(self) -> float | None:
        """Of the units that have trials, with each size rounded up to a whole number."""

    @abstractmethod
    def output(self, table: OwnTable, rule: Rule, names: list[str]) -> Scored:
        """The columns that identify a unit, and then these of the rule's."""


def unit_checks(options: UnitOptions, successes: Sequence[Value], trials: Sequence[Value]) -> Checks:
    """With a key, successes may come in other rows than their trials. Only a unit's sums must be possible."""
    by_arm = zip(count_pairs(options) * (2 if options.arm else 1), successes, trials, strict=True)
    return Checks(
        [excess(y_name, n_name, y, n) for (y_name, n_name), y, n in by_arm if options.unit and n_name]
    )


def unit_hashes(source: Source, options: UnitOptions) -> tuple[Value, Value | None]:
    """Of the unit and of its --group. They come from the key or the position, never from an outcome."""
    key = list(map(source.text, options.unit)) or [source.position]
    if not isinstance(options, FitOptions):
        return source.key_hash(key, 0), None
    group = source.key_hash([source.text(options.group)], options.seed) if options.group else None
    return source.key_hash(key, options.seed), group


def needs_squares(source: Source, options: UnitOptions) -> bool:
    """Whether the fit can measure the dispersion of fractional successes from the rows themselves."""
    return source.spelling.options.fractional and not options.trials and isinstance(options, FitOptions)


def check_segments(count: int) -> None:
    if count > MAX_SEGMENTS:
        raise InputError(f"--by makes more than {MAX_SEGMENTS:,} segments, the limit. Choose coarser ones.")


def fold_labels(name: str, found: Iterable[Level]) -> list[Level]:
    """The values of --fold-column, in the order in which they number the folds."""
    if not 2 <= len(labels := in_order(found)) <= MAX_FOLDS:
        count = "one value" if len(labels) < 2 else f"more than {MAX_FOLDS} values"
        raise InputError(
            f"Column {name!r} (--fold-column) has {count}, and there must be 2 to {MAX_FOLDS} folds. "
            "To keep units that share a value in one fold, use --group."
        )
    return labels


def require_data(source: Source, options: UnitOptions, totals: Totals, has_rows: bool, skipped: bool) -> None:
    """A fit needs both arms. A saved model scores units that have only one."""
    has_units = totals.units.any()
    if options.arm and has_rows and (isinstance(options, FitOptions) or not has_units):
        for value, trials in zip((options.first, options.second), totals.trials, strict=True):
            in_arm = is_in_arm(source, options.arm, str(value))
            if not trials.any() and not source.examples([in_arm], in_arm, 1, sort=False):
                seen = ", ".join(map(repr, source.distinct_texts(options.arm, 8)))
                raise InputError(
                    f"No row has {value!r} in column {options.arm!r}. Its values include "
                    f"{seen}; give two of them as --first and --second."
                )
    if not has_units:
        cause = "Every row was skipped as invalid" if skipped else "The input has no rows"
        raise InputError(f"{cause}, so there is nothing to estimate. Check the input, and --where if given.")
