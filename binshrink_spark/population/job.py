"""`population`, from its input to its outcome."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import pandas as pd

from binshrink_spark.base.errors import InputError
from binshrink_spark.base.expressions import col
from binshrink_spark.engine.inputs import numbered
from binshrink_spark.io.columns.source import Source
from binshrink_spark.population.columns import ARMS, Cut
from binshrink_spark.population.mean import ArmFit, CutFits
from binshrink_spark.population.options import PopulationOptions
from binshrink_spark.population.reduction import StrataTotals, count_outcomes, cut_counts, total_strata
from binshrink_spark.population.report import review_population
from binshrink_spark.population.rows import checked_rows
from binshrink_spark.population.scoring import count_columns, population_output, scored, shown_columns
from binshrink_spark.population.strata import Strata, strata_of
from binshrink_spark.population.summary import Population, summarise
from binshrink_spark.runs.arms import other_arms
from binshrink_spark.runs.keywords import Data
from binshrink_spark.runs.outcome import Job, Outcome


def compute(data: Data, options: PopulationOptions, job: Job) -> Outcome:
    job.progress("Reading the strata")
    sample = job.read(data, options)
    if options.tracks and options.log_rows and not options.unit:
        with suppress(InputError):  # only the run's copy of the estimates needs the rows' numbers
            sample = numbered(sample)
    # The filter speaks of the sample's columns, and a stratum that it empties is still in the population.
    unfiltered = options.model_copy(update={"where": None})
    listing = None if options.strata is None else job.read(options.strata, unfiltered)
    found: StrataTotals | Source = sample
    while isinstance(found, Source):
        rows = checked_rows(found, listing, options)
        strata = strata_of(rows, options)
        found = total_strata(rows, strata, options)
    counted = count_outcomes(strata)

    job.check_columns(strata.source.frame, shown_columns(rows, strata, options), {"estimate": "double"})

    job.progress("Fitting the mixture and its bounds")
    arms = [_fit_arm(arm, strata, found, counted) for arm in strata.arms]
    population = Population(
        found.strata, found.empty_strata, found.shares, arms, bool(options.value), bool(listing)
    )
    summary = summarise(population, options.level)
    frame = scored(strata, [arm.value for arm in arms], counted)
    if options.share:
        [(weighted,)] = frame.aggregate([], {"weighted": (col("share") * col("estimate")).sum()}).rows()
        summary = replace(summary, share_weighted_posterior=weighted / found.shares)

    output, renamed = population_output(frame, rows, strata, found.strata, options)
    summary = replace(summary, rows_skipped=sum(found.skipped.values()), skipped_by_reason=found.skipped)
    pooled = None if options.value else sum(arm.totals.total for arm in arms) / summary.responses
    sources = [sample, listing] if listing else [sample]
    sums: dict[str, float] = {}
    for of, arm in zip(ARMS, found.totals, strict=False):
        sums |= {of.y: round(arm.total), of.n: round(arm.responses)}
    totals = {name: sums[column] for name, column in count_columns(rows, options).items()}
    review = partial(review_population, population)
    outcome = Outcome(output, summary, review, sources, found.strata, pooled, totals=totals)
    return outcome.warned([*other_arms(options, found.other_rows), *renamed])


def _fit_arm(arm: int, strata: Strata, found: StrataTotals, counted: dict[Cut, pd.DataFrame]) -> ArmFit:
    totals, plans = found.totals[arm], found.plans[arm]
    large_by_plan = plans.groupby("planned").large.sum().to_dict()

    def fitted(scale: str, raw_sum: float) -> CutFits:
        cuts = [cut for cut in strata.cuts if (cut.arm, cut.scale) == (arm, scale)]
        counts = [cut_counts(counted[cut], plans) for cut in cuts]
        return CutFits.fit(strata.edges[scale], counts, raw_sum, large_by_plan)

    if "weight" not in strata.edges:
        return ArmFit(totals, fitted("value", totals.raw))
    weighted, weight = fitted("weighted", totals.weighted_raw), fitted("weight", totals.share)
    return ArmFit(totals, fitted("value", totals.raw), weighted, weight)
