"""A saved model applied to a pandas frame, with no Spark. Tests hold it equal to scoring on Spark."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.base.errors import InputError
from binshrink_spark.base.labels import Labels, joined
from binshrink_spark.base.names import output_names
from binshrink_spark.base.sums import sum_by
from binshrink_spark.decisions.calls import CALLS
from binshrink_spark.learning.memory import MemoryTable
from binshrink_spark.learning.table import Batch
from binshrink_spark.rates.columns import counts as count_columns
from binshrink_spark.rates.layout import divided_unit, shown_columns, with_input_spelling
from binshrink_spark.rates.model.fitted import Fitted
from binshrink_spark.rates.model.pandas_columns import Columns
from binshrink_spark.rates.options import ScoreOptions, UnitOptions
from binshrink_spark.rates.visitors import visitor_sums
from binshrink_spark.runs.arms import other_arms

OPTIONS = (
    frozenset(ScoreOptions.model_fields)
    .intersection(UnitOptions.model_fields)
    .union({"blank", "fractional", "decimal", "date_order"})
)


def score_pandas(model: Fitted, frame: pd.DataFrame, given: ScoreOptions) -> tuple[pd.DataFrame, list[str]]:
    columns = Columns(frame, model.reading(given), model.time_zone)
    options = with_input_spelling(model.columns_for(given), columns.header.resolve)
    cautions = []
    if options.arm:
        in_an_arm = _arm_members(columns, options).any(axis=0)
        columns = Columns(frame[in_an_arm], model.reading(given), model.time_zone)
        cautions = other_arms(options, int((~in_an_arm).sum()))
    columns.arm = options.arm
    if len(columns.frame) == 0:
        raise InputError("The input has no rows, so there is nothing to score. Check the input.")

    unit = _labels(columns, options.unit).codes if options.unit else np.arange(len(columns.frame))
    first = np.unique(unit, return_index=True)[1]
    own_threshold = [(name, "--threshold") for name in [options.threshold_column] if name]
    for name, option in [*((name, "--by") for name in options.by), *own_threshold]:
        if (differs := (codes := columns.labels(name).codes) != codes[first][unit]).any():
            raise divided_unit(name, option, columns.describe(options.unit, int(np.argmax(differs))))
    cases = _cases(columns, options, unit)
    if model.learner is not None:
        rest = {index: table.look_up(cases.covariates[index]) for index, table in model.levels.items()}  # type: ignore[arg-type]
        cases = replace(cases, prediction=model.learner.predict(replace(cases, level_rest=rest)))
    units = _units(cases, unit, first)
    if options.threshold_column:
        units = replace(
            units,
            threshold=(own := _threshold(columns, options.threshold_column, options.unit)[first]),
            extra={"threshold": own},
        )
    if options.cluster:
        visitor = columns.labels(options.cluster)
        known = visitor.positions({None: 0}) > 0
        units = replace(
            units,
            visitors=(sums := visitor_sums(cases.successes, cases.trials, unit, visitor.codes, known)),
            extra={**units.extra, "visitors": sums},
        )

    scored: dict[str, Any] = model.rule_for(options, MemoryTable(units, 1))[0].apply(units)
    if "call" in scored:
        scored["call"] = np.select([scored["call"] == code for code in CALLS], list(CALLS.values()), None)  # type: ignore[call-overload]
    sizes = units.size[units.size > 0]
    cautions += model.size_warnings(float(np.median(sizes)) if len(sizes) else None, len(sizes))
    shown = shown_columns(options, columns.header.names)
    names, renamed = output_names([name for name, _ in shown], list(scored))
    arms = zip(units.successes, units.trials.astype("int64"), strict=True)
    by_arm = [
        count for y, n in arms for count in (y if model.reading(given).fractional else y.astype("int64"), n)
    ]
    counts = dict(zip(count_columns(options.arms), by_arm, strict=True))
    leading = [columns.values(name).array[first] if count is None else counts[count] for name, count in shown]
    result = pd.DataFrame(dict(zip(names, leading, strict=True)) | scored, index=columns.frame.index[first])
    return result, [*columns.notes, *cautions, *renamed]


def _threshold(columns: Columns, name: str, key: tuple[str, ...]) -> Array:
    rates = columns.numbers(name, key)
    if (faulty := ~(np.abs(rates) <= 1)).any():
        where = columns.describe(key, int(np.argmax(faulty)))
        raise InputError(f"Column {name!r}: threshold missing or outside -1 to 1 ({where}). Give rates.")
    return rates


def _arm_members(columns: Columns, options: UnitOptions) -> Array:
    return np.stack([columns.is_in_arm(str(options.arm), value) for value in (options.first, options.second)])


def _labels(columns: Columns, names: tuple[str, ...]) -> Labels:
    parts = [np.array(labels.levels, dtype=object)[labels.codes] for labels in map(columns.labels, names)]
    return Labels.of(map(joined, zip(*parts, strict=True)))


def _cases(columns: Columns, options: UnitOptions, unit: Array) -> Batch:
    pairs = [(options.successes, options.trials), (options.vs_successes, options.vs_trials)]
    successes, trials = np.stack([columns.count_pair(y, n, options.unit) for y, n in pairs if y], axis=1)
    named = [name for name in (options.prediction, options.vs_prediction) if name]
    prediction = np.stack([columns.prediction(name, options.unit) for name in named]) if named else None
    if options.arm:
        member = _arm_members(columns, options)
        successes, trials = successes * member, trials * member
        prediction = np.where(member, prediction, np.nan) if len(named) == 1 else prediction  # type: ignore[arg-type]
    covariates: list[Any] = [
        columns.labels(name) if name in options.categorical else columns.numbers(name, options.unit)
        for name in options.covariates
    ]
    segment = _labels(columns, options.by) if options.by else None
    whole = [_summed(counts, unit)[:, unit] for counts in (successes, trials)]
    fold = np.zeros(len(unit), dtype=np.intp)
    covariates += [] if segment is None else [segment]
    return Batch(successes, trials, fold, fold, fold, covariates, segment, prediction, (whole[0], whole[1]))


def _summed(by_arm: Array, unit: Array) -> Array:
    return sum_by(unit, by_arm, unit.max() + 1).T


def _units(cases: Batch, unit: Array, first: Array) -> Batch:
    successes, trials = (counts[:, first] for counts in cases.unit_counts)
    prediction = None
    if cases.prediction is not None:
        known, values = ~np.isnan(cases.prediction), np.nan_to_num(cases.prediction)
        plain_mean = divide(_summed(values, unit), _summed(known, unit), np.nan)
        prediction = divide(_summed(values * cases.trials, unit), trials, plain_mean)
        prediction = np.where(np.isnan(prediction), prediction[::-1], prediction)
    return replace(cases[first], successes=successes, trials=trials, prediction=prediction, whole=None)
