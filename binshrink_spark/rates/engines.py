"""Hands an input to the job's engine. This is the one place in `rates` that chooses between them."""

from typing import Any

from binshrink_spark.corrections.contexts.effects import ContextEffects
from binshrink_spark.io.columns.memory_source import MemorySource
from binshrink_spark.io.columns.source import Source
from binshrink_spark.rates.memory.units import units_in_memory
from binshrink_spark.rates.options import UnitOptions
from binshrink_spark.rates.units.layout import with_input_spelling
from binshrink_spark.rates.units.units import Units
from binshrink_spark.runs.outcome import Job

ALWAYS_SHOWN = ("raw_rate", "estimate", "lower", "upper", "weight", "sure")


def prepare_units(
    source: Source, options: UnitOptions, invalid: str, job: Job, saved: ContextEffects | None = None
) -> Units[Any]:
    """Check the rows and form units. Plain `UnitOptions` are a saved model's, whose data has no folds.

    Under --adjust-for, the effects of the contexts are measured unless they are `saved`.
    """
    options = with_input_spelling(options, source.resolve)
    if isinstance(source, MemorySource):
        return units_in_memory(source, options, invalid, saved)
    from binshrink_spark.rates.spark.units import units_on_spark

    units = units_on_spark(source, options, invalid, job.cache, saved)  # type: ignore[arg-type]
    calls = {"call": "string"} if options.false_discovery else {}
    job.check_columns(units.table.frame, units.shown, dict.fromkeys(ALWAYS_SHOWN, "double") | calls)
    return units
