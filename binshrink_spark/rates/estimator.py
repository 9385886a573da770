"""What an estimator is given, and what it gives back."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.labels import Level
from binshrink_spark.base.sums import Keyed
from binshrink_spark.decisions.calls import Calls
from binshrink_spark.learning.learner import Learner
from binshrink_spark.learning.table import Batch, Table, Totals
from binshrink_spark.rates.adaptive.rule import Candidates
from binshrink_spark.rates.linear.region import Region
from binshrink_spark.rates.linear.rule import Risk
from binshrink_spark.rates.rule import RiskSums, Rule
from binshrink_spark.rates.visitors import VisitorModel


@dataclass(frozen=True)
class FitSettings:
    method: str = "adaptive"
    learner: Any = None
    folds: int = 10
    size_feature: bool = True
    covariates: int = 0  # how many the user named; a segment comes after them
    own_prediction: bool = False
    replicates: int = 1000
    level: float = 0.95
    seed: int = 0
    count_outside: bool = True  # at the cost of a scan
    threshold: float | str | None = None  # a name stands for the rows' own thresholds
    false_discovery: float | None = None
    clustered: bool = False  # whether the rows bring sums over their visitors
    sampled_units: int = 0  # how many the caller wants in `Fit.sample`


@dataclass(frozen=True)
class Fit:
    table: Table  # a case a unit, with its prediction
    totals: Totals
    rule: Rule
    linear_risk: Risk
    region: Region
    buckets: int  # independent draws behind the region
    common_difference: float
    bands: RiskSums
    segments: RiskSums | None
    alone: Mapping[Level, int]  # the segments whose own totals add up
    shown: dict[str, Array]  # a bounded sample of the output, with each unit's `size` and `effective_size`
    shown_rows: Batch
    sample: Batch | None  # of units with trials, if asked for
    visitors: VisitorModel | None
    effective_trials: float  # as many independent trials would say as much
    learner: Learner | None = None
    predictor: str | None = None  # the learner's name, or "prediction" for the user's own
    candidates: Candidates | None = None  # these three only under `adaptive`
    threshold: float | str | None = None
    calls: Calls | None = None
    outside: int = 0  # estimates beyond [0, 1]
    unseen: tuple[int, ...] = ()  # covariates whose every level lies within one fold

    @property
    def risk(self) -> float:
        return float(self.bands.risk.sum() / self.bands.units.sum())


@dataclass(frozen=True)
class Data:
    """What an estimator starts from."""

    table: Table  # a case a unit
    totals: Totals
    predicted: bool
    sample: tuple[Batch, Array] | None  # of units, with their weights, where the fit needs one
    predicted_successes: Keyed | None  # Σng by segment, where it has been summed
    visitors: VisitorModel | None = None
