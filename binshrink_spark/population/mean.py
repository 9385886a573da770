"""One arm's mean. Numeric values and unequal shares become several binary problems (Section 6)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.population.bounds import Interval, rate_bounds
from binshrink_spark.population.gmle import Gmle, fit_outcomes
from binshrink_spark.population.outcomes import OutcomeCounts

CUTS = 12


def edges_for(values: Array) -> Array:
    """The least value, the cuts, and the greatest value, given those two and a sample of the others."""
    cuts = np.unique(values)
    least, greatest = cuts[[0, -1]]
    if len(cuts) > CUTS + 1:
        # Closer together in the tails, where a bin is widest. Zero is often the commonest value.
        levels = np.sin(np.linspace(0, np.pi / 2, CUTS + 1)[1:-1]) ** 2
        cuts = np.union1d(np.quantile(cuts, levels, method="lower"), np.clip(0, least, greatest))
    cuts = cuts[cuts < greatest]
    return np.array([least, *(cuts if len(cuts) else [least]), greatest])


@dataclass(frozen=True)
class CutCounts:
    """The binary problem "is the value above this cut?"."""

    outcomes: OutcomeCounts
    above: float  # Σ over the strata of (the sum of their values above the cut) / K


@dataclass(frozen=True)
class CutFits:
    """A value as `base`, plus a height for each cut that it exceeds, and the fit at each cut."""

    edges: Array
    base: float
    heights: Array
    fits: list[Gmle]

    @classmethod
    def fit(
        cls, edges: Array, cuts: Sequence[CutCounts], raw_sum: float, large_by_plan: Mapping[int, int]
    ) -> "CutFits":
        """Each bin stands for its own mean, so that binning leaves the sum of the raw means as it is."""
        first = cuts[0].outcomes
        answered = first.strata[first.size > 0].sum()
        counts = np.array([answered, *(cut.outcomes.strata @ cut.outcomes.rate for cut in cuts), 0])
        sums = [raw_sum, *(cut.above for cut in cuts), 0]
        levels = np.clip(divide(-np.diff(sums), -np.diff(counts), edges[1:]), edges[:-1], edges[1:])
        fits = [fit_outcomes(cut.outcomes, large_by_plan) for cut in cuts]
        return cls(edges, levels[0], np.diff(levels), fits)

    def posterior_sum(self, empty: bool) -> float:
        """The sum of the posterior means of the empty strata, or of the others."""
        strata = [fit.outcomes.strata * ((fit.outcomes.size == 0) == empty) for fit in self.fits]
        above = [counts @ fit.posterior for counts, fit in zip(strata, self.fits, strict=True)]
        return float(self.base * strata[0].sum() + self.heights @ above)

    @property
    def middle(self) -> int:
        """The cut that comes nearest to halving the responses."""
        return int(np.argmin([abs(fit.gmle - 0.5) for fit in self.fits]))

    def bounds(self, alpha: float) -> tuple[Interval, float]:
        """The cuts' bounds added up, and their least p-value, both under Bonferroni's correction."""
        total, p_value = Interval(self.base, self.base), 1.0
        for height, fit in zip(self.heights, self.fits, strict=True):
            bounds, p_of_cut = rate_bounds(fit, alpha / len(self.fits))
            total, p_value = total + bounds * height, min(p_value, p_of_cut * len(self.fits))
        return total, p_value


class ResponseSums(NamedTuple):
    """Sums over the strata with K > 0. A stratum has the raw mean m, the mean square q and the share a."""

    answered: float  # Σ 1
    responses: float  # Σ K
    total: float  # Σ K·m
    squares: float  # Σ K·q
    raw: float  # Σ m
    share: float  # Σ a
    weighted_raw: float  # Σ a·m
    noise: float  # Σ a²/K
    noise_raw: float  # Σ a²/K·m
    noise_squares: float  # Σ a²/K·q

    @classmethod
    def terms(cls, answered: Any, size: Any, total: Any, squares: Any, share: Any) -> "ResponseSums":
        """What each stratum adds, as arrays or as expressions. `answered` is 1 where K > 0, and else 0."""
        divisor, share = size + (1 - answered), share * answered
        raw, noise = total / divisor, share * (share / divisor)
        noises = noise, noise * raw, noise * (squares / divisor)
        return cls(answered, size, total, squares, raw, share, share * raw, *noises)

    @property
    def naive(self) -> float:
        return self.weighted_raw / self.share

    @property
    def collapsed(self) -> float:
        return self.total / self.responses

    @property
    def variance(self) -> float:
        """The variance of one response."""
        return max(self.squares / self.responses - self.collapsed**2, 0)

    def worst_case(self, all_shares: float, values: Interval, alpha: float) -> Interval:
        """Bounds that need no model for the sizes: the empty strata may have any of `values`."""
        # The spread about a common mean is at least that within strata, which one response cannot show.
        # One more response, as far off as can be, keeps it above 0.
        spread = self.noise_squares - self.noise_raw**2 / self.noise
        spread += self.noise / self.responses * (values.upper - values.lower) ** 2
        known = Interval.normal(self.weighted_raw, spread, alpha)
        return (known + values * max(all_shares - self.share, 0)) * (1 / all_shares) & values


@dataclass(frozen=True)
class ArmFit:
    """With shares, also the fits of share × value, which is the paper's Z, and of the share alone."""

    totals: ResponseSums
    value: CutFits
    weighted: CutFits | None = None
    weight: CutFits | None = None

    def fitted_sum(self, empty: bool, all_shares: float) -> float:
        """Σ share × mean over the empty strata, or over the others."""
        if self.weighted is None or self.weight is None:
            return self.value.posterior_sum(empty)
        # The fit of Z has to guess these strata's shares along with their values, though the shares are
        # known. The same fit of the share alone shows by what factor that guess is out.
        known = all_shares - self.totals.share if empty else self.totals.share
        mean = divide(self.weighted.posterior_sum(empty), self.weight.posterior_sum(empty), self.totals.naive)
        return known * float(np.clip(mean, *self.value.edges[[0, -1]]))
