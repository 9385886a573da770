"""A beta prior for the levels of a column, or of a combination of columns, and the values that it gives.

Formulas that take `Functions` work on numpy arrays and on Spark columns alike.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import expit

from binshrink_spark.base.errors import InputError
from binshrink_spark.base.gamma import log_rising

Vector = Any  # a numpy array or a Spark column
Term = tuple[str, ...]  # the columns that make one feature

# A weak hyperprior settles what the counts leave open, as when no level occurs twice. It is normal, and
# centred on the pooled rate, a spread of 1 in log odds, and a slope of 1.
HYPERPRIOR_SD = np.array([3.0, 3.0, 1.0])
BOUNDS = [(-40.0, 40.0), (-10.0, 25.0), (0.0, 2.0)]
LOG_CONCENTRATIONS = np.arange(-2.0, 21.0, 2)
BINS = ["size_bin", "offset_bin", "residual_bin"]
BIN_MEANS = ["trials", "offset", "rate"]


class Functions(NamedTuple):
    log: Callable[[Vector], Vector]
    exp: Callable[[Vector], Vector]
    asinh: Callable[[Vector], Vector]
    floor: Callable[[Vector], Vector]
    clip: Callable[[Vector, float, float], Vector]


NUMPY = Functions(np.log, np.exp, np.arcsinh, np.floor, np.clip)


class Outcomes(NamedTuple):
    successes: Vector
    failures: Vector


class LevelPrior(NamedTuple):
    """A beta distribution whose mean has the log odds `log_odds + slope * offset`."""

    log_odds: float
    concentration: float  # α + β
    slope: float = 0.0

    def updated(self, seen: Outcomes, offset: Vector, f: Functions) -> tuple[Vector, Vector]:
        """The posterior's α and β. Counts are differences of sums, which may round to just below zero."""
        odds = f.exp(self.log_odds + self.slope * offset)
        successes, failures = (f.clip(count, 0.0, np.inf) for count in seen)
        return self.concentration / (1 + 1 / odds) + successes, self.concentration / (1 + odds) + failures


@dataclass(frozen=True)
class Encoding:
    """All that is learned, apart from the levels' counts. A combination needs its parts' priors first."""

    total: Outcomes
    priors: dict[Term, LevelPrior]

    @classmethod
    def start(cls, successes: float, failures: float) -> "Encoding":
        if not (successes > 0 and failures > 0):
            raise InputError(
                f"The target has only one class: {successes:g} successes and {failures:g} failures. "
                "Fit on rows that have both, with trials above zero."
            )
        return cls(Outcomes(successes, failures), {})

    def offset(self, term: Term, seen: Mapping[Term, Outcomes], f: Functions) -> Vector:
        """What a combination's parts add to the log odds. Its own counts are left out, to count only once."""
        own = seen[term]
        offset = zero = own.successes * 0.0
        for part in parts(term):
            prior, whole = self.priors[part], seen[part]
            others = Outcomes(whole.successes - own.successes, whole.failures - own.failures)
            alpha, beta = prior.updated(others, zero, f)
            offset = offset + self._log_odds(alpha, beta, f) - prior.log_odds
        return offset

    def features(self, seen: Mapping[Term, Outcomes], uncertainty: bool, f: Functions) -> Iterable[Vector]:
        """Each term's log odds and, if asked, their standard deviation, from the counts that rows may see."""
        for term, prior in self.priors.items():
            alpha, beta = prior.updated(seen[term], self.offset(term, seen, f), f)
            log_odds = self._log_odds(alpha, beta, f)
            yield log_odds
            if uncertainty:  # by the delta method
                yield (f.exp(log_odds / 2) + f.exp(log_odds / -2)) / (alpha + beta + 1) ** 0.5

    def _log_odds(self, alpha: Vector, beta: Vector, f: Functions) -> Vector:
        # No level's odds are put beyond half a success, or half a failure, in all the trials.
        limit = float(np.log1p(2 * sum(self.total)))
        return f.clip(f.log(alpha / beta), -limit, limit)

    def binned(self, term: Term, levels: Mapping[Term, Outcomes], f: Functions) -> dict[str, Vector]:
        """The BINS and BIN_MEANS of levels with trials. However many levels there are, they fill few bins."""
        (successes, failures), offset = levels[term], self.offset(term, levels, f)
        trials, odds = successes + failures, f.exp(offset) * (self.total.successes / self.total.failures)
        residual = (successes - failures * odds) / (trials * odds) ** 0.5
        scaled = (8 * f.log(trials), 8 * offset, 16 * f.asinh(residual))
        bins = {name: f.floor(value + 0.5) for name, value in zip(BINS, scaled, strict=True)}
        return bins | {"trials": trials, "offset": offset, "rate": successes / trials}

    def learn(self, term: Term, histogram: pd.DataFrame) -> None:
        """Maximises the marginal likelihood. Each bin has its BIN_MEANS, and its number of `levels`."""
        trials, offset, rate, levels = histogram[[*BIN_MEANS, "levels"]].to_numpy(float).T
        pooled = np.log(self.total.successes / self.total.failures)
        size = 3 if parts(term) else 2
        centre = np.array([pooled, -np.log(expit(pooled) * expit(-pooled)), 1.0])[:size]

        def prior_at(point: np.ndarray) -> LevelPrior:
            return LevelPrior(float(point[0]), float(np.exp(point[1])), *map(float, point[2:]))

        def loss(point: np.ndarray) -> float:
            alpha, beta = prior_at(point).updated(Outcomes(0.0, 0.0), offset, NUMPY)
            likelihood = log_rising(alpha, trials * rate) + log_rising(beta, trials * (1 - rate))
            likelihood -= log_rising(alpha + beta, trials)
            return float(np.sum(((point - centre) / HYPERPRIOR_SD[:size]) ** 2) / 2 - levels @ likelihood)

        # The likelihood is flat at high concentrations, so the search must start near its peak.
        start = min((np.array([pooled, value, 1.0])[:size] for value in LOG_CONCENTRATIONS), key=loss)
        settings = {"initial_simplex": start - 0.3 * np.eye(size + 1, size), "xatol": 1e-5, "fatol": np.inf}
        best = minimize(loss, start, method="Nelder-Mead", bounds=BOUNDS[:size], options=settings)
        self.priors[term] = prior_at(best.x)


def parts(term: Term) -> list[Term]:
    return [(column,) for column in term] if len(term) > 1 else []
