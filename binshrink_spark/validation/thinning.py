"""Splits a unit's counts into two independent binomials with its rate (Neufeld and others, 2024)."""

from dataclasses import dataclass

import numpy as np

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.gamma import log_rising

TRAINING_TRIALS = 2  # what SURE needs of each arm
GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True)
class Thinning:
    """One split. It depends on nothing but a unit's counts and its hash, which carries the seed."""

    share: float
    repeat: int

    def held_out(self, hashes: Array, successes: Array, trials: Array, arm: int) -> tuple[Array, Array]:
        """An arm's held-out successes and trials."""
        # The small factor keeps 0.29 × 100 from rounding down to 28.
        held = np.minimum(np.maximum(np.floor(self.share * trials * (1 + 1e-15)), 1), trials)
        streams = _mixed(_mixed(hashes.astype(np.uint64)) + np.uint64(2 * self.repeat + arm))
        return hypergeometric(streams, successes, trials, held), held


def dealt(own: Array, share: Array, unit: Array, rank: Array) -> Array:
    """A case's part of the share that its unit holds out, spaced evenly along the unit's cases by their rank.

    Where a case is one event and the rank is random, that is exactly a random choice of events.
    """
    order = np.lexsort((rank, unit))
    totals, starts = own[..., order].cumsum(axis=-1), np.searchsorted(unit[order], unit[order])
    so_far = (totals - (totals - own[..., order])[..., starts])[..., np.argsort(order)]
    return np.floor(so_far * share + 0.5) - np.floor((so_far - own) * share + 0.5)


def held_visitors(share: float, known: Array, uniforms: Array, counts: Array) -> Array:
    """All of a known visitor's counts or none. Each trial of an unknown visitor takes its own chance.

    `uniforms`, `counts` and the result are indexed by arm, by successes or trials, and by visitor.
    """
    from scipy.stats import binom

    held = counts * (uniforms[0, 0] < share)
    successes, trials = counts[..., ~known].swapaxes(0, 1)
    outcomes = np.stack([successes, np.maximum(trials - successes, 0)], axis=1)
    drawn = binom.ppf(uniforms[..., ~known], outcomes, share).cumsum(axis=1)
    held[..., ~known] = np.minimum(drawn, counts[..., ~known])
    return held


def hypergeometric(streams: Array, successes: Array, trials: Array, drawn: Array) -> Array:
    """The successes among `drawn` of the trials, by Stadlober's ratio of uniforms.

    numpy's sampler takes one stream for all units, and refuses counts of 10⁹.
    """
    found = np.maximum(drawn - (trials - successes), 0.0)
    waiting = np.flatnonzero(found < np.minimum(successes, drawn))
    y, n, m, state = successes[waiting], trials[waiting], drawn[waiting], streams[waiting]
    mode = np.floor((m + 1) * (y + 1) / (n + 2))
    # The 2 × 2 table of held-out or not by success or not, at the mode. Another draw moves all four cells.
    table = np.stack([mode, n - y - m + mode, y - mode, m - mode])
    signs = np.array([[1], [1], [-1], [-1]])
    centre, width = envelope(y, n, m)
    pending = np.arange(len(waiting))
    while len(pending):
        state = state + GOLDEN
        u, v = _uniform(state), _uniform(~state)
        proposal = np.floor(centre[pending] + width[pending] * (v - 0.5) / u)
        cells = table[:, pending]
        moves = signs * (proposal - cells[0])
        accepted = (cells + moves >= 0).all(axis=0)
        log_odds = -sum(map(log_rising, cells[:, accepted] + 1, moves[:, accepted]))
        accepted[accepted] = 2 * np.log(u[accepted]) <= log_odds
        found[waiting[pending[accepted]]] = proposal[accepted]
        pending, state = pending[~accepted], state[~accepted]
    return found


def envelope(successes: Array, trials: Array, drawn: Array) -> tuple[Array, Array]:
    """The centre and width of a proposal that covers the whole distribution."""
    rate = successes / trials
    variance = drawn * rate * (1 - rate) * (trials - drawn) / (trials - 1)
    return drawn * rate + 0.5, np.sqrt(8 / np.e * (variance + 0.5)) + 3 - np.sqrt(12 / np.e)


def _uniform(state: Array) -> Array:
    return ((_mixed(state) >> np.uint64(12)) + 0.5) / 2**52


def _mixed(state: Array) -> Array:
    """SplitMix64's output function. It leaves no trace of the bits that chose the unit's fold."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    return state ^ (state >> np.uint64(31))
