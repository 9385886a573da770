"""`bs.validate`."""

from functools import partial
from typing import Unpack

from binshrink_spark.rates.api import FitKeywords
from binshrink_spark.runs.job import run_job
from binshrink_spark.runs.keywords import Data, keywords_of
from binshrink_spark.runs.result import Result
from binshrink_spark.validation.compare import ValidationSummary
from binshrink_spark.validation.job import compute
from binshrink_spark.validation.options import ValidateOptions


class ValidationResult(Result):
    """What `validate` returns."""

    summary: ValidationSummary


class ValidateKeywords(FitKeywords, total=False):
    holdout: float
    repeats: int


@keywords_of(ValidateOptions)
def validate(data: Data, /, **keywords: Unpack[ValidateKeywords]) -> ValidationResult:
    """Hold out some of each unit's trials, fit every method on the rest, and rank them by their error.

    Args:
        data: A Spark or pandas DataFrame, a file, folder or glob, or "table:NAME".
        learner: "ols", "logistic", "boosted" or a scikit-learn regressor. Default: logistic; ols under
            linear.
        status_quo: One more λ to test, as (λ₁, λ₂).
        time: When each row's trials took place, or each part of that time. The last periods are held out.
        period: The length of a period. Default: a day, or what the times name.
        best_within: Units that share it are rivals, and share a level.
        adjust_for: Not for this command, whose held-out trials cannot judge an adjusted rate.

    Returns:
        The `estimates`, with one row per method and the best first; the `summary`; and in
        `tables["surface"]`, SURE and the holdout error over a grid of λ.

    Example:
        result = bs.validate(bs.datasets.ads(500), successes="clicks", trials="impressions")
        result.estimates[["method", "risk_ratio"]]
    """
    options = ValidateOptions.parse(keywords)
    return ValidationResult._of(run_job("validate", options, [data], partial(compute, data, options)))
