"""Cases as the numbers that the chain and the trees read."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import exprel

from binshrink_spark.base.arrays import Array
from binshrink_spark.forecasting.common.rate import CommonRate
from binshrink_spark.forecasting.panel.cases import ALL, HALF_LIVES, LATEST, MONTH, RECENT, Cases
from binshrink_spark.forecasting.panel.levels import level_effects
from binshrink_spark.learning.features import ramps

FEW_LEVELS = 30
MAX_INDICATORS = 100  # other categories act through their levels' sums alone
PIECES = 4


@dataclass(frozen=True, eq=False)
class CaseFeatures:
    """The last axis of each field is the cases'."""

    common: Array  # the forecast of the common rate
    successes: Array  # for each half-life, as if the common rate had always been that
    trials: Array
    aging: Array  # how much older the unit is than its decayed trials, in log age
    start: dict[str, Array]  # what may tell the rate of a unit without a past; one row per feature
    shift: dict[str, Array]  # what may tell how a rate departs from its past
    curves: dict[str, Array]  # likewise, but not in a straight line
    traffic: Array  # the log of the trials in a period, for each half-life
    numbers: Array
    levels: Array

    def __getitem__(self, rows: slice) -> "CaseFeatures":
        def part(values: Any) -> Any:
            return (
                {name: part(item) for name, item in values.items()}
                if isinstance(values, dict)
                else values[..., rows]
            )

        return CaseFeatures(*map(part, vars(self).values()))

    @classmethod
    def of(cls, cases: Cases, level_sums: Sequence[pd.DataFrame], common: CommonRate) -> "CaseFeatures":
        rate = common.forecast[cases.period_index]
        successes, failures = np.ascontiguousarray(cases.decayed_counts.T)
        is_new = cases.traffic[:, ALL] == 0
        # Decayed trials grow at first merely because the data do.
        elapsed = cases.elapsed.clip(1)
        log_decay = np.log(0.5) / HALF_LIVES[:, None]
        reach = elapsed * exprel(log_decay * elapsed) / exprel(log_decay)
        traffic = np.log(cases.traffic.T / reach + 0.1)
        left_censored = cases.age >= elapsed  # there from the first period, and so of unknown age
        long, phase = (cases.decayed_counts[:, MONTH] + 1).T, cases.same_phase[:, 0].T
        odds = long[0] / long[1]
        log_age = np.log1p(cases.age) * ~left_censored
        start = {"new": is_new[None] * 1.0, "age": np.array([log_age, left_censored])}
        aging = np.log1p(cases.age) - cases.past_age.T
        # For a unit of unknown age this measures only the history's length, which matters only while
        # longer delays keep coming to light.
        if common.delay is None or common.delay.first_informed > 1:
            aging = aging * ~left_censored
        quiet = 1 / (
            1 + cases.decayed_counts[:, RECENT].sum(axis=1) / [[2], [20]]
        )  # and so led by its older past
        shift = {
            "aging": np.vstack([aging[[ALL, RECENT, LATEST]], aging[ALL] * quiet]),
            "phase": np.array([np.log((phase[0] + k) / (phase[1] * odds + k)) for k in (5, 40)]),
            "trend": np.diff(traffic[[MONTH, RECENT, LATEST]], axis=0),
        }
        for index, sums in enumerate(level_sums):
            start[f"level {index}"], shift[f"level {index}"] = level_effects(
                cases, sums, common.first_seen(common.rates)
            )
        curves = {
            "traffic": traffic[RECENT],
            "latest": traffic[LATEST],
            # Later traffic may repeat the unit's own luck. This tells only what the server knew before.
            "first": np.log(cases.first_trials + 0.1),
            "age": np.where(left_censored, np.nan, np.log1p(cases.age)),
            "idle": np.log(cases.idle.clip(1)),
        }
        successes = successes / (1 - rate)
        return cls(
            rate,
            successes,
            successes + failures / rate,
            aging * ~left_censored,
            start,
            shift,
            curves,
            traffic,
            cases.numbers.T,
            cases.levels.T,
        )


@dataclass(frozen=True, eq=False)
class FeatureRanges:
    """The range of each linear feature in training, so that none is extrapolated."""

    start: dict[str, Array]
    shift: dict[str, Array]
    aging: Array

    @classmethod
    def of(cls, features: CaseFeatures) -> "FeatureRanges":
        def ends(values: Array) -> Array:
            return np.array([end(values, axis=1, keepdims=True) for end in (np.min, np.max)])

        start, shift = (
            {name: ends(values) for name, values in part.items()} for part in (features.start, features.shift)
        )
        return cls(start, shift, ends(features.aging))

    def clip(self, features: CaseFeatures) -> CaseFeatures:
        return replace(
            features,
            start={name: values.clip(*self.start[name]) for name, values in features.start.items()},
            shift={name: values.clip(*self.shift[name]) for name, values in features.shift.items()},
            aging=features.aging.clip(*self.aging),
        )


@dataclass(frozen=True, eq=False)
class Design:
    """Turns features into blocks of columns, by the knots and levels that were seen in training."""

    knots: dict[str, Array]
    levels: dict[int, Array]
    own_sizes: tuple[list[int], list[int]]  # of the blocks that only the start has, and only the shift

    @classmethod
    def fit(cls, features: CaseFeatures) -> "Design":
        shares = (1 - np.cos(np.linspace(0, np.pi, PIECES + 2))) / 2
        knots = {
            name: np.unique(np.quantile(known, shares))
            for name, values in _curved(features).items()
            if len(known := values[~np.isnan(values)])
        }
        levels: dict[int, Array] = {}
        for index, seen in enumerate(map(np.unique, features.levels)):
            if len(seen) <= min(FEW_LEVELS, MAX_INDICATORS - sum(map(len, levels.values()))):
                levels[index] = seen
        start, shift = ([len(block) for block in part.values()] for part in (features.start, features.shift))
        return cls(knots, levels, (start, shift))

    @cached_property
    def block_sizes(self) -> tuple[list[int], list[int]]:
        """The start's and the shift's. They share the intercept, the splines and the levels."""
        shared = [*map(len, self.knots.values()), *map(len, self.levels.values())]
        return [1, *self.own_sizes[0], *shared], [1, *self.own_sizes[1], *shared]

    @cached_property
    def start(self) -> Array:
        """The start's rows among `columns`."""
        first, second = (1 + sum(sizes) for sizes in self.own_sizes)
        return np.delete(np.arange(second - 1 + sum(self.block_sizes[0])), slice(first, first + second - 1))

    @cached_property
    def shift(self) -> Array:
        return np.append(0, sum(self.own_sizes[0]) + np.arange(1, sum(self.block_sizes[1])))

    def columns(self, features: CaseFeatures) -> Array:
        """Each column once, as a row."""
        curved = _curved(features)
        splines = [_spline(curved[name], knots) for name, knots in self.knots.items()]
        indicators = [features.levels[index] == levels[:, None] for index, levels in self.levels.items()]
        ones = np.ones(len(features.common))
        return np.vstack(
            [ones, *features.start.values(), *features.shift.values(), *splines, *indicators]
        ).astype(np.float32)


def _curved(features: CaseFeatures) -> dict[str, Array]:
    return features.curves | {f"number {index}": values for index, values in enumerate(features.numbers)}


def _spline(values: Array, knots: Array) -> Array:
    """A linear spline, zero at the middle knot and flat beyond the ends; and whether the value is missing."""
    pieces = ramps(values, knots)
    pieces[: len(knots) // 2] -= 1
    return np.vstack([np.nan_to_num(pieces), np.isnan(values)])
