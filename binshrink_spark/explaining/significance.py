"""Whether a segment's surprise is larger than the largest that a search finds in an ordinary period."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse, stats

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.explaining import binomial
from binshrink_spark.explaining.binomial import odds, rate_of, shifted
from binshrink_spark.explaining.expectation import Expectation
from binshrink_spark.explaining.segments import EVERYWHERE, Segments

PRIOR_PERIODS = 4  # a segment's own noise is shrunk toward that of its cells, as if by so many periods
# The shares of the allowed false alarms. The rest is a margin, since real periods are not quite exchangeable.
SEGMENTS_SHARE, OVERALL_SHARE = 0.5, 0.1
INCIDENT = 1e-5  # a period whose score is less likely than this, given the others, is not an ordinary one


@dataclass(frozen=True, eq=False)
class WeightedCounts:
    """By cell and period, each multiplied by the cell's weight."""

    successes: Array
    trials: Array
    expected: Array

    @classmethod
    def of(cls, successes: Array, trials: Array, rate: Array, dispersion: Array) -> "WeightedCounts":
        weights = binomial.weights(trials, rate, dispersion)
        return cls(weights * successes, weights * trials, weights * trials * rate)

    def deviances(self, members: sparse.csr_matrix) -> tuple[Array, Array]:
        """Each segment's surprise beyond the one that all cells share, and the weighted trials behind it.

        For the segment of all cells, it is that shared surprise.
        """
        y, n, expected = (members @ counts for counts in vars(self).values())
        all_y, all_n, all_expected = (counts.sum(axis=0) for counts in vars(self).values())
        is_part = members.getnnz(axis=1)[:, None] < members.shape[1]
        shared = odds(rate_of(all_y, all_n)) / odds(rate_of(all_expected, all_n))
        deviances = binomial.deviance(y, n, shifted(rate_of(expected, n), np.where(is_part, shared, 1)))
        outside = np.where(is_part, 1 - divide(expected, all_expected), 1)
        return divide(deviances, np.where(outside > binomial.EDGE, outside, 0)), n


@dataclass(frozen=True, eq=False)
class Reference:
    """The history, scored as the periods after it are. A score is a deviance over the segment's usual one."""

    segments: Segments
    counts: WeightedCounts
    overall_threshold: float
    threshold: float

    @classmethod
    def of(cls, segments: Segments, expectation: Expectation, level: float) -> "Reference":
        cube = segments.cube
        figures = cube.successes, cube.trials, expectation.rate, expectation.dispersion
        counts = WeightedCounts.of(*(figure[:, 1 : cube.history] for figure in figures))
        largest = segments.in_blocks(lambda members: _past_scores(counts, members).max(axis=0, keepdims=True))
        overall = _past_scores(counts, segments.members[EVERYWHERE])[0]
        critical = stats.t.isf((1 - level) * OVERALL_SHARE / 2, len(overall) + PRIOR_PERIODS) ** 2
        overall_threshold = max(critical, _ordinary(overall).max())
        ordinary = _ordinary(largest.max(axis=0))
        # The largest score is a bound however heavy the tail is, but only in a long history.
        threshold = max(_fitted_bound(ordinary, (1 - level) * SEGMENTS_SHARE), ordinary.max())
        return cls(segments, counts, overall_threshold, threshold)

    def is_exceeded(self, segment: int, after: WeightedCounts) -> bool:
        members = self.segments.members[segment]
        (past, past_trials), (deviance, trials) = self.counts.deviances(members), after.deviances(members)
        periods = int(np.count_nonzero(past_trials))
        # Noise that a segment's cells share does not average out over more trials, or over several periods.
        growth = max(1.0, float(divide(trials.sum() * periods, past_trials.sum())))
        usual = 1 + (_usual_deviance(past.sum(), periods) - 1) * growth
        return bool(deviance.sum() / usual > (self.threshold if segment else self.overall_threshold))

    def largest_past_score(self, segment: int) -> tuple[int, float]:
        """With the index of its period."""
        scores = _past_scores(self.counts, self.segments.members[segment])[0]
        return int(scores.argmax()) + 1, float(scores.max())


def _usual_deviance(total: Array, periods: Array | int) -> Array:
    return np.maximum((PRIOR_PERIODS + total) / (PRIOR_PERIODS + periods), 1)


def _past_scores(counts: WeightedCounts, members: sparse.csr_matrix) -> Array:
    """A change may last, so the periods just after one are no guide to what was usual before it."""
    deviances, trials = counts.deviances(members)
    index = np.arange(deviances.shape[1])
    later = index[:, None] - index
    is_guide = 1.0 * ((later < 0) | (later > len(index) // 2))
    return deviances / _usual_deviance(deviances @ is_guide, (trials > 0) @ is_guide)


def _ordinary(scores: Array) -> Array:
    """Without the largest if it is an incident, which would otherwise hide every smaller one."""
    others = np.sort(scores)[:-1]
    return others if scores.max() > _fitted_bound(others, INCIDENT) else scores


def _fitted_bound(scores: Array, chance: float) -> float:
    """What one more score exceeds with this chance, if the scores are log-normal."""
    logs, count = np.log1p(scores), len(scores)
    margin = stats.t.isf(chance, count - 1) * logs.std(ddof=1) * np.sqrt(1 + 1 / count)
    return float(np.expm1(min(logs.mean() + margin, 100)))
