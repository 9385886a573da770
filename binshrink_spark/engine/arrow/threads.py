"""Work on all cores. Arrow and numpy release Python's lock while they compute."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor

import pyarrow as pa

from binshrink_spark.base.frame import Computed, Item


def in_threads(function: Callable[[Item], Computed], items: Iterable[Item]) -> Iterator[Computed]:
    """As `map`. Unlike an executor's own, it takes no more items than the threads can work on."""
    if isinstance(items, list) and len(items) < 2:  # as in each request to a served model
        yield from map(function, items)
        return
    running: deque[Future[Computed]] = deque()
    with ThreadPoolExecutor(threads := pa.cpu_count()) as pool:
        for item in items:
            running.append(pool.submit(function, item))
            del item
            if len(running) >= threads:
                yield running.popleft().result()
        yield from (future.result() for future in running)
