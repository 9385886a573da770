"""The scans of the observational rows after the first: to fit propensities, and to sum the cells."""

from functools import partial

import numpy as np
import pyarrow as pa
from scipy.special import logit

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.expressions import (
    array,
    col,
    greatest,
    hash_of,
    lit,
)
from binshrink_spark.base.frame import Frame
from binshrink_spark.base.labels import Labels
from binshrink_spark.base.sums import Sums
from binshrink_spark.engine.batches import covariate, numbers
from binshrink_spark.fusion.cells import in_blocks, sum_cells
from binshrink_spark.fusion.effects import ArmMoments
from binshrink_spark.fusion.input import columns
from binshrink_spark.fusion.input.columns import GROUP, OUTCOME, PLACE, PROPENSITY, TRIALS
from binshrink_spark.fusion.input.sources import SourceRows
from binshrink_spark.fusion.observed import ObservedEffects, analyse, gather
from binshrink_spark.fusion.options import FuseOptions
from binshrink_spark.fusion.propensity import CovariatePatterns, Propensity, assign_models
from binshrink_spark.fusion.sensitivity import GAMMAS
from binshrink_spark.learning.features import Covariate, Encoder

SAMPLE_PATTERNS = 100_000
MAX_FULL_STEPS = 10


def placed(rows: SourceRows, places: Array, arms: ArmMoments) -> Frame:
    """The rows of strata that have both arms, with their PLACE."""
    kept = arms.complete[places // 2]
    frame = _joined(rows.frame, {GROUP: rows.hashes[kept], PLACE: places[kept].astype(np.int32)}).drop(GROUP)
    return frame.where(greatest(col(TRIALS), col(OUTCOME)) > 0) if TRIALS in frame.columns else frame


def fit_propensity(frame: Frame, arms: ArmMoments, options: FuseOptions) -> tuple[Propensity, list[str]]:
    """Fit on a sample, then step on all rows. Returns the model and any warning."""
    frame = frame.drop(OUTCOME)
    model_of = assign_models(arms, per_stratum=options.propensity_model == "stratum")
    sample, is_whole = _sample(frame, arms, model_of, options.seed)
    if is_whole:
        return Propensity.fit(sample, arms, model_of), []
    propensity = Propensity.fit(sample, arms, model_of, _occurring(frame, sample))
    for _ in range(MAX_FULL_STEPS):
        propensity, settled = propensity.stepped(frame.reduce(partial(_equations, propensity)))
        if settled:
            return propensity, []
    return propensity, [
        f"The propensity model had not settled after {MAX_FULL_STEPS} steps. "
        "A covariate may give the treatment away; leave it out."
    ]


def weigh(
    frame: Frame, arms: ArmMoments, propensity: Propensity | None, options: FuseOptions
) -> ObservedEffects:
    """One scan sums the cells, and the tasks then bootstrap them at every Γ."""
    gammas = GAMMAS if options.gamma is None else np.append(GAMMAS, options.gamma)
    finish = partial(analyse, gammas=gammas, replicates=options.replicates, seed=options.seed)
    blocks = frame.reduce(partial(_cells, arms, propensity), lambda _, sums: finish(sums))
    analyses = {stratum: found for block in blocks.values() for stratum, found in block.items()}
    return gather(arms, analyses, gammas, weighted=bool(propensity or options.propensity))


def _sample(frame: Frame, arms: ArmMoments, model_of: Array, seed: int) -> tuple[CovariatePatterns, bool]:
    """About SAMPLE_PATTERNS covariate patterns, each with all its rows, and whether that is all.

    The hash reads only stratum and covariates, so the sample is the same in any order and has no bias.
    Where values repeat, a rate that was meant for rows finds too few of them, and is raised.
    """
    covariates = columns.covariates(frame.columns)
    trials = col(TRIALS) if TRIALS in frame.columns else lit(1.0)
    frame = frame.with_columns({"stratum": (col(PLACE) / 2).floor().cast("int")})
    draw = hash_of(seed, col("stratum"), *map(col, covariates)).bits(11, 53) / 2.0**53
    sums = {TRIALS: trials.sum(), "treated": (trials * (col(PLACE) % 2)).sum() / trials.sum()}

    rows = np.bincount(model_of, arms.rows.sum(axis=1) * arms.complete)
    wanted = SAMPLE_PATTERNS / len(rows)
    rates = wanted / rows
    while True:
        chosen = _joined(
            frame, {"stratum": np.arange(len(model_of), dtype=np.int32), "rate": rates[model_of]}
        )
        table = chosen.where(draw < col("rate")).aggregate(["stratum", *covariates], sums).collect()
        stratum = table["stratum"].to_numpy()
        found = np.bincount(model_of[stratum], minlength=len(rows))
        short = (found < wanted / 4) & (rates < 1)
        if not short.any():
            return _patterns(table, stratum, numbers(table["treated"])), bool(rates.min() >= 1)
        rates = np.where(short, rates * wanted / (2 * found.clip(1)), rates)


def _occurring(frame: Frame, sample: CovariatePatterns) -> list[Covariate]:
    """Every level of each category, and the sample of each number with its range and any null added.

    One case can stand for many rows, as when visitors who are logged out have nothing but nulls.
    """
    Encoder.fit(sample.covariates)  # refuses a column of ids before its levels are gathered
    sampled = dict(zip(columns.covariates(frame.columns), sample.covariates, strict=True))
    figures = {}
    for name, values in sampled.items():
        cell = col(name)
        figures[name] = cell.distinct() if isinstance(values, Labels) else array(cell.min(), cell.max())
        figures[f"{name}_has_null"] = cell.is_null().max()
    [found] = frame.aggregate([], figures).collect().to_pylist()
    added = (found[name] + [None] * found[f"{name}_has_null"] for name in sampled)
    return [
        Labels.of(more) if isinstance(values, Labels) else np.append(values, np.array(more, float))
        for values, more in zip(sample.covariates, added, strict=True)
    ]


def _joined(frame: Frame, lookup: dict[str, Array]) -> Frame:
    """Join a small table on its first column."""
    return frame.join(frame.beside(pa.table(lookup)), list(lookup)[:1], small=True)


def _patterns(table: pa.Table, stratum: Array, treated: Array) -> CovariatePatterns:
    rows = numbers(table[TRIALS]) if TRIALS in table.column_names else np.ones(len(table))
    covariates = [covariate(table[name]) for name in columns.covariates(table.column_names)]
    return CovariatePatterns(stratum, rows, treated, covariates)


def _batch(table: pa.Table) -> CovariatePatterns:
    return _patterns(table, *np.divmod(table[PLACE].to_numpy(), 2))


def _equations(propensity: Propensity, table: pa.Table) -> Sums:
    return propensity.equations(_batch(table))


def _cells(arms: ArmMoments, propensity: Propensity | None, table: pa.Table) -> Sums:
    patterns, outcome = _batch(table), numbers(table[OUTCOME])
    if propensity:
        logits = propensity.logits(patterns)
    elif PROPENSITY in table.column_names:
        logits = logit(numbers(table[PROPENSITY]))
    else:
        logits = arms.treated_logit[patterns.stratum]
    cells_of = partial(sum_cells, arms, patterns.stratum, patterns.treated, logit=logits)
    if TRIALS in table.column_names:
        cells = cells_of(1.0, outcome) + cells_of(0.0, patterns.rows - outcome)
    else:
        cells = cells_of(outcome, patterns.rows)
    return in_blocks(cells)
