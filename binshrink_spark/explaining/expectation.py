"""The rate that each cell would have had if nothing had changed, and the ordinary noise around it."""

from dataclasses import dataclass

import numpy as np

from binshrink_spark.base.arrays import Array
from binshrink_spark.explaining import binomial
from binshrink_spark.explaining.binomial import rate_of, shifted
from binshrink_spark.explaining.cube import Cube, group_numbers, membership

HALF_LIFE = 14  # periods
SWEEPS = 2  # over the dimensions, since they are correlated
SEASONAL_SPREADS = (1e-3, 1e-2, 1e-1, 1.0)


@dataclass(frozen=True, eq=False)
class Expectation:
    """By cell and period. Each period is predicted from those before it, and the later ones from the history.

    So the errors in the history show how large an ordinary error is. The first period has no prediction.
    """

    rate: Array
    dispersion: Array

    @classmethod
    def of(cls, cube: Cube, cycle: int | None) -> "Expectation":
        levels = [group_numbers(column[:, None]) for column in cube.codes.T]
        y, n, history = cube.successes, cube.trials, cube.history
        season = _season(cube, cycle, levels) if cycle and history >= 2 * cycle else np.ones(1)

        index = np.arange(len(cube.periods))
        age = np.minimum(index, history) - index[:, None] - 1
        memory = np.where(age >= 0, 0.5 ** (age / HALF_LIFE), 0)
        rate, uncertainty = _shrunk_rates((y / season) @ memory, (y / season + n - y) @ memory, levels)
        rate = shifted(rate, season)
        noise = binomial.fit_dispersion(*(each[:, 1:history] for each in (y, n, rate, uncertainty)))
        return cls(rate, uncertainty + noise)


def _shrunk_rates(successes: Array, trials: Array, levels: list[Array]) -> tuple[Array, Array]:
    """Each cell's rate, shrunk toward what its levels suggest, and the variance of its log odds."""
    pooled = (successes.sum(axis=0) + 0.5) / (trials.sum(axis=0) + 1)
    rate = np.broadcast_to(pooled, trials.shape)
    for groups in [*levels * SWEEPS, np.arange(len(trials))]:
        members = membership(groups)
        y, n = members @ successes, members @ trials
        prior = rate_of(members @ (trials * rate), n)
        spread = binomial.fit_dispersion(y[:, -1], n[:, -1], prior[:, -1])
        rate = shifted(rate, binomial.shrunk_odds_ratio(y, n, prior, spread)[groups])
    return rate, 1 / (1 / spread + trials * rate * (1 - rate))


def _season(cube: Cube, cycle: int, levels: list[Array]) -> Array:
    """Odds ratios for the weekday or the hour: of all cells, then of each level, and then of each cell.

    A period's ratio comes from the history's other periods of that phase, and is used if it predicts better.
    """
    y, n, past = cube.successes, cube.trials, slice(cube.history)
    index = np.arange(len(cube.periods))
    same_phase = ((cube.periods[past, None] - cube.periods) % cycle == 0) & (index[past, None] != index)
    usual, _ = _shrunk_rates(cube.before(y)[:, None], cube.before(n)[:, None], levels)
    y, n, season = y[:, past], n[:, past], np.ones(y.shape)
    weights = binomial.weights(n, usual, binomial.fit_dispersion(y, n, np.broadcast_to(usual, n.shape)))
    for groups in [np.zeros(len(y), int), *levels, np.arange(len(y))]:
        members = membership(groups)
        counts = (y, n, n * shifted(usual, season[:, past]))
        successes, trials, expected = (members @ (weights * count) for count in counts)
        others = successes @ same_phase, trials @ same_phase
        prior, rate = rate_of(expected @ same_phase, others[1]), rate_of(expected, trials)
        ratios = [np.ones(prior.shape)]
        ratios += [binomial.shrunk_odds_ratio(*others, prior, spread) for spread in SEASONAL_SPREADS]
        losses = [
            binomial.deviance(successes, trials, shifted(rate, ratio[:, past])).sum() for ratio in ratios
        ]
        season *= ratios[np.argmin(losses)][groups]
    return season
