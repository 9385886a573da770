"""Which cases a learner is trained on, in the operators that arrays and Spark columns share."""

from typing import Any, NamedTuple

import numpy as np

from binshrink_spark.base.arrays import Array
from binshrink_spark.learning.table import Batch
from binshrink_spark.rates.spark.census import Census, outcomes

SAMPLE_CASES = 100_000


class Sampling(NamedTuple):
    """About SAMPLE_CASES of the cases. Those with the rarer outcome say the most, and fill up to half."""

    failure_is_rarer: bool
    rare_share: float
    other_share: float

    @classmethod
    def of(cls, census: Census) -> "Sampling":
        if census.cases <= SAMPLE_CASES:
            return cls(False, 1.0, 1.0)
        rare = min(census.with_success, census.with_failure)
        rare_share = min(max(SAMPLE_CASES / 2 / max(rare, 1), SAMPLE_CASES / census.cases), 1.0)
        other_share = min((SAMPLE_CASES - rare_share * rare) / max(census.cases - rare, 1), rare_share)
        return cls(census.with_success > census.with_failure, rare_share, other_share)

    def chooses(self, hashes: Any, successes: Any, trials: Any) -> Any:
        """Counts are by arm."""
        is_rare = outcomes(successes, trials)[self.failure_is_rarer]
        return (hashes <= _quantile(self.rare_share)) & (is_rare | (hashes <= _quantile(self.other_share)))

    def weights(self, sample: Batch) -> Array:
        is_rare = outcomes(sample.successes, sample.trials)[self.failure_is_rarer]
        return np.where(is_rare, 1.0, self.rare_share / self.other_share if self.other_share > 0 else 1.0)


def _quantile(share: float) -> int:
    """Of a 64-bit hash."""
    return min(max(int((share - 0.5) * 2**64), -(2**63)), 2**63 - 1)
