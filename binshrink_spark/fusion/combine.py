"""Combines both sources' effects into one row per stratum and the run's summary."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.errors import InputError
from binshrink_spark.base.summary import Summary
from binshrink_spark.fusion.effects import Effects
from binshrink_spark.fusion.estimators import FEWEST_STRATA, Discrepancies, Estimator, shrink, shrink_by
from binshrink_spark.fusion.observed import ObservedEffects
from binshrink_spark.fusion.sensitivity import GAMMAS, MAX_GAMMA, Sensitivity
from binshrink_spark.fusion.strata import Key, label, listed


class Flag(NamedTuple):
    finding: str
    consequence: str


_KEEPS_OTHER = "Such a stratum stays out of the fit, with the other source's effect as its estimate."
FLAGS = {
    "no_experiment": Flag("Missing from the experiment", _KEEPS_OTHER),
    "no_observed": Flag("Missing from the observational data", _KEEPS_OTHER),
    "experiment_lacks_arm": Flag("Only one arm in the experiment", _KEEPS_OTHER),
    "observed_lacks_arm": Flag("Only one arm in the observational data", _KEEPS_OTHER),
    "experiment_single_row": Flag("An arm of one row, and so no variance, in the experiment", _KEEPS_OTHER),
    "no_estimate": Flag("No effect in either source", "The estimate is null."),
    "zero_variance": Flag(
        "Zero variance in the experiment",
        "That usually means too few rows or events, and it understates the risk. Use coarser strata.",
    ),
    "poor_overlap": Flag(
        "Poor overlap in the observational data",
        "Some propensities are near 0 or 1, so a few rows carry the observed effect. "
        "Keep to rows that could have had either arm, with --where, or use fewer covariates.",
    ),
}
NAMED_STRATA = 5


@dataclass(frozen=True)
class FusionRisk:
    """Mean squared errors over the fused strata, weighted by their shares."""

    experiment: float
    estimate: float


@dataclass(frozen=True)
class SensitivityCurve:
    gamma: Array
    lambda_: Array


@dataclass(frozen=True, kw_only=True)
class FusionSummary(Summary):
    estimator: str
    shrinkage: float  # the weight on the observed effect; its mean by share, where strata differ
    dominates: bool | None
    implied_gamma: float | None
    implied_gamma_reason: str | None  # why it is null
    gamma: float | None
    risk: FusionRisk
    strata: int
    fused_strata: int
    flagged: dict[str, int]
    sensitivity: SensitivityCurve | None


@dataclass(frozen=True)
class SourceEffects:
    """The effects of both sources, with the warnings from reading them."""

    strata: Sequence[Key]
    experiment: Effects
    observed: ObservedEffects
    skipped: dict[str, int] = field(default_factory=dict)
    warnings: Sequence[str] = ()


@dataclass(frozen=True)
class Fusion:
    strata: Sequence[Key]
    columns: dict[str, Array]  # of the output; NaN and None are null
    summary: FusionSummary


def combine(sources: SourceEffects, estimator: Estimator, gamma: float | None) -> Fusion:
    """Under `gamma`, which must be the last of the sensitivity's, λ(Γ) takes the estimator's place."""
    strata, experiment, observed = sources.strata, sources.experiment, sources.observed
    r, o = experiment.effect, observed.effect
    fused = fusible(strata, experiment, observed)
    share = observed.share[fused]
    if not share.sum() > 0:
        raise InputError("Every stratum with both effects has a share of 0. Give one a positive share.")
    gaps = Discrepancies((o - r)[fused], experiment.variance[fused], share / share.sum())
    sensitivity = observed.sensitivity and observed.sensitivity.of(fused)
    if gamma is not None and sensitivity:
        shrinkage = shrink_by(gaps, sensitivity.factors(gaps)[-1])
    else:
        shrinkage = shrink(gaps, estimator)

    factor = np.select([~np.isnan(o), ~np.isnan(r)], [1.0, 0.0], np.nan)
    factor[fused] = shrinkage.factor
    flags = _flags(experiment, observed) | {"poor_overlap": observed.poor_overlap}
    columns = {
        "experiment": r,
        "observed": o,
        "estimate": np.select([factor == 1, factor == 0], [o, r], r + factor * (o - r)),
        "shrinkage": factor,
        "flag": np.array([" ".join(f for f in flags if flags[f][k]) or None for k in range(len(r))], object),
        "experiment_variance": experiment.variance,
        "observed_variance": observed.variance,
        "share": observed.share / np.nansum(observed.share),
    }
    if observed.sensitivity:
        columns["experiment_rows"] = experiment.rows.astype(int)
        columns["observed_rows"] = observed.rows.astype(int)
        if gamma is not None:
            lower, upper = o + observed.sensitivity.bias[:, :, -1].T
            columns |= {"observed_lower": lower, "observed_upper": upper}

    flagged = [f"{found} {FLAGS[name].consequence}" for name, found in _findings(strata, flags).items()]
    implied_gamma, reason = _implied_gamma(gaps, sensitivity)
    summary = FusionSummary(
        estimator=estimator if gamma is None else "gamma",
        shrinkage=float(np.average(shrinkage.factor, weights=gaps.share)),
        dominates=shrinkage.dominates,
        implied_gamma=implied_gamma,
        implied_gamma_reason=reason,
        gamma=gamma,
        risk=FusionRisk(gaps.experiment_risk, shrinkage.risk),
        strata=len(strata),
        fused_strata=int(fused.sum()),
        flagged={name: int(raised.sum()) for name, raised in flags.items() if raised.any()},
        sensitivity=SensitivityCurve(GAMMAS, sensitivity.factors(gaps)[: len(GAMMAS)])
        if sensitivity
        else None,
        rows_skipped=sum(sources.skipped.values()),
        skipped_by_reason=sources.skipped,
        warnings=(*_fit_warnings(gaps, shrinkage.factor), *flagged, *sources.warnings),
    )
    return Fusion(strata, columns, summary)


def fusible(strata: Sequence[Key], experiment: Effects, observed: Effects) -> Array:
    """Which strata enter the fit. There must be one."""
    fused = ~np.isnan(experiment.effect + experiment.variance + observed.effect)
    if not fused.any():
        found = " ".join(_findings(strata, _flags(experiment, observed)).values())
        raise InputError(
            f"No stratum has an effect in both sources, so there is nothing to fuse. {found} "
            "Check that both spell the strata alike, and that rows of counts have --successes and --trials."
        )
    return fused


def _flags(experiment: Effects, observed: Effects) -> dict[str, Array]:
    no_r, no_o = np.isnan(experiment.effect), np.isnan(observed.effect)
    return {
        "no_experiment": no_r & ~(experiment.rows > 0),
        "no_observed": no_o & ~(observed.rows > 0),
        "experiment_lacks_arm": no_r & (experiment.rows > 0),
        "observed_lacks_arm": no_o & (observed.rows > 0),
        "experiment_single_row": ~no_r & np.isnan(experiment.variance),
        "no_estimate": no_r & no_o,
        "zero_variance": ~no_r & (experiment.variance == 0),
    }


def _findings(strata: Sequence[Key], flags: dict[str, Array]) -> dict[str, str]:
    findings = {}
    for name, raised in flags.items():
        if len(found := np.flatnonzero(raised)):
            named = listed([label(strata[k]) for k in found.tolist()], NAMED_STRATA)
            findings[name] = f"{FLAGS[name].finding}: {len(found):,} of {len(strata):,} strata ({named})."
    return findings


def _fit_warnings(gaps: Discrepancies, factor: Array) -> Iterator[str]:
    if len(factor) < FEWEST_STRATA:
        yield (
            f"Fewer than four strata ({len(factor)}) enter the fit, so no estimator is sure to beat "
            "the experiment alone. Use finer strata if you can."
        )
    if gaps.vanish:
        yield "The effects are equal in both sources, so the estimates are too. Check that the inputs differ."
    if ((factor < 0) | (factor > 1)).any():
        yield "Some estimates lie outside the two effects. An estimator ending in + keeps them between."


def _implied_gamma(gaps: Discrepancies, sensitivity: Sensitivity | None) -> tuple[float | None, str | None]:
    if sensitivity is None:
        return None, "The sensitivity analysis needs rows or counts, and only effects were given."
    factor = shrink(gaps, "kappa1+").factor[0]
    if factor == 0:
        return None, "kappa1+ gives the observed effects no weight, which no finite Γ explains."
    if gamma := sensitivity.implied_gamma(gaps, factor):
        return gamma, None
    return None, f"Even at Γ = {MAX_GAMMA:,}, hidden confounding cannot explain the gap between the sources."
