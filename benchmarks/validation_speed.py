"""validate against estimate, in one warm session: python -m benchmarks.validation_speed [UNITS]"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import binshrink_spark as bs
from benchmarks.speed import COUNTS, COVARIATES, Bench


def main(size: int) -> None:
    with TemporaryDirectory() as folder:
        bench = Bench(Path(folder), size, repeats=1)
        bench.warm_up()
        print("| Job | Seconds | Floor | Ratio | Driver MB | Worker MB |\n|---|---|---|---|---|---|")
        options = {**COUNTS, "covariates": COVARIATES}
        estimate = bench.job(
            "estimate, over divide and write", bench.units, bench.floor(bench.units), **options
        )
        bench.job("validate, over estimate", bench.units, estimate, bs.validate, **options)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 10_000_000)
