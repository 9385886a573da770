"""What the first rows of a large CSV file show: its encoding, its delimiter and its header."""

import re
from dataclasses import dataclass

from binshrink_spark.base.errors import InputError
from binshrink_spark.io.exports import grid
from binshrink_spark.io.exports.decoding import decode, guess_encoding
from binshrink_spark.io.exports.rows import Cells, split_rows
from binshrink_spark.io.exports.totals import RUN_ROWS
from binshrink_spark.io.options import ReadOptions

_SPLITTABLE = re.compile(r"utf-8(-sig)?|cp(125\d|437|85\d)|iso8859-\d+|koi8-.|mac-\w+")


@dataclass(frozen=True)
class Layout:
    """Any header is the last of the `opening` rows. The `sample` follows them."""

    encoding: str
    delimiter: str
    names: list[str]
    opening: list[Cells]
    sample: list[Cells]

    @classmethod
    def of(
        cls, head: bytes, label: str, options: ReadOptions, notes: list[str], late_text: bytes = b""
    ) -> "Layout":
        """`late_text` is a later part of the file that is not UTF-8."""
        if b"\0" not in head:  # UTF-16 would lose half a letter
            head = head[: max(head.rfind(b"\n"), head.rfind(b"\r")) + 1]
        encoding = options.encoding or guess_encoding(head + late_text)
        if not _SPLITTABLE.fullmatch(encoding):
            raise InputError(f"{label} is in {encoding}, which cannot be split into lines.")
        try:
            decode(head + late_text, label, options.encoding, notes)
        except InputError:
            raise InputError(f"{label} is not {encoding} text throughout. Name its --encoding.") from None
        text = decode(head, label, encoding, [])
        delimiter = options.delimiter or grid.guess_delimiter(text, options)
        rows = split_rows(text, delimiter)
        filled = rows.take(rows.extents > 0)
        header, start = grid.find_header(filled, label, options, notes)
        cells, names = filled.first(start + RUN_ROWS), list(map(grid.tidy_name, header))
        return cls(encoding.removesuffix("-sig"), delimiter, names, cells[:start], cells[start:])

    def early(self, column: int) -> list[str]:
        return [row[column] for row in self.sample[: grid.SNIFFED_ROWS] if column < len(row)]
