"""The options of `fuse`."""

from typing import Any, Literal, Self

from pydantic import Field, model_validator

from binshrink_spark.base.options import Options, flag
from binshrink_spark.fusion.estimators import DEFAULT_ESTIMATOR, Estimator
from binshrink_spark.fusion.sensitivity import MAX_GAMMA
from binshrink_spark.runs.arms import ArmValue
from binshrink_spark.runs.keywords import Data
from binshrink_spark.runs.options import MAX_COVARIATES, Columns, JobOptions, Seed

# A worker holds every replicate of a stratum's cells at once.
MAX_REPLICATES = 5000


class SourceOptions(Options):
    """The two sources, as rows or as counts."""

    experiment_data: Any = Field(None, title="INPUT", description="The randomised experiment.")
    observed_data: Any = Field(None, title="INPUT", description="The observational data.")
    stratum: Columns = Field(
        (), title="COL", description="A column that defines the strata, in both sources."
    )
    treated: str | None = Field(None, title="COL", description="The column that says which arm a row is in.")
    treated_value: ArmValue | None = Field(
        None,
        title="VALUE",
        description="Its value for the treated arm, unless that is 1, true, yes, treated or treatment.",
    )
    outcome: str | None = Field(None, title="COL", description="The column of binary or numeric outcomes.")
    successes: str | None = Field(
        None, title="COL", description="For counts, in place of --outcome: the successes."
    )
    trials: str | None = Field(None, title="COL", description="For counts: the column of trials.")


class ConfoundingOptions(Options):
    """Confounding in the observational data."""

    covariates: Columns = Field((), title="COL", description="A column that may predict the treatment.")
    categorical: Columns = Field(
        (), title="COL", description="A covariate whose numbers are labels, such as an id."
    )
    propensity_model: Literal["overall", "stratum"] = Field(
        "overall", description="Fit one logistic regression in all, or one a stratum."
    )
    propensity: str | None = Field(
        None, title="COL", description="A column with your own chance of treatment."
    )
    gamma: float | None = Field(
        None, ge=1, le=MAX_GAMMA, description="Shrink by λ(Γ), for this bound Γ on hidden confounding."
    )
    replicates: int = Field(200, ge=10, le=MAX_REPLICATES, title="B", description="Bootstrap replicates.")
    seed: Seed = 0

    @property
    def all_covariates(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys((*self.covariates, *self.categorical)))


class FuseOptions(JobOptions, ConfoundingOptions, SourceOptions):
    """Fusion."""

    effects: Any = Field(
        None,
        title="INPUT",
        description="In place of both sources: one row per stratum, with the columns stratum, experiment, "
        "experiment_variance, observed and, optionally, share.",
    )
    estimator: Estimator = Field(DEFAULT_ESTIMATOR, description="A + keeps the weight between 0 and 1.")

    @property
    def inputs(self) -> list[Data]:
        return [self.experiment_data, self.observed_data] if self.effects is None else [self.effects]

    @model_validator(mode="after")
    def _fit_together(self) -> Self:
        for found, message in self._row_faults() if self.effects is None else self._effects_faults():
            if found:
                raise ValueError(message)
        return self

    def _row_faults(self) -> list[tuple[object, str]]:
        covariates = self.all_covariates
        lacks_source = self.experiment_data is None or self.observed_data is None
        return [
            (lacks_source, "Give both --experiment-data and --observed-data, or else --effects"),
            (not self.stratum, "--stratum is required"),
            (not self.treated, "--treated is required"),
            (
                bool(self.outcome) == bool(self.successes),
                "Give either --outcome, or --successes and --trials",
            ),
            (covariates and self.propensity, "--propensity takes the place of --covariate. Keep one"),
            (self.propensity_model != "overall" and not covariates, "--propensity-model needs --covariate"),
            (len(covariates) > MAX_COVARIATES, f"The limit is {MAX_COVARIATES} covariates. Name fewer"),
            (
                self.gamma is not None and self.estimator != DEFAULT_ESTIMATOR,
                "--gamma sets the shrinkage, so --estimator would be ignored. Keep one",
            ),
        ]

    def _effects_faults(self) -> list[tuple[object, str]]:
        def is_given(value: object, default: object) -> bool:
            return value is not None and (default is None or value != default)

        message = "needs rows or counts, and --effects has neither. Keep one"
        return [
            (is_given(getattr(self, name), field.default), f"{flag(name)} {message}")
            for name, field in (SourceOptions.model_fields | ConfoundingOptions.model_fields).items()
            if name not in ("stratum", "seed", "replicates")
        ]
