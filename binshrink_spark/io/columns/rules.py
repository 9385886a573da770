"""What makes a value unusable."""

from collections.abc import Callable, Mapping, Sequence
from typing import Literal, NamedTuple

from binshrink_spark.base.errors import InputError, counted
from binshrink_spark.base.expressions import Expression

Role = Literal["count", "number", "covariate"]
# Doubles hold every whole number up to here, and sums are taken in doubles.
MAX_COUNT = 2**53
# Sums of counts are written as 64-bit integers. The margin covers the rounding of a sum in doubles.
MAX_TOTAL = 9e18
# A sum of fractions, such as ten times 0.1, may exceed its trials by this much through rounding.
ROUNDING = 1e-9
# One trial can bring several successes, as an ad that is clicked twice. That explains this many more
# successes than trials, and a tenth of the trials besides, in at most this share of the units.
REPEATED_SUCCESSES, REPEATING_SHARE = 3, 0.1


class Fault(NamedTuple):
    """`reason` is a short phrase and `remedy` a sentence. `biases` says that skipping would bias rates."""

    reason: str
    remedy: str
    biases: bool = False

    def message(self, column: str, rows: int, examples: Sequence[str]) -> str:
        where = counted(rows, "row") + (f" ({'; '.join(examples)})" if examples else "")
        return f"Column {column!r}: {self.reason} in {where}. {self.remedy}"


Rule = tuple[Fault, Callable[[Expression], Expression]]

_BLANK = "If a blank means that there were none, add --blank zero."
MISSING_OUTCOME = Fault("missing value", _BLANK, biases=True)
MISSING_VALUE = Fault("missing value", "Give each row a number.")
ERROR_CELL = Fault("error cell", "A failed formula is no blank. Correct it, or write 0.")
INFINITE = Fault("infinite value", "Replace it with a finite number.")
NOT_AN_OUTCOME = Fault(
    "outcome not 0 or 1",
    "Without --trials each row is one trial. If the rows hold counts, name their --trials column.",
)
_NEGATIVE = Fault("negative count", "A count is a number from 0 up.")
_FALLING_TOTAL = Fault(
    "falling or invalid total",
    "Under --running-totals each row needs a time, and counts that are at least those of the time before. "
    "If a unit has several totals side by side, add the column that tells them apart to --unit.",
)
_FRACTION = Fault("fractional count", "Give whole counts, not percentages, averages or weighted sums.")
_FRACTIONAL_SUCCESSES = Fault(
    "fractional count",
    "If these are attributed conversions, add --fractional. "
    "If they are rates or percentages, give the counts behind them.",
    biases=True,
)


def count_rules(successes: bool, fractions_pass: bool, are_gains: bool = False) -> list[Rule]:
    """The tests that a count must pass, given that it is not missing."""
    rules: list[Rule] = [
        (_FALLING_TOTAL if are_gains else _NEGATIVE, lambda x: x < 0),
        (Fault("count too large", "A count can be at most 2^53."), lambda x: x > MAX_COUNT),
        (_FRACTIONAL_SUCCESSES if successes else _FRACTION, lambda x: x % 1 > 0),
    ]
    return rules[:-1] if fractions_pass else rules


def missing_count(successes: bool) -> Fault:
    of_trials = "Write 0 where there were none. --blank zero does so only for a row without successes."
    return Fault("missing count", _BLANK if successes else of_trials, successes)


def unreadable(dates: bool, role: Role) -> Fault:
    labels = " A covariate of labels needs --categorical." if role == "covariate" else ""
    return Fault("not a date" if dates else "not a number", "Correct the text." + labels)


def not_a_rate(role: str, least: int) -> Fault:
    remedy = f"A {role} is a rate. Divide percentages by 100, and turn logits into rates."
    return Fault(f"{role} outside {least} to 1", remedy)


def dates_as_counts(name: str) -> InputError:
    return InputError(f"Column {name!r} holds dates, not counts. Name another column.")


def total_too_large(name: str | None = None) -> InputError:
    counts = f"The counts in column {name!r}" if name else "The input's counts"
    return InputError(
        f"{counts} add up to more than 9 × 10^18, the limit for a total. "
        "Check that they are counts, and not identifiers, times or placeholders."
    )


def check_totals(totals: Mapping[str, float]) -> None:
    for name, total in totals.items():
        if total > MAX_TOTAL:
            raise total_too_large(name)


def excess(trials: str, summed: bool) -> Fault:
    remedy = f"Successes cannot exceed {trials!r}. Are the two columns swapped, or is one a percentage?"
    hint = " If successes come days after their trials, name a --unit, whose sums are then compared."
    return Fault("more successes than trials", remedy + ("" if summed else hint))


def exceeds(successes: Expression, trials: Expression, may_repeat: bool = False) -> Expression:
    return successes - trials > (REPEATED_SUCCESSES + trials / 10 if may_repeat else ROUNDING)


def are_repeats(with_excess: int, units: int, successes: float, trials: float) -> bool:
    """Whether so many units may have repeated successes. Swapped columns give far more."""
    return not with_excess or (with_excess <= REPEATING_SHARE * units and successes < trials)


def repeats_warning(units: int, treatment: str) -> str:
    return (
        f"{counted(units, 'unit has', 'units have')} a few more successes than trials, as repeated clicks on "
        f"one impression give. The fit {treatment}, and the output keeps the input's counts."
    )
