"""Holding the frames that a job reads more than once, so that every pass sees the same rows."""

import atexit
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from threading import Event, Thread

import pyspark
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from binshrink_spark.base.errors import InputError
from binshrink_spark.engine.spark.scratch import RENEW_SECONDS, Scratch, abandoned, new_name
from binshrink_spark.io.places.locations import complaint
from binshrink_spark.io.reading.numbering import (
    POSITION,
    by_place_in_file,
    in_order_of_text,
)

# Takes a function, and calls it when something is no longer needed.
Defer = Callable[[Callable[[], None]], object]


@dataclass(frozen=True, eq=False)
class Cache:
    """Persists or checkpoints frames, and writes them to scratch storage where Spark refuses to.

    Databricks serverless refuses both, with no error class of its own, so any exception counts as a refusal.
    """

    _at_end: Defer
    _after_caller: Defer
    _scratch: Scratch | None
    _scratch_was_given: bool
    copies: list[str] = field(default_factory=list)  # made in scratch storage
    obstacles: list[str] = field(default_factory=list)  # why a frame could not be held at all

    def keep(self, frame: DataFrame, for_caller: bool = False) -> DataFrame:
        """The frame, persisted until the job ends. It is kept on disk, so as not to fill a small heap.

        A copy in scratch storage cannot be computed again, so one `for_caller` outlasts the job.
        """
        with suppress(Exception):
            # Spark shares a cache among equal plans. This one must not be the caller's, or another job's.
            own = frame.where(F.lit(uuid.uuid4().hex).isNotNull()).persist(pyspark.StorageLevel.DISK_ONLY)
            self._at_end(lambda: _quietly(own.unpersist))
            if own.storageLevel.useDisk:  # some servers accept the call and do nothing
                return own
        return self._stored(frame, self._after_caller if for_caller else self._at_end) or frame

    def freeze(self, frame: DataFrame, for_caller: bool = False) -> DataFrame | None:
        """A copy that is never recomputed. A persisted frame would be, if its table were written to."""
        with suppress(Exception):
            return frame.localCheckpoint()
        return self._stored(frame, self._after_caller if for_caller else self._at_end)

    def for_caller(self, frame: DataFrame) -> DataFrame:
        """A frame that keeps its rows after the job has ended, even if the input changes."""
        return self.freeze(frame, for_caller=True) or frame

    def numbered(self, frame: DataFrame, is_stored: bool, is_small_text: bool) -> tuple[DataFrame, bool]:
        """The frame with row numbers that are the same in every pass, and whether that took a copy."""
        if placed := by_place_in_file(frame, is_stored):
            return placed, False
        copy = in_order_of_text(frame, self.freeze) if is_small_text else None
        if copy := copy or self.freeze(frame.withColumn(POSITION, F.monotonically_increasing_id())):
            return copy, True
        frame.take(1)  # a fault in the rows themselves shows here
        raise InputError(
            "The rows of this input have no fixed order, and this Spark session cannot keep a copy of them: "
            f"{self.obstacles[0]}. Name a key with --unit, or a place for the copy with --scratch."
        )

    @contextmanager
    def nested(self) -> Iterator["Cache"]:
        """A cache for frames that are released before the job ends."""
        with ExitStack() as cleanup:
            yield replace(self, _at_end=cleanup.callback)

    def _stored(self, frame: DataFrame, defer: Defer) -> DataFrame | None:
        if self._scratch is None:
            self.obstacles.append("the job has no place to write one")
        if self._scratch is None or self.obstacles:
            return None
        try:
            if not self.copies:
                _remove_abandoned(self._scratch)
            return _copy(frame, self._scratch, defer, self.copies)
        except Exception as error:
            if self._scratch_was_given:
                raise InputError(f"The rows cannot be copied to --scratch: {complaint(error)}") from None
            self.obstacles.append(f"none could be written beside the results ({complaint(error)})")
            return None


@contextmanager
def job_cache(
    scratch: Scratch | None = None, was_given: bool = False, after_caller: Defer = atexit.register
) -> Iterator[Cache]:
    with ExitStack() as cleanup:
        cache, ended = Cache(cleanup.callback, after_caller, scratch, was_given), Event()

        def renew_lease() -> None:
            while not ended.wait(RENEW_SECONDS):
                if scratch and cache.copies:
                    _quietly(_copy, scratch.spark.range(1), scratch, cleanup.callback, cache.copies)

        (renewal := Thread(target=renew_lease, daemon=True)).start()
        try:
            yield cache
        finally:
            ended.set()
            renewal.join()


def _copy(frame: DataFrame, scratch: Scratch, defer: Defer, names: list[str]) -> DataFrame:
    names.append(name := new_name())
    defer(lambda: _quietly(scratch.remove, name))
    return scratch.write(frame, name)


def _remove_abandoned(scratch: Scratch) -> None:
    for name in abandoned(scratch.names()):
        _quietly(scratch.remove, name)


def _quietly(chore: Callable[..., object], *arguments: object) -> None:
    """Tidying up must not fail a job, or hide why it failed. A later run removes what is left."""
    with suppress(Exception):
        chore(*arguments)
