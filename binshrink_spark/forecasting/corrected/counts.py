"""A unit's corrected counts, from its entries: its sums by period, arrival, context and kind of visitor."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.base.labels import Labels, parts_of
from binshrink_spark.base.sums import sum_by
from binshrink_spark.corrections.contexts.effects import ContextEffects, alternative_sums, offsets
from binshrink_spark.corrections.visitors import design_effect
from binshrink_spark.engine.batches import labels
from binshrink_spark.forecasting.corrected.contexts import HALF_LIVES, Placement, decayed
from binshrink_spark.forecasting.corrected.scoring import Exposure
from binshrink_spark.forecasting.panel.histories import Histories
from binshrink_spark.forecasting.panel.unit_tables import CORRECTED, EXPOSURES, LATE_LISTS, OFFSETS, flattened

ENTRIES = "entries"


@dataclass(frozen=True, eq=False)
class Correction:
    placement: Placement | None
    correlations: Array | None  # of ordinary visitors' trials, and of frequent ones'
    delayed: bool

    @property
    def lists(self) -> dict[str, pa.DataType]:
        """The columns that replace the ENTRIES, with the types of their values."""
        doubles = [
            CORRECTED + "successes",
            CORRECTED + "trials",
            EXPOSURES,
            *[OFFSETS] * bool(self.placement),
        ]
        late = zip(LATE_LISTS, (pa.int64(), pa.int64(), pa.float64()), strict=True)
        return dict.fromkeys(doubles, pa.float64()) | {
            CORRECTED + name: kind for name, kind in late if self.delayed
        }

    def __call__(self, units: pa.Table) -> Iterator[pa.Table]:
        found, table = _Entries(self, units).lists(), units.drop_columns(ENTRIES)
        for name, kind in self.lists.items():
            lengths, values = found[name]
            ends = pa.array(np.append(0, np.cumsum(lengths)), pa.int32())
            table = table.append_column(name, pa.ListArray.from_arrays(ends, pa.array(values, kind)))
        yield table


class _Entries:
    def __init__(self, correction: Correction, units: pa.Table) -> None:
        self.correction, entries = correction, units[ENTRIES].combine_chunks()
        self.fields, self.owners = (
            entries.flatten(),
            np.repeat(np.arange(len(units)), entries.value_lengths()),
        )
        self.lengths, periods = flattened(units["periods"])
        # The unit's lists may keep periods apart that the entries have summed.
        known = np.unique(np.append(periods, self["period"]))
        cells = np.repeat(np.arange(len(units)), self.lengths) * len(known) + known.searchsorted(periods)
        places = (
            cells.searchsorted(self.owners * len(known) + known.searchsorted(self["period"]), "right") - 1
        )
        self.cells = np.maximum(places, (np.cumsum(self.lengths) - self.lengths)[self.owners])

    def __getitem__(self, name: str) -> Array:
        return self.fields.field(name).to_numpy()

    def lists(self) -> dict[str, tuple[Array, Array]]:
        """Each list's lengths and values."""
        placement, y, n = self.correction.placement, self["y"] * self._weights, self["n"] * self._weights
        successes, trials = self._by_cell(y, n).T
        histories = Histories(self.lengths, np.zeros(0), np.zeros(0), successes, trials)
        so_far, nothing = histories.running(trials), np.zeros(len(trials))
        exposure = Exposure._make([so_far, self._returning(histories), *[nothing] * 6])
        by_cell = {}
        if placement:
            terms = self._terms(placement.effects)
            trials = self._by_cell(_standard_trials(placement.effects, y, n, terms))[:, 0]
            sums = self._by_cell(*terms * n)
            recent, long = (
                decayed(histories, sums, span).T for span in (placement.half_life, HALF_LIVES[-1])
            )
            # A busy unit's forecast rests on its recent mix, and a quiet one's on a longer past.
            errors = np.maximum(*(_errors(placement.effects, mix) for mix in (recent, long)))
            mix = placement.effects.mix(recent[:, None])
            exposure = Exposure._make([*exposure[:2], *errors, *(term[0] for term in mix[:4])])
            # A new unit's covariates are those of its first period, whose contexts are not known before it.
            by_cell[OFFSETS] = np.where(histories.previous(so_far) > 0, offsets(recent), np.nan)
        by_cell |= {CORRECTED + "successes": successes, CORRECTED + "trials": trials}
        found = {name: (self.lengths, values) for name, values in by_cell.items()}
        found[EXPOSURES] = self.lengths * len(exposure), np.column_stack(exposure).ravel()
        if self.correction.delayed:
            is_late = (self["arrival"] > self["period"]) & (y > 0)
            counts = np.bincount(self.owners[is_late], minlength=len(self.lengths))
            late = zip(LATE_LISTS, (self["period"], self["arrival"], y), strict=True)
            found |= {CORRECTED + name: (counts, values[is_late]) for name, values in late}
        return found

    def _by_cell(self, *values: Array) -> Array:
        return sum_by(self.cells, values, self.lengths.sum())

    @cached_property
    def _weights(self) -> Array:
        """A period's ordinary visitors share one, so that the rate stays one per trial, not per visitor."""
        if (correlations := self.correction.correlations) is None:
            return np.ones(len(self.cells))
        strata = 2 * self.cells + self["frequent"]
        trials, pairs = (np.bincount(strata, self[name])[strata] for name in ("n", "pairs"))
        return 1 / design_effect(trials, pairs, correlations[self["frequent"]])

    def _returning(self, histories: Histories) -> Array:
        if (correlations := self.correction.correlations) is None:
            return np.zeros(len(histories.trials))
        returns, trials = histories.running(
            self._by_cell(self["returns"], self["n"] * (1 - self["frequent"]))
        ).T
        return correlations[0] * divide(returns, trials**2)

    def _terms(self, effects: ContextEffects) -> Array:
        contexts = labels(self.fields.field("context"))
        columns = zip(*(parts_of(str(label)) for label in contexts.levels), strict=True)
        return effects.terms(list(map(Labels.of, columns)))[:, contexts.codes]


def _standard_trials(effects: ContextEffects, successes: Array, trials: Array, terms: Array) -> Array:
    """Those that would have brought these successes where an average unit has the pooled rate."""
    if effects.scale == "rate":
        return trials * terms[0]
    return successes + (trials - successes) * terms[0] / terms[1]


def _errors(effects: ContextEffects, sums: Array) -> Array:
    """Rows of `Exposure.effects_variance` and `Exposure.dispute`, from sums of the effects' terms."""
    mix = effects.mix(sums[:, None])
    shift = effects.shift(mix)
    variance = (mix.errors**2).sum(axis=0) + mix.other_error**2 + effects.slope_variance * shift**2
    other = effects.alternative
    disputed = other.shift(other.mix(alternative_sums(sums)[:, None])) if other else shift
    return np.vstack([variance, np.abs(disputed - shift)])
