"""Stops a job whose rows outgrow this machine's memory, before the system does."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import pyarrow as pa

from binshrink_spark.io.reading import sizes
from binshrink_spark.io.reading.sizes import InputSize, OutgrownMemoryError


@dataclass(frozen=True)
class MemoryBudget:
    free: int = field(default_factory=lambda: sizes.available_memory())

    def check(self, held: Sequence[pa.Table]) -> None:
        size = InputSize(sum(map(len, held)), sum(table.nbytes for table in held))
        if size.peak_memory > self.free:
            raise OutgrownMemoryError(
                f"The job is too large to work on in memory. Even once its rows are summed, "
                f"it must hold {size} or more, which may need {size.peak_memory / 2**30:,.1f} GiB, and "
                f"{self.free / 2**30:,.1f} GiB are free. Use --engine spark."
            )
