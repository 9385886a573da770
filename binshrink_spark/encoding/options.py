"""The checks and names that both encoders share."""

from collections import Counter
from collections.abc import Iterable, Sequence
from numbers import Integral

from binshrink_spark.base.errors import InputError, did_you_mean
from binshrink_spark.encoding.prior import Term

ONE_FOLD = (
    "All rows fall in one fold, so none has other rows to learn from. "
    "Give more rows, groups or distinct times."
)
BAD_TRIALS = "must hold each row's trials, as finite numbers that are not negative."
BAD_TIMES = "must hold numbers, dates or timestamps, and none may be missing. Convert text first."


def check_folds(folds: int, seed: int, group: object, time: object) -> None:
    if not isinstance(folds, Integral) or not 2 <= folds <= 100:
        raise InputError(f"folds must be a whole number from 2 to 100, not {folds!r}.")
    if not isinstance(seed, Integral) or not 0 <= seed < 2**63:
        raise InputError(f"seed must be a whole number from 0 to 2**63 - 1, not {seed!r}.")
    if group is not None and time is not None:
        raise InputError("Rows are cross-fitted by group or by time. Give only one of the two.")


def check_column(name: str, known: Sequence[str]) -> None:
    if name not in known:
        raise InputError(f"{name!r} is not among the columns {list(known)}.{did_you_mean(str(name), known)}")


def terms_of(columns: Sequence[str], combinations: Iterable[Sequence[str]]) -> list[Term]:
    """Each column, and then each combination."""
    if not columns:
        raise InputError("There is no column to encode. Give at least one, apart from the group or time.")
    terms: list[Term] = [(column,) for column in columns]
    for combination in combinations:
        if isinstance(combination, str) or len(set(combination)) < max(len(combination), 2):
            raise InputError(
                "Each combination must list two or more different columns, as in [['site', 'ad']]; "
                f"{combination!r} does not."
            )
        for column in combination:
            check_column(column, columns)
        terms.append(tuple(combination))
    if repeated := [term for term, times in Counter(terms).items() if times > 1]:
        raise InputError(f"{' with '.join(map(repr, repeated[0]))} is listed twice. List it once.")
    return terms


def feature_names(stems: Iterable[str], uncertainty: bool) -> list[str]:
    names = [stem + suffix for stem in stems for suffix in (["", "_sd"] if uncertainty else [""])]
    if repeated := [name for name, times in Counter(names).items() if times > 1]:
        raise InputError(f"Two features would be named {repeated[0]!r}. Rename a column.")
    return names
