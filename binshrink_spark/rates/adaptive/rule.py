"""The adaptive estimator: the posterior mean, blended with the ladder by size band, and reconciled."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.labels import Level, numbered
from binshrink_spark.base.sums import Keyed, Sums
from binshrink_spark.corrections.design_effect import DesignEffect
from binshrink_spark.decisions import best
from binshrink_spark.decisions.beta import matching_beta
from binshrink_spark.decisions.calls import CHANCES, Calls, histogram
from binshrink_spark.learning.table import SIZE_CLASSES, Batch, Table, Totals, UnitSample, contrast, total
from binshrink_spark.rates.adaptive.adjustment import COLUMNS as ADJUSTED
from binshrink_spark.rates.adaptive.adjustment import Adjustment, adjusted_columns
from binshrink_spark.rates.adaptive.blend import Blends
from binshrink_spark.rates.adaptive.ladder import BLEND_FOLDS, CANDIDATES, Ladder, Targets
from binshrink_spark.rates.adaptive.posterior import DifferencePosterior, RatePosterior
from binshrink_spark.rates.adaptive.posteriors import Posteriors
from binshrink_spark.rates.adaptive.prior import Prior
from binshrink_spark.rates.adaptive.reconcile import Reconciliation, has_enough_outcomes, lowest
from binshrink_spark.rates.adaptive.rivals import given_level, shared_sd
from binshrink_spark.rates.adaptive.size_effect import UNITS_TO_COMPARE, SizeEffect, likeliest_shift
from binshrink_spark.rates.rule import Rule

if TYPE_CHECKING:  # executors have no use for pydantic, which is slow to import
    from binshrink_spark.rates.options import UnitOptions

UNITS_FOR_OWN_BLEND = 5000
MAX_OWN_BLENDS = 1000
CELLS = SIZE_CLASSES * BLEND_FOLDS
LIFT = ("lift", "lift_lower", "lift_upper")
ROLLED_UP = "rolled_up"  # in `Batch.extra`: the estimate, once --roll-up has moved it with its levels
WINDOW_UNITS = 3000  # on which the window of new units is compared with the fit's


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
    design_effect: DesignEffect
    adjustment: Adjustment | None = None  # under --adjust-for
    prior_given_level: Prior | None = None  # under --best-within
    size_effect: SizeEffect | None = None  # without one, each size is taken as it comes

    @property
    def sizes_are_related(self) -> bool:
        """Whether traffic may have followed clicks, so that the raw rates are biased and SURE fails."""
        return self.prior.given_size is not None

    def effective(self, rows: Batch) -> Batch:
        return self.design_effect.effective(self.size_effect.applied(rows) if self.size_effect else rows)

    def for_window_of(self, rows: Batch) -> "Candidates":
        """With the sizes of these new units made comparable with the fit's."""
        assert self.size_effect is not None
        sizes: SizeEffect = self.size_effect
        second = self.prior.given_size
        by_total = bool(sizes.curve and not sizes.curve.of_first_period)

        def shifted(shift: float | None) -> SizeEffect:
            return replace(sizes, curve_shift=shift, prior_shift=shift if by_total else 0.0)

        def log_likelihood(prior: Prior, effect: SizeEffect) -> float:
            found = replace(self, size_effect=effect).effective(rows)
            return prior.log_likelihood(
                found, self.targets.prediction(found), found.segment_positions(self.blocks)
            )

        if len(rows) < UNITS_TO_COMPARE:
            return replace(self, size_effect=shifted(None))
        if sizes.curve:
            sizes = shifted(likeliest_shift(lambda shift: log_likelihood(self.prior, shifted(shift))))
        if second:
            shift = likeliest_shift(lambda shift: log_likelihood(second, replace(sizes, prior_shift=shift)))
            sizes = replace(sizes, prior_shift=shift)
        return replace(self, size_effect=sizes)

    def compared(self, rows: Batch, block: Array, prior: Prior | None = None) -> Posteriors:
        """For effective counts, and with this prior in place of the usual one."""
        prediction = self.targets.prediction(rows)
        if self.adjustment is None:
            return (prior or self.prior).posteriors(rows, prediction, block)
        adjustment = Adjustment(self.adjustment.effects, prior) if prior else self.adjustment
        return adjustment.posteriors(rows, prediction, block)

    def prior_draws(self, rows: Batch, repeats: int) -> Array:
        rows = self.effective(rows)
        return self.prior.draws(
            rows, self.targets.prediction(rows), rows.segment_positions(self.blocks), repeats
        )


class CandidateEstimates:
    """The candidates' estimates for one batch. Its `rows` hold the effective counts."""

    def __init__(self, candidates: Candidates, rows: Batch) -> None:
        self.rows = rows = candidates.effective(rows)
        self.block = rows.segment_positions(candidates.blocks)
        self.prediction = candidates.targets.prediction(rows)
        self.ladder = Ladder.of(rows, candidates.targets, self.prediction)
        self.posterior = candidates.prior.posterior(rows, self.prediction, self.block)
        self._candidates = candidates
        # Where no unit has a success, or none a failure, the totals leave only one answer.
        is_settled = candidates.targets.pooled.mean() in (0, 1)
        self.mean = self.ladder.targets[1] if is_settled else self.posterior.mean

    @cached_property
    def slope(self) -> Array:
        return self.posterior.slope

    @cached_property
    def posteriors(self) -> Posteriors:
        found = self._candidates.prior.posteriors(self.rows, self.prediction, self.block, self.posterior)
        if (adjustment := self._candidates.adjustment) is None:
            return found
        return replace(
            found, others=[*found.others, *adjustment.as_shown(self.rows, self.prediction, self.block)]
        )

    @cached_property
    def compared(self) -> Posteriors:
        """Those that decisions follow from, which under --adjust-for are of the adjusted rate."""
        candidates = self._candidates
        return candidates.compared(self.rows, self.block) if candidates.adjustment else self.posteriors

    def among_rivals(self) -> tuple[Array, ...]:
        """Of `compared` given the rivals' level: its moments, the error that rivals share, and its counts."""
        candidates, rows = self._candidates, given_level(self.rows)
        found = candidates.compared(rows, self.block, candidates.prior_given_level).main
        assert isinstance(found, RatePosterior)
        return found.mean, found.variance, shared_sd(rows, found), found.counts.successes, found.counts.trials

    def ladder_sums(self) -> Sums:
        """Each block's sums by size class and fold, under its number."""
        cell = self.block * CELLS + self.rows.size_class * BLEND_FOLDS + self.rows.fold % BLEND_FOLDS
        cells = self.ladder.sums(cell, self.mean, self.slope)
        block, within = np.divmod(cells.keys, CELLS)
        return {int(b): Keyed(within[block == b], cells.values[block == b]) for b in np.unique(block)}

    def blend(self, weights: Array, index: Array, own: Array) -> tuple[Array, Array]:
        """Like `Ladder.blend`, given the posterior's `own`. Units under two trials keep the posterior."""
        share = (1 - weights[:, -1]).take(index) * self.rows.usable
        units, blended = np.flatnonzero(share), np.stack([self.mean, own])
        ladder = weights[:, :-1] / np.maximum(1 - weights[:, -1:], 1e-300)
        for figure, on_ladder in zip(blended, self.ladder.blend(ladder, index, units), strict=True):
            figure[units] += share[units] * (on_ladder - figure[units])
        return blended[0], blended[1]


@dataclass(frozen=True)
class AdaptiveRule(Rule):
    candidates: Candidates
    blends: Blends
    level: float
    reconciliation: Reconciliation | None = None
    threshold: float | str | None = None  # a name means that each unit has its own threshold
    calls: Calls | None = None
    posterior: bool = False  # whether to add `alpha` and `beta`
    rivals: bool = False  # whether to add what `decisions.best` needs
    tie_weights: Array | None = None
    method: ClassVar[str] = "adaptive"

    @property
    def design_effect(self) -> DesignEffect:
        return self.candidates.design_effect

    def apply(self, rows: Batch) -> dict[str, Array]:
        parts = [self._columns(chunk) for chunk in rows.chunks()]
        return (
            parts[0] if len(parts) == 1 else {name: np.hstack([p[name] for p in parts]) for name in parts[0]}
        )

    def estimate(self, rows: Batch) -> Array:
        return np.hstack(
            [self.reconciled(CandidateEstimates(self.candidates, chunk))[0] for chunk in rows.chunks()]
        )

    def blended(self, estimates: CandidateEstimates) -> tuple[Array, Array, Array]:
        """The estimate before reconciling, its weight, and the uncertainty by which reconciling moves it."""
        estimate, own = estimates.blend(self.blends.weights, self._band(estimates), estimates.posterior.own)
        if len(estimates.rows.trials) == 1:
            return estimate, own, own * np.maximum(estimate * (1 - estimate), 0.0)
        return estimate, own, own * estimates.ladder.base * (1 - estimates.ladder.base) * (1 - estimate**2)

    def reconciled(self, estimates: CandidateEstimates) -> tuple[Array, Array]:
        """The final estimate, and its weight."""
        estimate, own, move = self.blended(estimates)
        if self.reconciliation is not None:
            estimate = self.reconciliation.apply(estimates.rows, estimate, move)
        estimate = estimates.rows.extra.get(ROLLED_UP, estimate)
        # Only rounding can have left the range.
        return np.clip(estimate, lowest(len(estimates.rows.trials)), 1.0), own

    def risks(self, estimates: CandidateEstimates) -> Array:
        """Each unit's term in the estimated risk: its SURE if that holds, or else its posterior variance."""
        if self.candidates.sizes_are_related:
            return estimates.posterior.variance
        rows, weights, band = estimates.rows, self.blends.weights, self._band(estimates)
        if self.blends.fold_weights is not None:
            weights = self.blends.fold_weights.reshape(-1, CANDIDATES)
            band = band * BLEND_FOLDS + rows.fold % BLEND_FOLDS
        estimate, slope = estimates.blend(weights, band, estimates.slope)
        return (estimate - contrast(rows.rates)) ** 2 + (2 * slope - 1) * rows.variances.sum(axis=0)

    def chances(self, estimates: CandidateEstimates) -> Array:
        threshold = estimates.rows.extra["threshold"] if isinstance(self.threshold, str) else self.threshold
        assert threshold is not None
        return estimates.compared.chances(threshold)

    def deciding(self, options: "UnitOptions", table: Table, totals: Totals) -> "AdaptiveRule":
        rule = replace(
            self, threshold=options.threshold, posterior=options.posterior, rivals=bool(options.best_within)
        )
        sizes = self.candidates.size_effect
        if sizes and (sizes.curve or self.candidates.sizes_are_related):
            sample = total(table, lambda rows: UnitSample.of(WINDOW_UNITS, rows, totals, rows.size > 0))
            rule = replace(rule, candidates=self.candidates.for_window_of(sample.rows(totals)))
        return rule.with_calls(table, bound) if (bound := options.rate_false_discovery) else rule

    def with_calls(self, table: Table, false_discovery: float) -> "AdaptiveRule":
        """For new units, at the cost of a scan."""

        def chances(rows: Batch) -> Array:
            parts = (CandidateEstimates(self.candidates, part) for part in rows.chunks())
            return histogram(np.hstack(list(map(self.chances, parts))))

        return replace(self, calls=Calls.of(total(table, chances), false_discovery))

    def added_columns(self) -> list[str]:
        decisions = [*CHANCES * (self.threshold is not None), *["call"] * (self.calls is not None)]
        adjusted = ADJUSTED if self.candidates.adjustment else ()
        lift = LIFT if self.candidates.prior.effect else ()
        return [*adjusted, *lift, *decisions, *best.INPUTS * self.rivals, *["alpha", "beta"] * self.posterior]

    def for_new_data(self, tie_weights: Array | None = None) -> "AdaptiveRule":
        blends = Blends(self.blends.band, self.blends.weights)
        sizes = self.candidates.size_effect and replace(self.candidates.size_effect, is_predicted=False)
        return AdaptiveRule(
            replace(self.candidates, size_effect=sizes), blends, self.level, tie_weights=tie_weights
        )

    def _columns(self, rows: Batch) -> dict[str, Array]:
        estimates = CandidateEstimates(self.candidates, rows)
        estimate, own = self.reconciled(estimates)
        # Blending and reconciling move the estimate, and the end on that side goes with it.
        (lower, upper), moved = estimates.posteriors.interval(self.level), estimate - estimates.mean
        columns = {
            "raw_rate": np.where(rows.size > 0, contrast(rows.rates), np.nan),
            "estimate": estimate,
            "lower": np.clip(lower + np.minimum(moved, 0), lowest(len(rows.trials)), estimate),
            "upper": np.clip(upper + np.maximum(moved, 0), estimate, 1.0),
        }
        if rows.prediction is not None:
            columns["prediction"] = estimates.ladder.targets[0]
        columns |= {"weight": own, "sure": np.where(estimates.rows.usable, self.risks(estimates), np.nan)}
        if self.candidates.adjustment:
            columns |= adjusted_columns(estimates.compared, self.level)
        if isinstance(estimates.compared.main, DifferencePosterior):
            lift = estimates.compared.main.lift(columns.get("adjusted", estimate))
            lower, upper = estimates.compared.interval(self.level, of_lift=True)
            columns |= zip(LIFT, (lift, np.minimum(lower, lift), np.maximum(upper, lift)), strict=True)
        if self.threshold is not None:
            columns |= zip(CHANCES, chances := self.chances(estimates), strict=True)
            if self.calls is not None:
                columns["call"] = self.calls.codes(chances)
        if self.rivals or self.posterior:
            assert isinstance(estimates.posterior, RatePosterior)
            # An estimate is 0 or 1 only if no unit has a success, or none a failure. No beta has that mean.
            mean = np.where(estimate * (1 - estimate) > 0, estimate, estimates.posterior.mean)
            if self.rivals:
                moments = columns.get("adjusted", mean), *estimates.among_rivals()
                columns |= dict(zip(best.INPUTS, moments, strict=True))
            if self.posterior:
                columns["alpha"], columns["beta"] = matching_beta(mean, estimates.posterior.variance)
        return columns

    def _band(self, estimates: CandidateEstimates) -> Array:
        return self.blends.band.take(estimates.block * SIZE_CLASSES + estimates.rows.size_class)
