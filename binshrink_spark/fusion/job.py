"""`fuse`, from its input to its outcome."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from binshrink_spark.base.errors import InputError
from binshrink_spark.fusion.combine import SourceEffects, combine, fusible
from binshrink_spark.fusion.input.sources import read_effects, read_rows
from binshrink_spark.fusion.input.weighting import fit_propensity, placed, weigh
from binshrink_spark.fusion.options import FuseOptions
from binshrink_spark.fusion.output import fusion_output, strata_frame
from binshrink_spark.fusion.report import review_fusion
from binshrink_spark.fusion.strata import strata_of, treated_values
from binshrink_spark.io.columns.source import Source
from binshrink_spark.runs.outcome import Job, Outcome


def compute(options: FuseOptions, job: Job) -> Outcome:
    sources = [job.read(given, options) for given in options.inputs]
    if options.history:
        job.check_columns(*strata_frame(sources, options, [], {}), {"estimate": "double"})
    source_effects = (
        _from_rows(sources, options, job) if options.treated else read_effects(sources[0], options)
    )
    fusion = combine(source_effects, options.estimator, options.gamma)
    output, renamed = fusion_output(fusion, sources, options)
    review = partial(review_fusion, fusion)
    return Outcome(output, fusion.summary, review, sources, units=len(fusion.strata)).warned(renamed)


def _from_rows(sources: list[Source], options: FuseOptions, job: Job) -> SourceEffects:
    job.progress("Reading the experiment")
    with _blaming("--experiment-data"):
        experiment = read_rows(sources[0], options)
    job.progress("Reading the observational data")
    with _blaming("--observed-data"):
        log = read_rows(sources[1], options, is_observed=True)

    strata = strata_of([*experiment.groups.keys, *log.groups.keys])
    values = [*experiment.groups.treatment, *log.groups.treatment]
    treated = treated_values(values, options.treated or "", options.treated_value)
    effects, arms = experiment.groups.arms(strata, treated).effects(), log.groups.arms(strata, treated)
    fusible(strata, effects, arms.effects())  # fails before the costly scans

    frame = placed(log, log.groups.places(strata, treated), arms)
    propensity = None
    warnings: list[str] = []
    if options.all_covariates:
        job.progress("Fitting the propensities")
        propensity, warnings = fit_propensity(frame, arms, options)
    job.progress("Weighting, and testing the sensitivity")
    if options.fractional and (options.successes or options.trials):
        warnings.append(
            "Fractional successes are given the variance of whole ones, which is an upper bound, so the "
            "observed effects may get too much weight. Rows with --outcome give the true variance."
        )
    skipped = dict(Counter(experiment.skipped) + Counter(log.skipped))
    return SourceEffects(strata, effects, weigh(frame, arms, propensity, options), skipped, warnings)


@contextmanager
def _blaming(option: str) -> Iterator[None]:
    """Both sources have the same columns, so an error must say which one it is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"In {option}: {error}") from None
