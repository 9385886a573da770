"""The functions of `base.expressions` on Arrow's arrays, with the types and the nulls that Spark gives."""

import zlib
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.expressions import POINT_ZERO, Constant, Expression, SqlType
from binshrink_spark.base.hashing import xxhash64
from binshrink_spark.io.arrow import arrow_pattern, encoded
from binshrink_spark.io.columns import arrow_values
from binshrink_spark.io.times import zones

Cells: TypeAlias = pa.Array | pa.Scalar  # a scalar stands for the same value in every row
SQL_TYPES = {
    "boolean": pa.bool_(),
    "int": pa.int32(),
    "bigint": pa.int64(),
    "double": pa.float64(),
    "string": pa.string(),
    "binary": pa.binary(),
    "date": pa.date32(),
    "timestamp": pa.timestamp("us", "UTC"),
}


class Evaluation:
    """Expressions' values in the rows of one table. A part that several share is computed once."""

    def __init__(self, table: pa.Table) -> None:
        self.table = table
        self.known: dict[int, tuple[Expression, Cells]] = {}

    def __call__(self, expression: Expression) -> pa.Array:
        return repeated(self._decoded(expression), len(self.table))

    def cells(self, expression: Expression) -> Cells:
        """In the form that costs least: perhaps a scalar, or texts with a dictionary."""
        if id(expression) not in self.known:
            self.known[id(expression)] = expression, self._computed(expression)
        return self.known[id(expression)][1]

    def _decoded(self, expression: Expression) -> Cells:
        return decoded(self.cells(expression))

    def _computed(self, expression: Expression) -> Cells:
        function, arguments, settings = expression.function, expression.arguments, expression.settings
        if function == "column":
            cells = self.table[settings[0]]
            return cells.chunk(0) if cells.num_chunks == 1 else cells.combine_chunks()
        if function in _ON_SCALARS_TOO:
            return _ON_SCALARS_TOO[function](*map(self._decoded, arguments), *settings)
        if function in _ON_ANY_FORM:
            return _ON_ANY_FORM[function](*map(self.cells, arguments), *settings)
        if function in _BY_DISTINCT:
            return _by_distinct(
                self.cells(*arguments), lambda cells: _BY_DISTINCT[function](cells, *settings)
            )
        return _ON_ARRAYS[function](*map(self, arguments), *settings)


def taken(cells: Cells, rows: Array) -> pa.Array:
    return repeated(cells, len(rows)) if isinstance(cells, pa.Scalar) else cells.take(rows)


def decoded(cells: Cells) -> Cells:
    return cells.dictionary_decode() if isinstance(cells, pa.DictionaryArray) else cells


def true_count(flags: pa.Array) -> int:
    """The property of that name crashes pyarrow 14 on a computed array whose nulls are not yet counted."""
    return pc.sum(flags, min_count=0).as_py()


def repeated(cells: Cells, rows: int) -> pa.Array:
    if isinstance(cells, pa.Array):
        return cells
    return pa.repeat(cells, rows) if cells.is_valid else pa.nulls(rows, cells.type)


def _by_distinct(cells: Cells, function: Callable[[pa.Array], pa.Array | Array]) -> Cells:
    codes, distinct = encoded(repeated(cells, 1))
    found = function(distinct)
    found = found if isinstance(found, pa.Array) else pa.array(found, from_pandas=True)
    if isinstance(cells, pa.Scalar):
        return found[0]
    if found.type != pa.string():
        return found.take(codes)
    texts = found.dictionary_encode()  # two values may be spelt alike, as NaN and null are
    return pa.DictionaryArray.from_arrays(texts.indices.take(codes), texts.dictionary, safe=False)


def _text(cells: Cells, zone: str) -> Cells:
    if cells.type == pa.string() or pa.types.is_dictionary(cells.type):
        return cells
    if isinstance(cells, pa.Array) and pa.types.is_integer(cells.type):  # no two are spelt alike
        numbers = cells.dictionary_encode()
        return pa.DictionaryArray.from_arrays(
            numbers.indices, numbers.dictionary.cast(pa.string()), safe=False
        )
    spelt = partial(arrow_values.as_text, zone=zone)
    has_no_dictionary = cells.type == pa.null() or pa.types.is_nested(cells.type)
    return spelt(cells) if has_no_dictionary and isinstance(cells, pa.Array) else _by_distinct(cells, spelt)


def _without_point_zero(cells: Cells) -> Cells:
    texts = cells.dictionary if isinstance(cells, pa.DictionaryArray) else repeated(cells, 1)
    if not true_count(pc.ends_with(texts, ".0")):
        return cells
    return _by_distinct(cells, lambda distinct: pc.replace_substring_regex(distinct, POINT_ZERO, r"\1"))


def _is_null(cells: Cells) -> Cells:
    """Most columns have no null, and most checks of their rows then come to nothing."""
    return pa.scalar(False) if isinstance(cells, pa.Array) and not cells.null_count else pc.is_null(cells)


def _is_in(cells: Cells, values: Sequence[Constant]) -> Cells:
    if isinstance(cells, pa.DictionaryArray):
        return _is_in(cells.dictionary, values).take(cells.indices)
    return pc.if_else(pc.is_valid(cells), pc.is_in(cells, pa.array(values, cells.type)), None)


def _hash(*values: Cells) -> Cells:
    hashes = pa.array(xxhash64(*(repeated(value, 1) for value in values)))
    return hashes if any(isinstance(value, pa.Array) for value in values) else hashes[0]


def _constant(value: Constant) -> pa.Scalar:
    return pa.scalar(value, pa.int32() if type(value) is int and -(2**31) <= value < 2**31 else None)


def in_one_type(values: Sequence[Cells]) -> list[Cells]:
    """Arrow's own promotion refuses an integer that a double would round."""
    kinds = [value.type for value in values if value.type != pa.null()] or [pa.float64()]
    if len(set(kinds)) > 1 and any(map(pa.types.is_floating, kinds)):
        kind = pa.float64()
    else:
        kind = max(kinds, key=lambda kind: kind.bit_width if pa.types.is_integer(kind) else 0)
    return [value if value.type == kind else pc.cast(value, kind, safe=False) for value in values]


def _promoting(function: Callable[..., Cells]) -> Callable[..., Cells]:
    return lambda *values: function(*in_one_type(values))


def _on_doubles(function: Callable[..., Cells]) -> Callable[..., Cells]:
    return lambda *values: function(*(pc.cast(value, pa.float64(), safe=False) for value in values))


def _divide(numerator: Cells, denominator: Cells) -> Cells:
    return pc.divide(numerator, pc.if_else(pc.equal(denominator, 0.0), None, denominator))


def _cast(cells: Cells, kind: SqlType) -> Cells:
    return pc.cast(cells, SQL_TYPES[kind], safe=False)


def _case(*parts: Cells) -> Cells:
    *values, chosen = in_one_type([*parts[1::2], parts[-1]])
    for condition, value in zip(parts[-3::-2], values[::-1], strict=True):
        # Most conditions are checks of rows, which no row meets.
        holds = repeated(condition, 1)
        if count := true_count(holds):
            chosen = value if count == len(holds) else pc.if_else(holds.fill_null(False), value, chosen)
    return chosen


def _in_numpy(function: Callable[..., Array]) -> Callable[..., pa.Array]:
    """A function of numbers, which is null where any of them is."""

    def computed(*values: pa.Array) -> pa.Array:
        nulls = [value.is_null().to_numpy(zero_copy_only=False) for value in values if value.null_count]
        filled = (pc.fill_null(value, 1).to_numpy() for value in in_one_type(values))
        with np.errstate(all="ignore"):
            return pa.array(function(*filled), mask=reduce(np.logical_or, nulls) if nulls else None)

    return computed


def _bits(hashes: pa.Array, lowest: int, count: int) -> pa.Array:
    return pc.bit_wise_and(
        pc.shift_right(hashes.view(pa.uint64()), np.uint64(lowest)).view(pa.int64()), 2**count - 1
    )


def _timestamp_ntz(days: pa.Array) -> pa.Array:
    milliseconds = pc.round(pc.multiply(days, zones.DAY / 1000), round_mode="half_towards_infinity")
    return pc.multiply(_cast(milliseconds, "bigint"), 1000).view(pa.timestamp("us"))


def _crc32(texts: pa.Array) -> pa.Array:
    return pa.array(
        [None if text is None else zlib.crc32(text.encode()) for text in texts.to_pylist()], pa.int64()
    )


def _place_among(texts: pa.Array, known: Sequence[str | None]) -> pa.Array:
    return pc.add(pc.index_in(texts, pa.array(known, texts.type)).fill_null(-1), _constant(1))


def _months(days: Array) -> Array:
    return np.floor(days).astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)


def _array(*values: pa.Array) -> pa.Array:
    rows, size = len(values[0]), len(values)
    by_row = pa.concat_arrays(in_one_type(values)).take(np.arange(rows * size).reshape(size, rows).T.ravel())
    return pa.ListArray.from_arrays(np.arange(rows + 1, dtype=np.int32) * size, by_row)


def _element(lists: pa.Array, place: pa.Array) -> pa.Array:
    exists = pc.and_(pc.greater_equal(place, 0), pc.less(place, pc.list_value_length(lists)))
    return lists.values.take(pc.if_else(exists, pc.add(lists.offsets[:-1], place), None))


def _field(cells: pa.Array, name: str) -> pa.Array:
    if pa.types.is_struct(cells.type):
        return pc.struct_field(cells, name)
    offsets = pa.array(cells.offsets.to_numpy())  # a slice of offsets cannot be given a mask
    return pa.ListArray.from_arrays(offsets, _field(cells.values, name), mask=cells.is_null())


_ON_SCALARS_TOO: dict[str, Callable[..., Cells]] = {
    "constant": _constant,
    "+": _promoting(pc.add),
    "-": _promoting(pc.subtract),
    "*": _promoting(pc.multiply),
    "/": _on_doubles(_divide),
    "**": _on_doubles(pc.power),
    "&": pc.and_kleene,
    "|": pc.or_kleene,
    "not": pc.invert,
    "<": _promoting(pc.less),
    "<=": _promoting(pc.less_equal),
    ">": _promoting(pc.greater),
    ">=": _promoting(pc.greater_equal),
    "==": _promoting(pc.equal),
    "!=": _promoting(pc.not_equal),
    "abs": pc.abs,
    "floor": _on_doubles(lambda number: _cast(pc.floor(number), "bigint")),
    "rint": _on_doubles(pc.round),
    "exp": _on_doubles(pc.exp),
    "log": _on_doubles(pc.ln),
    "log1p": _on_doubles(pc.log1p),
    "cast": _cast,
    "case": _case,
    "coalesce": _promoting(pc.coalesce),
    "least": _promoting(pc.min_element_wise),
    "greatest": _promoting(pc.max_element_wise),
    "concat": lambda *texts: pc.binary_join_element_wise(*texts, ""),
}
_ON_ANY_FORM: dict[str, Callable[..., Cells]] = {
    "text": _text,
    "without point zero": _without_point_zero,
    "is null": _is_null,
    "is in": _is_in,
    "hash": _hash,
}
# These are costly enough to be computed once for each distinct value.
_BY_DISTINCT: dict[str, Callable[..., pa.Array | Array]] = {
    "parse": lambda texts, kind, read: read(texts),
    "matches": lambda texts, pattern: pc.match_substring_regex(texts, arrow_pattern(pattern)),
    "crc32": _crc32,
    "map texts": lambda texts, function: function(texts),
}
_ON_ARRAYS: dict[str, Callable[..., pa.Array]] = {
    "%": _in_numpy(np.mod),
    "bits": _bits,
    "double": lambda cells, zone: pa.array(arrow_values.as_doubles(cells, zone), from_pandas=True),
    "place among": _place_among,
    "months": _in_numpy(_months),
    "timestamp_ntz": _timestamp_ntz,
    "on clock": lambda days, zone: _in_numpy(partial(zones.on_clock, zone=zone))(days),
    "array": _array,
    "element": _element,
    "last": lambda lists: _element(lists, pc.subtract(lists.value_lengths(), 1)),
    "struct": lambda *parts: pa.StructArray.from_arrays(parts[:-1], parts[-1]),
    "field": _field,
}
