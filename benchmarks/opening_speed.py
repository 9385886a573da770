"""What it costs Spark to find the units that a report opens with: python -m benchmarks.opening_speed"""

import argparse
import time
from collections.abc import Callable
from contextvars import copy_context
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import binshrink_spark as bs
from benchmarks import warehouse
from benchmarks.harness import processor_seconds
from benchmarks.speed import DEFAULTS
from binshrink_spark.engine.session import session
from binshrink_spark.runs.job import on_command_line


def cost(action: Callable[[], object]) -> float:
    """Processor seconds, of this process and of Spark's."""
    before, start = processor_seconds(""), time.process_time()
    action()
    others = sum(now - before.get(pid, 0) for pid, now in processor_seconds("").items())
    return time.process_time() - start + others


def job(source: str, output: str, searches: bool) -> None:
    """The command line always searches the output, and a Python call without a report does not."""
    context = copy_context()
    context.run(on_command_line.set, searches)
    result = context.run(bs.estimate, source, **DEFAULTS, output=output, overwrite=True, engine="spark")
    assert bool(result.review.findings) == searches


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--units", type=int, default=2_000_000)
    parser.add_argument("outputs", nargs="*", default=["parquet", "table"], help="parquet, table, csv")
    given = parser.parse_args()
    with TemporaryDirectory() as folder:
        targets = {"parquet": f"{folder}/out", "table": "table:opening_speed", "csv": f"{folder}/out.csv"}
        small, source = (
            warehouse.write(Path(folder, str(size)), size, warehouse.units)
            for size in (given.units // 10, given.units)
        )
        job(small, targets["parquet"], searches=True)
        print("| Output | Processor seconds without | With | Ratio |\n|---|---|---|---|")
        for name in given.outputs:
            searching, plain = (cost(partial(job, source, targets[name], on)) for on in (True, False))
            print(f"| {name} | {plain:.1f} | {searching:.1f} | {searching / plain:.2f} |", flush=True)
        session().sql("DROP TABLE IF EXISTS opening_speed")


if __name__ == "__main__":
    main()
