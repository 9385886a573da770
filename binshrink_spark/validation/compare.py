"""The comparison from start to end, and its summary."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import asdict, astuple, dataclass
from typing import get_type_hints

import numpy as np
import pyarrow as pa
from scipy.special import stdtrit

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.base.errors import InputError
from binshrink_spark.base.summary import Summary
from binshrink_spark.base.sums import Sums, merge
from binshrink_spark.learning.table import Table, Totals, contrast
from binshrink_spark.rates.fit import FitSettings
from binshrink_spark.rates.linear.rule import Risk
from binshrink_spark.rates.review.summary import FEW_UNITS
from binshrink_spark.validation.methods import (
    BASELINE_UNITS,
    LINEAR_PREDICTION,
    fit_methods,
    informed_methods,
)
from binshrink_spark.validation.scores import SCORED, HeldOut, Losses
from binshrink_spark.validation.surface import Surfaces

# Of the rarer outcome's rate. Totals that are closer than this differ only by rounding.
ROUNDING = 1e-9


@dataclass(frozen=True)
class ValidationSettings:
    settings: FitSettings  # its method is the one that the user runs
    holdout: float
    status_quo: tuple[float, float] | None = None
    by_time: bool = False

    @property
    def held_out(self) -> HeldOut:
        return "periods" if self.by_time else "visitors" if self.settings.clustered else "trials"


@dataclass(frozen=True)
class MethodScore:
    rank: int
    holdout_mse: float
    risk_ratio: float
    risk_ratio_se: float
    weighted_risk_ratio: float
    weighted_risk_ratio_se: float
    tied_with_best: bool
    weighted_mean: float
    observed_mean: float  # the raw rates' mean under the same weights
    adds_up: bool
    uses_covariates: bool  # or segments, or the user's prediction, in this run


@dataclass(frozen=True)
class NotApplicable:
    not_applicable: str


@dataclass(frozen=True, kw_only=True)
class ValidationSummary(Summary):
    method: str
    units: int
    units_validated: int
    pooled_rate: float
    holdout: float
    held_out: HeldOut
    fixed_trials: bool = False
    trusted: bool = True  # false where traffic may have followed successes, and the split is at random
    repeats: int
    level: float
    baseline_sample: int | None  # the units that the baselines were fitted on, if not on all
    methods: dict[str, MethodScore | NotApplicable]  # best first

    @property
    def ranked(self) -> dict[str, MethodScore]:
        return {name: entry for name, entry in self.methods.items() if isinstance(entry, MethodScore)}


@dataclass(frozen=True)
class Comparison:
    summary: ValidationSummary
    losses: Losses
    surfaces: Surfaces


def compare(
    whole: tuple[Table, Totals],
    training_parts: Iterable[tuple[Table, Totals]],
    plan: ValidationSettings,
    progress: Callable[[str], None] = lambda _: None,
) -> Comparison:
    """Fit on each training part and score on what it holds out. Then see what adds up on the whole."""
    sums: Sums = {}
    refused: dict[str, str] = {}
    risks, taking_part = [], []
    for table, totals in training_parts:
        taking_part.append(_units_taking_part(totals, plan))
        # The count varies where visitors are held out, and every repeat must have the same buckets.
        fitted = fit_methods(table, totals, plan.settings, plan.status_quo, taking_part[0], plan.held_out)
        sums, refused = merge([sums, fitted.sums]), refused | fitted.refused
        risks.append(fitted.sure)
    progress("Fitting every method on all the trials")
    final = fit_methods(*whole, plan.settings, plan.status_quo)
    refused |= final.refused

    count, scored = sums.pop(SCORED).tolist()
    if not count:
        raise InputError(
            "No unit has two trials (in each arm) both before and in the held-out periods. "
            "Choose a coarser --unit or another --holdout, or leave --time out."
        )
    validated = round(count / len(risks))
    corners = (Losses(sums).total(name) / scored for name in ("pooled", "raw", LINEAR_PREDICTION))
    surfaces = Surfaces(Risk(*np.mean([astuple(risk) for risk in risks], axis=0)), *corners)
    losses = Losses({name: sums[name] for name in sums.keys() - {*refused, LINEAR_PREDICTION}})
    informed = informed_methods(plan.settings, whole[1])
    scores = _scores(losses, final.sums, scored, plan.settings.level, informed)
    units = int(whole[1].units.sum())
    summary = ValidationSummary(
        method=plan.settings.method,
        units=units,
        units_validated=validated,
        pooled_rate=float(contrast(whole[1].pooled)),
        holdout=plan.holdout,
        held_out=plan.held_out,
        fixed_trials=plan.settings.fixed_trials,
        trusted=plan.by_time or not final.sizes_are_related,
        repeats=len(risks),
        level=plan.settings.level,
        baseline_sample=BASELINE_UNITS if units > BASELINE_UNITS else None,
        methods={**scores, **{name: NotApplicable(refused[name]) for name in sorted(refused)}},
        warnings=tuple(_warnings(units, validated, losses.buckets, scores)),
    )
    return Comparison(summary, losses, surfaces)


def _units_taking_part(training: Totals, plan: ValidationSettings) -> int:
    if plan.by_time:
        return max(int(training.units.sum()), 1)
    if not training.units.sum() and plan.settings.clustered:
        raise InputError(
            "No unit has both a held-out visitor and two other trials (in each arm). "
            "Check that --cluster names the visitor, or choose a coarser --unit."
        )
    if not training.units.sum():
        raise InputError(
            f"No unit keeps two trials (in each arm) once {plan.holdout:.0%} of them, and at least one, are "
            "held out. If the rows are events, name the key with --unit; otherwise choose a coarser key or a "
            "smaller --holdout."
        )
    return int(training.units.sum())


def told_apart(losses: Losses, name: str, other: str, level: float, weighted: bool = False) -> bool:
    """A paired, two-sided t test."""
    excess, error = losses.excess(name, other, weighted)
    return bool(abs(excess) > ROUNDING + critical_value(losses, level) * error)


def critical_value(losses: Losses, level: float) -> float:
    return float(stdtrit(max(losses.buckets - 1, 1), (1 + level) / 2))


def _scores(
    losses: Losses, totals: Sums, scored: float, level: float, informed: set[str]
) -> dict[str, MethodScore]:
    # Methods that differ only by rounding stay in the order of their names.
    order = sorted(losses.by_method, key=lambda name: (float(f"{losses.total(name):.12g}"), name))
    scores = {}
    for rank, name in enumerate(order, 1):
        (plain, plain_se), (weighted, weighted_se) = (losses.excess(name, "raw", w) for w in (False, True))
        errors = losses.total(name) / scored, 1 + plain, plain_se, 1 + weighted, weighted_se
        tied = not told_apart(losses, name, order[0], level)
        scores[name] = MethodScore(rank, *errors, tied, *_adding_up(*totals[name]), name in informed)
    return scores


def _adding_up(weights: Array, estimates: Array, raw_rates: Array) -> tuple[float, float, bool]:
    estimated, observed = divide([estimates, raw_rates], weights)
    gap = abs(contrast(estimated - observed))
    tolerance = ROUNDING * np.minimum(abs(observed), 1 - abs(observed)).max() + 1e-14
    return float(contrast(estimated)), float(contrast(observed)), bool(gap <= tolerance)


def _warnings(units: int, validated: int, buckets: int, scores: Mapping[str, MethodScore]) -> Iterator[str]:
    if validated < units:
        yield f"{units - validated:,} of {units:,} units are too small to split, and are not scored."
    if buckets < FEW_UNITS:
        yield f"The standard errors rest on under {FEW_UNITS} units or groups ({buckets}), and are rough."
    if any(entry.risk_ratio < 0 for entry in scores.values()):
        yield "A risk ratio is below zero. The estimate is noisy, so that risk is too near zero to measure."


def ranking_columns(summary: ValidationSummary) -> dict[str, pa.Array]:
    """The command's output, with one row per method."""
    rows = [{"method": name, **asdict(entry)} for name, entry in summary.methods.items()]
    kinds = {"method": str} | get_type_hints(MethodScore) | get_type_hints(NotApplicable)
    return {
        name: pa.array([row.get(name) for row in rows], pa.from_numpy_dtype(kind), from_pandas=True)
        for name, kind in kinds.items()
    }
