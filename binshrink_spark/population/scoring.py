"""Each stratum's posterior mean, looked up by its outcome."""

from collections.abc import Mapping, Sequence
from functools import reduce
from operator import sub

import pandas as pd
import pyarrow as pa

from binshrink_spark.base.expressions import (
    Expression,
    coalesce,
    col,
    greatest,
    lit,
)
from binshrink_spark.base.frame import Frame
from binshrink_spark.engine.output import output_of
from binshrink_spark.io.writing.output import Output
from binshrink_spark.population.columns import ARMS, Cut
from binshrink_spark.population.mean import CutFits
from binshrink_spark.population.options import PopulationOptions
from binshrink_spark.population.reduction import outcome_code
from binshrink_spark.population.rows import StratumRows
from binshrink_spark.population.strata import Strata
from binshrink_spark.population.summary import ARM_NAMES

# Up to here, strata that were summed from rows are put in the order of their keys.
SORTED_STRATA = 100_000


def scored(strata: Strata, values: Sequence[CutFits], counted: Mapping[Cut, pd.DataFrame]) -> Frame:
    """The sound strata with `estimate`, and each arm's own."""
    frame = strata.sound
    for arm, (of, value) in enumerate(zip(ARMS, values, strict=False)):
        # What the bins leave out of a stratum's raw mean is its own, and is not shrunk.
        residual, binned = _raw(arm) - float(value.base), lit(float(value.base))
        for place, (height, fit) in enumerate(zip(value.heights, value.fits, strict=True)):
            cut = Cut(arm, "value", place)
            code, offset, own = (f"{name}_{cut.above}" for name in ("outcome", "offset", "own"))
            table = pa.table({code: counted[cut].outcome.to_numpy(), offset: fit.offset, own: fit.own})
            frame = frame.with_columns({code: outcome_code(cut.above, of.n, of.planned)})
            frame = frame.join(frame.beside(table), [code], "left", small=True).drop(code)
            rate = col(cut.above) / greatest(col(of.n), 1)
            binned += float(height) * (col(offset) + col(own) * rate)
            residual -= float(height) * rate
        frame = frame.with_columns({of.estimate: binned + coalesce(residual, 0.0)})
    return frame.with_columns({"estimate": reduce(sub, (col(ARMS[arm].estimate) for arm in strata.arms))})


def _raw(arm: int) -> Expression:
    """Null for an empty stratum."""
    return col(ARMS[arm].total) / col(ARMS[arm].n)


def population_output(
    frame: Frame, rows: StratumRows, strata: Strata, count: int, options: PopulationOptions
) -> tuple[Output, list[str]]:
    """The result, and a warning for each input column that had to be renamed."""
    source = strata.source
    if strata.is_grouped and count <= SORTED_STRATA:
        keys = [
            (source.text if source.value_type(name) == "other" else source.column)(name)
            for name in source.names
        ]
        frame = frame.first(count + 1, keys)  # one more would show that the input has changed
    own = {"raw_mean" if options.value else "raw_rate": reduce(sub, map(_raw, strata.arms))}
    own["estimate"] = col("estimate")
    if options.arm:
        own |= {f"estimate_{name}": col(of.estimate) for of, name in zip(ARMS, ARM_NAMES, strict=True)}
    return output_of(frame, shown_columns(rows, strata, options), list(count_columns(rows, options)), own)


def shown_columns(
    rows: StratumRows, strata: Strata, options: PopulationOptions
) -> list[tuple[str, Expression]]:
    """The output's leading columns."""
    source = strata.source
    counts = {name: col(column) for name, column in count_columns(rows, options).items()}
    if not options.unit:
        return [(name, counts.get(name, source.column(name))) for name in source.names]
    keys = [(name, source.column(name)) for name in (rows.listing or rows.sample).keys]
    return [*keys, *counts.items(), *([(options.share, col("share"))] if options.share else [])]


def count_columns(rows: StratumRows, options: PopulationOptions) -> dict[str, str]:
    """The column behind each of the output's counts."""
    y, n = (name and rows.sample.source.resolve(name, "") for name in (options.successes, options.trials))
    n = n or ("trials" if y != "trials" else "responses")
    suffixes = [f"_{name}" for name in ARM_NAMES] if options.arm else [""]
    return {
        name + suffix: column
        for of, suffix in zip(ARMS, suffixes, strict=False)
        for name, column in ((y, of.y), (n, of.n))
        if name
    }
