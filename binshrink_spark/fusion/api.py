"""`bs.fuse`."""

from functools import partial
from typing import Literal, Unpack

from binshrink_spark.fusion.combine import FusionSummary
from binshrink_spark.fusion.estimators import Estimator
from binshrink_spark.fusion.job import compute
from binshrink_spark.fusion.options import FuseOptions
from binshrink_spark.runs.job import run_job
from binshrink_spark.runs.keywords import Data, JobKeywords, Label, Names, keywords_of
from binshrink_spark.runs.result import Result


class FusionResult(Result):
    """What `fuse` returns."""

    summary: FusionSummary


class FuseKeywords(JobKeywords, total=False):
    experiment_data: Data | None
    observed_data: Data | None
    stratum: Names
    treated: str | None
    treated_value: Label | None
    outcome: str | None
    successes: str | None
    trials: str | None
    covariates: Names
    categorical: Names
    propensity_model: Literal["overall", "stratum"]
    propensity: str | None
    gamma: float | None
    replicates: int
    seed: int
    effects: Data | None
    estimator: Estimator


@keywords_of(FuseOptions)
def fuse(**keywords: Unpack[FuseKeywords]) -> FusionResult:
    """Shrink an experiment's effects toward those in observational data, as far as the two agree.

    Give `experiment_data` and `observed_data`, or `effects`. Each is a Spark or pandas DataFrame,
    a path, or "table:NAME".

    Args:

    Returns:
        The `estimates`, one row per stratum, and the `summary`.

    Example:
        effects = pd.DataFrame({"stratum": list("abcde"), "experiment": [0.4, -0.1, 0.3, 0.0, 0.5]})
        bs.fuse(effects=effects.assign(experiment_variance=0.04, observed=0.2)).estimates
    """
    options = FuseOptions.parse(keywords)
    return FusionResult._of(run_job("fuse", options, options.inputs, partial(compute, options)))
