"""The adaptive estimator: the posterior mean, blended with the ladder by size band, and reconciled."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from binshrink_spark.base.arrays import Array, floats
from binshrink_spark.base.labels import Level, numbered
from binshrink_spark.base.sums import Keyed, Sums
from binshrink_spark.decisions.calls import Calls, histogram
from binshrink_spark.learning.table import SIZE_CLASSES, Batch, Table, Totals, contrast, total
from binshrink_spark.rates.adaptive.blend import Blends
from binshrink_spark.rates.adaptive.ladder import BLEND_FOLDS, CANDIDATES, Ladder, Targets
from binshrink_spark.rates.adaptive.prior import Prior
from binshrink_spark.rates.adaptive.reconcile import Reconciliation, has_enough_outcomes, lowest
from binshrink_spark.rates.visitors import VisitorModel, discounted

UNITS_FOR_OWN_BLEND = 5000
MAX_OWN_BLENDS = 1000
CELLS = SIZE_CLASSES * BLEND_FOLDS


def own_blends(totals: Totals) -> dict[Level, int]:
    """The segments with a blend of their own. All others share the block after them."""
    if totals.segments is None:
        return {}
    large = np.flatnonzero((totals.units >= UNITS_FOR_OWN_BLEND) & has_enough_outcomes(totals))
    large = large[np.argsort(-totals.units[large], kind="stable")][:MAX_OWN_BLENDS]
    if totals.units.sum() - totals.units[large].sum() < UNITS_FOR_OWN_BLEND:
        # The shared blend also serves segments not seen yet, so it must rest on enough units too.
        large = large[:-1]
    return numbered(totals.segments[index] for index in large)


@dataclass(frozen=True)
class Candidates:
    """All that the rule blends: the ladder on its targets, and the posterior under the prior."""

    targets: Targets
    blocks: Mapping[Level, int]
    prior: Prior
    visitors: VisitorModel | None = None

    def prior_draws(self, rows: Batch, repeats: int) -> Array:
        rows = discounted(self.visitors, rows)
        return self.prior.draws(
            rows, self.targets.prediction(rows), rows.segment_positions(self.blocks), repeats
        )


class CandidateEstimates:
    """A batch's candidates. Its `rows` hold the counts that repeat visitors leave it worth."""

    def __init__(self, candidates: Candidates, rows: Batch) -> None:
        self.rows = rows = discounted(candidates.visitors, rows)
        self.block, prediction = (
            rows.segment_positions(candidates.blocks),
            candidates.targets.prediction(rows),
        )
        self.ladder = Ladder.of(rows, candidates.targets, prediction)
        self.posterior = candidates.prior.posterior(rows, prediction, self.block)
        # Where no unit has a success, or none a failure, the totals leave only one answer.
        is_settled = candidates.targets.pooled.mean() in (0, 1)
        self.mean = self.ladder.targets[1] if is_settled else self.posterior.mean

    @cached_property
    def slope(self) -> Array:
        return self.posterior.slope

    def ladder_sums(self) -> Sums:
        """Each block's sums by size class and fold, under its number."""
        cell = self.block * CELLS + self.rows.size_class * BLEND_FOLDS + self.rows.fold % BLEND_FOLDS
        cells = self.ladder.sums(cell, self.mean, self.slope)
        block, within = np.divmod(cells.keys, CELLS)
        return {int(b): Keyed(within[block == b], cells.values[block == b]) for b in np.unique(block)}

    def blend(self, weights: Array, index: Array, own: Array) -> tuple[Array, Array]:
        """Like `Ladder.blend`, given the posterior's `own`. What SURE cannot judge takes the posterior."""
        share = (1 - weights[:, -1]).take(index) * self.rows.usable
        units, blended = np.flatnonzero(share), np.stack([self.mean, own])
        ladder = weights[:, :-1] / np.maximum(1 - weights[:, -1:], 1e-300)
        for figure, on_ladder in zip(blended, self.ladder.blend(ladder, index, units), strict=True):
            figure[units] += share[units] * (on_ladder - figure[units])
        return blended[0], blended[1]


@dataclass(frozen=True)
class AdaptiveRule:
    candidates: Candidates
    blends: Blends
    level: float
    reconciliation: Reconciliation | None = None
    threshold: float | str | None = None  # a name stands for the rows' own thresholds
    calls: Calls | None = None
    method: ClassVar[str] = "adaptive"

    def apply(self, rows: Batch) -> dict[str, Array]:
        parts = [self._columns(chunk) for chunk in rows.chunks()]
        return (
            parts[0] if len(parts) == 1 else {name: np.hstack([p[name] for p in parts]) for name in parts[0]}
        )

    def estimate(self, rows: Batch) -> Array:
        return np.hstack(
            [self._reconciled(CandidateEstimates(self.candidates, chunk))[0] for chunk in rows.chunks()]
        )

    def blended(self, evidence: CandidateEstimates) -> tuple[Array, Array, Array]:
        """The estimate before reconciling, its weight, and the uncertainty by which reconciling moves it."""
        estimate, own = evidence.blend(self.blends.weights, self._band(evidence), evidence.posterior.own)
        if len(evidence.rows.trials) == 1:
            # Bots click whatever a unit's rate, so their clicks must not fall mostly on the best units.
            visitors, bernoulli = self.candidates.visitors, np.maximum(estimate * (1 - estimate), 0.0)
            has_bots = visitors is not None and visitors.frequent_correlation is not None
            return estimate, own, own * (np.sqrt(bernoulli) if has_bots else bernoulli)
        return estimate, own, own * evidence.ladder.base * (1 - evidence.ladder.base) * (1 - estimate**2)

    def sure(self, evidence: CandidateEstimates) -> Array:
        rows, weights, band = evidence.rows, self.blends.weights, self._band(evidence)
        if self.blends.fold_weights is not None:
            weights = self.blends.fold_weights.reshape(-1, CANDIDATES)
            band = band * BLEND_FOLDS + rows.fold % BLEND_FOLDS
        estimate, slope = evidence.blend(weights, band, evidence.slope)
        return (estimate - contrast(rows.rates)) ** 2 + (2 * slope - 1) * rows.variances.sum(axis=0)

    def chance_above(self, evidence: CandidateEstimates) -> Array:
        threshold = evidence.rows.threshold if isinstance(self.threshold, str) else self.threshold
        assert threshold is not None
        return evidence.posterior.chance_above(threshold)

    def with_calls(self, table: Table, false_discovery: float) -> "AdaptiveRule":
        """For new units, at the cost of a scan."""

        def chances(rows: Batch) -> Array:
            return histogram(
                np.hstack(
                    [self.chance_above(CandidateEstimates(self.candidates, part)) for part in rows.chunks()]
                )
            )

        return replace(self, calls=Calls.of(total(table, chances), false_discovery))

    def added_columns(self) -> list[str]:
        return ["chance_above"] * (self.threshold is not None) + ["call"] * (self.calls is not None)

    def for_new_data(self) -> "AdaptiveRule":
        return AdaptiveRule(self.candidates, Blends(self.blends.band, self.blends.weights), self.level)

    def stored(self) -> dict[str, Any]:
        targets, blocks, prior, visitors = vars(self.candidates).values()
        blends = {"band": self.blends.band, "weights": self.blends.weights}
        return {
            "level": self.level,
            "segments": list(blocks),
            **vars(targets),
            **blends,
            "prior": prior,
            "visitors": visitors,
        }

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "AdaptiveRule":
        candidates = Candidates(
            Targets(floats(stored["pooled"]), floats(stored["predicted_mean"])),
            numbered(stored["segments"]),
            Prior.restored(stored["prior"]),
            VisitorModel.restored(stored["visitors"]),
        )
        return cls(
            candidates, Blends(np.array(stored["band"], np.intp), floats(stored["weights"])), stored["level"]
        )

    def _columns(self, rows: Batch) -> dict[str, Array]:
        evidence = CandidateEstimates(self.candidates, rows)
        estimate, own = self._reconciled(evidence)
        # Blending and reconciling move the estimate, and the end on that side goes with it.
        (lower, upper), moved = evidence.posterior.interval(self.level), estimate - evidence.mean
        columns = {
            "raw_rate": np.where(rows.size > 0, contrast(rows.rates), np.nan),
            "estimate": estimate,
            "lower": np.clip(lower + np.minimum(moved, 0), lowest(len(rows.trials)), estimate),
            "upper": np.clip(upper + np.maximum(moved, 0), estimate, 1.0),
        }
        if rows.prediction is not None:
            columns["prediction"] = evidence.ladder.targets[0]
        columns |= {"weight": own, "sure": np.where(evidence.rows.usable, self.sure(evidence), np.nan)}
        if self.threshold is not None:
            columns["chance_above"] = self.chance_above(evidence)
        if self.calls is not None:
            columns["call"] = self.calls.codes(columns["chance_above"])
        return columns

    def _reconciled(self, evidence: CandidateEstimates) -> tuple[Array, Array]:
        estimate, own, move = self.blended(evidence)
        if self.reconciliation is not None:
            estimate = self.reconciliation.apply(evidence.rows, estimate, move)
        # Only rounding can have left the range.
        return np.clip(estimate, lowest(len(evidence.rows.trials)), 1.0), own

    def _band(self, evidence: CandidateEstimates) -> Array:
        return self.blends.band.take(evidence.block * SIZE_CLASSES + evidence.rows.size_class)
