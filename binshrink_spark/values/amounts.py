"""What the successes were worth: a column of amounts, checked, and its sums for each unit."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from binshrink_spark.base.errors import InputError, counted
from binshrink_spark.base.expressions import Expression, coalesce, col, when
from binshrink_spark.engine.batches import numbers
from binshrink_spark.io.columns import rules
from binshrink_spark.io.columns.screening import SCREENED
from binshrink_spark.io.columns.source import Source
from binshrink_spark.io.columns.spelling import DATES
from binshrink_spark.io.columns.values import Checked, Problem
from binshrink_spark.values.model import Amounts

# A unit's sums: its amount, the successes that it stands for, and those whose amount is to be imputed.
AMOUNT, PRICED, UNPRICED = SUMS = ("amount", "amount_successes", "amount_unknown")
# The largest amount in one row, and that row's successes. They tell one huge order from many large ones.
LARGEST, LARGEST_PRICED = "amount_largest", "amount_largest_successes"

CURRENCIES = "$€£¥"
MAX_AMOUNT = 1e18
# Amounts in most of the rows without a success, and in this share of all rows, belong to no success.
STRAY_SHARE, STRAY_ROWS = 0.05, 10
_TALLY = SCREENED + "amounts_"
_MISSING = rules.Fault(
    "success without an amount",
    "If it was worth nothing, add --blank zero. If its amount is unknown, add --impute-amounts.",
    biases=True,
)
_NEGATIVE = rules.Fault("negative threshold", "A threshold on the value is an amount per trial, from 0 up.")
_TOO_LARGE = rules.Fault("amount too large", "An amount can be at most 10^18.")
_UNREADABLE = "Write a plain amount such as 1200.50 or $1,200.50, and a refund with a minus sign."


@dataclass(frozen=True, eq=False)
class AmountColumns:
    values: dict[str, Expression]  # of a row, by the names above; `summed` combines them
    problems: list[Problem]
    tallies: dict[str, Expression]  # of a row; `findings` takes their sums over the sound rows


def read_amounts(source: Source, name: str, successes: Expression, impute: bool) -> AmountColumns:
    """A blank beside no success is 0. Refunds, and amounts without a success, count toward their unit."""
    is_text = source.value_type(name) == "text"
    if source.value_type(name) in ("date", "timestamp") or (is_text and source.shapes(name).mostly(DATES)):
        raise InputError(f"Column {name!r} (--value) holds dates, not amounts. Name another column.")
    read = source.number(name, successes=True)
    problems = [
        replace(problem, remedy=_UNREADABLE) if problem.reason == "not a number" else problem
        for problem in read.problems
        if problem.reason != rules.MISSING_OUTCOME.reason
    ]
    amount, succeeded = coalesce(read.value, 0.0), successes > 0
    problems.append(Problem.of(name, _TOO_LARGE, abs(amount) > MAX_AMOUNT))
    if not impute:
        problems.append(Problem.of(name, _MISSING, read.value.is_null() & succeeded))
    unpriced = when((amount == 0) & impute, successes, 0).cast("double")
    priced = successes - unpriced
    conditions = {
        "sold": succeeded,
        "unsold": ~succeeded,
        "stray": ~succeeded & (amount > 0),
        "refund": amount < 0,
        "imputed" if impute else "zero": succeeded & (amount == 0),
    }
    if is_text and not source.shapes(name).is_plain:
        conditions |= {str(ord(sign)): source.matches(name, f"[{sign}]") for sign in CURRENCIES}
    return AmountColumns(
        {AMOUNT: amount, PRICED: priced, UNPRICED: unpriced, LARGEST: amount, LARGEST_PRICED: priced},
        problems,
        {_TALLY + key: when(condition, 1, 0) for key, condition in conditions.items()},
    )


def read_threshold(source: Source, name: str, trials: Expression) -> Checked:
    """A row without trials has no cost per trial, and exports leave it blank."""
    given, blank = source.number(name), source.is_missing(name) & (trials == 0)
    problems = [
        Problem(name, item.reason, item.remedy, item.condition & ~blank)
        for item in [*given.problems, Problem.of(name, _NEGATIVE, given.value < 0)]
    ]
    return Checked(given.value, problems)


def summed(names: Collection[str]) -> dict[str, Expression]:
    """The figures for `Frame.aggregate`, of those columns that are among the names. It can be repeated."""
    figures = {name: col(name).sum() for name in SUMS}
    figures |= {LARGEST: col(LARGEST).max(), LARGEST_PRICED: col(LARGEST_PRICED).max_by(col(LARGEST))}
    return {name: figure for name, figure in figures.items() if name in names}


def amounts_of(batch: pa.Table) -> Amounts:
    """From `summed` columns, of which those for the largest row may be missing."""
    names = (PRICED, AMOUNT, LARGEST, LARGEST_PRICED)
    found = Amounts(*(numbers(batch[name]) for name in names if name in batch.column_names))
    # What a full refund leaves of a sum is rounding, which differs from one order of the rows to another.
    is_refunded = found.largest is not None and abs(found.total) < 1e-9 * found.largest
    return found._replace(total=np.where(is_refunded, 0.0, found.total))


def findings(name: str, tallies: Mapping[str, float]) -> list[str]:
    """Warnings about the column. It raises if the amounts cannot be those of the successes."""

    def rows(key: str) -> int:
        return round(tallies.get(_TALLY + key, 0))

    if len(signs := [sign for sign in CURRENCIES if rows(str(ord(sign)))]) > 1:
        raise InputError(
            f"Column {name!r} (--value) mixes currencies: {' and '.join(signs)}. Convert the amounts to one."
        )
    if rows("stray") > max(rows("unsold") / 2, STRAY_SHARE * (rows("sold") + rows("unsold")), STRAY_ROWS):
        raise InputError(
            f"Column {name!r} (--value) has an amount in {rows('stray'):,} of the {rows('unsold'):,} rows "
            "without a success, as a price or a cost would. Give what each row's successes were worth in "
            "all, such as the price times the sales."
        )
    texts = {
        "stray": "an amount without a success in {}. Such amounts count toward the totals",
        "refund": "a negative amount in {}. These were taken for refunds, and subtracted",
        "zero": "successes with the amount 0 in {}. They count as worth nothing; if their amounts are "
        "unknown, add --impute-amounts",
        "imputed": "successes without an amount in {}. Their imputed amounts are added to the totals",
    }
    return [
        f"Column {name!r} has {text.format(counted(rows(key), 'row'))}."
        for key, text in texts.items()
        if rows(key)
    ]
