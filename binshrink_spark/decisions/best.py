"""Each unit's chance of having the highest rate among its rivals, and the expected loss of choosing it.

With f a unit's posterior density and F its rivals' distribution functions, the chance is ∫f·∏F. It is found
by quadrature, so it needs no seed, and the time grows in proportion to the number of units.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import betainc, ndtr

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.base.errors import counted
from binshrink_spark.base.labels import Labels
from binshrink_spark.decisions import ties
from binshrink_spark.decisions.beta import NormalScores, central_interval, cube_root_of_odds, matching_beta

# A unit's estimate; the mean and variance of its posterior given the level that it shares with its rivals;
# the standard deviation that the level's error adds; and the counts behind that posterior.
INPUTS = ("compared_rate", "own_mean", "own_variance", "shared_sd", "own_successes", "own_trials")
OUTPUTS = ("chance_best", "expected_loss")
# The leader's chance on one row of each group, 0 on the others, and NaN for a unit without rivals.
LEADER = "leaders_chance"
# What each unit carries of its group until ties are allowed for: an equal share, and the leader's chance.
OF_GROUP = (LEADER, "even_chance", "greatest_chance", *ties.STATISTICS)
CLEAR = 0.95  # the chance at which a group's leader is a clear winner
CELLS = 36
TAIL = 1e-4  # of each posterior, left outside the grid
EXACT_BELOW = 1.5  # from this shape on, normal scores give a beta's distribution function to 0.004


@dataclass(frozen=True)
class Winners:
    groups: int  # those with at least two rivals
    clear: int  # those whose leader is the best with a chance of at least CLEAR
    expected_right: float  # how many of the leaders are expected to be the best
    units_without_rivals: int  # alone in their group, or in none

    @property
    def metrics(self) -> dict[str, float]:
        return {f"winners.{name}": value for name, value in vars(self).items()}

    def sentence(self) -> str:
        if not self.groups:
            return "No unit has a rival, so there is no winner to choose."
        alone = f" Units without a rival: {self.units_without_rivals:,}." * (self.units_without_rivals > 0)
        return (
            f"A clear winner, with a chance of at least {CLEAR:.0%} of being the best, is found in "
            f"{self.clear:,} of {counted(self.groups, 'group')}. Choosing every group's leader would be "
            f"right in about {self.expected_right / self.groups:.0%} of them.{alone}"
        )


def published(names: Iterable[str]) -> list[str]:
    """The names of a rule's columns once `with_best` has replaced its inputs."""
    replacements = {INPUTS[0]: OUTPUTS, **dict.fromkeys(INPUTS[1:], ())}
    return [new for name in names for new in replacements.get(name, (name,))]


def with_ties(values: Any, weights: Array) -> dict[str, Any]:
    """The chances, drawn toward even ones as far as the rivals may be equal. `values` has OF_GROUP."""
    leader, even, greatest = (values[name] for name in OF_GROUP[:3])
    kept = ties.kept_share(values, (greatest - even) / (1 + 1e-12 - even), weights)
    return {
        OUTPUTS[0]: even + kept * (values[OUTPUTS[0]] - even),
        LEADER: leader / greatest * (even + kept * (greatest - even)),
    }


def compared_in_groups(columns: Mapping[str, Array], groups: Labels) -> dict[str, Array]:
    """OUTPUTS and OF_GROUP, from INPUTS. All are NaN for a unit whose group is null."""
    members = np.flatnonzero(groups.positions({None: 0}) > 0)
    _, first, group, sizes = np.unique(groups.codes[members], True, True, True)
    estimate, mean, *spread, successes, trials = (np.asarray(columns[name])[members] for name in INPUTS)
    chance, loss = compare(group, mean, *spread)
    # The estimates allow for the level's error, so they set the gaps between the rivals' losses.
    loss = _greatest(group, estimate)[group] - estimate - _greatest(group, -loss)[group]
    leader, greatest = np.zeros(len(group)), _greatest(group, chance)
    leader[first] = np.where(sizes > 1, greatest, np.nan)
    of_group = np.vstack([1 / sizes, greatest, ties.statistics(group, successes, trials)])
    found = np.full((len(OUTPUTS + OF_GROUP), len(groups.codes)), np.nan)
    found[:, members] = chance, loss, leader, *of_group[:, group]
    return dict(zip(OUTPUTS + OF_GROUP, found, strict=True))


def compare(group: Array, mean: Array, own_variance: Array, shared_sd: Array) -> tuple[Array, Array]:
    """The chances and expected losses, for groups that are numbered from 0 without gaps."""
    if not len(group):
        return mean, mean
    size = np.bincount(group)[group]
    # An error in the level moves all rivals together. It bears on their order only as far as it moves some
    # more than others. For two rivals, this gives the variance of their difference exactly.
    unshared = shared_sd - np.bincount(group, shared_sd)[group] / size
    a, b = matching_beta(mean, own_variance + unshared**2 * divide(size, size - 1))
    lower, upper = central_interval(np.maximum([a], 0.5), np.maximum([b], 0.5), np.ones((1, len(a))), TAIL)
    # Ends that tied at 0 would leave the choice of the anchor to the order of the rows.
    lower = np.maximum(lower * (a >= EXACT_BELOW), mean * 1e-9)

    # The best rate lies above the greatest lower end. The unit that has this end is the group's anchor.
    start = _greatest(group, lower)
    is_anchor = lower == start[group]
    contenders = np.flatnonzero(is_anchor | (upper > start[group]))
    anchor = np.zeros(len(start), np.intp)
    anchor[group[is_anchor]] = np.flatnonzero(is_anchor[contenders])
    chance = np.zeros(len(group))
    chance[contenders], over_anchor = _integrate(
        anchor, *(values[contenders] for values in (group, a, b, lower, upper))
    )
    best = mean[contenders[anchor]] + over_anchor
    return chance, np.maximum(np.maximum(best, _greatest(group, mean))[group] - mean, 0.0)


def _integrate(
    anchor: Array, group: Array, a: Array, b: Array, lower: Array, upper: Array
) -> tuple[Array, Array]:
    """Each unit's chance, and by how much each group's best rate exceeds its anchor's on average.

    The best rate has the distribution function M = ∏F. Each cell's share of it is divided among the units
    in proportion to their steps in log F, so the chances add up however coarse the grid is.
    """
    # The grid is on the cube root of the odds, where skewed posteriors near 0 or 1 are more even. Every
    # contender reaches below its start, so the narrow ones lie there, and cells can widen from there on.
    lower, upper = (np.cbrt(rate / np.maximum(1 - rate, 1e-15)) for rate in (lower, upper))
    start, end = lower[anchor], _greatest(group, upper)
    scale = np.minimum(-_greatest(group, lower - upper) / 2, (1 + start) / 5) + 1e-300
    growth = np.log1p((end - start) / scale) / CELLS
    scores = NormalScores.of(a, b, cube_root_of_odds(a, b))
    exact = np.flatnonzero(np.minimum(a, b) < EXACT_BELOW)

    def log_below(root: Array) -> Array:
        below, odds = ndtr(scores.score(root[group])), root[group[exact]] ** 3
        below[exact] = betainc(a[exact], b[exact], odds / (1 + odds))
        return np.log(np.maximum(below, 1e-300))

    before = log_below(start)
    best_before = np.bincount(group, before)
    chance, over_anchor = np.zeros(len(group)), np.zeros(len(start))
    for cell in range(1, CELLS + 1):
        reach = scale * np.expm1(growth * cell)
        root = start + reach
        width = (reach + scale) * growth * 3 * root**2 / (1 + root * root * root) ** 2  # in the rate
        after = np.maximum(log_below(root), before)
        best_after = np.bincount(group, after)
        mass = np.exp(best_after) - np.exp(best_before)
        chance += (after - before) * divide(mass, best_after - best_before)[group]
        over_anchor += (np.exp(after[anchor]) - np.exp(best_after)) * width
        before, best_before = after, best_after
    return divide(chance, np.bincount(group, chance)[group], 1 / np.bincount(group)[group]), over_anchor


def _greatest(group: Array, values: Array) -> Array:
    greatest = np.full(group.max(initial=-1) + 1, -np.inf)
    np.maximum.at(greatest, group, values)
    return greatest
