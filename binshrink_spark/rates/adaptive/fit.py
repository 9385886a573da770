"""Fits `adaptive`: the prior on a sample, the blends on a larger one, and totals and calls in a scan."""

from dataclasses import replace

import numpy as np

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.base.sums import Keyed, Sums, merge
from binshrink_spark.decisions.calls import Calls, histogram
from binshrink_spark.learning.table import SAMPLE_BUCKETS, Batch, total
from binshrink_spark.rates.adaptive.blend import Blends, fit_blends
from binshrink_spark.rates.adaptive.ladder import CELL_WIDTH, Targets
from binshrink_spark.rates.adaptive.prior import Prior, Sample
from binshrink_spark.rates.adaptive.reconcile import Reconciliation, reconciling_sums, standing_alone
from binshrink_spark.rates.adaptive.rule import AdaptiveRule, CandidateEstimates, Candidates, own_blends
from binshrink_spark.rates.closing import ClosingSums, assembled
from binshrink_spark.rates.estimator import Data, Fit, FitSettings
from binshrink_spark.rates.linear.rule import Centres, prediction_gaps, sure_terms, with_centre_moved
from binshrink_spark.rates.rule import RiskSums
from binshrink_spark.rates.visitors import discounted

BLENDED_UNITS = 300_000
BLOCKS_WORTH_A_SHUFFLE = 10


def fit_adaptive(data: Data, settings: FitSettings) -> Fit:
    table, totals, predicted = data.table, data.totals, data.predicted
    whole, alone, candidates = totals.undivided(), standing_alone(totals), _candidates(data, settings)
    blocks, targets = candidates.blocks, candidates.targets
    block_of = [blocks.get(segment, len(blocks)) for segment in totals.segments or [None]]
    block_units = np.bincount(block_of, totals.units, len(blocks) + 1)
    limits = (
        divide(BLENDED_UNITS, block_units) * SAMPLE_BUCKETS
    )  # more units would hardly move a block's blend

    def opening_sums(rows: Batch) -> Sums:
        chosen = rows[np.flatnonzero(rows.sample_bucket < limits.take(rows.segment_positions(blocks)))]
        return merge(CandidateEstimates(candidates, chunk).ladder_sums() for chunk in chosen.chunks())

    # A block's blends are solved where its sums lie, so that only the small result travels.
    opening = table.narrowed(limits.max()).reduce(
        opening_sums, lambda _, summed: fit_blends(summed), len(blocks) > BLOCKS_WORTH_A_SHUFFLE
    )
    no_units = Keyed(np.zeros(0, dtype=np.intp), np.zeros((0, CELL_WIDTH)))
    blends = Blends.joined([opening.get(block) or fit_blends(no_units) for block in range(len(blocks) + 1)])
    draft = AdaptiveRule(candidates, blends, settings.level, threshold=settings.threshold)
    centres = Centres.of(whole, None)
    if predicted and data.sample:
        # The sample's mean prediction stands in for ḡ, which only the closing scan finds.
        centres = replace(centres, prediction=targets.prediction(data.sample[0]).mean(axis=1, keepdims=True))

    def closing_sums(rows: Batch) -> ClosingSums:
        found = [_unit_figures(draft, chunk, settings) for chunk in rows.chunks()]
        estimate, own, move, sure, *chance_above = np.hstack(found)
        effective = discounted(candidates.visitors, rows)
        risks = RiskSums(
            effective.usable, effective.variances.sum(axis=0), *(x * effective.usable for x in (sure, own))
        )
        guided = replace(effective, prediction=targets.prediction(rows))
        return replace(
            ClosingSums.of(
                rows, effective, totals, sure_terms(guided, centres), risks, settings.sampled_units
            ),
            gaps=(rows.trials * prediction_gaps(guided, centres)).sum(axis=1),
            reconciling=reconciling_sums(rows, estimate, move, alone),
            chances=histogram(*chance_above) if chance_above else None,
        )

    sums = total(table, closing_sums)
    sums = replace(sums, buckets=with_centre_moved(sums.buckets, divide(sums.gaps, whole.trials[:, 0])))
    assert sums.reconciling is not None
    calls = None if sums.chances is None else Calls.of(sums.chances, settings.false_discovery or 0.0)
    rule = replace(
        draft, reconciliation=Reconciliation.of(sums.reconciling, alone, len(totals.trials)), calls=calls
    )
    return replace(
        assembled(data, settings, rule, sums, lambda summed: RiskSums(*summed.T)),
        alone=alone,
        candidates=candidates,
        threshold=settings.threshold,
        calls=calls,
    )


def _candidates(data: Data, settings: FitSettings) -> Candidates:
    assert data.sample is not None
    totals, (rows, weights), blocks = data.totals, data.sample, own_blends(data.totals)
    own_mean = Centres.of(totals, data.predicted_successes).prediction if settings.own_prediction else None
    targets = Targets(totals.pooled, None if own_mean is None else own_mean[:, -1])
    size_feature = settings.size_feature and not settings.own_prediction
    effective, block = discounted(data.visitors, rows), rows.segment_positions(blocks)
    clumping = float(np.median(1 - divide(effective.size, rows.size, 1.0)))
    sample = Sample(effective, weights, block, len(blocks) + 1, size_feature, clumping)
    return Candidates(targets, blocks, Prior.fit(sample, targets.prediction(rows)), data.visitors)


def _unit_figures(rule: AdaptiveRule, rows: Batch, settings: FitSettings) -> Array:
    evidence = CandidateEstimates(rule.candidates, rows)
    chance_above = [rule.chance_above(evidence)] if settings.false_discovery else []
    return np.stack([*rule.blended(evidence), rule.sure(evidence), *chance_above])
