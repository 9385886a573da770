"""`bs.estimate`."""

from functools import partial
from typing import Literal, Required, Unpack

from binshrink_spark.base.options import Period
from binshrink_spark.rates.job import compute
from binshrink_spark.rates.model.model import Model
from binshrink_spark.rates.options import EstimateOptions
from binshrink_spark.rates.review.summary import EstimateSummary
from binshrink_spark.runs.job import run_job
from binshrink_spark.runs.keywords import (
    ArmKeywords,
    Data,
    DecisionKeywords,
    JobKeywords,
    Learner,
    Names,
    Place,
    keywords_of,
)
from binshrink_spark.runs.result import Result


class EstimateResult(Result):
    """What `estimate` returns."""

    summary: EstimateSummary
    model: Model


class FitKeywords(JobKeywords, ArmKeywords, DecisionKeywords, total=False):
    successes: Required[str]
    trials: str | None
    unit: Names
    unique_units: bool
    running_totals: bool | None
    vs_successes: str | None
    vs_trials: str | None
    prediction: str | None
    vs_prediction: str | None
    covariates: Names
    categorical: Names
    by: Names
    cluster: str | None
    time: Names
    success_time: str | None
    period: Period | None
    best_within: str | None
    adjust_for: Names
    posterior: bool
    value: str | None
    impute_amounts: bool
    value_threshold: float | str | None
    best_by_value: bool
    method: Literal["adaptive", "linear"]
    learner: Learner | None
    folds: int
    fold_column: str | None
    group: str | None
    fixed_trials: bool
    size_feature: bool
    replicates: int
    level: float
    seed: int
    status_quo: tuple[float, float] | str | None


class EstimateKeywords(FitKeywords, total=False):
    model: Place | None
    segments: Place | None
    roll_up: Names
    roll_ups: Place | None
    allow_code: bool
    register: str | None


@keywords_of(EstimateOptions)
def estimate(data: Data, /, **keywords: Unpack[EstimateKeywords]) -> EstimateResult:
    """Give each unit a better estimate of its rate, or of the difference of two rates.

    Args:
        data: A Spark or pandas DataFrame, a file, folder or glob, or "table:NAME".
        learner: "ols", "logistic", "boosted" or a scikit-learn regressor. Default: logistic; ols under
            linear.
        status_quo: One more λ to test, as (λ₁, λ₂).

    Returns:
        The `estimates`, one row per unit; the `summary`; the `model`; under `by`, `tables["segments"]`; under
        `adjust_for`, `tables["contexts"]`; and under `roll_up`, `tables["roll_ups"]`.

    Example:
        ads = bs.datasets.ads()
        result = bs.estimate(ads, successes="clicks", trials="impressions", covariates="placement")
        result.estimates.nlargest(10, "estimate")
        result.model.save("model.json")
    """
    options = EstimateOptions.parse(keywords)
    return EstimateResult._of(run_job("estimate", options, [data], partial(compute, data, options)))
