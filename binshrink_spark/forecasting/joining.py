"""`forecast_for` in the type of a pandas frame's own time column, since pandas joins only equal types."""

import re
from dataclasses import replace
from datetime import tzinfo

import pandas as pd

from binshrink_spark.base.names import folded
from binshrink_spark.forecasting.options import PanelOptions
from binshrink_spark.runs.keywords import Data
from binshrink_spark.runs.result import Result


def with_joinable_periods(result: Result, data: Data, options: PanelOptions) -> Result:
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


def _is_iso_date(value: object) -> bool:
    return isinstance(value, str) and bool(re.fullmatch(r"\d{4}-\d\d-\d\d", value))
