"""The names of the columns that a job works with. The input's own all start with an underscore."""

from collections.abc import Iterable
from dataclasses import dataclass

from binshrink_spark.base.expressions import Expression, col
from binshrink_spark.io.columns.screening import SCREENED

CODE = "code"  # 0 for a sound row; see `io.checks`
ROWS = "rows"  # how many of the input's rows this one stands for
CASES = "cases"  # how many its unit has, where a unit may have several
VISITOR = "visitor"
PERIOD = "period"  # its number, under --time
ARRIVAL, UNDATED = "arrival", "undated"  # under --success-time, as `Arrivals` has them
# For a unit's trend in trials: the sums of its rows' times, and of their trials times their times.
TIMES, TIMED_TRIALS = SCREENED + "times", SCREENED + "timed_trials"
EXTRA = "extra_"  # starts the name of a column that fills an item of `Batch.extra`
# These are named as the fields or extras of `learning.table.Batch` that they fill.
FOLD, UNIT_HASH, BUCKET, SEGMENT, THRESHOLD = "fold", "unit_hash", "bucket", "segment", "threshold"


@dataclass(frozen=True)
class Family:
    """A column for each arm, or for each covariate."""

    prefix: str

    def __call__(self, index: int) -> str:
        return f"{self.prefix}{index}"

    def first(self, count: int) -> list[str]:
        return list(map(self, range(count)))

    def among(self, names: Iterable[str]) -> dict[int, str]:
        ends = (name.removeprefix(self.prefix) for name in names if name.startswith(self.prefix))
        return {index: self(index) for index in sorted(map(int, filter(str.isdigit, ends)))}


Pair = tuple[Family, Family]  # successes and trials

successes, trials, prediction, covariate = map(Family, "yngx")
unit_successes, unit_trials = Family("uy"), Family("un")  # of the whole unit that a case is part of
held_successes, held_trials = Family("hy"), Family("hn")  # of the unit, in a validation
first_trials = Family("f")  # of the unit, in the input's first period
# Numbered through `rates.visitors.VisitorSums`, with each sum's arms side by side.
visitors = Family("v")
contexts = Family("c")  # numbered through `ContextEffects.terms`, likewise
squares = Family("squares")  # of the rows' fractional successes
surplus = Family("surplus")  # the successes beyond a unit's trials, which only the output has
level_folds = Family("level_folds")
level_rest = Family("level_rest")  # numbered through the covariates, with two sums for each arm
# Under --success-time: the input's own counts of the unit, and the standard error of its counted trials.
given_successes, given_trials, trials_error = map(Family, ("gy", "gn", "trials_error"))
GIVEN = given_successes, given_trials

OWN, WHOLE, HELD = (successes, trials), (unit_successes, unit_trials), (held_successes, held_trials)


def counts(arms: int, pair: Pair = OWN) -> list[str]:
    """The first arm's successes and trials, then the second's."""
    return [family(arm) for arm in range(arms) for family in pair]


def as_given(names: list[str], arms: int) -> dict[str, Expression]:
    """A unit's counts as the input has them, by their names in `counts`."""
    if given_trials(0) in names:
        return dict(zip(counts(arms), map(col, counts(arms, GIVEN)), strict=True))
    found = {name: col(name) for name in counts(arms)}
    for arm, name in surplus.among(names).items():
        found[successes(arm)] += col(name)
    return found


def made_trials(names: list[str]) -> Family:
    """Where a frame with these columns has all its trials, however recent."""
    return given_trials if given_trials(0) in names else trials


def whole(names: list[str]) -> Pair:
    """Where a frame with these columns has its units' counts."""
    return WHOLE if unit_trials(0) in names else OWN


def of_a_unit(names: list[str]) -> list[str]:
    """The further sums, which each case of a unit repeats."""
    return _members(names, *HELD, *GIVEN, trials_error, first_trials, visitors, contexts)


def for_learner(names: list[str]) -> list[str]:
    """The columns that are of no use once the prediction is made."""
    return _members(names, covariate, *WHOLE, level_folds, level_rest)


def for_batch(names: list[str]) -> list[str]:
    """The columns that make a `Batch`. No key is among them."""
    single = [name for name in (FOLD, UNIT_HASH, BUCKET, SEGMENT, THRESHOLD) if name in names]
    single += [name for name in names if name.startswith(EXTRA)]
    return [*_members(names, *OWN, prediction), *single, *of_a_unit(names), *for_learner(names)]


def _members(names: list[str], *families: Family) -> list[str]:
    return [name for family in families for name in family.among(names).values()]
