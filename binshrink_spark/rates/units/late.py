"""`--success-time`: trials that are too recent to have brought all their successes count for less.

Where a share F of a row's successes has arrived and the rate is θ, a trial that has shown none counts as
F(1 − θ)/(1 − θF) of a failure. The trials then add up to F times their number, on average, and the binomial
likelihood of these counts peaks where the true one does.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.errors import InputError
from binshrink_spark.base.expressions import Expression, coalesce, col, greatest, least, lit, when
from binshrink_spark.base.frame import Frame
from binshrink_spark.corrections.delay_review import Delay, curve_warnings, undated_warning
from binshrink_spark.corrections.delays import (
    DatedSuccesses,
    DelayCurve,
    DelaySums,
    LateSuccesses,
    best_shape,
    power_of,
    shape_likelihood,
)
from binshrink_spark.engine.batches import numbers
from binshrink_spark.io.times.scale import TimeScale
from binshrink_spark.rates.units import columns
from binshrink_spark.rates.units.cases import Grouping
from binshrink_spark.rates.units.columns import ARRIVAL, CODE, PERIOD, UNDATED, Family

MAX_PERIODS = 400  # earlier ones are taken as one, since a curve takes their square in memory
MAX_CELLS = 1_000_000  # pairs of a trial's period and an arrival's
THIN = 0.05  # of the usual trials. A few rows dated ahead must not make all the others look complete
OWN_TAIL = 0.25  # of the powers' variance among units: the part that no amount of data removes
HIGHEST_RATE = 0.99
HAS_ARRIVED = "has_arrived"
share, observed, expected, rate = map(Family, ("share", "observed", "expected", "rough_rate"))


@dataclass(frozen=True)
class SavedDelays:
    """What a model keeps, since new rows may be too recent to show the delays."""

    arrived: Sequence[Sequence[float]]  # by arm and age
    shape: float  # of the prior of the units' powers
    uses_first_period: bool  # whether the fit had this second use for the times


@dataclass(frozen=True, eq=False)
class Lateness:
    curve: DelayCurve  # of both arms together
    scale: TimeScale
    saved: SavedDelays
    undated: float

    @property
    def noun(self) -> str:
        return self.scale.period or "period"

    @property
    def summary(self) -> Delay:
        return Delay.of(self.curve, self.scale)

    def require_history(self) -> None:
        self.curve.require_successes(self.noun)
        if self.curve.now == self.curve.periods[0]:
            raise InputError(
                f"The input spans one {self.noun}, which cannot show how late its successes arrive. Give "
                "more history, or score it with a model that was fitted on more."
            )

    def warnings(self, column: str | None) -> list[str]:
        undated = undated_warning(self.undated, self.curve.triangle.sum(), column, self.noun)
        return [*curve_warnings(self.curve, self.scale), *[undated] * bool(self.undated)]


def allowing_for_delays(
    rows: Frame, grouping: Grouping, scale: TimeScale, saved: SavedDelays | None
) -> tuple[Frame, Lateness | None]:
    """The rows with the counts to estimate from, beside the `columns.GIVEN` ones.

    `rows` are kept, and summed by period and arrival.
    """
    arms = range(grouping.options.arms)
    cells = _cells(rows, len(arms))
    if not cells[columns.trials.first(len(arms))].to_numpy().any():
        return rows, None
    curve = _curve(cells, arms, saved)
    by_arm = [replace(_curve(cells, [arm], saved), now=curve.now) for arm in arms]
    rows = rows.join(rows.beside(_terms(cells, by_arm)), [PERIOD, ARRIVAL], "left", small=True)
    units, shape = _units(rows, grouping, curve, saved.shape if saved else None)
    rows = rows.join(units, _key(grouping), "left")
    for arm in arms:
        rows = rows.with_columns(_counts(arm, len(arms)))
    used = [name for family in (share, observed, expected, rate) for name in family.first(len(arms))]
    ages = np.arange(len(Delay.of(curve, scale).arrived))
    arrived = [own.shares_by_age(ages).tolist() for own in by_arm]
    found = SavedDelays(arrived, shape, grouping.options.uses_first_period)
    lateness = Lateness(curve, scale, found, float(cells[UNDATED].sum()))
    return rows.drop(*used, ARRIVAL, UNDATED, HAS_ARRIVED, "power", "power_error"), lateness


def _cells(rows: Frame, arms: int) -> pd.DataFrame:
    """The sums by period and arrival, with each one's `place` among the periods of a curve."""
    sums = {name: col(name).cast("double").sum() for name in [*columns.counts(arms), UNDATED]}
    found = rows.where(col(CODE) == 0).aggregate([PERIOD, ARRIVAL], sums).first(MAX_CELLS).collect()
    if len(found) == MAX_CELLS:
        raise InputError(
            f"--time and --success-time make too many pairs of periods ({MAX_CELLS:,}). "
            "Choose a longer --period."
        )
    cells = found.to_pandas().sort_values([PERIOD, ARRIVAL], ignore_index=True)
    return cells.assign(place=np.searchsorted(cells[PERIOD].unique()[-MAX_PERIODS:], cells[PERIOD]))


def _dated(cells: pd.DataFrame, successes: Array) -> DatedSuccesses:
    """Each cell stands as a unit of its own."""
    late = np.flatnonzero(cells[ARRIVAL] > cells.groupby("place")[PERIOD].transform("max"))
    entries = LateSuccesses(late, cells[ARRIVAL].to_numpy()[late].astype(np.int64), successes[late])
    return DatedSuccesses(np.arange(len(cells)), cells.place.to_numpy(), successes, entries)


def _curve(cells: pd.DataFrame, arms: Sequence[int], saved: SavedDelays | None) -> DelayCurve:
    """Of these arms together."""
    successes, trials = (cells[list(map(family, arms))].sum(axis=1) for family in columns.OWN)
    periods = cells.groupby("place")[PERIOD].max().to_numpy(np.int64)
    trials, first_is_summed = np.bincount(cells.place, trials), cells[PERIOD].iloc[0] < periods[0]
    usual = pd.Series(trials).rolling(28, 1).quantile(0.75)
    last = periods[trials > THIN * usual].max(initial=periods[0])
    sums = DelaySums.of(_dated(cells, successes.to_numpy()), periods)
    shares = np.mean([saved.arrived[arm] for arm in arms], axis=0) if saved else None
    return DelayCurve.fit(sums, periods, trials, bool(first_is_summed), last, shares)


def _terms(cells: pd.DataFrame, by_arm: list[DelayCurve]) -> pa.Table:
    """For each cell: its share that has arrived, and what one of its successes adds to its unit's sums."""
    terms = {name: pa.array(cells[name], pa.int64(), from_pandas=True) for name in (PERIOD, ARRIVAL)}
    terms[HAS_ARRIVED] = ~(cells[ARRIVAL] > by_arm[0].now).to_numpy()
    one_each = _dated(cells, np.ones(len(cells)))
    for arm, curve in enumerate(by_arm):
        today = np.full(len(cells), len(curve.periods))
        terms[observed(arm)], terms[expected(arm)] = curve.unit_sums(one_each, today)
        terms[share(arm)] = curve.arrived[-1, cells.place]
    return pa.table(terms)


def _key(grouping: Grouping) -> list[str]:
    return list(dict.fromkeys([*grouping.key, *_segment(grouping)]))


def _segment(grouping: Grouping) -> list[str]:
    return list(map(grouping.source.header.plain, grouping.options.by))


def _units(rows: Frame, grouping: Grouping, curve: DelayCurve, shape: float | None) -> tuple[Frame, float]:
    """Each unit's power of the curve, and its rough rates. Also the shape of the powers' prior.

    The arms share the power. Its prior mean is 1, or under --by the power of the unit's segment.
    """
    arms = range(grouping.options.arms)
    y, n = ([col(family(arm)).cast("double") for arm in arms] for family in columns.OWN)
    sums = {
        family.prefix: sum((y[arm] * col(family(arm)) for arm in arms), lit(0.0)).sum()
        for family in (observed, expected)
    }
    for arm in arms:
        sums[columns.successes(arm)] = when(col(HAS_ARRIVED), y[arm], 0.0).sum()
        sums[columns.trials(arm)] = n[arm].sum()
        sums[share(arm)] = coalesce((n[arm] * col(share(arm))).sum() / n[arm].sum(), 1.0)
    units, usual = rows.where(col(CODE) == 0).aggregate(_key(grouping), sums).keep(), lit(1.0)
    if segment := _segment(grouping):
        of_segment = (col("observed").sum() + 1) / (col("expected").sum() + 1)
        units = units.join(units.aggregate(segment, {"usual": of_segment}), segment, small=True)
        usual = col("usual")
    if shape is None:
        pairs = units.select("observed", expected=col("expected") * usual)
        likelihood = pairs.reduce(lambda part: {0: shape_likelihood(*map(numbers, part.columns))})
        shape = float(best_shape(likelihood[0]))
    events, exposure = col("observed") + shape, col("expected") + shape / usual
    power, pooled = power_of(events / exposure, float(curve.steps[-1])), curve.rate(len(curve.periods))
    # The power is learned mostly from the short delays, and a unit may differ anew in the long ones.
    found = {"power": power, "power_error": power * (1 / events + OWN_TAIL / shape) ** 0.5}
    for arm in arms:
        counted = n[arm] * col(share(arm)) ** power
        found[rate(arm)] = least((y[arm] + 1) / (counted + 1 / pooled), HIGHEST_RATE)
    return units.select(*_key(grouping), **found), shape


def _counts(arm: int, arms: int) -> dict[str, Expression]:
    """An invalid row has no terms, and keeps its counts."""
    given_y, given_n, rough = col(columns.successes(arm)), col(columns.trials(arm)), col(rate(arm))
    has_arrived, arrived = coalesce(col(HAS_ARRIVED), True), col(share(arm)) ** col("power")
    y = when(has_arrived, given_y, 0)
    weight = coalesce(arrived * (1 - rough) / (1 - rough * arrived), 1.0)
    # An error in the power moves both arms alike, and so hardly their difference.
    error = given_n * arrived * -np.log(col(share(arm))) * col("power_error") * int(arms == 1)
    return {
        columns.given_successes(arm): given_y,
        columns.given_trials(arm): given_n,
        columns.trials_error(arm): greatest(error, 0.0),
        columns.successes(arm): y,
        columns.trials(arm): y + (given_n - y) * weight,
    }
