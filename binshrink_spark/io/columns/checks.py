"""Finding the rows that cannot be used, and refusing or counting them."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from binshrink_spark.base.errors import InputError
from binshrink_spark.base.expressions import Expression, first_of, lit
from binshrink_spark.io.arrow import cell_text
from binshrink_spark.io.columns import rules
from binshrink_spark.io.columns.source import Source
from binshrink_spark.io.columns.values import Problem

EXAMPLES = 3
EXAMPLE_LENGTH = 60


@dataclass(frozen=True, eq=False)
class Checks:
    """Callers count the rows by `code` in an aggregation of their own, so checking needs no extra scan."""

    problems: list[Problem]

    @property
    def code(self) -> Expression:
        """The place of the row's first problem, counted from 1; 0 for a sound row."""
        return first_of([(problem.condition, place) for place, problem in enumerate(self.problems, 1)], 0)

    def settle(
        self, counts: Mapping[int, int], source: Source, keys: Sequence[str], invalid: str
    ) -> dict[str, int]:
        """Given the rows with each code, refuse them, or return how many are skipped for each reason."""
        found = {code: int(rows) for code, rows in sorted(counts.items()) if code and rows}
        if found and invalid == "fail":
            faults = [self._describe(code, rows, source, keys) for code, rows in found.items()]
            if not any(self.problems[code - 1].biases for code in found):
                faults.append("To leave such rows out, add --invalid skip.")
            raise InputError("\n".join(faults))
        skipped: Counter[str] = Counter()
        for code, rows in found.items():
            problem = self.problems[code - 1]
            skipped[re.sub(r"\W+", "_", problem.reason.lower()).strip("_")] += rows
            if problem.biases:
                source.note(
                    f"Skipping the rows with a {problem.reason} in {problem.column!r} may bias the rates. "
                    + problem.remedy
                )
        return dict(skipped)

    def _describe(self, code: int, rows: int, source: Source, keys: Sequence[str]) -> str:
        problem = self.problems[code - 1]
        names = [*(keys or source.names[:1]), *source.header.candidates(problem.column)]
        examples = []
        # A problem of summed rows cannot be looked up among the input's.
        with suppress(KeyError):
            shown = {name: source.text(name) for name in names if name not in problem.evidence}
            shown |= problem.evidence
            # Summed rows have no order of their own.
            is_summed = bool(problem.evidence)
            for row in source.examples([*shown.values()], self.code == code, EXAMPLES, sort=is_summed):
                cells = (f"{name}={_brief(cell)}" for name, cell in zip(shown, row, strict=True))
                examples.append(", ".join(cells))
        return rules.Fault(problem.reason, problem.remedy).message(problem.column, rows, examples)


def _brief(value: object) -> str:
    # Sums of fractions differ in their last digits from one order of rows to another.
    if (cell := cell_text(round(value, 9) if isinstance(value, float) else value)) is None:
        return "null"
    return cell if re.fullmatch(r"[\w.+-]{1,60}", cell) else repr(cell[:EXAMPLE_LENGTH])


def count_pair(
    source: Source, successes: str, trials: str | None, summed: bool = False, may_repeat: bool = False
) -> tuple[Expression, Expression, list[Problem]]:
    """Successes, trials and their problems. Without `trials`, each row is one trial.

    With `summed`, a row may have more successes than trials, as when a conversion comes days after its
    click. The caller must then check each unit's sums with `excess`. Where successes `may_repeat`, a row
    may have a few more than trials.
    """
    if successes == trials:
        raise InputError(
            f"Column {trials!r} is named as both the successes and the trials. Name two columns."
        )
    source.survey([successes] if trials is None else [successes, trials])
    y = source.count(successes, successes=True)
    if trials is None:
        too_many = Problem.of(successes, rules.NOT_AN_OUTCOME, y.value > 1)
        return y.value, lit(1).cast("bigint"), [*y.problems, too_many]
    n = source.count(trials, is_idle=y.value == 0)
    by_row = Problem.of(
        successes, rules.excess(trials, summed=False), rules.exceeds(y.value, n.value, may_repeat)
    )
    return y.value, n.value, [*y.problems, *n.problems, *([] if summed else [by_row])]


def excess(successes: str, trials: str, y: Expression, n: Expression, may_repeat: bool = False) -> Problem:
    """The problem of a unit whose sums, `y` of the column `successes` and `n` of `trials`, are impossible."""
    problem = Problem.of(successes, rules.excess(trials, summed=True), rules.exceeds(y, n, may_repeat))
    return replace(problem, evidence={successes: y, trials: n})
