"""`--where` without Spark, for the conditions that surely keep Spark's rows, with ANSI mode on or off."""

import math
import operator
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime
from decimal import Decimal
from functools import partial, reduce
from zoneinfo import ZoneInfo

from sqlglot import exp

from binshrink_spark.base.errors import NeedsSparkError
from binshrink_spark.base.expressions import Expression, Operand, as_double, col, lit, when
from binshrink_spark.base.frame import Frame
from binshrink_spark.base.redact import redact
from binshrink_spark.io.columns.filtering import TypedFilter, syntax_tree
from binshrink_spark.io.columns.source import Source
from binshrink_spark.io.reading.numbering import POSITION
from binshrink_spark.io.times.formats import TimeFormat

EXACT_DIGITS = 15  # doubles tell apart all numbers of so many digits
_DATE = r"\d{4}-\d\d-\d\d"
_TIME = rf"{_DATE}(?:[ T]\d\d:\d\d(?::\d\d(?:\.\d{{1,6}})?(?:Z|[+-]\d\d:\d\d)?)?)?"
_CONNECTORS = {exp.And: operator.and_, exp.Or: operator.or_}
_COMPARISONS: dict[type, Callable[..., Expression]] = {
    **{exp.EQ: operator.eq, exp.NEQ: operator.ne},
    **{exp.LT: operator.lt, exp.LTE: operator.le, exp.GT: operator.gt, exp.GTE: operator.ge},
}


class SparkConditionError(NeedsSparkError):
    cause = "--where has a condition that only Spark can apply"

    def __init__(self, part: exp.Expr, source: Source) -> None:
        notes = "".join(f" {note}" for note in source.notes if note.startswith("--where"))
        super().__init__(
            f"Only Spark can apply {redact(part.sql('spark'))!r} in --where. Use --engine spark, or compare "
            f"each column with constants of its own type.{notes}"
        )


def filtered(source: Source, where: str) -> Frame:
    typed = TypedFilter(source, where)
    if not source.frame.select(POSITION).first(1).rows():  # nothing shows the types
        return source.frame
    if "\\" in where:  # Spark's escapes depend on its settings
        raise SparkConditionError(syntax_tree(where).unnest(), source)
    named = source.frame.with_columns(typed.columns)
    return named.where(_Translation(source, named).condition(syntax_tree(typed.sql))).drop(*typed.columns)


@dataclass
class _Translation:
    source: Source
    frame: Frame

    def condition(self, node: exp.Expr) -> Expression:
        found = self._condition(node := node.unnest())
        return ~found if node.args.get("negate") else found

    def _condition(self, node: exp.Expr) -> Expression:
        match node:
            case exp.And() | exp.Or():
                return reduce(_CONNECTORS[type(node)], map(self.condition, node.flatten()))
            case exp.Not():
                return ~self.condition(node.this)
            case exp.Boolean():
                return lit(node.this)
            case exp.Column() if self._type(node) == "boolean":
                return col(node.name)
            case exp.Is(expression=exp.Null()) if self._type(node.this):
                return col(node.this.name).is_null()
            case exp.Like() if self._type(node.this) == "string" and node.expression.is_string:
                pattern = re.escape(node.expression.name).replace("%", ".*").replace("_", ".")
                return col(node.this.name).matches(rf"(?s)^{pattern}\z")
            case exp.Between() if not node.args.get("symmetric"):
                (value, low), (_, high) = (
                    self._operands(node, node.this, node.args[x]) for x in ("low", "high")
                )
                return (value >= low) & (value <= high)
            case exp.In() if node.expressions and not any(map(self._type, node.expressions)):
                pairs = [self._operands(node, node.this, listed) for listed in node.expressions]
                return pairs[0][0].is_in([constant for _, constant in pairs])  # type: ignore[misc]
            case exp.Binary() if type(node) in _COMPARISONS and self._type(node.this):
                return _COMPARISONS[type(node)](*self._operands(node, node.this, node.expression))
            case exp.Binary() if type(node) in _COMPARISONS:
                return _COMPARISONS[type(node)](*self._operands(node, node.expression, node.this)[::-1])
        raise SparkConditionError(node, self.source)

    def _type(self, node: exp.Expr) -> str:
        """A column's type in SQL. It is empty for anything else."""
        if not isinstance(node, exp.Column) or node.table:
            return ""
        if node.name not in self.frame.columns:
            self.source.resolve(node.name, "--where")
        return re.sub("^(tiny|small|)int$", "bigint", self.frame.stored_type(node.name))

    def _operands(self, test: exp.Expr, column: exp.Expr, other: exp.Expr) -> tuple[Expression, Operand]:
        """A column and what it is compared with, in a form that Arrow compares as Spark does."""
        kind, value, is_listed = self._type(column), col(column.name), isinstance(test, exp.In)
        is_typed = isinstance(other, exp.Cast) and other.this.is_string
        # In a list, a string makes Spark compare texts if ANSI mode is off.
        text = other.name if is_typed or (other.is_string and not (is_listed and "time" in kind)) else ""
        spelt_as = other.args["to"].sql("spark").lower() if is_typed else "string"
        if kind == self._type(other) and re.fullmatch(r"bigint|string|boolean|date|timestamp\w*", kind):
            return value, col(other.name)
        if kind == "boolean" and isinstance(other, exp.Boolean):
            return value, other.this
        if kind == "string" and other.is_string:
            return value, other.name
        if kind == "bigint" and other.is_string and re.fullmatch("0|[1-9][0-9]{0,8}", text):
            return value, int(text)
        digits = other.sql(comments=False)
        if re.fullmatch(r"-?[0-9.]+", digits) and _is_exact(number := Decimal(digits), kind, is_listed):
            if kind == "bigint":
                return value, int(number) if number == int(number) else float(number)
            # To Spark, NaN is above every number. The sum turns -0.0 into 0.0.
            is_nan = value != value
            return when(is_nan, math.inf, as_double(column.name, "UTC") + 0.0), float(number) + 0.0
        if re.fullmatch(_DATE if spelt_as == "date" or kind == "date" else _TIME, text):
            with suppress(ValueError, KeyError):  # no such day, or no such zone
                time = datetime.fromisoformat(text)
                if kind == "string" and spelt_as == "date" and self._are_dates(value):
                    return value, text
                if spelt_as in ("date", "string", kind) and (constant := self._time(time, kind)):
                    return value, constant
        raise SparkConditionError(test, self.source)

    def _are_dates(self, text: Expression) -> bool:
        days = text.map_texts(partial(TimeFormat().days, zone="UTC"))
        is_other = ~text.is_null() & (days.is_null() | ~text.matches(rf"^{_DATE}\z"))
        return not self.frame.where(is_other).select(*text.columns).first(1).rows()

    def _time(self, time: datetime, kind: str) -> date | None:
        if (
            kind == "timestamp" and 1970 <= time.year < 9999
        ):  # the zones' older history may differ from Java's
            # Java too takes the earlier offset where a clock changes.
            return time.replace(tzinfo=time.tzinfo or ZoneInfo(self.source.session_zone())).astimezone(UTC)
        return {"date": time.date(), "timestamp_ntz": time.replace(tzinfo=None)}.get(kind)


def _is_exact(number: Decimal, kind: str, is_listed: bool) -> bool:
    """Whether the comparison needs no rounding in which the engines, or Spark's two modes, could differ."""
    scale, whole_digits = max(0, -int(number.as_tuple().exponent)), max(0, number.adjusted() + 1)
    if decimal := re.fullmatch(r"decimal\((\d+),(\d+)\)", kind):
        return whole_digits + max(scale, int(decimal[2])) <= EXACT_DIGITS and int(decimal[1]) + scale <= 38
    if kind == "bigint":
        return abs(number) < 2**63 if not scale else not is_listed and whole_digits + scale <= EXACT_DIGITS
    return kind in ("double", "float") and abs(number) < (2**24 if kind == "float" else 1e38)
