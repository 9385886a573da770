"""Timing and memory, as the speed benchmarks measure them."""

import statistics
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import psutil


def seconds(action: Callable[[], object], repeats: int = 1) -> float:
    """The median time of `action`."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        action()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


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
