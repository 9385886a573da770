"""What can be learned of the caller's Spark without importing or starting it."""

from __future__ import annotations

import os
import re
import sys
from contextlib import suppress
from datetime import datetime
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING
from zoneinfo import ZoneInfo

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

# Any of these means that spark-submit, Spark Connect or Databricks has decided where the job runs.
LAUNCHERS = (
    "PYSPARK_GATEWAY_PORT",
    "SPARK_REMOTE",
    "SPARK_CONNECT_MODE_ENABLED",
    "DATABRICKS_RUNTIME_VERSION",
)


def active_session() -> SparkSession | None:
    # A program that has not imported pyspark has no session.
    if "pyspark.sql" not in sys.modules:
        return None
    from pyspark.errors import PySparkRuntimeError
    from pyspark.sql import SparkSession

    with suppress(PySparkRuntimeError):
        return SparkSession.active()
    return None


def has_a_master() -> bool:
    """Whether a launcher or Spark's own settings say where a new session would run."""
    named = re.search(r"^[^#\n]*(--|spark\.)(master|remote)\b", _settings(), re.MULTILINE)
    return bool(named) or any(name in os.environ for name in LAUNCHERS)


def default_zone() -> str:
    """The time zone of the caller's session, or else the one that a new session would get."""
    if spark := active_session():
        return str(spark.conf.get("spark.sql.session.timeZone"))
    if chosen := re.search(r"^[^#\n]*spark\.sql\.session\.timeZone[\s=]+([\w/:+-]+)", _settings(), re.M):
        return chosen[1]
    name = os.environ.get("TZ", "").lstrip(":") or str(Path("/etc/localtime").resolve())
    with suppress(ValueError, KeyError, OSError):
        return ZoneInfo(name.rpartition("zoneinfo/")[2]).key
    offset = f"{datetime.now().astimezone():%z}"
    return "UTC" if offset == "+0000" else f"{offset[:3]}:{offset[3:5]}"


def _settings() -> str:
    """The text of the arguments and defaults that a new session would be started with."""
    package = find_spec("pyspark")
    home = os.environ.get("SPARK_HOME") or Path((package and package.origin) or "pyspark").parent
    defaults = Path(os.environ.get("SPARK_CONF_DIR") or Path(home, "conf"), "spark-defaults.conf")
    return (
        os.environ.get("PYSPARK_SUBMIT_ARGS", "")
        + "\n"
        + (defaults.read_text() if defaults.is_file() else "")
    )
