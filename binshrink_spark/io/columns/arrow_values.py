"""Arrow columns as text and as numbers, exactly as the expressions of `io.spark.values` give them."""

import json
from decimal import Decimal
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.frame import ValueType
from binshrink_spark.io.arrow import cell_text
from binshrink_spark.io.times import zones

# From Arrow's spelling of numbers below 0.001 to Java's: 0.000123 becomes 1.23E-4, and 1e-7 becomes 1.0E-7.
_SMALL_NUMBERS = [
    *((rf"0\.0{{{zeros}}}([1-9])(\d*)$", rf"\1.\2E-{zeros + 1}") for zeros in (3, 4, 5)),
    (r"(\d)\.?(\d*)e", r"\1.\2E"),
    (r"\.E", ".0E"),
]


def value_type(stored: pa.DataType) -> ValueType:
    types = pa.types
    tests: dict[ValueType, bool] = {
        "integer": types.is_integer(stored),
        "number": types.is_floating(stored) or types.is_decimal(stored) or types.is_null(stored),
        "boolean": types.is_boolean(stored),
        "date": types.is_date(stored),
        "timestamp": types.is_timestamp(stored),
        "text": types.is_string(stored),
    }
    return next((kind for kind, holds in tests.items() if holds), "other")


def as_text(cells: pa.Array | pa.ChunkedArray, zone: str) -> pa.Array:
    """One spelling for each value, whatever type carries it. Instants are shown by the clock of `zone`."""
    cells = cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells
    if pa.types.is_floating(cells.type):
        return _float_text(cells)
    if pa.types.is_timestamp(cells.type):
        text = _clock(cells, zone).cast(pa.string())
        return pc.replace_substring_regex(text, r"( 00:00:00)?\.0+$|(\.\d*[1-9])0+$", r"\2")
    if pa.types.is_decimal(cells.type):
        return pa.array(map(cell_text, cells.to_pylist()), pa.string())
    if pa.types.is_binary(cells.type):
        return pa.array([None if cell is None else cell.hex() for cell in cells.to_pylist()], pa.string())
    if pa.types.is_nested(cells.type):
        spelt = partial(json.dumps, default=str, ensure_ascii=False, separators=(",", ":"))
        return pa.array([spelt(_json_value(cell)) if cell.is_valid else None for cell in cells], pa.string())
    return cells.cast(pa.string())


def as_doubles(cells: pa.Array, zone: str) -> Array:
    """A column that is not text, with NaN for null. A time is its days since 1970 by the clock of `zone`."""
    if pa.types.is_timestamp(cells.type):
        return as_doubles(_clock(cells, zone).view(pa.int64()), zone) / zones.DAY
    if pa.types.is_date(cells.type):
        cells = cells.view(pa.int32())
    if pa.types.is_decimal(cells.type):
        cells = cells.cast(pa.string())  # Arrow's own cast does not give the nearest double
    return np.asarray(cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))


def _clock(times: pa.Array, zone: str) -> pa.Array:
    if times.type.tz is None or zone in zones.UTC_NAMES:
        return times.view(pa.timestamp("us"))
    instants = times.view(pa.int64())
    offsets = zones.offset_at(as_doubles(instants, zone), zone).astype(np.int64)
    return pc.add(instants, offsets).view(pa.timestamp("us"))


def _float_text(cells: pa.Array) -> pa.Array:
    """Whole numbers are spelt as integers, and the rest as Java spells them."""
    numbers = cells.to_numpy(zero_copy_only=False)
    is_whole = (numbers == np.rint(numbers)) & (abs(numbers) < 9e18)
    digits = pa.array(np.where(is_whole, numbers, 0).astype(np.int64), mask=~is_whole).cast(pa.string())
    text = pc.if_else(is_whole | np.isnan(numbers), digits, cells.cast(pa.string()))
    is_small, is_large = ~is_whole & (abs(numbers) < 1e-3), ~is_whole & (abs(numbers) >= 1e7)
    small = text.filter(pa.array(is_small))
    for pattern, replacement in _SMALL_NUMBERS:
        small = pc.replace_substring_regex(small, pattern, replacement)
    large = pa.array(map(_scientific, numbers[is_large]), pa.string())
    return pc.replace_with_mask(pc.replace_with_mask(text, is_small, small), is_large, large)


def _scientific(number: np.floating) -> str:
    if np.isinf(number):
        return "Infinity" if number > 0 else "-Infinity"
    return np.format_float_scientific(number, trim="0", exp_digits=1).upper().replace("+", "")


def _json_value(cell: pa.Scalar) -> object:
    """As Spark's `to_json` has it, which leaves out the null fields of a record."""
    if not cell.is_valid:
        return None
    if isinstance(cell, pa.StructScalar):
        return {name: _json_value(value) for name, value in cell.items() if value.is_valid}
    if isinstance(cell, pa.MapScalar):
        return {str(pair["key"].as_py()): _json_value(pair["value"]) for pair in cell.values}
    if isinstance(cell, pa.ListScalar):
        return [_json_value(value) for value in cell.values]
    value = cell.as_py()
    return float(value) if isinstance(value, Decimal) else value
