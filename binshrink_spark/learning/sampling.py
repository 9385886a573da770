"""Which cases a learner is trained on. The rule takes arrays and expressions alike."""

from functools import reduce
from operator import lt, or_
from typing import Any, NamedTuple

import numpy as np

from binshrink_spark.base.arrays import Array
from binshrink_spark.learning.table import Batch

SAMPLE_CASES = 100_000


def outcomes(successes: Any, trials: Any) -> tuple[Any, Any]:
    """Whether a case has a success, and whether it has a failure, from its counts by arm."""
    return reduce(or_, (y > 0 for y in successes)), reduce(or_, map(lt, successes, trials))


class Sampling(NamedTuple):
    """A case-control sample of about SAMPLE_CASES. Cases with the rarer outcome fill up to half of it."""

    failure_is_rarer: bool
    rare_share: float
    other_share: float

    @classmethod
    def of(cls, cases: int, with_success: int, with_failure: int) -> "Sampling":
        if cases <= SAMPLE_CASES:
            return cls(False, 1.0, 1.0)
        rare = min(with_success, with_failure)
        rare_share = min(max(SAMPLE_CASES / 2 / max(rare, 1), SAMPLE_CASES / cases), 1.0)
        other_share = min((SAMPLE_CASES - rare_share * rare) / max(cases - rare, 1), rare_share)
        return cls(with_success > with_failure, rare_share, other_share)

    def chooses(self, hashes: Any, successes: Any, trials: Any) -> Any:
        is_rare = outcomes(successes, trials)[self.failure_is_rarer]
        return (hashes <= hash_quantile(self.rare_share)) & (
            is_rare | (hashes <= hash_quantile(self.other_share))
        )

    def weights(self, sample: Batch) -> Array:
        """Inverse-probability weights."""
        is_rare = outcomes(sample.successes, sample.trials)[self.failure_is_rarer]
        return np.where(is_rare, 1.0, self.rare_share / self.other_share if self.other_share > 0 else 1.0)


def hash_quantile(share: float) -> int:
    """The value that this share of all 64-bit hashes does not exceed."""
    return min(max(int((share - 0.5) * 2**64), -(2**63)), 2**63 - 1)
