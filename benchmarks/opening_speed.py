"""What it costs Spark to find the units that a report opens with: python -m benchmarks.opening_speed"""

import argparse
import time
from collections.abc import Callable
from contextvars import copy_context
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import binshrink_spark as bs
from benchmarks import warehouse
from benchmarks.harness import processor_seconds
from benchmarks.speed import DEFAULTS
from binshrink_spark.decisions.opening.search import opening
from binshrink_spark.engine.session import session
from binshrink_spark.runs.job import on_command_line

COSTS: dict[str, float] = {}


def measured(name: str, function: Callable, *arguments: object) -> object:
    """Notes the processor seconds of the call, in this process and in Spark's."""
    before, start = processor_seconds(""), time.process_time()
    result = function(*arguments)
    others = sum(now - before.get(pid, 0) for pid, now in processor_seconds("").items())
    COSTS[name] = time.process_time() - start + others
    return result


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
        job(small, targets[given.outputs[0]], searches=True)
        print("| Output | Processor seconds without | With | In the search |\n|---|---|---|---|")
        for name in given.outputs:
            measured("without", job, source, targets[name], False)
            with patch("binshrink_spark.rates.review.opening.opening", partial(measured, "search", opening)):
                measured("with", job, source, targets[name], True)
            print("| {} | {without:.1f} | {with:.1f} | {search:.1f} |".format(name, **COSTS), flush=True)
        session().sql("DROP TABLE IF EXISTS opening_speed")


if __name__ == "__main__":
    main()
