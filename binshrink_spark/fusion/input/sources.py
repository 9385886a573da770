"""Reads and checks what `fuse` is given: a source's rows or counts, or a table of effects."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from binshrink_spark.base.errors import InputError
from binshrink_spark.base.expressions import (
    Expression,
    col,
    greatest,
    key_hash,
    row_count,
)
from binshrink_spark.base.frame import Frame
from binshrink_spark.base.names import Header, plain_names
from binshrink_spark.engine.batches import numbers
from binshrink_spark.fusion.combine import SourceEffects
from binshrink_spark.fusion.effects import Effects
from binshrink_spark.fusion.input import columns
from binshrink_spark.fusion.input.columns import CODE, FAULT, GROUP, OUTCOME, PROPENSITY, TREATMENT, TRIALS
from binshrink_spark.fusion.observed import ObservedEffects
from binshrink_spark.fusion.options import FuseOptions
from binshrink_spark.fusion.strata import MAX_STRATA, GroupSums, Key, check_strata, check_two_arms, label
from binshrink_spark.io.columns.checks import Checks, count_pair, excess
from binshrink_spark.io.columns.screening import Screen
from binshrink_spark.io.columns.source import Source
from binshrink_spark.io.columns.values import Problem

# Each stratum has two arms, and a group for each kind of bad row.
MAX_GROUPS = 20 * MAX_STRATA


@dataclass(frozen=True)
class SourceRows:
    """A source after its first scan."""

    frame: Frame  # good rows: GROUP, OUTCOME, and any TRIALS, PROPENSITY and covariates
    hashes: np.ndarray  # the value of GROUP for each of `groups`
    groups: GroupSums
    skipped: dict[str, int]


def read_rows(source: Source, options: FuseOptions, is_observed: bool = False) -> SourceRows:
    """Only the observational data are read again, so they alone are kept, and have covariates."""
    names = stratum_names(source, options)
    treated = source.resolve(options.treated or "", "--treated")
    # A row with a weight of its own must be possible by itself. Others are judged by their arm's sums.
    is_weighted = is_observed and bool(options.propensity or options.all_covariates)
    _survey(source, options, is_weighted)
    values, problems, of_sums = _outcome(source, options, summed=not is_weighted)
    screen = Screen(
        source, [*names, treated], (values[OUTCOME], values[TRIALS]) if options.trials else None, False
    )
    treatment = source.text(treated)
    problems.append(Problem(treated, "missing treatment", "Give every row an arm.", treatment.is_null()))
    if is_weighted:
        confounders, more = _confounders(source, options)
        values, problems = values | confounders, problems + more

    checks, keys = Checks(problems), [*columns.keys(len(names)), TREATMENT]
    frame = _selected(source, names, {TREATMENT: treatment, **values, **screen.terms}, checks)
    if is_observed and not source.cheap_to_rescan:
        frame = frame.keep()
    group = {GROUP: key_hash([col(name) for name in keys], 0)}
    figures = _sums(counts=TRIALS in values) | {name: col(name).sum() for name in screen.terms}
    sums = frame.aggregate([*keys, CODE], figures)
    table = sums.with_columns({**group, FAULT: of_sums.code}).first(MAX_GROUPS + 1).collect()
    if len(table) > MAX_GROUPS:
        check_two_arms(_sound(table)[TREATMENT].to_pylist(), treated)
        check_strata(len(table))
    if repaired := screen.repaired({name: np.nansum(numbers(table[name])) for name in screen.terms}):
        return read_rows(repaired, options, is_observed)
    skipped = Counter(checks.settle(_records(table, CODE), source, names, options.invalid))
    frame, table = frame.where(col(CODE) == 0) if skipped else frame, _sound(table)
    sums = sums.where(col(CODE) == 0).renamed(dict(zip(keys, plain_names(len(keys)), strict=True)))
    by_arm = replace(source, frame=sums, header=Header([*names, treated]))
    skipped.update(of_sums.settle(_records(table, FAULT), by_arm, by_arm.names, options.invalid))
    table = _sound(table, FAULT)
    rows, total, squares = (numbers(table[name]) for name in ("rows", "total", "squares"))
    if not np.isfinite([total, squares]).all():
        raise InputError("The outcomes are too large to square. Give them in a larger unit.")
    groups = GroupSums(_keys(table, names), table[TREATMENT].to_pylist(), rows, total, squares)
    return SourceRows(frame.select(*values, **group), table[GROUP].to_numpy(), groups, dict(skipped))


def read_effects(source: Source, options: FuseOptions) -> SourceEffects:
    """A blank effect is missing from its source."""
    names = stratum_names(source, options)
    values, problems = _effect_columns(source)
    checks = Checks(problems)
    table = _selected(source, names, values, checks).first(MAX_STRATA + 1).collect()
    check_strata(len(table))
    skipped = checks.settle(Counter(table[CODE].to_pylist()), source, names, options.invalid)
    table = _sound(table)

    strata = _keys(table, names)
    [(commonest, times)] = Counter(strata).most_common(1)
    if times > 1:
        raise InputError(f"The stratum {label(commonest)!r} has {times} rows. Give each stratum one.")
    column = {name: numbers(table[name]) for name in values}
    unknown, share = np.full(len(strata), np.nan), np.nan_to_num(column.get("share", np.ones(len(strata))))
    variance, poor_overlap = column.get("observed_variance", unknown), np.zeros(len(strata), bool)
    observed = ObservedEffects(column["observed"], variance, unknown, share, poor_overlap)
    experiment = Effects(column["experiment"], column["experiment_variance"], unknown)
    return SourceEffects(strata, experiment, observed, skipped)


def stratum_names(source: Source, options: FuseOptions) -> list[str]:
    return list(dict.fromkeys(source.resolve(name, "--stratum") for name in options.stratum or ["stratum"]))


def _survey(source: Source, options: FuseOptions, is_weighted: bool) -> None:
    """If numbers come as text, one scan learns how all of them are spelt."""

    def found(*names: str | None) -> list[str]:
        return [column for name in names if name for column in source.header.candidates(name)]

    outcomes = found(options.outcome, options.successes, options.trials)
    if is_weighted and any(source.value_type(name) == "text" for name in outcomes):
        source.survey(outcomes + found(options.propensity, *options.covariates))


def _outcome(
    source: Source, options: FuseOptions, summed: bool
) -> tuple[dict[str, Expression], list[Problem], Checks]:
    """A row's values and problems, and the checks of an arm's sums."""
    option = "--outcome" if options.outcome else "--successes"
    name = source.resolve(options.outcome or options.successes or "", option)
    if options.outcome and not options.trials:
        checked = source.number(name, successes=True)
        return {OUTCOME: checked.value}, list(checked.problems), Checks([])
    trials = options.trials and source.resolve(options.trials, "--trials")
    y, n, problems = count_pair(source, name, trials, summed)
    of_sums = Checks([excess(name, trials, col("total"), col("rows"))] if trials else [])
    return {OUTCOME: y.cast("double"), TRIALS: n.cast("double")}, list(problems), of_sums


def _confounders(source: Source, options: FuseOptions) -> tuple[dict[str, Expression], list[Problem]]:
    if options.propensity:
        name = source.resolve(options.propensity, "--propensity")
        chance = source.number(name)
        remedy = "A propensity is the chance of treatment, and both arms must be possible."
        certain = (chance.value <= 0) | (chance.value >= 1)
        problem = Problem(name, "propensity not strictly between 0 and 1", remedy, certain)
        return {PROPENSITY: chance.value}, [*chance.problems, problem]
    names = list(dict.fromkeys(source.resolve(name, "--covariate") for name in options.all_covariates))
    for result in filter(None, (options.treated, options.outcome, options.successes)):
        if source.resolve(result, "--covariate") in names:
            raise InputError(f"{result!r} cannot be a covariate: those must be known before the treatment.")
    found = source.covariates(names, [source.resolve(name, "--categorical") for name in options.categorical])
    problems = [problem for covariate in found for problem in covariate.problems]
    return {columns.covariate(at): covariate.value for at, covariate in enumerate(found)}, problems


def _effect_columns(source: Source) -> tuple[dict[str, Expression], list[Problem]]:
    present = {name.strip().lower() for name in source.names}
    roles = ["experiment", "experiment_variance", "observed"]
    roles += [role for role in ("observed_variance", "share") if role in present]
    names = {role: source.resolve(role, "--effects") for role in roles}
    found = source.covariates(names.values(), kinds=dict.fromkeys(names.values(), "number"))
    values = {role: number.value for role, number in zip(roles, found, strict=True)}
    problems = [problem for number in found for problem in number.problems]
    for role, effect in (("experiment_variance", "experiment"), ("share", "observed")):
        if role in values:
            missing = values[role].is_null() & ~values[effect].is_null()
            problems += [Problem(names[role], "missing value", f"Each {effect} effect needs one.", missing)]
    for role in roles:
        if role not in ("experiment", "observed"):
            problems += [Problem(names[role], "negative value", "Give 0 or more.", values[role] < 0)]
    return values, problems


def _selected(source: Source, stratum: list[str], values: dict[str, Expression], checks: Checks) -> Frame:
    named = dict(zip(columns.keys(len(stratum)), map(source.text, stratum), strict=True)) | values
    return source.frame.select(**named, **{CODE: checks.code})


def _sums(counts: bool) -> dict[str, Expression]:
    records, total = row_count(), col(OUTCOME).sum()
    rows = col(TRIALS).sum() if counts else records
    squares = total * (rows - total) / greatest(rows, 1) if counts else col(OUTCOME).variance() * rows
    return {"records": records, "rows": rows, "total": total, "squares": squares}


def _records(table: pa.Table, code: str) -> dict[int, int]:
    return dict(enumerate(np.bincount(table[code].to_numpy(), table["records"].to_numpy())))


def _sound(table: pa.Table, code: str = CODE) -> pa.Table:
    sound = table.filter(pa.array(numbers(table[code]) == 0))
    if not len(sound):
        raise InputError("There are no usable rows. Check the input, and --where if you gave it.")
    return sound


def _keys(table: pa.Table, stratum: list[str]) -> list[Key]:
    return list(zip(*(table[name].to_pylist() for name in columns.keys(len(stratum))), strict=True))
