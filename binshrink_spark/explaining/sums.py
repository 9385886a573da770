"""The input's sums by cell and period, from one scan, and the periods that are compared."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from binshrink_spark.base.errors import InputError, counted
from binshrink_spark.base.expressions import col, row_count, when
from binshrink_spark.base.options import flag
from binshrink_spark.explaining.options import ExplainOptions
from binshrink_spark.io.columns.checks import Checks, count_pair, excess
from binshrink_spark.io.columns.running_totals import differenced, refuse_running_totals, series_hash
from binshrink_spark.io.columns.screening import Screen
from binshrink_spark.io.columns.source import Source
from binshrink_spark.io.times.column import Times, read_times
from binshrink_spark.io.times.scale import TimeScale

MIN_HISTORY = 4  # one period to predict from, and three to learn the noise from
HISTORY = 28
CYCLES = {"hour": 24, "day": 7, "month": 12, None: 7}  # whole numbers most often count days
MAX_PERIODS_AFTER = 200
MAX_PERIODS = 200_000
THIN = 0.1  # of the usual trials
COUNTS = {name: col(name).cast("double").sum() for name in ("y", "n")}
MOMENTS = {"earliest": col("earliest").min(), "latest": col("latest").max()}


@dataclass(frozen=True, eq=False)
class ChangeSums:
    """The source's frame has the dimensions, `period`, `y` and `n`, for the periods that are compared."""

    source: Source
    dimensions: list[str]
    scale: TimeScale
    by_period: pd.DataFrame  # the sums of `y` and `n`, indexed by period
    since: int
    skipped: dict[str, int]

    @classmethod
    def of(cls, source: Source, options: ExplainOptions) -> "ChangeSums":
        time, dimensions, successes, trials = _columns(source, options)
        times = read_times(source, time, options.given_period)
        if options.running_totals:
            source = differenced(source, dimensions, times.moment, [(successes, trials)])
        return cls._of(source, options, times, dimensions, successes, trials)

    @classmethod
    def _of(
        cls,
        source: Source,
        options: ExplainOptions,
        times: Times,
        dimensions: list[str],
        successes: str,
        trials: str | None,
    ) -> "ChangeSums":
        y, n, problems = count_pair(source, successes, trials, summed=True)
        screen = Screen(source, dimensions, (y, n)) if trials else None
        terms = screen.terms if screen else {}
        impossible = Checks([excess(successes, trials or "trials", col("y"), col("n"))])
        keys = {source.header.plain(name): source.comparable(name) for name in dimensions}
        figures = (
            COUNTS | {name: col(name).sum() for name in terms} | (MOMENTS if times.may_be_revised else {})
        )
        for _ in range(2):  # the first sums may show that the times need another clock
            checks = Checks([*times.problems, *problems])
            moments = dict.fromkeys(MOMENTS, times.moment)
            period = when(checks.code == 0, times.number, 0)
            rows = source.frame.select(**keys, **moments, **terms, code=checks.code, period=period, y=y, n=n)
            cells = rows.aggregate(["code", "period", *keys], figures | {"rows": row_count()}).keep()
            census = (
                cells.with_columns({"excess": impossible.code})
                .aggregate(["code", "excess", "period"], figures | {"rows": col("rows").sum()})
                .first(MAX_PERIODS)
                .collect()
                .to_pandas()
            )
            sound = census[census.code == 0]
            if not (times.may_be_revised and (revised := times.revised(*sound[[*MOMENTS]].to_numpy().T))):
                break
            times = revised
        if screen and (repaired := screen.repaired(census[list(terms)].sum())):
            return cls._of(repaired, options, times, dimensions, successes, trials)
        if len(census) == MAX_PERIODS:
            raise InputError(f"The times span {MAX_PERIODS:,} periods or more. Choose a longer --period.")

        summed = replace(source, frame=cells.where(col("code") == 0))
        skipped = checks.settle(_rows_by(census, "code"), source, dimensions, options.invalid)
        skipped |= impossible.settle(_rows_by(sound, "excess"), summed, dimensions, options.invalid)
        by_period = sound[(sound.excess == 0) & (sound.n > 0)].set_index("period")[["y", "n"]].sort_index()
        if trials and options.running_totals is None:
            cell = series_hash(source, dimensions)
            over_time = summed.frame.select("y", "n", moment=col("period"), unit=cell, series=cell)
            refuse_running_totals(
                source, over_time, int(sound.groupby("period").rows.sum().mean() if len(sound) else 0)
            )
        first, since, last = _compared(by_period.index.to_numpy(), times.scale, options)
        is_compared = (
            (impossible.code == 0) & (col("n") > 0) & (col("period") >= first) & (col("period") <= last)
        )
        summed = replace(summed, frame=summed.frame.where(is_compared))
        return cls(summed, dimensions, times.scale, by_period.loc[first:last], since, skipped)

    @property
    def warnings(self) -> list[str]:
        trials = self.by_period.n
        usual, found = trials[trials.index < self.since].median(), trials.loc[self.since :].sum()
        if found >= THIN * usual:
            return []
        return [
            f"There are only {counted(found, 'trial')} since {self.scale.label(self.since)}, where one "
            f"{self.scale.period or 'period'} usually has {usual:,.0f}. If those rows are incomplete or "
            "misdated, end the comparison earlier with --until."
        ]


def _rows_by(census: pd.DataFrame, code: str) -> dict[int, int]:
    return census.groupby(code).rows.sum().to_dict()


def _columns(source: Source, options: ExplainOptions) -> tuple[list[str], list[str], str, str | None]:
    """The times, the dimensions, the successes and the trials, as the input spells them."""
    time, dimensions = (
        list(dict.fromkeys(source.resolve(name, flag(option)) for name in getattr(options, option)))
        for option in ("time", "dimensions")
    )
    successes = source.resolve(options.successes, "--successes")
    trials = options.trials and source.resolve(options.trials, "--trials")
    if twice := [name for name in dimensions if name in (*time, successes, trials)]:
        raise InputError(
            f"Column {twice[0]!r} holds the time or a count, so it cannot be a --dimension. Leave it out."
        )
    return time, dimensions, successes, trials


def _compared(periods: np.ndarray, scale: TimeScale, options: ExplainOptions) -> tuple[int, int, int]:
    """Of the periods with trials: the history's first, and the first and the last of the change."""
    if not len(periods):
        raise InputError("The input has no usable row with a trial. Check the input, and --where if given.")
    noun, span = scale.period or "period", f"{scale.label(periods[0])} to {scale.label(periods[-1])}"
    until = periods[-1] if options.until is None else scale.number_of(options.until)
    since = None if options.since is None else scale.number_of(options.since)
    for option, period in (("since", since), ("until", until)):
        if period is not None and not periods[0] <= period <= periods[-1]:
            raise InputError(
                f"--{option} {getattr(options, option)} is outside the data, which run from {span}. "
                f"Name a {noun} within them."
            )
    periods = periods[periods <= until]
    history = len(periods) - 1 if since is None else int(np.searchsorted(periods, since))
    if history == len(periods):
        raise InputError(f"There are no trials from --since {options.since} to --until {options.until}.")
    if history < MIN_HISTORY:
        shorter = ", or choose a shorter --period" * (scale.period not in (None, "hour"))
        raise InputError(
            f"The history is too short: the input has {counted(history, noun)} with trials before "
            f"{scale.label(periods[history])}, and it takes {MIN_HISTORY} to learn the ordinary noise. "
            f"Give more history or a later --since{shorter}."
        )
    if len(periods) - history > MAX_PERIODS_AFTER:
        raise InputError(
            f"The change spans {len(periods) - history:,} {noun}s, and the limit is {MAX_PERIODS_AFTER}. "
            "End it with --until, or choose a longer --period."
        )
    longest = max(HISTORY, 4 * CYCLES.get(scale.period, 0))
    return int(periods[max(history - longest, 0)]), int(periods[history]), int(periods[-1])
