"""Fits `adaptive`: the prior on a sample, the blends on a larger one, and totals and calls in a scan."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.base.labels import Level
from binshrink_spark.base.sums import Keyed, Record, Sums, merge
from binshrink_spark.decisions.calls import Calls, histogram
from binshrink_spark.learning.shared_levels import RIVALS_PREDICTION
from binshrink_spark.learning.table import Batch, Subsample, Table, Totals, contrast, total
from binshrink_spark.learning.training import LearnerSettings
from binshrink_spark.rates.adaptive.adjustment import Adjustment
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
from binshrink_spark.rates.adaptive.size_effect import SizeCurve, SizeEffect
from binshrink_spark.rates.closing import ClosingSums
from binshrink_spark.rates.estimator import Fit, FitSettings, PredictedUnits
from binshrink_spark.rates.linear.rule import Centres, Terms, prediction_gaps, sure_terms, with_centre_moved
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
    errors: Array  # posterior means of the raw rate's error times itself, p − Ȳ and g − ḡ
    discounted_successes: float | None  # by how many the estimates fall short of the total, because of bots

    def linear_risk_at(self, first: float, second: float) -> float:
        if not self.sizes_are_related:
            return super().linear_risk_at(first, second)
        raw, along_rate, along_prediction = self.errors
        risk = replace(self.linear_risk, raw=raw, noise=along_rate)
        return float(risk.at(first, second) + 2 * second * along_prediction)

    @property
    def differing_units(self) -> int | None:
        """How many units' arms seem to differ at all. Those that are called do, bar the wrong calls."""
        candidates, calls = self.rule.candidates, self.rule.calls
        point_mass = (candidates.adjustment.prior if candidates.adjustment else candidates.prior).point_mass
        if point_mass is None:
            return None
        called = calls.above + calls.below - calls.expected_wrong if calls and self.rule.threshold == 0 else 0
        return round(max(point_mass.differing * self.totals.units.sum(), called))

    @property
    def reconciled_alone(self) -> Collection[Level]:
        return standing_alone(self.totals)


@dataclass(frozen=True)
class AdaptiveSums(Record):
    closing: ClosingSums
    gaps: Array  # Σn(g − ḡ) by arm, where ḡ is the sample's
    errors: Array
    reconciling: ReconcilingSums
    real_gaps: Keyed | None  # its sums on the real counts, where it is of the discounted ones
    chances: Array | None  # the histogram from which calls are made


def fit_adaptive(table: Table, totals: Totals, settings: FitSettings, progress: Progress) -> AdaptiveFit:
    cases = None if settings.own_prediction else table.sample()
    data = _predicted(table, totals, settings, cases, progress)
    progress("Learning the prior")
    data = with_first_sums(data, needs_mean=settings.own_prediction, needs_sample=True)
    assert data.sample is not None
    own_mean = Centres.of(totals, data.predicted_successes).prediction if settings.own_prediction else None
    targets = Targets(totals.pooled, None if own_mean is None else own_mean[:, -1])
    data = with_design_effect(data, settings, targets.prediction(data.sample[0]), frequent_apart=True)
    candidates = _candidates(data, targets, cases and cases[0], settings)
    draft = AdaptiveRule(
        candidates,
        _blends(data, candidates),
        settings.level,
        threshold=settings.threshold,
        posterior=settings.posterior,
        rivals=settings.rivals is not None,
    )
    return _closed(data, draft, settings)


def _predicted(
    table: Table, totals: Totals, settings: FitSettings, cases: tuple[Batch, Array] | None, progress: Progress
) -> PredictedUnits:
    if cases is None:
        return without_learner(table, totals, settings)
    progress("Training the cross-fitted model")
    learner = "logistic" if settings.learner is None else settings.learner
    # Units that the user put in one fold may depend on each other, and must not see each other's successes.
    may_share = len(totals.trials) == 1 and not settings.grouped
    plan = LearnerSettings(
        learner,
        settings.folds,
        settings.trials_used != "none",
        settings.fixed_trials,
        always_predicts=settings.size_feature,
        detailed=True,
        may_share=frozenset(range((settings.covariates + 1) * may_share)) - settings.varying,
        rivals=settings.rivals,
        seed=settings.seed,
    )
    return with_learner(table, totals, settings, cases, plan)


def _size_effect(data: PredictedUnits, cases: Batch | None) -> SizeEffect:
    assert data.sample is not None
    units, weights = data.sample
    trials = units.trials.sum(axis=0)
    typical = divide(weights @ np.log(np.maximum(trials, 1)), weights @ (trials > 0))
    curve = SizeCurve.of(data.learner, units, weights, cases) if data.learner and cases else None
    return SizeEffect(float(typical), curve)


def _offset_slope(data: PredictedUnits, cases: Batch | None) -> float:
    """How far the prediction's log odds follow the offset, between its quartiles."""
    if data.learner is None or cases is None or cases.offset is None:
        return 1.0
    ends = np.quantile(cases.offset, [0.25, 0.75])
    low, high = (data.learner.mean_log_odds(replace(cases, offset=cases.offset * 0 + end)) for end in ends)
    return float(divide((high - low).mean(), np.ptp(ends), 1.0))


def _candidates(
    data: PredictedUnits, targets: Targets, cases: Batch | None, settings: FitSettings
) -> Candidates:
    assert data.sample is not None
    sizes = _size_effect(data, cases)
    rows, weights, blocks = sizes.applied(data.sample[0]), data.sample[1], own_blends(data.totals)
    effective, block = data.design_effect.effective(rows), rows.segment_positions(blocks)
    discount = float(np.median(1 - divide(effective.size, rows.size, 1.0)))
    fractional = bool(data.design_effect.dispersions)
    least = max(CLUSTERED_OUTCOMES * discount, FRACTIONAL_OUTCOMES * fractional)
    uses_size, prediction = settings.trials_used == "all", targets.prediction(rows)
    sample = PriorSample(
        effective, weights, block, len(blocks) + 1, uses_size, settings.fixed_trials, fractional
    )
    prior = None if least and settings.fixed_trials else Prior.fit(sample, prediction)
    # Where sizes are related to rates, the large units must not speak for the small ones.
    if prior is None or (least and not prior.given_size):
        prior = Prior.fit(sample := replace(sample, least_outcomes=least), prediction)
    adjustment = None
    if settings.contexts:
        adjustment = Adjustment.fit(settings.contexts, sample, prediction, _offset_slope(data, cases))
    candidates = Candidates(targets, blocks, prior, data.design_effect, adjustment, size_effect=sizes)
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
    if candidates.sizes_are_related:
        return Blends.of_posterior(len(blocks) + 1)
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
    centres, visitors = Centres.of(whole, None), candidates.design_effect.visitors
    has_bots = visitors is not None and visitors.frequent_correlation is not None
    if data.predictor and data.sample:
        # The sample's mean prediction stands in for ḡ, which only this scan finds.
        centres = replace(centres, prediction=targets.prediction(data.sample[0]).mean(axis=1, keepdims=True))

    def summarise(rows: Batch) -> AdaptiveSums:
        found = [_unit_figures(draft, chunk, settings) for chunk in rows.chunks()]
        estimate, own, move, risk, raw_risk, raw_error, *chances = np.hstack(found)
        effective = candidates.design_effect.effective(rows)
        usable, guided = effective.usable, replace(effective, prediction=targets.prediction(rows))
        risks = RiskSums(usable, raw_risk * usable, risk * usable, own * usable)
        terms = sure_terms(guided, centres)
        named = Terms(*terms[: len(Terms._fields)])
        return AdaptiveSums(
            ClosingSums.of(rows, effective, totals, terms, risks, settings.sampled_units),
            (rows.trials * prediction_gaps(guided, centres)).sum(axis=1),
            np.array([risks.raw.sum(), raw_error @ named.d, raw_error @ named.e]),
            # Bots have lost their weight, and reconciling to the real total would put their clicks back.
            reconciling_sums(effective if has_bots else rows, estimate, move, alone),
            reconciling_sums(rows, estimate, move, alone).gaps if has_bots else None,
            histogram(np.array(chances)) if chances else None,
        )

    sums = total(data.table, summarise)
    shift = divide(sums.gaps, whole.trials[:, 0])
    closing = replace(sums.closing, buckets=with_centre_moved(sums.closing.buckets, shift))
    reconciliation = Reconciliation.of(sums.reconciling, alone, len(totals.trials))
    rule = replace(
        draft,
        reconciliation=reconciliation,
        calls=None if sums.chances is None else Calls.of(sums.chances, settings.false_discovery or 0.0),
    )
    diagnostics = closing.diagnostics(totals, lambda summed: RiskSums(*summed.T))
    return AdaptiveFit(
        data,
        rule,
        closing.inference(data, settings),
        diagnostics,
        None if settings.fixed_trials else candidates.sizes_are_related,
        sums.errors / diagnostics.bands.units.sum(),
        reconciliation.gap_left(sums.real_gaps) if sums.real_gaps else None,
    )


def _unit_figures(rule: AdaptiveRule, rows: Batch, settings: FitSettings) -> Array:
    estimates = CandidateEstimates(rule.candidates, rows)
    chances = list(rule.chances(estimates)) if settings.false_discovery else []
    risk, raw_error = rule.risks(estimates), contrast(estimates.rows.rates) - estimates.mean
    related = rule.candidates.sizes_are_related
    raw_risk = risk + raw_error**2 if related else estimates.rows.variances.sum(axis=0)
    return np.stack([*rule.blended(estimates), risk, raw_risk, raw_error, *chances])
