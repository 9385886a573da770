"""What an estimator is given, and what the results of both estimators have in common."""

from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.labels import Level
from binshrink_spark.base.sums import Keyed
from binshrink_spark.corrections.contexts.effects import ContextEffects
from binshrink_spark.corrections.design_effect import DesignEffect
from binshrink_spark.corrections.visitors import VisitorModel
from binshrink_spark.learning.learner import Learner
from binshrink_spark.learning.table import Batch, Table, Totals
from binshrink_spark.rates.linear.region import Inference
from binshrink_spark.rates.linear.rule import Risk
from binshrink_spark.rates.rule import RiskSums, Rule

if TYPE_CHECKING:  # executors have no use for pydantic, which is slow to import
    from binshrink_spark.rates.options import FitOptions

COPIED_OPTIONS = (
    *("method", "learner", "size_feature", "fixed_trials", "replicates", "level", "seed"),
    *("threshold", "posterior", "rivals"),
)
TrialsUsed = Literal["none", "first_period", "all"]


@dataclass(frozen=True)
class FitSettings:
    method: str = "adaptive"
    learner: Any = None
    folds: int = 10
    size_feature: bool = True
    fixed_trials: bool = False  # the user's promise that no unit's trials depended on any successes
    timed: bool = False  # whether the rows bring their trials in the input's first period
    covariates: int = 0  # how many the user named; the segment comes after them
    varying: frozenset[int] = frozenset()  # the categories that have several values within some unit
    rivals: int | None = None  # the covariate that --best-within names
    grouped: bool = False  # whether the user's own groups or folds keep dependent units together
    own_prediction: bool = False
    contexts: ContextEffects | None = None  # under --adjust-for
    replicates: int = 1000
    level: float = 0.95
    seed: int = 0
    count_outside: bool = True  # whether to count linear estimates outside [0, 1], which costs a scan
    threshold: float | str | None = None  # a name means that each unit has its own threshold
    false_discovery: float | None = None
    posterior: bool = False
    clustered: bool = False  # whether the rows bring sums over their visitors
    fractional: bool = False  # whether successes may be fractions
    sampled_units: int = 0  # how many the caller wants in `Fit.sample`
    max_learner_bytes: int | None = None  # how much the engine can send to its executors

    @property
    def trials_used(self) -> TrialsUsed:
        """Which of a unit's trials its prediction may use."""
        if self.method == "linear" or self.own_prediction or not self.size_feature:
            return "none"
        return "all" if self.fixed_trials else "first_period" if self.timed else "none"

    @classmethod
    def of(cls, options: "FitOptions", **found: Any) -> "FitSettings":
        """`found` holds the settings that only the input can tell, such as the number of folds."""
        given = {name: getattr(options, name) for name in COPIED_OPTIONS}
        return cls(
            **(given | found),
            false_discovery=options.rate_false_discovery,
            timed=options.uses_first_period,
            covariates=len(options.covariates),
            own_prediction=bool(options.prediction),
            clustered=bool(options.cluster),
            fractional=getattr(options, "fractional", False),
            grouped=bool(options.group or options.fold_column),
        )


@dataclass(frozen=True)
class PredictedUnits:
    """The table after cross-fitting, which is what an estimator starts from."""

    table: Table  # one case per unit
    totals: Totals
    learner: Learner | None
    predictor: str | None  # the learner's name, "prediction" for the user's own, or None without either
    unseen: tuple[int, ...]  # the covariates whose every level lies within one fold
    sample: tuple[Batch, Array] | None = None  # of units, with their weights, where the fit needs one
    predicted_successes: Keyed | None = None  # Σng by segment, where the fit needs it
    design_effect: DesignEffect = field(default_factory=DesignEffect)


@dataclass(frozen=True)
class Diagnostics:
    """What the summary and the report show of a fit."""

    bands: RiskSums  # by size class
    segments: RiskSums | None
    common_difference: float  # Mantel and Haenszel's
    effective_trials: float  # the number of independent trials that would carry as much information
    shown: Batch  # a bounded sample of the units, for the plots
    sample: Batch | None  # a sample of the units that have trials, if `sampled_units` asked for one


@dataclass(frozen=True)
class Fit:
    """The common part of `LinearFit` and `AdaptiveFit`."""

    data: PredictedUnits
    rule: Rule
    inference: Inference  # on Chen and Lei's λ, which is reported under either method
    diagnostics: Diagnostics
    # Whether units' sizes tell of their rates, as where traffic follows clicks. None under --fixed-trials.
    sizes_are_related: bool | None

    @property
    def table(self) -> Table:
        return self.data.table

    @property
    def totals(self) -> Totals:
        return self.data.totals

    @property
    def learner(self) -> Learner | None:
        return self.data.learner

    @property
    def unseen(self) -> tuple[int, ...]:
        return self.data.unseen

    @property
    def visitors(self) -> VisitorModel | None:
        return self.data.design_effect.visitors

    @property
    def linear_risk(self) -> Risk:
        return self.inference.risk

    def linear_risk_at(self, first: float, second: float) -> float:
        """On the same footing as `risk`."""
        return float(self.linear_risk.at(first, second))

    @property
    def sample(self) -> Batch | None:
        return self.diagnostics.sample

    @property
    def risk(self) -> float:
        """The estimated mean squared error of this fit's own rule."""
        return float(self.diagnostics.bands.risk.sum() / self.diagnostics.bands.units.sum())

    @property
    def reconciled_alone(self) -> Collection[Level]:
        """The segments whose estimates add up to their own totals."""
        return self.totals.positions

    @cached_property
    def shown(self) -> dict[str, Array]:
        """The output for a bounded sample of units, with each unit's `size` and `effective_size`."""
        rows = self.diagnostics.shown
        sizes = {"size": rows.size, "effective_size": self.data.design_effect.effective(rows).size}
        return self.rule.apply(rows) | sizes

    def warnings(self) -> list[str]:
        """Those that only this estimator can give."""
        return []
