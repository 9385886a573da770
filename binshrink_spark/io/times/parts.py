"""Times that several columns hold between them, and columns that hold only one part of a time."""

import re
from collections.abc import Sequence

import numpy as np

from binshrink_spark.base.errors import InputError
from binshrink_spark.io.columns.source import Source
from binshrink_spark.io.times.formats import plain_numbers
from binshrink_spark.io.times.layouts import JOINT, layout_of

# Each part's code in strftime, and the words by which a column's name may give it, from the shortest part.
_NAMES = {
    "S": "second sec",
    "M": "minute min",
    "H": "hour hr hh stunde heure hora",
    "d": "day dd tag jour dia día",
    "V": "week wk kw woche semaine semana",
    "m": "month mm monat mois mes mês",
    "q": "quarter",
    "Y": "year yr yyyy jahr année ano año",
}
_NEXT = {"Y": "m", "m": "d", "d": "H", "H": "M", "M": "S"}
# For a part that comes round again: its name, the values that may end a cycle, and the parts above it.
_CYCLES = {
    "H": ("hour", (23, 24), "Ymd"),
    "d": ("day", (28, 29, 30, 31), "Ym"),
    "V": ("week", (52, 53), "Y"),
    "m": ("month", (12,), "Y"),
}
_AS_THEY_ARE = "If the numbers do count periods in order, add --time-format number."


def named_part(name: str) -> str | None:
    """The part that a column's name gives: H for "Hour of the day", and d for "event_day"."""
    words = {*re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())}
    return next((code for code, names in _NAMES.items() if words.intersection(names.split())), None)


def pattern_of_parts(names: Sequence[str], sample: Sequence[str], period: str | None) -> str:
    """A pattern with a piece for each column. Values and names tell the parts, and otherwise their order."""
    pieces, last = [], ""
    for name, cell in zip(names, sample[len(sample) // 2].split(JOINT), strict=False):
        template = re.sub(r"\d", "0", cell.strip())
        if (layout := layout_of(template, "", "dmy", "UTC")) is not None:
            pieces.append("")
            last = next((code for code in "SMHdm" if code in layout), "")
            continue
        following = "V" if last == "Y" and period == "week" else _NEXT.get(last)
        last = (
            named_part(name) or ("Y" if template == "0000" else following if "0" in template else "m") or ""
        )
        if not last:
            raise InputError(
                f"It is not clear which part of the time column {name!r} holds. Name the parts from the "
                "year down, or give their codes in order, as in --time-format '%Y %m %d'."
            )
        pieces.append({"Y00": "%y", "m000000": "%Y%m"}.get(last + template, f"%{last}"))
    return JOINT.join(pieces)


def question_part(source: Source, name: str, sample: Sequence[str], period: str | None) -> None:
    """Refuse or warn of whole numbers that seem to start again, as the day of the month does."""
    numbers = plain_numbers(sample)
    numbers = np.unique(numbers[np.isfinite(numbers)])
    code = named_part(name) or next((code for code, cycle in _CYCLES.items() if cycle[0] == period), None)
    if code not in _CYCLES or len(numbers) < 2 or numbers[0] < 0 or numbers[-1] > _CYCLES[code][1][-1]:
        return
    part, ends, longer = _CYCLES[code]
    others = [other for above in longer for other in source.names if _holds(source, other, above)]
    if others := [other for other in dict.fromkeys(others) if other != name]:
        if _starts_again([text.split(JOINT) for text in source.sample_texts([*others, name])]):
            flags = " ".join(f"--time {_quoted(column)}" for column in [*others, name])
            raise InputError(
                f"Column {name!r} holds only the {part}, which starts again as {others[-1]!r} changes. "
                f"Name every part of the time, as in {flags}. {_AS_THEY_ARE}"
            )
    elif numbers[0] <= 1 and numbers[-1] in ends:
        gap = int(np.diff(numbers).argmax())
        before, after = numbers[gap : gap + 2].astype(int)
        remedy = f"Give the whole time, repeating --time for each of its parts. {_AS_THEY_ARE}"
        if after - before > max(ends[0] / 4, 3):
            raise InputError(
                f"Column {name!r} has nothing between {before} and {after}, as if the {part} had started "
                f"again after {numbers[-1]:.0f}, so the order of the rows is not known. {remedy}"
            )
        if part != "day" or numbers[-1] == 31 or after - before > 3:
            source.note(
                f"Column {name!r} runs from {numbers[0]:.0f} to {numbers[-1]:.0f}, so it may be only the "
                f"{part} of a longer time, which would put the rows in the wrong order. {remedy}"
            )


def _holds(source: Source, name: str, part: str) -> bool:
    is_date = source.value_type(name) == "date" or bool(re.search(r"(?i)(\b|_)(date|dt)(\b|_)", name))
    return part == "d" if is_date else named_part(name) == part


def _starts_again(rows: list[list[str]]) -> bool:
    """Whether the last cell of these distinct rows repeats, or falls back as the others go on."""
    if len({row[-1] for row in rows}) < len(rows):
        return True
    numbers = np.array([plain_numbers(column) for column in zip(*rows, strict=True)])
    if not len(rows) or np.isnan(numbers).any():
        return len({tuple(row[:-1]) for row in rows}) > 1
    return bool((np.diff(numbers[-1][np.lexsort(numbers[::-1])]) < 0).any())


def _quoted(name: str) -> str:
    return name if re.fullmatch(r"[\w.]+", name) else repr(name)
