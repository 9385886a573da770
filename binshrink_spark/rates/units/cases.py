"""Sums rows into cases. A case is the part of a unit that shares one set of covariates: often all of it."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

from binshrink_spark.base.expressions import Expression, array, coalesce, col, first_of, key_hash, lit, when
from binshrink_spark.base.frame import Frame
from binshrink_spark.corrections.visitors import visitor_terms
from binshrink_spark.io.columns.screening import screened
from binshrink_spark.io.columns.source import Source
from binshrink_spark.io.reading.numbering import POSITION
from binshrink_spark.rates.options import UnitOptions
from binshrink_spark.rates.units import amounts, columns
from binshrink_spark.rates.units.columns import CASES, CODE, PERIOD, ROWS, THRESHOLD, UNDATED, VISITOR
from binshrink_spark.rates.units.layout import attributes, divided_unit, shown_columns

FEW_UNITS = 50_000  # so few are sent to every task, and the cases stay where they are
OF_VISITORS = "of_visitors"  # marks a row that is no case, but holds its unit's sums over visitors


class SummedCases(NamedTuple):
    frame: Frame
    varying: frozenset[int] = frozenset()  # the categories that have several values within some unit


class Grouping:
    """The columns that identify and describe a unit, and the sums by them."""

    def __init__(self, source: Source, options: UnitOptions, categories: Sequence[str]) -> None:
        self.source, self.options, plain = source, options, source.header.plain
        self.key = list(map(plain, options.unit))
        self.attributes = attributes(options)
        self.contexts = list(map(plain, options.adjust_for))
        shown = [name for name, count in shown_columns(options, source.names) if count is None]
        self.kept = [plain(name) for name in dict.fromkeys([*shown, *self.attributes])]
        self.kept += [THRESHOLD] if options.threshold_column else []
        self.covariates = columns.covariate.first(len(options.covariates))
        # A category whose own column is kept need not be grouped by twice.
        self.from_kept = {
            covariate: source.text(name)
            for covariate, name in zip(self.covariates, options.covariates, strict=True)
            if name in categories and plain(name) in self.kept
        }
        self.may_vary = bool(set(options.covariates) - set(options.unit))

    def cases(self, rows: Frame) -> SummedCases:
        """An input that is costly or may change is read only here, and its sums are kept."""
        options, cheap = self.options, self.source.cheap_to_rescan
        numbers = [name for name in rows.columns if name == POSITION or not name.startswith("_")]
        rows = rows.select(*dict.fromkeys([*self.kept, *numbers])).drop(PERIOD)
        if not options.unit or options.unique_units:
            return SummedCases(rows if cheap else rows.keep())
        # Checking that rows need no summing is cheaper than summing them, and leaves nothing to store.
        may_be_summed = (
            cheap and options.trials and not (options.arm or options.cluster or options.success_time)
        )
        if may_be_summed and not self._repeats(rows, ()):
            return SummedCases(rows)
        if options.cluster:
            rows = self._with_visitor_sums(rows).keep()
        elif not (may_be_summed and self.may_vary) or self._repeats(rows, self.covariates):
            rows = self.summed(rows).keep()
        return self._with_unit_sums(rows) if self.may_vary or self.attributes else SummedCases(rows)

    def summed(self, rows: Frame, *also_by: str) -> Frame:
        counts = [*columns.counts(self.options.arms), ROWS, *columns.of_a_unit(rows.columns)]
        counts += [*columns.squares.among(rows.columns).values(), *{UNDATED} & {*rows.columns}]
        covariates = (name for name in self.covariates if name not in self.from_kept)
        total = Expression.checked_sum if self.options.trials else Expression.sum  # events cannot overflow
        figures = {name: total(col(name)) for name in counts} | mean_predictions(rows.columns, not also_by)
        figures |= {name: col(name).sum() for name in screened(rows.columns)} | amounts.summed(rows.columns)
        figures |= {POSITION: col(POSITION).min()} if POSITION in rows.columns else {}
        sums = rows.aggregate(list(dict.fromkeys([CODE, *self.kept, *covariates, *also_by])), figures)
        return sums.with_columns(self.from_kept)

    def _repeats(self, rows: Frame, beside_key: Sequence[str]) -> bool:
        return rows.has_repeats([*map(self.source.comparable, self.options.unit), *map(col, beside_key)])

    def _with_visitor_sums(self, rows: Frame) -> Frame:
        """One more aggregation. Each task sums its own rows first, so that no visitor can stall it."""
        marks = [OF_VISITORS] if self.may_vary else []
        if self.may_vary:
            # A visitor's trials may lie in several cases. So a row counts once for each, in the same scan.
            rows = rows.with_columns({OF_VISITORS: array(True, False)}).explode(OF_VISITORS)
            rows = rows.with_columns(
                {name: when(~col(OF_VISITORS), col(name)) for name in self.covariates}
                | {VISITOR: when(col(OF_VISITORS), col(VISITOR))}
            )
        pair = columns.successes, columns.made_trials(rows.columns)
        y, n = ([col(name).cast("double") for name in f.first(self.options.arms)] for f in pair)
        by_arm = [visitor_terms(*arm, ~col(VISITOR).is_null()) for arm in zip(y, n, strict=True)]
        terms = {columns.visitors(i): term for i, term in enumerate(chain(*zip(*by_arm, strict=True)))}
        return self.summed(self.summed(rows, VISITOR, *marks).with_columns(terms), *marks)

    def _with_unit_sums(self, parts: Frame) -> SummedCases:
        """Give each case its unit's sums. Only the units that have several parts are stored and joined."""
        marked = OF_VISITORS in parts.columns
        is_case = ~col(OF_VISITORS) if marked else lit(True)
        arms, shared = self.options.arms, columns.of_a_unit(parts.columns)
        own = dict(zip(columns.counts(arms, columns.WHOLE), columns.counts(arms), strict=True))
        sums = {whole: when(is_case, col(name)).checked_sum() for whole, name in own.items()}
        sums |= {name: (when(~is_case, col(name)) if marked else col(name)).sum() for name in shared}
        sums[CASES] = is_case.count_true()
        values = [key_hash([self.source.comparable(name)], 0) for name in self.attributes]
        categories = categories_of(parts)
        flags = {"divided": first_of([(_varies(value), place) for place, value in enumerate(values)], -1)}
        flags |= {
            f"varies_{name}": _varies(when(is_case, key_hash([col(name)], 0))) for name in categories.values()
        }
        units = parts.where(col(CODE) == 0).aggregate(self.key, sums | flags)
        units = (units if marked else units.where(col(CASES) > 1)).keep()
        overall = {"units": col(CASES).count()} | {name: col(name).max() for name in flags}
        ((count, attribute, *varies),) = units.aggregate([], overall).rows()
        cases = parts.where(is_case).drop(OF_VISITORS)
        if not count:
            return SummedCases(cases)
        if attribute >= 0:
            texts = list(map(self.source.text, self.options.unit))
            (key,) = replace(self.source, frame=units).examples(
                texts, col("divided") == attribute, 1, sort=False
            )
            name, option = list(self.attributes.items())[attribute]
            raise divided_unit(name, option, dict(zip(self.options.unit, key, strict=True)))

        units = units.select(*self.key, **{f"unit_{name}": col(name) for name in sums})
        alone = {name: col(own.get(name, name)) for name in sums} | {CASES: lit(1)}
        joined = (
            cases.join(units, self.key, "left", small=count <= FEW_UNITS)
            .with_columns({name: coalesce(col(f"unit_{name}"), value) for name, value in alone.items()})
            .drop(*(f"unit_{name}" for name in sums))
        )
        varying = frozenset(index for index, flag in zip(categories, varies, strict=True) if flag)
        return SummedCases(joined if count <= FEW_UNITS else joined.keep(), varying)


def categories_of(frame: Frame) -> dict[int, str]:
    """The columns of the covariates that are text."""
    covariates = columns.covariate.among(frame.columns)
    return {index: name for index, name in covariates.items() if frame.type_of(name) == "text"}


def weighted_mean(name: str, trials: Expression) -> Expression:
    """A group's mean, weighted by trials, or plain where it has none."""
    return when(trials.sum() > 0, (col(name) * trials).sum() / trials.sum(), col(name).mean())


def mean_predictions(names: list[str], is_last: bool = True) -> dict[str, Expression]:
    """In the last sum, an arm without rows has no prediction of its own, and takes the other's."""
    present = columns.prediction.among(names).items()
    means = {name: weighted_mean(name, col(columns.trials(arm))) for arm, name in present}
    return {name: coalesce(mean, *means.values()) for name, mean in means.items()} if is_last else means


def _varies(value: Expression) -> Expression:
    return value.min() != value.max()
