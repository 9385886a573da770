"""Decisions by value: calls against a threshold, and the best of several rivals."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.base.frame import Frame
from binshrink_spark.base.labels import Labels
from binshrink_spark.decisions import best, calls
from binshrink_spark.decisions.calls import Calls
from binshrink_spark.engine.batches import numbers
from binshrink_spark.values.model import ValuePosterior
from binshrink_spark.values.product import MAX_CORRELATION

CHANCES = tuple(f"value_{name}" for name in calls.CHANCES)
CALL = "value_call"
BEST = tuple(f"value_{name}" for name in best.OUTPUTS)
RATE_INPUTS = best.INPUTS[:4]
AS_RARE_RATES = 1e-3  # what a group's values are scaled to add up to, so that their betas are gammas


def with_calls(frame: Frame, false_discovery: float) -> tuple[Frame, Calls]:
    """The rows, which have the CHANCES, with CALL. It costs a scan."""
    found = Calls.of(frame.select(*CHANCES).reduce(_histogram)["total"], false_discovery)
    return frame.with_columns({CALL: calls.call_column(found.cut_above, found.cut_below, CHANCES)}), found


def _histogram(batch: pa.Table) -> dict[str, Array]:
    chances = np.array([numbers(column) for column in batch.columns])
    return {"total": calls.histogram(chances[:, ~np.isnan(chances[0])])}


def best_in_groups(
    rates: Mapping[str, Array], per_success: ValuePosterior, groups: Labels
) -> dict[str, Array]:
    """BEST, from the RATE_INPUTS by which rivals' rates are compared."""
    estimate, mean, variance, shared_sd = (rates[name] for name in RATE_INPUTS)
    worth = np.maximum(per_success.mean * per_success.paying, 1e-100)
    scale = AS_RARE_RATES / np.bincount(groups.codes, mean * worth)[groups.codes]
    worth, own = worth * scale, per_success.log_variance - per_success.shared_log_variance
    noise = variance / mean**2
    most = MAX_CORRELATION * np.minimum(np.sqrt(divide(own, noise)), 0.5)
    covariance = np.clip(per_success.rate_slope, -most, most) * noise
    worth = worth * np.exp(covariance)
    moments = (
        estimate * worth,
        mean * worth,
        # With the log's variance, a gamma's draws lie about as far apart as the lognormal's.
        # A negative covariance counts half, as in `ValuePerTrial`.
        (noise + covariance + np.maximum(covariance, 0) + own) * (mean * worth) ** 2,
        np.sqrt(shared_sd**2 + mean**2 * per_success.shared_log_variance) * worth,
        *np.zeros((2, len(mean))),  # the counts, which only the test for ties reads
    )
    found = best.compared_in_groups(dict(zip(best.INPUTS, moments, strict=True)), groups)
    chance, loss = (found[name] for name in best.OUTPUTS)
    return dict(zip(BEST, (chance, divide(loss, scale, np.nan)), strict=True))
