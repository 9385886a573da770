"""What the text of a `--where` says about columns. Only Spark evaluates it."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from binshrink_spark.base.names import Header

_STRING = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_TOKEN = re.compile(
    rf"(?is){_STRING}|--[^\n]*|/\*.*?\*/|\b(?:date|timestamp\w*)\s*(?:{_STRING})"
    r"|`(?P<quoted>(?:[^`]|``)+)`|(?<![\w.])(?P<path>[^\W\d][\w.]*+)(?!\s*\()"
)
_OPERATOR = r"(?:<=>|<>|[<>=!]=|[<>=])"
# The start of an expression whose value is a date.
_DATED = (
    r"(?:(?:date|timestamp\w*)\s*['(]|current_(?:date|timestamp)"
    r"|(?:now|(?:to|make)_date|date_\w+|add_months)\s*\()"
)
_OPERAND = rf"(?:{_STRING}|{_DATED})"
_COMPARED_AFTER = re.compile(
    rf"(?i)\s*(?:{_OPERATOR}\s*{_OPERAND}|(?:not\s+)?between\s+{_OPERAND}(?:\s*and\s*{_OPERAND})?"
    rf"|(?:not\s+)?in\s*\((?:\s*{_OPERAND}\s*,?)+)"
)
_COMPARED_BEFORE = re.compile(rf"(?i)(?:\b(?:date|timestamp\w*)\s*)?'[^']*'\s*{_OPERATOR}\s*$")
_MATCHED_AFTER = re.compile(r"(?i)\s*(?:not\s+)?(?:[ir]?like|regexp)\b")
_TEXT_FUNCTION = re.compile(
    r"(?i)\b(?:substr\w*|left|right|\w+swith|contains|split\w*|regexp_\w+|lower|upper|trim|instr)\s*\(\s*$"
    r"|\b(?:try_)?to_(?:date|timestamp)\s*\(\s*(?=$)(?P<parses>)"
)


@dataclass(frozen=True)
class Mention:
    """One place where a filter names a column."""

    name: str  # as the filter spells it
    span: tuple[int, int]
    is_field: bool  # a nested field without backticks, such as ad.id
    where: str

    @property
    def _comparison(self) -> re.Match[str] | None:
        start, end = self.span
        return _COMPARED_AFTER.match(self.where, end) or _COMPARED_BEFORE.search(self.where, 0, start)

    @property
    def literals(self) -> dict[tuple[int, int], str]:
        """The strings with which the column is compared, by their places."""
        if not self._comparison or self.meets_date:
            return {}
        found = re.compile(_STRING).finditer(self.where, *self._comparison.span())
        return {literal.span(): literal[0][1:-1] for literal in found}

    @property
    def meets_date(self) -> bool:
        """Whether it is compared with a value of SQL's own date types."""
        return bool(self._comparison and re.search(f"(?i){_DATED}", self._comparison[0]))

    @property
    def is_ordered(self) -> bool:
        words = re.sub(_STRING, "", self._comparison[0]) if self._comparison else ""
        return bool(re.search(r"(?i)between|[<>]", re.sub("<=?>", "", words)))

    @property
    def wants_spelling(self) -> bool:
        """Whether it is searched or cut up as text, for something other than the start of an ISO date."""
        start, end = self.span
        call, rest = _TEXT_FUNCTION.search(self.where, 0, start), self.where[end:]
        if call and call["parses"] is not None:
            return rest.lstrip().startswith(",")
        following = re.search(_STRING, rest)
        is_iso = following and re.match(r".\^?\d{4}(-|.$|%)", following[0])
        return bool((call or _MATCHED_AFTER.match(rest)) and not is_iso)


def mentions(where: str, header: Header) -> Iterator[Mention]:
    for token in _TOKEN.finditer(where):
        path = token["path"] or ""
        is_field = "." in path and bool(header.candidates(path))
        name = (token["quoted"] or "").replace("``", "`") or (path if is_field else path.partition(".")[0])
        if name and header.candidates(name):
            yield Mention(name, token.span(), is_field, where)
