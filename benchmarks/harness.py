"""Timing and memory, as the speed benchmarks measure them."""

import statistics
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from unittest.mock import patch

import psutil
from pyspark.sql import SparkSession

PROJECT = tuple(str(Path(__file__).parents[1] / folder) for folder in ("binshrink_spark", "benchmarks"))


def seconds(action: Callable[[], object], repeats: int = 1) -> float:
    """The median time of `action`."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        action()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def processor_seconds(program: str) -> dict[int, float]:
    """What each of our processes of this name has used so far. They are told apart, since workers may end."""
    used = {}
    for child in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            if program in child.name():
                used[child.pid] = sum(child.cpu_times()[:2])
    return used


@contextmanager
def timed_actions(spark: SparkSession) -> Iterator[None]:
    """Prints the driver's seconds before each Spark action, the action's, and the processor's within it."""
    print("driver action  Java Python")
    frame, ended = spark.range(0), time.perf_counter()

    def timed(action: Callable) -> Callable:
        def run(*arguments, **options):
            nonlocal ended
            before = {program: processor_seconds(program) for program in ("java", "python")}
            start = time.perf_counter()
            result = action(*arguments, **options)
            driver, ended = start - ended, time.perf_counter()
            callers = [call.name for call in traceback.extract_stack() if call.filename.startswith(PROJECT)]
            used = (
                sum(now - then.get(pid, 0) for pid, now in processor_seconds(program).items())
                for program, then in before.items()
            )
            print(
                *(f"{x:6.1f}" for x in (driver, ended - start, *used)), " > ".join(callers[-6:-1]), flush=True
            )
            return result

        return run

    actions = {type(frame): ("collect", "toArrow", "localCheckpoint"), type(frame.write): ("parquet",)}
    with ExitStack() as patches:
        for owner, names in actions.items():
            patches.enter_context(patch.multiple(owner, **{n: timed(getattr(owner, n)) for n in names}))
        yield


@dataclass
class Memory:
    """Peak resident memory in MB, of this process and of the largest Python worker."""

    driver: float = 0.0
    worker: float = 0.0


@contextmanager
def peak_memory() -> Iterator[Memory]:
    peak, done, driver = Memory(), threading.Event(), psutil.Process()

    def watch() -> None:
        while not done.wait(0.1):
            peak.driver = max(peak.driver, driver.memory_info().rss / 1e6)
            for child in driver.children(recursive=True):
                with suppress(psutil.Error):
                    if "python" in child.name():
                        peak.worker = max(peak.worker, child.memory_info().rss / 1e6)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield peak
    finally:
        done.set()
        watcher.join()
