"""The summary of `estimate`, and what in a fit needs the user's attention."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.base.summary import Summary
from binshrink_spark.corrections.delay_review import Delay
from binshrink_spark.corrections.visitors import VisitorSummary
from binshrink_spark.decisions.best import Winners
from binshrink_spark.decisions.calls import Calls
from binshrink_spark.learning.table import Totals, contrast
from binshrink_spark.rates.adaptive.fit import AdaptiveFit
from binshrink_spark.rates.estimator import Fit, FitSettings, TrialsUsed
from binshrink_spark.rates.rule import Rule
from binshrink_spark.rates.units.table import CaseTable
from binshrink_spark.values.summary import ValueSummary

FEW_UNITS = 100
RAW, POOLED = (1.0, 0.0), (0.0, 0.0)


@dataclass(frozen=True)
class RegionSummary:
    kind: Literal["ellipse", "constrained"]
    level: float
    lambda1: tuple[float, float]
    lambda2: tuple[float, float]


@dataclass(frozen=True)
class LinearSummary:
    lambda_: tuple[float, float]
    lambda_unconstrained: tuple[float, float]
    region: RegionSummary
    p_values: dict[str, float]
    learner: str | None  # whose prediction λ₂ weighs: a learner, "prediction" for the user's own, or none


@dataclass(frozen=True)
class TrafficSummary:
    trials_used: TrialsUsed  # as a sign of a unit's rate
    fixed_trials: bool
    sizes_are_related: bool | None  # to the rates, beyond what the prior uses; not tested under that promise
    risk_by: Literal["sure", "posterior"]

    @classmethod
    def of(cls, fit: Fit, settings: FitSettings) -> "TrafficSummary":
        by_posterior = isinstance(fit, AdaptiveFit) and fit.sizes_are_related
        return cls(
            settings.trials_used,
            settings.fixed_trials,
            fit.sizes_are_related,
            "posterior" if by_posterior else "sure",
        )


@dataclass(frozen=True, kw_only=True)
class EstimateSummary(Summary):
    method: str
    units: int
    units_with_risk: int  # those with two trials or more, over which `risk` is a mean
    successes: int | float  # a fraction only under --fractional
    trials: int
    pooled_rate: float
    common_difference: float | None
    segments: int | None
    risk: dict[str, float]
    linear: LinearSummary
    traffic: TrafficSummary | None = None
    prior_components: int | None = None
    differing_units: int | None = None  # two arms: how many seem to differ at all, erring on the low side
    threshold: float | str | None = None
    calls: Calls | None = None
    winners: Winners | None = None
    adjusted_for: tuple[str, ...] = ()  # if there are any, the calls and the winners are by `adjusted`
    delay: Delay | None = None
    visitors: VisitorSummary | None = None
    dispersion: float | None = None  # the variance of fractional successes over that of whole ones
    value: ValueSummary | None = None


@dataclass(frozen=True, kw_only=True)
class ScoreSummary(Summary):
    method: str
    units: int
    threshold: float | str | None = None
    calls: Calls | None = None
    winners: Winners | None = None
    adjusted_for: tuple[str, ...] = ()  # if there are any, the calls and the winners are by `adjusted`
    delay: Delay | None = None
    value: ValueSummary | None = None


def output_columns(rule: Rule, predicted: bool) -> list[str]:
    prediction = ["prediction"] * predicted
    return ["raw_rate", "estimate", "lower", "upper", *prediction, "weight", "sure", *rule.added_columns()]


def summarise(fit: Fit, status_quo: tuple[float, float] | None) -> EstimateSummary:
    given = _given_totals(fit)
    totals, quadratic, region = fit.totals, fit.linear_risk, fit.inference.region
    best, unconstrained = (tuple(quadratic.minimum(constrained).tolist()) for constrained in (True, False))
    tested = {"raw": RAW, "pooled": POOLED} | ({"status_quo": status_quo} if status_quo else {})
    risk = {name: fit.linear_risk_at(*point) for name, point in (tested | {"linear": best}).items()}
    dispersions = fit.data.design_effect.dispersions
    risk.setdefault(fit.rule.method, fit.risk)
    return EstimateSummary(
        method=fit.rule.method,
        units=int(totals.units.sum()),
        units_with_risk=int(fit.diagnostics.bands.units.sum()),
        successes=_whole_if_possible(given.successes).sum().item(),
        trials=int(given.trials.sum()),
        pooled_rate=float(contrast(totals.pooled)),
        common_difference=fit.diagnostics.common_difference if len(totals.trials) == 2 else None,
        segments=None if totals.segments is None else len(totals.segments),
        risk=risk,
        linear=LinearSummary(
            best,
            unconstrained,
            RegionSummary(region.kind, region.level, *region.extent()),
            {name: region.p_value(point) for name, point in tested.items()},
            fit.data.predictor,
        ),
        prior_components=fit.rule.candidates.prior.components if isinstance(fit, AdaptiveFit) else None,
        differing_units=fit.differing_units if isinstance(fit, AdaptiveFit) else None,
        threshold=fit.rule.threshold,
        calls=fit.rule.calls,
        visitors=_visitors(fit),
        dispersion=float(np.mean([item.value for item in dispersions])) if dispersions else None,
        warnings=tuple(_warnings(fit)),
    )


def _given_totals(fit: Fit) -> Totals:
    return fit.table.census.given if isinstance(fit.table, CaseTable) else fit.totals


def _whole_if_possible(counts: Array) -> Array:
    return counts if (counts % 1).any() else counts.astype("int64")


def _visitors(fit: Fit) -> VisitorSummary | None:
    if fit.visitors is None:
        return None
    design_effect = float(fit.totals.trials.sum() / fit.diagnostics.effective_trials)
    discounted = fit.discounted_successes if isinstance(fit, AdaptiveFit) else None
    return VisitorSummary(
        float(fit.visitors.correlation.mean()), design_effect, fit.diagnostics.effective_trials, discounted
    )


def segment_figures(fit: Fit) -> pd.DataFrame:
    totals, risks = fit.totals, fit.diagnostics.segments
    assert totals.segments is not None and risks is not None
    alone, given = fit.reconciled_alone, _given_totals(fit)
    figures = {
        "units": totals.units,
        "successes": _whole_if_possible(given.successes).sum(axis=0),
        "trials": given.trials.sum(axis=0).astype("int64"),
        "pooled_rate": contrast(divide(totals.successes, totals.trials, np.nan)),
        "raw_risk": divide(risks.raw, risks.units, np.nan),
        "risk": divide(risks.risk, risks.units, np.nan),
        "reconciled": ["alone" if segment in alone else "together" for segment in totals.segments],
    }
    return pd.DataFrame(figures, index=list(totals.segments))


def _warnings(fit: Fit) -> list[str]:
    units, pooled = int(fit.diagnostics.bands.units.sum()), fit.totals.pooled
    buckets = fit.inference.buckets
    cautions = [
        (
            units < FEW_UNITS,
            f"The table has fewer than {FEW_UNITS} units with two or more trials ({units}), so the checks of "
            "the method are rough: its estimated errors, of which linear's is too low, and its tests of λ.",
        ),
        (
            units >= FEW_UNITS > buckets and buckets < units / 2,
            f"The bootstrap has only {buckets} groups, so the region and p-values are rough.",
        ),
        (
            math.isinf(fit.inference.region.bound),
            "There are too few replicates to reject any λ at this level. Raise --replicates.",
        ),
        (
            fit.risk < 0,
            "The estimated risk is below zero. The estimate is unbiased but noisy, so this means that "
            "the true risk is too near zero to measure.",
        ),
        ((pooled == 0).any(), "There are no successes" + " in one arm" * (len(pooled) - 1) + "."),
        ((pooled == 1).any(), "There are no failures" + " in one arm" * (len(pooled) - 1) + "."),
    ]
    rough = [text for item in fit.data.design_effect.dispersions for text in item.warnings][:1]
    return [*(text for applies, text in cautions if applies), *rough, *fit.warnings()]
