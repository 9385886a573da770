"""Fits `adaptive`: the prior on a sample, the blends on a larger one, and totals and calls in a scan."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.base.labels import Level
from binshrink_spark.base.sums import Keyed, Record, Sums, merge
from binshrink_spark.decisions.calls import Calls, histogram
from binshrink_spark.learning.shared_levels import RIVALS_PREDICTION
from binshrink_spark.learning.table import Batch, Subsample, Table, Totals, total
from binshrink_spark.learning.training import LearnerSettings
from binshrink_spark.rates.adaptive.blend import Blends, fit_blends
from binshrink_spark.rates.adaptive.ladder import CELL_WIDTH, Targets
from binshrink_spark.rates.adaptive.prior import Prior, PriorSample
from binshrink_spark.rates.adaptive.reconcile import (
    Reconciliation,
    ReconcilingSums,
    reconciling_sums,
    standing_alone,
)
from binshrink_spark.rates.adaptive.rivals import for_own_deviation
from binshrink_spark.rates.adaptive.rule import AdaptiveRule, CandidateEstimates, Candidates, own_blends
from binshrink_spark.rates.closing import ClosingSums
from binshrink_spark.rates.contexts.adjustment import Adjustment
from binshrink_spark.rates.estimator import Fit, FitSettings, PredictedUnits
from binshrink_spark.rates.linear.rule import Centres, prediction_gaps, sure_terms, with_centre_moved
from binshrink_spark.rates.prediction import (
    Progress,
    with_design_effect,
    with_first_sums,
    with_learner,
    without_learner,
)
from binshrink_spark.rates.rule import RiskSums

BLENDED_UNITS = 300_000  # more units would hardly move a block's blend
# A few clustered or fractional outcomes are far from binomial, and would pass for spread and outliers.
# The prior is then learned from the units that expect at least this many.
CLUSTERED_OUTCOMES, FRACTIONAL_OUTCOMES = 6, 3


@dataclass(frozen=True)
class AdaptiveFit(Fit):
    rule: AdaptiveRule

    @property
    def reconciled_alone(self) -> Collection[Level]:
        return standing_alone(self.totals)


@dataclass(frozen=True)
class AdaptiveSums(Record):
    closing: ClosingSums
    gaps: Array  # Σn(g − ḡ) by arm, where ḡ is the sample's
    reconciling: ReconcilingSums
    chances: Array | None  # the histogram from which calls are made


def fit_adaptive(table: Table, totals: Totals, settings: FitSettings, progress: Progress) -> AdaptiveFit:
    data = _predicted(table, totals, settings, progress)
    progress("Minimising SURE")
    data = with_first_sums(data, needs_mean=settings.own_prediction, needs_sample=True)
    assert data.sample is not None
    own_mean = Centres.of(totals, data.predicted_successes).prediction if settings.own_prediction else None
    targets = Targets(totals.pooled, None if own_mean is None else own_mean[:, -1])
    data = with_design_effect(data, settings, targets.prediction(data.sample[0]), frequent_apart=True)
    candidates = _candidates(data, targets, settings)
    draft = AdaptiveRule(
        candidates,
        _blends(data, candidates),
        settings.level,
        threshold=settings.threshold,
        posterior=settings.posterior,
        rivals=settings.rivals is not None,
    )
    return _closed(data, draft, settings)


def _predicted(table: Table, totals: Totals, settings: FitSettings, progress: Progress) -> PredictedUnits:
    if settings.own_prediction:
        return without_learner(table, totals, settings)
    progress("Training the cross-fitted model")
    learner = "logistic" if settings.learner is None else settings.learner
    # Units that the user put in one fold may depend on each other, and must not see each other's successes.
    may_share = len(totals.trials) == 1 and not settings.grouped
    plan = LearnerSettings(
        learner,
        settings.folds,
        settings.size_feature,
        detailed=True,
        may_share=frozenset(range((settings.covariates + 1) * may_share)) - settings.varying,
        rivals=settings.rivals,
        seed=settings.seed,
    )
    return with_learner(table, totals, settings, table.sample(), plan)


def _candidates(data: PredictedUnits, targets: Targets, settings: FitSettings) -> Candidates:
    assert data.sample is not None
    (rows, weights), blocks = data.sample, own_blends(data.totals)
    size_feature = settings.size_feature and not settings.own_prediction
    effective, block = data.design_effect.effective(rows), rows.segment_positions(blocks)
    discount = float(np.median(1 - divide(effective.size, rows.size, 1.0)))
    fractional = bool(data.design_effect.dispersions)
    least = max(CLUSTERED_OUTCOMES * discount, FRACTIONAL_OUTCOMES * fractional)
    sample = PriorSample(effective, weights, block, len(blocks) + 1, size_feature, least, fractional)
    prediction = targets.prediction(rows)
    adjustment = Adjustment.fit(settings.contexts, sample, prediction) if settings.contexts else None
    candidates = Candidates(targets, blocks, Prior.fit(sample, prediction), data.design_effect, adjustment)
    if RIVALS_PREDICTION not in rows.extra:
        return candidates
    own = for_own_deviation(sample, prediction)
    prior = (
        Adjustment.fit(settings.contexts, own, prediction).prior
        if settings.contexts
        else Prior.fit(own, prediction)
    )
    return replace(candidates, prior_given_level=prior)


def _blends(data: PredictedUnits, candidates: Candidates) -> Blends:
    """One scan. A block's blends are solved where its sums lie, so that only the small result travels."""
    totals, blocks = data.totals, candidates.blocks
    block_of = [blocks.get(segment, len(blocks)) for segment in totals.segments or [None]]
    shares = divide(BLENDED_UNITS, np.bincount(block_of, totals.units, len(blocks) + 1))

    def ladder_sums(rows: Batch) -> Sums:
        return merge(CandidateEstimates(candidates, chunk).ladder_sums() for chunk in rows.chunks())

    solved = data.table.reduce(ladder_sums, lambda _, summed: fit_blends(summed), Subsample(blocks, shares))
    no_units = Keyed(np.zeros(0, dtype=np.intp), np.zeros((0, CELL_WIDTH)))
    return Blends.joined([solved.get(block) or fit_blends(no_units) for block in range(len(blocks) + 1)])


def _closed(data: PredictedUnits, draft: AdaptiveRule, settings: FitSettings) -> AdaptiveFit:
    """The last scan, which gives the risk, the reconciliation and the calls."""
    totals, candidates = data.totals, draft.candidates
    whole, alone, targets = totals.undivided(), standing_alone(totals), candidates.targets
    centres = Centres.of(whole, None)
    if data.predictor and data.sample:
        # The sample's mean prediction stands in for ḡ, which only this scan finds.
        centres = replace(centres, prediction=targets.prediction(data.sample[0]).mean(axis=1, keepdims=True))

    def summarise(rows: Batch) -> AdaptiveSums:
        found = [_unit_figures(draft, chunk, settings) for chunk in rows.chunks()]
        estimate, own, move, sure, *chance_above = np.hstack(found)
        effective = candidates.design_effect.effective(rows)
        usable, guided = effective.usable, replace(effective, prediction=targets.prediction(rows))
        risks = RiskSums(usable, effective.variances.sum(axis=0), sure * usable, own * usable)
        terms = sure_terms(guided, centres)
        return AdaptiveSums(
            ClosingSums.of(rows, effective, totals, terms, risks, settings.sampled_units),
            (rows.trials * prediction_gaps(guided, centres)).sum(axis=1),
            reconciling_sums(rows, estimate, move, alone),
            histogram(*chance_above) if chance_above else None,
        )

    sums = total(data.table, summarise)
    shift = divide(sums.gaps, whole.trials[:, 0])
    closing = replace(sums.closing, buckets=with_centre_moved(sums.closing.buckets, shift))
    rule = replace(
        draft,
        reconciliation=Reconciliation.of(sums.reconciling, alone, len(totals.trials)),
        calls=None if sums.chances is None else Calls.of(sums.chances, settings.false_discovery or 0.0),
    )
    diagnostics = closing.diagnostics(totals, lambda summed: RiskSums(*summed.T))
    return AdaptiveFit(data, rule, closing.inference(data, settings), diagnostics)


def _unit_figures(rule: AdaptiveRule, rows: Batch, settings: FitSettings) -> Array:
    estimates = CandidateEstimates(rule.candidates, rows)
    chance_above = [rule.chance_above(estimates)] if settings.false_discovery else []
    return np.stack([*rule.blended(estimates), rule.sure(estimates), *chance_above])
