"""What is summed for each method, and the figures that follow from the sums."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.base.sums import Keyed, Sums
from binshrink_spark.learning.table import Batch, contrast, raw_variance
from binshrink_spark.rates.linear.region import bucket_of

# Each method's estimates: one row per arm, or one row for their difference.
Estimates = Mapping[str, Array]
HeldOut = Literal["trials", "visitors", "periods"]
SCORED = "scored"  # among the sums, the number of units and their weight


def holdout_losses(units: int, rows: Batch, estimates: Estimates, held_out: HeldOut, pooled: Array) -> Sums:
    """The loss and the raw rate's risk, plain and then weighted by training trials.

    They are summed by bucket, so that methods can be paired across scans and repeats.
    `pooled` is each arm's rate in the training part.
    """
    if held_out == "periods":
        scored = rows.usable & (rows.extra["held"][1] >= 2).all(axis=0)
        rows, estimates = rows[scored], {name: values[:, scored] for name, values in estimates.items()}
    held_successes, held_trials = rows.extra["held"]
    held, weight = contrast(held_successes / held_trials), rows.trials.sum(axis=0)
    share = np.ones(len(rows))
    if held_out == "periods":
        # Starved units would drown the rest in noise, so they count by the outcomes that they expect.
        expected = held_trials.min(axis=0) * (pooled * (1 - pooled)).mean() + 1e-9
        share = expected / (expected + 1)
        # The raw rate may be biased, or out of date, so its own variance would understate its error.
        raw_risk = (contrast(rows.rates) - held) ** 2 - raw_variance(held_successes, held_trials).sum(axis=0)
    elif held_out == "visitors":
        # Both factors hold the raw rate's error and share no other, whatever visitors and bots do.
        raw_risk = (contrast(rows.rates) - held) * (contrast(rows.rates) - contrast(pooled))
    else:
        successes, trials = rows.successes + held_successes, rows.trials + held_trials
        raw_risk = (raw_variance(successes, trials) * trials / rows.trials).sum(axis=0)
    losses = [(contrast(estimate) - held) ** 2 for estimate in estimates.values()]
    terms = [term for plain in (raw_risk, *losses) for term in (share * plain, share * weight * plain)]
    summed = Keyed.of(bucket_of(rows.bucket, units), terms)
    by_method = {
        name: Keyed(summed.keys, summed.values[:, [2 * place, 0, 2 * place + 1, 1]])
        for place, name in enumerate(estimates, 1)
    }
    return {**by_method, SCORED: np.array([len(rows), share.sum()])}


def weighted_totals(rows: Batch, estimates: Estimates) -> Sums:
    """The weights, and the weighted estimates and raw rates. A bare difference has Mantel–Haenszel's."""

    def totals(estimate: Array) -> Array:
        by_arm = len(estimate) == len(rows.trials)
        weight, raw = (rows.trials, rows.rates) if by_arm else (rows.size[None], contrast(rows.rates))
        return np.stack([weight, weight * estimate, weight * raw]).sum(axis=2)

    return {name: totals(estimate) for name, estimate in estimates.items()}


@dataclass(frozen=True)
class Losses:
    """Each method's `holdout_losses`, added up over the repeats."""

    by_method: Mapping[str, Keyed]

    @property
    def buckets(self) -> int:
        return len(self.by_method["raw"].keys)

    def _losses_and_raw_risks(self, name: str, weighted: bool) -> Array:
        plain, by_trials = np.split(self.by_method[name].values.T, 2)
        return by_trials if weighted else plain

    def total(self, name: str, weighted: bool = False) -> float:
        losses, _ = self._losses_and_raw_risks(name, weighted)
        return float(losses.sum())

    def excess(self, name: str, over: str, weighted: bool = False) -> tuple[float, float]:
        """One method's risk less another's, as a share of the raw rate's, and its standard error.

        The error is that of a ratio of sums over independent buckets. A unit's repeats fall in one
        bucket, so they average out the luck of the split but never count as new data.
        """
        (ours, raw_risks), (theirs, _) = (self._losses_and_raw_risks(at, weighted) for at in (name, over))
        gaps = ours - theirs
        share = divide(gaps.sum(), raw_risks.sum(), np.nan)
        variance = divide(self.buckets * np.sum((gaps - share * raw_risks) ** 2), self.buckets - 1, np.nan)
        return float(share), float(divide(np.sqrt(variance), raw_risks.sum(), np.nan))
