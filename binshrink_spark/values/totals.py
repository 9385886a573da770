"""The moves that make the values add up to the observed amounts."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.base.errors import InputError
from binshrink_spark.base.labels import Labels, Level, numbered
from binshrink_spark.values.model import ValuePosterior

MAX_STEP = 0.5  # in standard deviations


def scaling_terms(posterior: ValuePosterior, worth: Array, amount: Array, unpriced: Array) -> list[Array]:
    """Each unit's amount with what is imputed, the `worth` of its trials, and how far that may move."""
    return [amount + unpriced * posterior.mean, worth, worth * _room(posterior)]


@dataclass(frozen=True)
class Scaling:
    """Uncertain values per success move first, by `steps`. What remains is a common factor."""

    segments: tuple[Level, ...]  # those that add up by themselves
    # For each of them, then for the fit's other segments together, then for a segment that it has not seen.
    steps: tuple[float, ...]
    factors: tuple[float, ...]
    others: tuple[Level, ...] = ()

    @classmethod
    def of(
        cls, sums: Array, segments: Sequence[Level] = (None,), may_stand_alone: Array | bool = False
    ) -> "Scaling":
        """`sums` has a row of `scaling_terms` for each segment."""
        whole = sums.sum(axis=0)
        if whole[0] <= 0:
            raise InputError(
                f"The amounts add up to {whole[0]:,.2f}, so refunds outweigh sales and no value per trial is "
                "positive. Check the signs in the column that --value names, or give a longer period."
            )
        alone = np.logical_and(may_stand_alone, sums[:, 0] >= 0)
        # The others must have something to share, so the smallest segments keep them company.
        for index in np.flatnonzero(alone)[np.argsort(sums[alone, 0], kind="stable")]:
            if alone.all() or sums[~alone, 0].sum() > 0:
                break
            alone[index] = False
        amount, worth, room = np.vstack([sums[alone], sums[~alone].sum(axis=0), whole]).T
        steps = np.clip(divide(amount - worth, room), -MAX_STEP, MAX_STEP)
        own, others = (tuple(compress(segments, x)) for x in (alone, ~alone))
        return cls(
            own, tuple(steps.tolist()), tuple(divide(amount, worth + steps * room, 1.0).tolist()), others
        )

    @cached_property
    def _positions(self) -> tuple[dict[Level, int], Array]:
        known, shared = numbered([*self.segments, *self.others]), len(self.segments)
        return known, np.r_[np.minimum(np.arange(len(known)), shared), shared + 1]

    def applied(self, posterior: ValuePosterior, segment: Labels | None = None) -> ValuePosterior:
        known, groups = self._positions
        group = groups[-1 if segment is None else segment.positions(known)]
        step, factor = np.array([self.steps, self.factors])[:, group]
        return posterior._replace(mean=posterior.mean * (1 + step * _room(posterior)) * factor)


def _room(posterior: ValuePosterior) -> Array:
    return np.sqrt(np.minimum(posterior.log_variance, 1.0))
