"""The memory engine's sum of an event log, beside Acero's and DuckDB's: python -m benchmarks.summing

DuckDB is timed only if it is installed.
"""

import argparse
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

from pyarrow import acero, dataset

from benchmarks import warehouse
from benchmarks.harness import seconds
from binshrink_spark.base.expressions import col, row_count
from binshrink_spark.engine.inputs import open_in_memory
from binshrink_spark.io.options import ReadOptions

KEY = ["ad_id", "campaign", "placement"]


def by_the_memory_engine(folder: str) -> int:
    source = open_in_memory(folder, ReadOptions())
    figures = {"y": col(source.header.plain("click")).sum(), "n": row_count()}
    return len(source.frame.aggregate(list(map(source.header.plain, KEY)), figures).collect())


def by_acero(folder: str) -> int:
    scan = acero.Declaration("scan", acero.ScanNodeOptions(dataset.dataset(folder)))
    figures = [("click", "hash_sum", None, "y"), ("click", "hash_count", None, "n")]
    return len(acero.Declaration("aggregate", acero.AggregateNodeOptions(figures, KEY), [scan]).to_table())


def by_duckdb(folder: str) -> int:
    import duckdb

    sums = duckdb.read_parquet(f"{folder}/*").aggregate(f"{', '.join(KEY)}, sum(click), count(*)")
    return len(sums.to_arrow_table())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", type=int, default=40_000_000)
    parser.add_argument("--keep", type=Path, help="a folder in which to keep the generated table")
    given = parser.parse_args()
    with TemporaryDirectory() as scratch:
        place = (given.keep or Path(scratch)) / f"events-{given.events}"
        folder = warehouse.write(place, given.events, partial(warehouse.events, given.events // 80))
        for summed in (by_the_memory_engine, by_acero, *[by_duckdb] * bool(find_spec("duckdb"))):
            print(
                f"{summed.__name__}: {summed(folder):,} sums in {seconds(partial(summed, folder), 3):.1f} s"
            )


if __name__ == "__main__":
    main()
