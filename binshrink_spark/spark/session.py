"""The Spark session: the caller's if there is one, else a quiet local one."""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from pyspark.sql import DataFrame, SparkSession

LOCAL_SETTINGS = {
    "spark.driver.bindAddress": "127.0.0.1",
    "spark.driver.host": "127.0.0.1",
    "spark.driver.memory": "4g",
    "spark.ui.enabled": "false",
    "spark.ui.showConsoleProgress": "false",
    "spark.sql.shuffle.partitions": str(4 * (os.cpu_count() or 1)),
    "spark.sql.execution.arrow.maxRecordsPerBatch": "50000",
    "spark.sql.execution.arrow.pyspark.enabled": "true",
}


def session() -> SparkSession:
    active = SparkSession.getActiveSession()
    if active is not None:
        return active
    os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    started = SparkSession.builder.appName("binshrink").config(map=dict(LOCAL_SETTINGS)).getOrCreate()
    return started


class Cache:
    """Frames that a job reads more than once, kept until the job ends."""

    def __init__(self, cleanup: ExitStack) -> None:
        self._cleanup = cleanup

    def keep(self, frame: DataFrame) -> DataFrame:
        # Serverless refuses to persist, with no error class of its own. Each pass then recomputes.
        with suppress(Exception):
            frame = frame.persist()
            self._cleanup.callback(frame.unpersist)
        return frame


@contextmanager
def job_cache() -> Iterator[Cache]:
    with ExitStack() as cleanup:
        yield Cache(cleanup)
