"""The fused strata as a table."""

from collections.abc import Mapping, Sequence

import pyarrow as pa

from binshrink_spark.base.expressions import Expression, col
from binshrink_spark.base.frame import Frame
from binshrink_spark.base.names import plain_names
from binshrink_spark.engine.output import output_of
from binshrink_spark.fusion.combine import Fusion
from binshrink_spark.fusion.input.sources import stratum_names
from binshrink_spark.fusion.options import FuseOptions
from binshrink_spark.fusion.strata import Key
from binshrink_spark.io.columns.source import Source
from binshrink_spark.io.writing.output import Output

# Their text reads back as the same value.
RESTORABLE = ("integer", "number", "boolean", "date")


def fusion_output(fusion: Fusion, sources: list[Source], options: FuseOptions) -> tuple[Output, list[str]]:
    """The result, and a warning for each stratum column that had to be renamed."""
    kinds = {"flag": pa.string()}  # which may be all null
    figures = {
        name: pa.array(values, kinds.get(name), from_pandas=True) for name, values in fusion.columns.items()
    }
    frame, keys = strata_frame(sources, options, fusion.strata, figures)
    return output_of(frame, keys, (), {name: col(name) for name in figures})


def strata_frame(
    sources: list[Source], options: FuseOptions, strata: Sequence[Key], figures: Mapping[str, pa.Array]
) -> tuple[Frame, list[tuple[str, Expression]]]:
    """A row for each of the strata, and its key columns under the first source's names."""
    names = list(zip(*(stratum_names(source, options) for source in sources), strict=True))
    keys = {
        plain: _restored([key[place] for key in strata], _shared_type(sources, names[place]))
        for place, plain in enumerate(plain_names(len(names)))
    }
    shown = [(spellings[0], col(plain)) for spellings, plain in zip(names, keys, strict=True)]
    return sources[0].frame.beside(pa.table({**keys, **figures})), shown


def _shared_type(sources: list[Source], names: Sequence[str]) -> pa.DataType:
    """Strata are matched as text. Where the sources agree on a type, the output has it too."""
    first, name = sources[0], names[0]
    if len(set(map(Source.stored_type, sources, names))) > 1 or first.value_type(name) not in RESTORABLE:
        return pa.string()
    kind = first.frame.select(key=first.column(name)).first(0).collect()["key"].type
    return pa.string() if kind == pa.null() else kind


def _restored(texts: list[str | None], kind: pa.DataType) -> pa.Array:
    cells = pa.array(texts, pa.string())
    # Arrow 14 reads a text as a date only by way of a timestamp.
    return (cells.cast(pa.timestamp("s")) if kind == pa.date32() else cells).cast(kind)
