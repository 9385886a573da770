"""The table of formats, and where the fields of a time stand in its text.

A template is a text with every digit as 0. Texts that share a template share a layout, so a column of a
billion times needs only a few. Fields are named by their letters in strftime, with q for the quarter, and
z and n for the hours and minutes of an offset from UTC.
"""

import re
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import chain

from binshrink_spark.io.times.words import AM, MONTHS, PM, symbols_for
from binshrink_spark.io.times.zones import ABBREVIATIONS, abbreviations, zone_names

JOINT = "\t"  # between the parts of a time that several columns hold
LONGEST = 100
# The formats that need no --time-format, whatever marks stand between their fields. In a range that gives its
# year once, as "Mar 3 - 9, 2025" does, n and M pass over the day and the month of the end.
FORMATS = {
    "days": ["%Y %m %d", "%Y %b %d", "%d %m %Y", "%d %b %Y", "%b %d %Y", "%d %m %y", "%d %b %y", "%b %d %y"],
    "weeks": ["%Y W %V", "%Y W %V %u", "W %V %Y"],
    "months": ["%Y %m", "%Y %b", "%m %Y", "%b %Y", "%b %y", "%y %b", "%Y Q %q", "Q %q %Y"],
    "ranges": ["%b %d n %Y", "%d n %b %Y", "%b %d M n %Y", "%d %b n M %Y"],
}
# Each order has formats that take the place of those that look the same. Only a whole column can choose one.
ORDERS = {
    "dmy": [],
    "mdy": ["%m %d %Y", "%m %d %y"],
    "ymd": ["%y %m %d", "%y %b %d"],
    "weeks": ["%Y %V", "%V %Y"],
}
_CLOCK = re.compile(r"(?<!0)(?P<H>00?):(?: ?(?P<M>00)(?:: ?(?P<S>00)(?:[.,](?P<f>0+))?)?:?)?(?!0)")
_BARE_HOUR = re.compile(rf"(?<!0)(?P<H>00?)(?= *[{AM}{PM}])")
_COMPACT = re.compile(r" *(?P<Y>0000)(?P<m>00)(?P<d>00)(?:[ _-]?(?P<H>00)(?P<M>00)?(?P<S>00)?)?(?!0)")
_OFFSET = r"(?P<sign>[+-])(?P<z>00?)(?::?(?P<n>00))?(?![0:])"
_ZONE = r"[A-Za-z]+(?:/[A-Za-z_-]+)*"
_WORD = r"[^\W\d_]+(?:[ .-]+[^\W\d_]+)*?\.?"
CODES = {
    **{code: rf"(?P<{code}>00?)" for code in "dHMSUWqu"},
    **{"Y": "(?P<Y>0000)", "G": "(?P<Y>0000)", "y": "(?P<y>00)", "j": "(?P<j>0{1,3})", "f": "(?P<f>0+)"},
    **{"e": " ?(?P<d>00?)", "I": "(?P<H>00?)", "V": r"[^\W\d]* ?(?P<V>00?)", "%": "%"},
    **dict.fromkeys("mbB", rf"(?:(?P<m>00?)|(?P<month>{_WORD}))"),
    **dict.fromkeys("zZ", rf"(?P<zone>{_ZONE})?(?:{_OFFSET})?"),
    **{"a": _WORD, "A": _WORD, "p": rf"(?P<half>{_WORD})"},
}


@dataclass
class TimeLayout:
    """`spans` are the places of the fields that digits give, and `fixed` the fields that words give."""

    spans: dict[str, tuple[int, int]] = field(default_factory=dict)
    fixed: dict[str, float] = field(default_factory=dict)
    zone: str | None = None  # an IANA name

    def __contains__(self, name: str) -> bool:
        return name in self.spans or name in self.fixed

    @property
    def step(self) -> str | None:
        """The shortest period that it names; None if it is only a part of a time."""
        if "Y" not in self and "y" not in self:
            return None
        is_week = any(week in self for week in "VUW")
        if "j" in self or ("d" in self and "m" in self) or (is_week and "u" in self):
            return "hour" if "H" in self else "day"
        if "d" in self or "H" in self:
            return None
        return "week" if is_week else "month" if "m" in self or "q" in self else "year"

    def take(self, found: re.Match[str]) -> None:
        groups = {name: text for name, text in found.groupdict().items() if text}
        self.spans |= {name: found.span(name) for name in groups if len(name) == 1}
        if "sign" in groups:
            self.fixed["sign"] = -1 if groups["sign"] == "-" else 1

    def take_zone(self, name: str, home: str) -> bool:
        if name.lower() in abbreviations(home):
            self.fixed["offset"] = abbreviations(home)[name.lower()]
        elif "/" in name and name.lower() in zone_names():
            self.zone = zone_names()[name.lower()]
        else:
            return False
        return True


@lru_cache(4096)
def layout_of(template: str, pattern: str, order: str, home: str) -> TimeLayout | None:
    """The layout that a strftime `pattern` gives, or without one the template itself; None if none fits.

    `order` is one of ORDERS. A pattern may have a piece for each part of the template. `home` is the zone
    whose abbreviations come first.
    """
    patterns = pattern.split(JOINT)
    pieces = template.split(JOINT) if len(patterns) > 1 else [template]
    if len(pieces) != len(patterns) or len(template) > LONGEST:
        return None
    whole, start = TimeLayout(), 0
    for piece, own in zip(pieces, patterns, strict=True):
        part = _declared(piece, own, home) if own else _apparent(piece, order, home)
        if part is None or any(name in whole for name in (*part.spans, *part.fixed)):
            return None
        whole.spans |= {name: (start + a, start + b) for name, (a, b) in part.spans.items()}
        whole.fixed |= part.fixed
        whole.zone = whole.zone or part.zone
        start += len(piece) + 1
    return whole


@lru_cache
def compiled(pattern: str) -> re.Pattern[str]:
    """Raises KeyError at an unknown code, and re.error at a field that is given twice."""
    pattern = pattern.replace("%F", "%Y-%m-%d").replace("%T", "%H:%M:%S")
    pieces = (
        CODES[code] if code else r"\s*" if literal.isspace() else re.escape(re.sub(r"\d", "0", literal))
        for code, literal in re.findall(r"%-?(.)|(\s+|.)", pattern)
    )
    return re.compile(rf"\s*{f'{JOINT}?'.join(pieces)}\s*", re.IGNORECASE)


def _declared(template: str, pattern: str, home: str) -> TimeLayout | None:
    # A whole number has lost its leading zero.
    lost = int(template.isdigit() and len(template) % 2 == 1 and not re.search("%[jqu]", pattern))
    if not (found := compiled(pattern).fullmatch("0" * lost + template)):
        return None
    layout, words = TimeLayout(), found.groupdict()
    layout.take(found)
    layout.spans = {name: (max(a - lost, 0), b - lost) for name, (a, b) in layout.spans.items()}
    for role, name, symbols in (("month", "m", "?" + MONTHS), ("half", "p", AM + PM)):
        if word := words.get(role):
            symbol = (symbols_for(word) or "").strip(" .")
            if len(symbol) != 1 or symbol not in symbols:
                return None
            layout.fixed[name] = symbols.index(symbol)
    return layout if not words.get("zone") or layout.take_zone(words["zone"], home) else None


def _apparent(template: str, order: str, home: str) -> TimeLayout | None:
    layout = TimeLayout()
    text = re.sub(r"[\u2010-\u2015\u2212~]", "-", re.sub(r"[\s\u200e\u200f]", " ", template))
    # JavaScript explains an offset in words.
    text = re.sub(r"(?<=[+-]0000) \(.*\)$", "", text)
    names = "|".join({*ABBREVIATIONS, *abbreviations(home)})
    for name in re.finditer(rf"(?i)(?<![^\W\d])(?:[a-z]+(?:/[a-z_-]+)+|{names})(?![^\W\d])", text):
        text = _without(text, name) if layout.take_zone(name[0], home) else text
    if not (symbols := symbols_for(text)) or re.search(r"[^\w .,:/|+()\[\]'،-]", symbols):
        return None
    symbols = _take_clock(layout, symbols)
    if compact := _COMPACT.match(symbols):
        layout.take(compact)
        symbols = _without(symbols, compact)
    return layout if _take_date(layout, symbols, order) else None


def _take_clock(layout: TimeLayout, symbols: str) -> str:
    """Return the rest. Of a range, the first clock counts."""
    # Points between hours and minutes, after a date.
    symbols = re.sub(r"(?<=[ ./-]00)((?:00)? +00?)\.00\.(?=00(?!0))", r"\1:00:", symbols)
    if clock := _CLOCK.search(symbols) or _BARE_HOUR.search(symbols):
        layout.take(clock)
        if half := re.search(f"[{AM}{PM}]", symbols):
            layout.fixed["p"] = half[0] == PM
        offset = re.compile(rf"[ .{AM}{PM}]*{_OFFSET}").match(symbols, clock.end())
        # Without a date or seconds, 10:00-11:00 is an hour of the day.
        if offset and ("0" in symbols[: clock.start()] or "S" in layout or offset["sign"] == "+"):
            layout.take(offset)
            symbols = _without(symbols, offset)
        for later in list(clock.re.finditer(symbols)):
            symbols = _without(symbols, later)
        symbols = re.sub(f"[{AM}{PM}]", " ", symbols)
    return symbols


def _take_date(layout: TimeLayout, symbols: str, order: str) -> bool:
    # In several languages, Tuesday is short for the same word as March.
    symbols = re.sub(r"^( *)c(?=[ .,]+00?(?:[ .-]+[a-l]|[/.-]00?[/.-]00))", r"\1 ", symbols)
    tokens = list(re.finditer(r"0+|[^\W_]", symbols))
    shape = "".join(
        "M" if token[0] in MONTHS else {"0": "n", "00": "n", "0000": "Y"}.get(token[0], token[0])
        for token in tokens
    )
    if not shape or "Y" in layout:
        return not shape and bool(layout.spans)
    formats, half = _formats_by_shape(order), shape[: len(shape) // 2]
    if shape in formats:
        format = formats[shape]
    elif shape[-1] == "n" and "%d" in formats.get(shape[:-1], "") and "H" not in layout:
        format = f"{formats[shape[:-1]]} %H"
    elif shape == 2 * half and half in formats:  # a range
        format = formats[half]
    else:
        return False
    for code, token in zip(format.split(), tokens, strict=False):
        if code == "%y" and token[0] != "00":
            return False
        if code == "%b":
            layout.fixed["m"] = MONTHS.index(token[0]) + 1
        elif code == "M" and MONTHS.index(token[0]) + 1 < layout.fixed["m"]:
            layout.fixed["year before"] = True  # in "Dec 30 - Jan 5, 2025", the year is that of the end
        elif code[0] == "%":
            layout.spans[code[1]] = token.span()
    return True


@lru_cache
def _formats_by_shape(order: str) -> dict[str, str]:
    """In a shape, Y stands for four digits, n for one or two, and M for a month's name."""
    return {
        re.sub("%.", "n", format.replace("%Y", "Y").replace("%b", "M")).replace(" ", ""): format
        for format in chain(*FORMATS.values(), ORDERS[order])
    }


def _without(text: str, found: re.Match[str]) -> str:
    return text[: found.start()] + " " * len(found[0]) + text[found.end() :]
