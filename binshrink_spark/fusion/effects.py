"""One source's treatment effect in each stratum. NaN marks an effect that it cannot estimate."""

from dataclasses import dataclass

import numpy as np

from binshrink_spark.base.arrays import Array, divide


@dataclass(frozen=True)
class Effects:
    effect: Array
    variance: Array
    rows: Array  # NaN where only the effects were given


@dataclass(frozen=True)
class ArmMoments:
    """The outcome by stratum (rows) and arm (control, then treated)."""

    rows: Array
    mean: Array
    variance: Array  # the sample variance, which takes two rows

    @property
    def variance_of_mean(self) -> Array:
        return divide(self.variance, self.rows, np.nan)

    @property
    def complete(self) -> Array:
        """Which strata have both arms."""
        return self.rows.min(axis=1) > 0

    @property
    def treated_logit(self) -> Array:
        """The log-odds of treatment in each stratum; 0 where it lacks an arm."""
        control, treated = self.rows.T
        return np.log(np.where(self.complete, divide(treated, control), 1))

    def effects(self) -> Effects:
        """Differences of means."""
        control, treated = self.mean.T
        return Effects(treated - control, self.variance_of_mean.sum(axis=1), self.rows.sum(axis=1))
