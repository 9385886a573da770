"""Shifts the cells' log odds, a column at a time, until each level's estimate is its posterior mean."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.base.expressions import Expression, coalesce, col, greatest, key_hash, least, lit
from binshrink_spark.base.frame import Frame
from binshrink_spark.engine import batches
from binshrink_spark.rates.roll_ups.cells import GROUP, key_of, level
from binshrink_spark.rates.roll_ups.effects import LevelResiduals, MissedEffects, precisions
from binshrink_spark.rates.units.columns import Family

SHIFT = "shift"
# Of a level's weighted sum of estimates: the variance from errors that its units share.
shared_variance = Family("shared_variance")
# For each column: the share of a level's residual that is put down to its effect, and that effect.
gain, effect = Family("gain"), Family("effect")
MAX_SWEEPS = 12
SETTLED = 0.02  # the mean square of the changes that a column still asks for, in variances of a raw rate
SAMPLED_LEVELS = 5000
ROOM_USED = 0.99  # of the way to a bound
SUMMED = (
    *("slope", "slope_squares", "noise", "raw_noise", "prior_size", "prior_observed", "prior_per_success"),
    *("weighted_slope", "weighted_slope_squares"),
)
SENT = (*SUMMED, "residual", "pinned", "covariance")
LEAST_FREE = 1e-9


class Grouped(NamedTuple):
    """A column of --roll-up."""

    name: str
    levels: int
    covariances: Frame | None  # under --cluster


def shifted(cells: Frame, columns: Sequence[Grouped], doubts: Mapping[str, float] | None = None) -> Frame:
    """The cells with a `SHIFT`, and with the `shared_variance` of their level in each column.

    A level with as much information as its column's entry in `doubts` gets half of its shift.
    """
    groups = cells.aggregate([GROUP], {"group_slope": col("slope").sum()})
    cells = cells.join(groups, [GROUP], small=True).with_columns({SHIFT: 0.0})
    # The coarsest column comes last, since its levels are the best measured and so the most easily disturbed.
    order = sorted(range(len(columns)), key=lambda index: (-columns[index].levels, columns[index].name))
    for index in order:
        cells = _with_effects(
            cells, index, columns[index].covariances, (doubts or {}).get(columns[index].name, 0)
        )
    return _with_totals_kept(_backfitted(cells, order))


def moved(units: Frame, cells: Frame, name: str) -> Frame:
    """The units, with their estimates after their cells' shifts under this name."""
    joined = units.join(cells.select(*key_of(cells), SHIFT), key_of(cells))
    return joined.with_columns({name: col("mean") + col("slope") * col(SHIFT)})


def _with_effects(cells: Frame, index: int, covariances: Frame | None, doubt: float) -> Frame:
    name = level(index)
    levels = _levels(cells, name, covariances).keep()
    # A level's chance of being sampled grows with its size, so that the few large ones are there.
    priority = (key_hash([col(name)], 0).bits(0, 30) + 1) / col("slope")
    sample = levels.where(col("slope") > 0).first(SAMPLED_LEVELS, [priority]).select(*SENT).collect()
    found = levels.with_computed(SENT, partial(_gains, _prior(sample), doubt), ["gain", "shared"])
    kept = {gain(index): col("gain"), shared_variance(index): col("shared")}
    changes = found.select(name, change=coalesce(col("gain") * col("residual") / col("slope"), 0.0), **kept)
    return _changed(cells.with_columns({effect(index): 0.0}), changes, index)


def _backfitted(cells: Frame, order: Sequence[int]) -> Frame:
    """Where columns overlap, one's effects disturb another's levels, whose effects are then taken anew."""
    settled = 1
    for index in list(order) * MAX_SWEEPS:
        if settled == len(order):
            break
        slope, own_gain, before = col("slope").sum(), col(gain(index)).max(), col(effect(index)).max()
        change = coalesce(own_gain * (_residual().sum() / slope + before) - before, 0.0)
        figures = {"change": change, "square": (change * slope) ** 2 / col("raw_noise").sum(), "size": slope}
        changes = cells.aggregate([level(index)], figures)
        mean_square = coalesce((col("size") * col("square")).sum() / col("size").sum(), 0.0)
        ((found,),) = changes.aggregate([], {"mean_square": mean_square}).rows()
        if found < SETTLED:
            settled += 1
        else:
            cells, settled = _changed(cells, changes.select(level(index), "change"), index), 1
    return cells


def _changed(cells: Frame, changes: Frame, index: int) -> Frame:
    """`changes` has the `change` in the effect of each of this column's levels."""
    lowest, highest = _limits()
    shift = greatest(least(col(SHIFT) + col("change"), highest), lowest)
    updated = {SHIFT: shift, effect(index): col(effect(index)) + col("change")}
    # Each step reads the cells twice, so an unbroken plan would double with every step.
    return cells.join(changes, [level(index)]).with_columns(updated).drop("change").for_caller()


def _residual() -> Expression:
    return col("residual") - col("slope") * col(SHIFT)


def _levels(cells: Frame, name: str, covariances: Frame | None) -> Frame:
    """`pinned` over `slope` is the share of a level's noise that reconciling has already passed on to it."""
    sums = {figure: col(figure).sum() for figure in SUMMED}
    parts = cells.aggregate(
        [name, GROUP], sums | {"residual": _residual().sum(), "group_slope": col("group_slope").max()}
    )
    pinned = coalesce(col("slope") ** 2 / col("group_slope"), 0.0)
    levels = parts.aggregate([name], sums | {"residual": col("residual").sum(), "pinned": pinned.sum()})
    if covariances is None:
        return levels.with_columns({"covariance": 0.0})
    covariance = col("covariance") * (col("prior_per_success") / col("prior_size")) ** 2
    return levels.join(covariances, [name], "left").with_columns({"covariance": greatest(covariance, 0.0)})


def _numbers(levels: pa.Table) -> dict[str, Array]:
    """Shared visitors reach the residual only through the share of the estimates that is the prior's."""
    sums = {name: batches.numbers(levels[name]) for name in SENT}
    share = divide(sums["noise"], sums["raw_noise"])
    return sums | {"prior_share": share, "noise": sums["noise"] + share**2 * sums["covariance"]}


def _residuals(sums: Mapping[str, Array]) -> tuple[LevelResiduals, Array]:
    """With the share of each level's noise that is not pinned. Only pairs of units show a shared effect."""
    free = np.maximum(1 - divide(sums["pinned"], sums["slope"]), LEAST_FREE)
    pairs = np.maximum(sums["slope"] ** 2 - sums["slope_squares"], 0)
    residuals = LevelResiduals(
        divide(sums["residual"] ** 2, sums["noise"] * free) * (free > LEAST_FREE),
        divide(pairs, sums["noise"]) * free,
    )
    return residuals, free


def _prior(sample: pa.Table) -> MissedEffects:
    sums = _numbers(sample)
    residuals, _ = _residuals(sums)
    weights = precisions(residuals.information)
    weights = divide(weights, weights.sum())
    # What is left of a level's estimate once its units' own counts are taken out.
    predicted = (sums["prior_observed"] - sums["residual"]) / sums["prior_size"]
    bernoulli = weights @ (sums["slope"] / sums["prior_size"])
    variance = divide(weights @ (predicted - weights @ predicted) ** 2, bernoulli**2)
    return MissedEffects.fit(residuals, float(variance))


def _gains(prior: MissedEffects, doubt: float, levels: pa.Table) -> dict[str, Array]:
    sums = _numbers(levels)
    residuals, free = _residuals(sums)
    gains, variance = prior.gains(residuals)
    pairs = np.maximum(sums["weighted_slope"] ** 2 - sums["weighted_slope_squares"], 0)
    # The share of the residual's noise that the estimate has taken on, and the units' own share of theirs.
    followed, own = 1 - free + free * variance * residuals.information, 1 - sums["prior_share"]
    noise = (1 - free) * sums["noise"] + own * (own + 2 * (1 - own) * followed) * sums["covariance"]
    to_weights = divide(sums["weighted_slope"], sums["slope"]) ** 2
    gains = gains * divide(residuals.information, residuals.information + doubt)
    return {"gain": gains, "shared": pairs * variance * free**2 + noise * to_weights}


def _limits() -> tuple[Expression, Expression]:
    """Of a cell's shift, which keep all of its estimates possible. A cell that cannot move has none."""
    return -ROOM_USED / col("slope_down"), ROOM_USED / col("slope_up")


def _with_totals_kept(cells: Frame) -> Frame:
    """One more shift takes back what the others have added to each reconciled total.

    It is about the same for all cells, but less for those that are near a limit.
    """
    shift, slope, (lowest, highest) = col(SHIFT), col("slope"), _limits()
    down, up = (least(room, 1 + abs(shift)) for room in (shift - lowest, highest - shift))
    sums = {"added": slope * shift, "down": slope * down, "up": slope * up}
    groups = cells.aggregate([GROUP], {name: term.sum() for name, term in sums.items()})
    too_much, too_little = greatest(col("added"), lit(0.0)), greatest(-col("added"), lit(0.0))
    step = coalesce(up * too_little / col("up"), 0.0) - coalesce(down * too_much / col("down"), 0.0)
    return cells.join(groups, [GROUP], small=True).with_columns({SHIFT: shift + step}).drop(*sums)
