"""The options of `estimate` and `score`."""

import math
import warnings
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from binshrink_spark.base.errors import did_you_mean
from binshrink_spark.base.options import Period, flag
from binshrink_spark.corrections.contexts import MAX_CONTEXT_COLUMNS
from binshrink_spark.decisions.options import DecisionOptions, PosteriorOptions
from binshrink_spark.io.options import UNDATED_TOTALS, RunningTotals
from binshrink_spark.runs.arms import ArmOptions
from binshrink_spark.runs.options import (
    MAX_COVARIATES,
    Columns,
    ConfidenceLevel,
    JobOptions,
    Location,
    Replicates,
    Seed,
)
from binshrink_spark.values.options import ValueDecisionOptions, ValueOptions

LEARNERS = ("ols", "logistic", "boosted")
MAX_FOLDS = 100

Pair = Annotated[tuple[float, float], BeforeValidator(lambda v: v.split(",") if isinstance(v, str) else v)]


class UnitOptions(ValueDecisionOptions, ValueOptions, PosteriorOptions, DecisionOptions, ArmOptions):
    """Counts."""

    successes: str = Field(description="The column of clicks, passes or callbacks.")
    trials: str | None = Field(None, description="The column of trials. Without it, each row is one trial.")
    unit: Columns = Field((), description="A key column; rows that share the key are summed.")
    unique_units: bool = Field(False, description="Promise that no key repeats, and save a shuffle.")
    vs_successes: str | None = Field(None, description="A second arm's successes, in the same row.")
    vs_trials: str | None = Field(None, description="A second arm's trials.")
    prediction: str | None = Field(
        None, description="A column with your own out-of-sample prediction, in place of a learner."
    )
    vs_prediction: str | None = Field(None, description="The second arm's prediction.")
    covariates: Columns = Field((), description="A column that may predict the rate.")
    categorical: Columns = Field((), description="A covariate whose numbers are labels, such as an id.")
    by: Columns = Field((), description="A segment column; each segment's totals add up.")
    cluster: str | None = Field(
        None, description="The visitor's column. A unit's trials that share it are not independent."
    )
    time: Columns = Field(
        (),
        title="COL",
        description="When each row's trials took place, or each part of that time. The prior then uses each "
        "unit's trials in the input's first period.",
    )
    success_time: str | None = Field(
        None,
        title="COL",
        description="With --time: when each row's successes arrived. The rates are then for those that will "
        "come in the end.",
    )
    period: Period | None = Field(
        None, description="The length of that period. Default: a day, or what the times name."
    )
    best_within: str | None = Field(
        None, title="COL", description="Units that share it are rivals. Adds chance_best and expected_loss."
    )
    adjust_for: Columns = Field(
        (),
        title="COL",
        description="A context that varies within units, such as position. Adds adjusted and its interval.",
    )

    @property
    def arms(self) -> int:
        return 2 if self.arm or self.vs_successes else 1

    @property
    def may_be_a_difference(self) -> bool:
        return self.arms == 2

    @property
    def has_threshold(self) -> bool:
        return self.threshold is not None or self.value_threshold is not None

    @property
    def rate_false_discovery(self) -> float | None:
        """Without a threshold on the rate, the calls are only by value."""
        return None if self.threshold is None else self.false_discovery

    @property
    def uses_first_period(self) -> bool:
        return bool(self.time)

    @property
    def rivals(self) -> int | None:
        """The position of `best_within` among the covariates."""
        return self.covariates.index(self.best_within) if self.best_within else None

    @property
    def asks_for_posterior(self) -> str | None:
        """The flag of an option that needs a posterior distribution."""
        asked = {
            "threshold": self.threshold is not None,
            "best_within": self.best_within,
            "posterior": self.posterior,
            "adjust_for": self.adjust_for,
            "value": self.value,
        }
        return next((flag(name) for name, is_given in asked.items() if is_given), None)

    @model_validator(mode="before")
    @classmethod
    def _categorical_is_a_covariate(cls, given: dict[str, Any]) -> dict[str, Any]:
        """And the group of rivals is a category."""
        values = (given.get(name) or () for name in ("covariates", "categorical", "best_within"))
        covariates, categorical, rivals = (
            list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
            for value in values
        )
        if not (categorical := categorical + rivals):
            return given
        listed = {"covariates": covariates + categorical, "categorical": categorical}
        return {**given, **{option: tuple(dict.fromkeys(names)) for option, names in listed.items()}}

    @model_validator(mode="after")
    def _columns_fit_together(self) -> Self:
        faults = [
            (self.arm and self.vs_successes, "--arm and --vs-successes both give a second arm. Keep one"),
            (self.arm and not self.unit, "--arm needs --unit, to pair the arms' rows"),
            (self.vs_trials and not self.vs_successes, "--vs-trials needs --vs-successes"),
            (
                self.vs_successes and bool(self.trials) != bool(self.vs_trials),
                "Give both --trials and --vs-trials; they may name the same column",
            ),
            (
                self.vs_prediction and not (self.prediction and self.arms == 2),
                "--vs-prediction needs --prediction and a second arm",
            ),
            (
                self.prediction and self.vs_successes and not self.vs_prediction,
                "The second arm needs a prediction too. Give --vs-prediction",
            ),
            (
                self.arms == 2 and (self.best_within or self.posterior),
                f"{'--best-within' if self.best_within else '--posterior'} is for single rates, and two arms "
                "give a difference. Make each arm a unit, or ask which is better with --threshold 0",
            ),
            (
                self.arms == 2 and self.value,
                "--value is for single rates, and two arms give a difference. Make each arm a unit, and "
                "compare them with --best-within and --best-by-value",
            ),
            (self.best_by_value and not self.best_within, "--best-by-value needs --best-within, the rivals"),
            (
                self.prediction and self.best_within,
                "--best-within must learn the level that rivals share, and --prediction leaves nothing to "
                "learn. Give your prediction's column as a --covariate",
            ),
            (
                self.best_within and self.unit == (self.best_within,),
                "--best-within is the whole key, so no unit has a rival. Add the creative's column to --unit",
            ),
            (
                self.prediction and self.covariates,
                "--prediction takes the learner's place, so --covariate would be ignored. Keep one",
            ),
            (
                self.unique_units and (self.arm or not self.trials or not self.unit),
                "--unique-units is for one row per unit: it needs --unit and --trials, and no --arm",
            ),
            (self.time and not self.unit, "--time needs --unit, to follow each unit over time"),
            (
                self.time and self.unique_units,
                "--time needs a row for each period of a unit. Drop --unique-units",
            ),
            (
                self.success_time and not self.time,
                "--success-time needs --time, to tell how long each success took",
            ),
            (
                self.success_time and self.vs_successes,
                "--success-time cannot date the successes of two arms in one row. Give each arm its own "
                "rows, and name them with --arm",
            ),
            (self.period and not self.time, "--period needs --time"),
            (self.cluster and not self.unit, "--cluster needs --unit, to gather each unit's visitors"),
            (
                self.cluster and self.unique_units,
                "--cluster needs a row for each visitor or trial of a unit. Drop --unique-units",
            ),
            (
                self.adjust_for and not self.unit,
                "--adjust-for needs --unit. A context's effect is measured by comparing a unit with itself "
                "in another context, so name the key that its rows share",
            ),
            (
                self.adjust_for and self.unique_units,
                "--adjust-for needs a row for each context of a unit. Drop --unique-units",
            ),
            (
                len(self.adjust_for) > MAX_CONTEXT_COLUMNS,
                f"The limit is {MAX_CONTEXT_COLUMNS} --adjust-for columns. Name fewer",
            ),
            (len(self.covariates) > MAX_COVARIATES, f"The limit is {MAX_COVARIATES} covariates. Name fewer"),
        ]
        for found, message in faults:
            if found:
                raise ValueError(message)
        return self


class FitOptions(UnitOptions):
    """The fit."""

    refusals: ClassVar[Mapping[str, str]] = {
        "horizon": "it takes each rate as fixed, so later periods would be alike. Use `binshrink forecast`"
    }

    running_totals: RunningTotals = None
    method: Literal["adaptive", "linear"] = Field(
        "adaptive", description="The estimator. adaptive is this project's; linear is Chen and Lei's."
    )
    learner: Any = Field(None, description="ols, logistic or boosted. Default: logistic; ols under linear.")
    folds: int = Field(10, ge=2, le=MAX_FOLDS, description="The number of cross-fitting folds.")
    fold_column: str | None = Field(None, description="A column with your own folds.")
    group: str | None = Field(None, description="Units that share it share a fold and a bootstrap bucket.")
    fixed_trials: bool = Field(
        False,
        description="Promise that no unit's trials depended on its successes, so that the prior may use "
        "their total.",
    )
    size_feature: bool = Field(
        True, description="Let the number of trials inform the prediction, under --time or --fixed-trials."
    )
    replicates: Replicates = 1000
    level: ConfidenceLevel = 0.95
    seed: Seed = 0
    status_quo: Pair | None = Field(None, description="One more λ to test, as L1,L2.")

    @property
    def uses_first_period(self) -> bool:
        is_learned = self.method == "adaptive" and self.size_feature and not self.prediction
        return bool(self.time) and is_learned and not self.fixed_trials

    @field_validator("learner")
    @classmethod
    def _known_learner(cls, learner: object) -> object:
        if isinstance(learner, str) and learner not in LEARNERS:
            raise ValueError(f"choose ols, logistic or boosted.{did_you_mean(learner, LEARNERS)}")
        is_regressor = (
            hasattr(learner, "fit") and hasattr(learner, "predict") and not isinstance(learner, type)
        )
        if not isinstance(learner, str | None) and (not is_regressor or hasattr(learner, "predict_proba")):
            raise ValueError("give a learner's name, or an instance of a scikit-learn regressor")
        return learner

    @field_validator("status_quo")
    @classmethod
    def _feasible(cls, pair: tuple[float, float] | None) -> tuple[float, float] | None:
        if pair is not None and not (0 <= pair[0] <= 1 and math.isfinite(pair[1])):
            raise ValueError("λ₁ must lie in [0, 1], and λ₂ must be finite")
        return pair

    @model_validator(mode="after")
    def _fit_is_possible(self) -> Self:
        if self.running_totals and self.success_time:
            raise ValueError(UNDATED_TOTALS)
        if self.prediction and self.learner is not None:
            raise ValueError(f"--prediction takes the place of {flag('learner')}. Keep one")
        if self.method == "linear" and (asked := self.asks_for_posterior):
            raise ValueError(f"{asked} needs a posterior, which --method linear lacks. Use adaptive")
        if self.method == "linear" and self.success_time:
            raise ValueError(
                "--method linear gives all raw rates one weight, even a new unit's whose successes have yet "
                "to arrive, so it cannot take --success-time. Use adaptive"
            )
        if self.best_within and (self.group or self.fold_column):
            raise ValueError(
                "--best-within lets rivals learn from each other's successes, which --group and "
                "--fold-column are meant to prevent. Keep one"
            )
        return self


# The option is named like a method of abstract classes that nothing here calls, and pydantic would warn.
warnings.filterwarnings("ignore", 'Field name "register" in "EstimateOptions"', UserWarning)


class EstimateOptions(JobOptions, FitOptions):
    """Further results."""

    model: Location | None = Field(None, description="Write the fitted model (JSON) to this file.")
    segments: Location | None = Field(None, description="Write the figures of each --by segment here.")
    roll_up: Columns = Field(
        (),
        title="COL",
        description="A grouping of units, such as the campaign. Each level gets an estimate and an interval.",
    )
    roll_ups: Location | None = Field(
        None, title="PATH", description="Write the levels of --roll-up here, in any form that --output takes."
    )
    allow_code: bool = Field(False, description="Let a model with your own regressor be saved, as a pickle.")
    register: str | None = Field(  # type: ignore[assignment]
        None,
        title="NAME",
        description="Register the logged model under this name, and point the alias champion at it.",
    )

    @model_validator(mode="after")
    def _results_can_be_made(self) -> Self:
        if self.segments and not self.by:
            raise ValueError("--segments needs --by")
        if self.roll_ups and not self.roll_up:
            raise ValueError("--roll-ups is where the table is written. Name its columns with --roll-up")
        if self.roll_up and self.method == "linear":
            raise ValueError(
                "--roll-up needs a posterior, which --method linear lacks: it shrinks a large level as hard "
                "as a small one, and would be worse than the raw rate. Use adaptive"
            )
        if self.model and not isinstance(self.learner, str | None) and not self.allow_code:
            raise ValueError("This learner can only be saved as code. Pass allow_code=True, or drop model=")
        return self


class ScoreOptions(JobOptions, ValueDecisionOptions, DecisionOptions):
    """Columns, where they are not named as they were in the fit."""

    may_inherit_threshold: ClassVar[bool] = True

    successes: str | None = Field(None, description="The column of successes.")
    trials: str | None = Field(None, description="The column of trials.")
    unit: Columns | None = Field(None, description="A key column; rows that share the key are summed.")
    unique_units: bool = Field(False, description="Promise that no key repeats, and save a shuffle.")
    running_totals: RunningTotals = None
    cluster: str | None = Field(None, description="The visitor's column, for a model fitted with one.")
    time: Columns | None = Field(None, title="COL", description="The times, for a model fitted with them.")
    success_time: str | None = Field(
        None, title="COL", description="The successes' times, for a model fitted with them."
    )
    best_within: str | None = Field(
        None, title="COL", description="The column of groups of rivals, for a model fitted with one."
    )
    value: str | None = Field(None, title="COL", description="The amounts, for a model fitted with them.")
    impute_amounts: bool | None = Field(
        None, description=ValueOptions.model_fields["impute_amounts"].description
    )
    best_by_value: bool | None = Field(  # type: ignore[assignment]
        None, description=ValueDecisionOptions.model_fields["best_by_value"].description
    )
    posterior: bool | None = Field(None, description=PosteriorOptions.model_fields["posterior"].description)
    allow_code: bool = Field(
        False, description="Open a model that holds code. Only for files that you trust."
    )
