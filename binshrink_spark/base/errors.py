"""The errors that users are meant to see, and the phrases that messages share."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """The options or the data cannot be used. The message names the cause and the remedy."""


class NeedsSparkError(InputError):
    """The job cannot run in memory, but could on Spark."""

    cause: str  # ends the sentence that announces the change of engine


class SetupError(RuntimeError):
    """Spark, Java or a library is missing or unfit. The message says what to install."""


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """A sentence that suggests the nearest known name, with a leading space; empty if none is near."""
    by_lower_case = {candidate.lower(): candidate for candidate in known}
    nearest = get_close_matches(name.lower(), by_lower_case, n=1)
    return f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""


def counted(number: float, one: str, many: str | None = None) -> str:
    return f"{number:,.0f} {one if number == 1 else many or one + 's'}"
