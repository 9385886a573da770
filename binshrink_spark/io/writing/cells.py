"""CSV cells that no spreadsheet runs as a formula, and that read back to the same text."""

import re
from collections.abc import Iterable, Sequence

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from binshrink_spark.io.arrow import cell_text
from binshrink_spark.io.columns.arrow_values import as_text

# Text that begins with apostrophes gets one more, so that removing one always restores it.
FORMULA = r"(?!-\d+(?:\.\d+)?(?:[eE][+-]?\d+)?$)\x27*(?: *[=+@\t\r\n-])"
GUARD = rf"^\x27(?={FORMULA})"
NEEDS_QUOTES = r'[",\r\n]|^\s|\s$|^$'
_PLAIN = re.compile(r"\w[\w.-]*")  # most cells: no formula, and no need of quotes


def unguarded(cell: str) -> str:
    return re.sub(GUARD, "", cell) if cell.startswith("'") else cell


def csv_line(cells: Iterable[str | None]) -> str:
    return ",".join("" if cell is None else _written(cell) for cell in cells)


def _written(text: str) -> str:
    if _PLAIN.fullmatch(text):
        return text
    text = "'" + text if re.match(FORMULA, text) else text
    return '"' + text.replace('"', '""') + '"' if re.search(NEEDS_QUOTES, text) else text


def csv_lines(columns: Sequence[pa.Array], time_zone: str) -> str:
    """`csv_line` of each row, with its line break."""
    lines = pc.binary_join_element_wise(*(_written_column(cells, time_zone) for cells in columns), ",")
    return "\n".join([*lines.to_pylist(), ""])


def _written_column(cells: pa.Array, time_zone: str) -> pa.Array:
    texts = as_text(cells, time_zone)
    if not (pa.types.is_floating(cells.type) or pa.types.is_integer(cells.type)):
        texts = pa.array(
            [text if text is None else _written(text) for text in texts.to_pylist()], pa.string()
        )
    return texts.fill_null("")


def csv_text(frame: pd.DataFrame) -> str:
    """A small frame as CSV, without its index."""
    rows = [frame.columns, *frame.itertuples(index=False)]
    return "".join(csv_line(map(cell_text, row)) + "\n" for row in rows)
