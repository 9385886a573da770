"""`forecast_for` in the type of a pandas frame's own time column, since pandas joins only equal types."""

import re
from dataclasses import replace
from datetime import tzinfo

import numpy as np
import pandas as pd

from binshrink_spark.base.errors import InputError
from binshrink_spark.base.names import folded
from binshrink_spark.engine.batches import numbers as numbers_of
from binshrink_spark.engine.inputs import open_in_memory
from binshrink_spark.forecasting.options import ForecastOptions
from binshrink_spark.io.times.column import read_times
from binshrink_spark.runs.keywords import Data
from binshrink_spark.runs.result import Result


def with_joinable_periods(result: Result, data: Data, options: ForecastOptions) -> Result:
    """Only the frame that the caller gets is changed. What is written keeps its dates."""
    if not isinstance(data, pd.DataFrame) or len(options.time) > 1:
        return result
    times, periods = _column(data, options.time[0]), result.estimates["forecast_for"]
    if times is None or pd.api.types.is_integer_dtype(periods):
        return result
    if isinstance(times.dtype, pd.PeriodDtype):
        periods = pd.to_datetime(periods).dt.tz_localize(None).dt.to_period(times.dtype.freq)
    elif str(times.dtype).startswith(("datetime64", "timestamp")):
        periods = _as_timestamps(pd.to_datetime(periods), times.dt.tz, result.summary.to_dict()["time_zone"])
        periods = periods.astype(times.dtype)
    elif periods.dtype == object and all(map(_is_iso_date, times.dropna().unique())):
        periods = periods.astype(str)
    elif pd.api.types.infer_dtype(texts := times.dropna().drop_duplicates().astype(object)) == "string":
        periods = _as_spelt(periods, texts, options)
    return replace(result, estimates=result.estimates.assign(forecast_for=periods))


def _column(data: pd.DataFrame, name: str) -> pd.Series | None:
    """The column or the level of the index that a user means by this name."""
    for place, own in enumerate(data.columns):
        if folded(str(own)) == folded(name):
            return data.iloc[:, place]
    return data.index.get_level_values(name).to_series() if name in data.index.names else None


def _as_timestamps(periods: pd.Series, own_zone: tzinfo | None, zone: str) -> pd.Series:
    """Days become the midnights that begin them in the job's `zone`, and hours are instants already."""
    if own_zone is None:
        return periods if periods.dt.tz is None else periods.dt.tz_convert(zone).dt.tz_localize(None)
    if periods.dt.tz is None:
        periods = periods.dt.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")
    return periods.dt.tz_convert(own_zone)


def _as_spelt(periods: pd.Series, texts: pd.Series, options: ForecastOptions) -> pd.Series:
    """Where each text names one period, those texts. The period after the last has none, and is ISO 8601."""
    source = open_in_memory(
        pd.DataFrame({"time": texts.to_numpy()}), options.model_copy(update={"keep_total": True})
    )
    try:
        times = read_times(source, ["time"], options.given_period)
    except InputError:  # only another column showed whether the day is first
        return periods
    numbers, moments = map(
        numbers_of, source.frame.select(number=times.number, moment=times.moment).collect()
    )
    if better := times.revised(moments, moments):
        times, numbers = better, numbers_of(source.frame.select(number=better.number).collect()[0])
    starts = times.scale.starts(numbers[~np.isnan(numbers)]).to_pandas()
    spelt = periods.map(dict(zip(starts, texts[~np.isnan(numbers)], strict=True)))
    return periods if starts.duplicated().any() or spelt.isna().all() else spelt.fillna(periods.astype(str))


def _is_iso_date(value: object) -> bool:
    return isinstance(value, str) and bool(re.fullmatch(r"\d{4}-\d\d-\d\d", value))
