"""Take the segment that explains most, allow for its change, and repeat."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize, stats
from scipy.special import logit

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.explaining import binomial
from binshrink_spark.explaining.binomial import rate_of, shifted
from binshrink_spark.explaining.cube import Cube
from binshrink_spark.explaining.expectation import Expectation
from binshrink_spark.explaining.segments import EVERYWHERE, Segments
from binshrink_spark.explaining.significance import PRIOR_PERIODS, Reference, WeightedCounts

LARGEST_SHIFT = 8.0
SHIFTS = np.outer([-1, 1], np.geomspace(0.01, LARGEST_SHIFT, 24)).ravel()  # of the log odds
MAX_ALTERNATIVES, RIVALS_TRIED = 3, 20


@dataclass(frozen=True, eq=False)
class Finding:
    """A segment in the periods after the change. What it expects allows for the findings before it."""

    levels: dict[str, str | None]
    cells: Array
    trials: float
    successes: float
    expected_successes: float
    ratio: float
    lower: float
    upper: float
    contribution: float
    significant: bool = False
    is_alternative: bool = False  # another description of the first finding
    earlier_surprise: int | None = None  # the index of a period of the history in which it stood out


class Search:
    def __init__(self, cube: Cube, expectation: Expectation, level: float) -> None:
        self.cube, self.expectation, self.level = cube, expectation, level
        self.segments = Segments.of(cube, expectation.rate)
        self.reference = Reference.of(self.segments, expectation, level)
        self.successes, self.trials = cube.after(cube.successes), cube.after(cube.trials)
        self.dispersion = expectation.dispersion[:, -1]
        self.unchanged = rate_of(cube.after(cube.trials * expectation.rate), self.trials)
        self.rate = self.unchanged.copy()  # which allows for the findings so far
        # How much likelier the counts are under each further shift, by cell and on the log scale.
        self.gains = np.zeros((len(self.trials), len(SHIFTS)))
        self._update_gains(self.segments.cells(EVERYWHERE))

    def run(self, top: int) -> list[Finding]:
        """The causes. Alternatives to the first come after the significant ones, and after the second."""
        causes: list[Finding] = []
        alternatives: list[Finding] = []
        trials = self.segments.members @ self.trials
        is_open = trials > 0
        while len(causes) < top:
            gain, shift = self._best_shifts()
            # A change is never quite even, so a small difference within an earlier cause is part of it.
            moved = self.trials * abs(logit(self.rate) - logit(self.unchanged))
            earlier = divide(self.segments.members @ moved, trials)
            scores = np.where(is_open & (abs(shift) >= earlier / 2), gain - self.segments.penalty, -np.inf)
            best = int(scores.argmax())
            if causes and (scores[best] == -np.inf or gain[best] <= 0):
                break
            # A Bonferroni bound, for where the history is too short or too calm to give one.
            is_strong = scores[best] > np.log(len(self.segments.shapes) / (1 - self.level))
            rivals = [] if causes else self._rivals(best, scores, shift)
            causes.append(self._finding(best, is_strong and self._is_unusual(best, not causes)))
            self._allow_for(best)
            alternatives += [self._finding(rival, is_alternative=True) for rival in rivals]
            is_open[[best, *rivals]] = False
        place = max([2, *(rank for rank, cause in enumerate(causes, 1) if cause.significant)])
        return [*causes[:place], *alternatives, *causes[place:]][:top]

    def _update_gains(self, cells: Array) -> None:
        cells = cells[self.trials[cells] > 0]
        y, n, dispersion = (each[cells, None] for each in (self.successes, self.trials, self.dispersion))
        rate = self.rate[cells, None]
        # A cell of an earlier cause that did not move with the others is no cause in the other direction.
        fits = (
            binomial.log_likelihood(y, n, each, dispersion) for each in (rate, self.unchanged[cells, None])
        )
        moved = binomial.log_likelihood(y, n, shifted(rate, np.exp(SHIFTS)), dispersion)
        self.gains[cells] = moved - np.maximum(*fits)

    def _best_shifts(self) -> tuple[Array, Array]:
        """Each segment's largest gain, and the shift that gives it."""

        def best(gains: Array) -> Array:
            return np.column_stack([gains.max(axis=1), SHIFTS[gains.argmax(axis=1)]])

        gain, shift = self.segments.in_blocks(lambda members: best(members @ self.gains)).T
        return gain, shift

    def _allow_for(self, segment: int) -> None:
        """Multiply its odds or its rates, whichever fits better. They differ unless successes are rare."""
        cells = self.segments.cells(segment)
        y, n, dispersion = (each[cells] for each in (self.successes, self.trials, self.dispersion))
        rate = self.rate[cells]

        def loss(moved: Array) -> float:
            return -binomial.log_likelihood(y, n, moved, dispersion)[n > 0].sum()

        def fitted(move: Callable[[Array, Array], Array]) -> Array:
            shift = optimize.fminbound(lambda x: loss(move(rate, np.exp(x))), -LARGEST_SHIFT, LARGEST_SHIFT)
            return move(rate, np.exp(shift))

        self.rate[cells] = min(fitted(shifted), fitted(binomial.scaled), key=loss)
        self._update_gains(cells)

    def _is_unusual(self, segment: int, is_first: bool) -> bool:
        """A segment that holds most of the trials differs little from the whole, whose test then serves."""
        counts = self.successes, self.trials, self.rate, self.dispersion
        after = WeightedCounts.of(*(each[:, None] for each in counts))
        return any(self.reference.is_exceeded(each, after) for each in [segment, *[EVERYWHERE] * is_first])

    def _rivals(self, best: int, scores: Array, shift: Array) -> list[int]:
        """Segments that share most of the best one's gain, and that are not clearly worse.

        That takes both Vuong's test, which allows for cells that fit neither, and the likelihood ratio.
        """

        def by_cell(segment: int) -> Array:
            return self.segments.members[segment].toarray()[0] * self.gains[:, shift[segment] == SHIFTS][:, 0]

        z = stats.norm.ppf((1 + self.level) / 2)
        own, rivals, seen = by_cell(best), [], self.trials > 0
        for other in np.argsort(-scores, kind="stable")[1:RIVALS_TRIED]:
            lead = (own - by_cell(other))[seen]
            is_close = lead.sum() <= max(z * lead.std() * np.sqrt(len(lead)), z**2 / 2)
            if is_close and scores[other] > 0 and own[self.segments.cells(other)].sum() > own.sum() / 2:
                rivals.append(int(other))
        return rivals[:MAX_ALTERNATIVES]

    def _finding(self, segment: int, significant: bool = False, is_alternative: bool = False) -> Finding:
        cells = self.segments.cells(segment)
        y, n = self.successes[cells].sum(), self.trials[cells].sum()
        expected = float(self.trials[cells] @ self.rate[cells])
        lower, upper = self._rate_interval(cells) * n / expected
        period, score = self.reference.largest_past_score(segment)
        return Finding(
            levels=self.segments.levels(segment),
            cells=cells,
            trials=n,
            successes=y,
            expected_successes=expected,
            ratio=y / expected,
            lower=lower,
            upper=upper,
            contribution=(y - expected) / self.trials.sum(),
            significant=bool(significant),
            is_alternative=is_alternative,
            earlier_surprise=period if score >= self.reference.threshold else None,
        )

    def _rate_interval(self, cells: Array) -> Array:
        """Wilson's, with the trials scaled down for the noise of the cells and for that which they share."""

        def variance(trials: Array, rate: Array, dispersion: Array) -> Array:
            return (trials * rate * (1 - rate) / binomial.weights(trials, rate, dispersion)).sum(axis=0)

        figures = self.cube.successes, self.cube.trials, self.expectation.rate, self.expectation.dispersion
        y, n, rate, dispersion = (figure[cells, 1 : self.cube.history] for figure in figures)
        errors = divide((y - n * rate).sum(axis=0) ** 2, variance(n, rate, dispersion))
        freedom = PRIOR_PERIODS + np.count_nonzero(n.sum(axis=0))
        shared = max((PRIOR_PERIODS + errors.sum()) / freedom, 1)

        n, rate = self.trials[cells], self.rate[cells]
        observed = self.successes[cells].sum() / n.sum()
        inflation = shared * variance(n, rate, self.dispersion[cells]) / variance(n, rate, 0 * n)
        pull = stats.t.ppf((1 + self.level) / 2, freedom) ** 2 * inflation / n.sum()
        half_width = np.sqrt(pull * observed * (1 - observed) + pull**2 / 4)
        return ((observed + pull / 2 + np.array([-1, 1]) * half_width) / (1 + pull)).clip(0, 1)
