"""The Spark session: the caller's if there is one, else a quiet local one."""

import atexit
import os
import re
import shutil
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryFile, mkdtemp
from typing import IO

import pyspark
from pyspark.errors import PySparkRuntimeError
from pyspark.sql import SparkSession

from binshrink_spark.base.errors import SetupError
from binshrink_spark.io.places.sessions import active_session, has_a_master

LOCAL_SETTINGS = {
    "spark.driver.bindAddress": "127.0.0.1",
    "spark.driver.host": "127.0.0.1",
    "spark.driver.memory": os.environ.get("SPARK_DRIVER_MEMORY", "4g"),
    "spark.ui.enabled": "false",
    "spark.ui.showConsoleProgress": "false",
    "spark.sql.shuffle.partitions": str(4 * (os.cpu_count() or 1)),
    "spark.sql.execution.arrow.maxRecordsPerBatch": "50000",
    # At this value Spark 4 skips a size check on each row, most of the cost of sending it to Python.
    "spark.sql.execution.arrow.maxBytesPerBatch": str(2**31 - 1),
    "spark.sql.execution.arrow.pyspark.enabled": "true",
    # A sum by millions of keys seldom finds its key in the small table that Spark tries first.
    "spark.sql.codegen.aggregate.map.twolevel.enabled": "false",
    # A join whose small side fits is hashed, not sorted.
    "spark.sql.adaptive.maxShuffledHashJoinLocalMapThreshold": "64m",
    # The cache is on disk and read a few times, which does not repay encoding its columns.
    "spark.sql.inMemoryColumnarStorage.compressed": "false",
}
# A batch job needs no short pauses, and only the loops over rows repay the optimising compiler.
JAVA_OPTIONS = (
    "-XX:+UseParallelGC -XX:Tier4InvocationThreshold=50000 -XX:Tier4MinInvocationThreshold=6000 "
    "-XX:Tier4CompileThreshold=150000 -XX:Tier4BackEdgeThreshold=200000"
)
LONGEST_SOCKET_FOLDER = 60  # bytes that a socket's address leaves beside the name that Spark gives it
INSTALL_JAVA = {
    "darwin": "brew install --cask temurin@17",
    "win32": "winget install EclipseAdoptium.Temurin.17.JDK",
}.get(sys.platform, "sudo apt-get install openjdk-17-jre-headless")


def session(*, keeps_tables: bool = False) -> SparkSession:
    """`keeps_tables` gives a new local session a catalog in the working folder, which outlives it."""
    if active := active_session():
        return active
    if has_a_master():
        return SparkSession.builder.getOrCreate()

    os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
    builder = SparkSession.builder.appName("binshrink").config(map={**LOCAL_SETTINGS, **_unix_sockets()})
    if not any("GC" in text for name, text in os.environ.items() if "JAVA" in name):  # two collectors clash
        builder = builder.config("spark.driver.extraJavaOptions", JAVA_OPTIONS)
    if keeps_tables:
        builder = builder.enableHiveSupport()
    with _java_log() as log:
        try:
            return builder.getOrCreate()
        except PySparkRuntimeError:
            log.seek(0)
            reason = _java_fault() or f"Spark did not start:\n{log.read().decode(errors='replace')}"
            raise SetupError(reason) from None


def _unix_sockets() -> dict[str, str]:
    """Linux's loopback TCP can stall for good under a flood of Arrow batches. Spark 4.1 has a way round."""
    folder = mkdtemp(prefix="binshrink-")  # private, since Spark asks no secret on these sockets
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    if sys.platform != "linux" or len(os.fsencode(folder)) > LONGEST_SOCKET_FOLDER:
        return {}
    return {"spark.python.unix.domain.socket.enabled": "true", "spark.python.unix.domain.socket.dir": folder}


@contextmanager
def _java_log() -> Iterator[IO[bytes]]:
    """A Java process started here writes to a file for life. Some of its chatter obeys no log level."""
    kept = os.environ.get("BINSHRINK_SPARK_LOG")
    terminal = os.dup(2)
    with Path(kept).open("w+b") if kept else TemporaryFile() as log:
        os.dup2(log.fileno(), 2)
        try:
            yield log
        finally:
            os.dup2(terminal, 2)
            os.close(terminal)


def _java_fault() -> str | None:
    home = os.environ.get("JAVA_HOME")
    needed = 8 if pyspark.__version__.startswith("3.") else 17
    banner = ""
    with suppress(OSError):
        java = Path(home, "bin", "java") if home else "java"
        banner = subprocess.run([java, "-version"], capture_output=True, text=True).stderr
    found = re.search(r'version "(?:1\.)?(\d+)', banner)
    if found and int(found[1]) >= needed:
        return None
    problem = f"this is Java {found[1]}" if found else "none was found"
    place = f" JAVA_HOME is {home}; correct it or unset it." if home else ""
    return f"Spark needs Java {needed} or later, and {problem}.{place} To install it: {INSTALL_JAVA}"
