"""Telling the user how far a job has come."""

import logging
import time
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar

from binshrink_spark.base.frame import Item

PROGRESS_SECONDS = 3

# Told of each stage as it begins. The command line puts its own here.
on_progress: ContextVar[Callable[[str], None]] = ContextVar(
    "on_progress", default=logging.getLogger(__name__).info
)


def announced(
    parts: Iterable[Item], size: Callable[[Item], int], message: Callable[[int], str]
) -> Iterator[Item]:
    """The same parts. Every few seconds, the user gets the message for their summed size so far."""
    done, last = 0, time.monotonic()
    for part in parts:
        yield part
        done += size(part)
        if time.monotonic() - last > PROGRESS_SECONDS:
            on_progress.get()(message(done))
            last = time.monotonic()
