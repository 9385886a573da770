"""Tables whose true rates are known."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from scipy.special import expit, logit

from binshrink_spark.base.expressions import col
from binshrink_spark.base.labels import Labels
from binshrink_spark.engine.arrow.frame import ArrowFrame
from binshrink_spark.learning.sizes import FIRST_TRIALS
from binshrink_spark.learning.table import Batch, contrast
from binshrink_spark.rates.fit import Fit, FitSettings, fit
from binshrink_spark.rates.units import columns as names
from binshrink_spark.rates.units.census import take_census
from binshrink_spark.rates.units.table import CaseTable

# Normal; Student's t with 3 degrees of freedom and the same variance; that with three times the variance.
SHAPES = ("smooth", "heavy", "heavy and wide", "none")


@dataclass(frozen=True)
class Scenario:
    rate: float = 0.07
    shape: str = "smooth"  # of the spread about the covariate's effect, on the logit scale
    units: int = 50_000
    arms: int = 1
    segments: int = 0
    covariate: bool = True  # whether the fit is told of it


def simulate(scenario: Scenario, seed: int) -> tuple[Batch, np.ndarray]:
    """The rows, and each arm's true rates. Sizes are log-normal with a median of 30."""
    random, units = np.random.default_rng(seed), scenario.units

    def spread(scale: float) -> np.ndarray:
        if scenario.shape.startswith("heavy"):
            return scale * random.standard_t(3, units) / (np.sqrt(3) if scenario.shape == "heavy" else 1)
        return scale * random.normal(size=units) * (scenario.shape == "smooth")

    quality = random.normal(size=units)
    score = logit(scenario.rate) + (0.4 * quality if scenario.shape != "none" else 0) + spread(0.5)
    segment = None
    if scenario.segments:
        shares = 1 / np.arange(1, scenario.segments + 1)
        codes = random.choice(scenario.segments, units, p=shares / shares.sum())
        segment = Labels(codes, [f"={code}" for code in range(scenario.segments)])
        score += random.normal(0, 0.3 * (scenario.shape != "none"), scenario.segments)[codes]
    truth = expit(np.stack([score, score - 0.2 + spread(0.2)][: scenario.arms]))
    trials = np.ceil(random.lognormal(np.log(30), 1.5, units) * random.uniform(0.7, 1.3, truth.shape))
    successes = random.binomial(trials.astype(int), truth).astype(float)
    hashes = random.integers(2**63, size=units)
    covariates = [quality] * scenario.covariate + ([] if segment is None else [segment])
    return Batch(successes, trials, hashes % 10, hashes, hashes, covariates, segment), truth


def as_batch(successes, trials, random: np.random.Generator, covariates=(), **fields) -> Batch:
    successes, trials = (np.atleast_2d(counts).astype(float) for counts in (successes, trials))
    hashes = random.integers(2**63, size=trials.shape[1])
    return Batch(successes, trials, hashes % 10, hashes, hashes, covariates, **fields)


def as_table(rows: Batch, folds: int = 10) -> CaseTable:
    """The rows as a job would hold them, with one case per unit."""

    def cells(values: Labels | np.ndarray) -> pa.Array:
        if isinstance(values, Labels):
            return pa.array(values.levels, pa.string()).take(values.codes)
        return pa.array(values, from_pandas=True)

    held, visitors = rows.extra.get("held", ((), ())), rows.extra.get("visitors", ())
    families = {
        names.successes: rows.successes,
        names.trials: rows.trials,
        names.prediction: () if rows.prediction is None else rows.prediction,
        names.covariate: rows.covariates[: -1 if rows.segment is not None else None],
        names.first_trials: rows.extra.get(FIRST_TRIALS, ()),
        names.visitors: [arm for sums in visitors for arm in sums],
        **dict(zip(names.HELD, held, strict=True)),
    }
    single = {names.FOLD: rows.fold, names.UNIT_HASH: rows.unit_hash, names.BUCKET: rows.bucket}
    single |= {names.SEGMENT: rows.segment, names.THRESHOLD: rows.extra.get(names.THRESHOLD)}
    given = {
        family(at): values for family, each in families.items() for at, values in enumerate(each)
    } | single
    table = pa.table({name: cells(values) for name, values in given.items() if values is not None})
    frame = ArrowFrame(table).with_columns({names.CODE: 0, names.ROWS: 1})
    census = take_census(frame, len(rows.trials), None if rows.segment is None else col(names.SEGMENT))
    return CaseTable(frame, len(rows.trials), len(families[names.covariate]), folds, census, split=False)


def rows_of(table: CaseTable) -> Batch:
    return table.on_arrow(lambda rows: rows)(table.frame.collect())


def fit_rows(rows: Batch, **recipe) -> tuple[Fit, dict[str, np.ndarray]]:
    """The fit, and its output columns."""
    named = len(rows.covariates) - (rows.segment is not None)
    table = as_table(rows, recipe.get("folds", 10))
    fitted = fit(
        table,
        table.census.totals,
        FitSettings(covariates=named, own_prediction=rows.prediction is not None, **recipe),
    )
    return fitted, fitted.rule.apply(rows_of(fitted.table))


def judge(scenario: Scenario, seed: int) -> dict[str, float]:
    """How the adaptive fit's claims compare with the truth."""
    from scipy.stats import beta

    rows, rates = simulate(scenario, seed)
    fitted, columns = fit_rows(rows, replicates=10)
    truth, usable = contrast(rates), rows.usable
    covered = (columns["lower"] <= truth) & (truth <= columns["upper"])
    bands = [rows.size_class == k for k in np.unique(rows.size_class)]
    raw, loss = (np.mean((columns[name] - truth)[usable] ** 2) for name in ("raw_rate", "estimate"))
    figures = {
        "loss": loss / raw,
        "risk_error": (fitted.risk - loss) / raw,
        "coverage": covered.mean(),
        "worst_band": min(covered[band].mean() for band in bands if band.sum() >= 100),
    }
    if scenario.arms == 2:
        # The second base rate is the one that the counts suggest, shrunk by 20 trials.
        seen = (rows.successes.sum(axis=0) + 20 * scenario.rate) / (rows.trials.sum(axis=0) + 20)
        bases = {"top_tenth": rates.mean(axis=0), "top_tenth_seen": seen}
        return figures | {
            name: covered[base >= np.quantile(base, 0.9)].mean() for name, base in bases.items()
        }
    y, n = rows.successes[0], rows.trials[0]
    jeffreys = np.diff(beta.ppf([[0.025], [0.975]], y + 0.5, n - y + 0.5), axis=0)
    return figures | {"width": np.mean(columns["upper"] - columns["lower"]) / jeffreys.mean()}
