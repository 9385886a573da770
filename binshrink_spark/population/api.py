"""`bs.population_mean`."""

from functools import partial
from typing import Literal, Unpack

from binshrink_spark.population.job import compute
from binshrink_spark.population.options import PopulationOptions
from binshrink_spark.population.summary import PopulationSummary
from binshrink_spark.runs.job import run_job
from binshrink_spark.runs.keywords import ArmKeywords, Data, JobKeywords, Names, keywords_of
from binshrink_spark.runs.result import Result


class PopulationResult(Result):
    """What `population_mean` returns."""

    summary: PopulationSummary


class PopulationKeywords(JobKeywords, ArmKeywords, total=False):
    successes: str | None
    trials: str | None
    value: str | None
    unit: Names
    unique_units: bool
    strata: Data | None
    share: str | None
    sizes: Literal["poisson", "binomial"] | None
    planned: int | str | None
    level: float


@keywords_of(PopulationOptions)
def population_mean(data: Data, /, **keywords: Unpack[PopulationKeywords]) -> PopulationResult:
    """Estimate the mean over all strata, the empty ones included, and bound it.

    Args:
        data: A Spark or pandas DataFrame, a file, folder or glob, or "table:NAME".

    Returns:
        The `summary` with the mean and its bounds, and the `estimates`: one row per stratum, with its
        posterior mean.

    Example:
        strata = pd.DataFrame({"yes": [0, 0, 1, 0, 2, 3] * 50, "answers": [0, 0, 1, 1, 3, 4] * 50})
        bs.population_mean(strata, successes="yes", trials="answers").summary.gmle
    """
    options = PopulationOptions.parse(keywords)
    inputs = [data, *options.named_inputs()]
    return PopulationResult._of(run_job("population", options, inputs, partial(compute, data, options)))
