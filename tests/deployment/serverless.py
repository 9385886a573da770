"""Runs every command over Spark Connect, refusing what serverless compute refuses."""

import sys

from pyspark.sql import SparkSession
from pyspark.sql.connect.catalog import Catalog
from pyspark.sql.connect.conf import RuntimeConf
from pyspark.sql.connect.dataframe import DataFrame

from tests.deployment.every_command import run_all


def refuse(*arguments, **keywords):
    raise RuntimeError("NOT_SUPPORTED_WITH_SERVERLESS")


def get_for_others(*arguments, get=RuntimeConf.get, **keywords):
    """Serverless also hides most settings. The libraries know which they may read there."""
    caller = sys._getframe(1).f_globals["__name__"]
    return refuse() if caller.startswith("binshrink_spark") else get(*arguments, **keywords)


if __name__ == "__main__":
    DataFrame.cache = DataFrame.persist = DataFrame.unpersist = refuse
    DataFrame.checkpoint = DataFrame.localCheckpoint = Catalog.cacheTable = refuse
    RuntimeConf.set = RuntimeConf.unset = refuse
    RuntimeConf.get = get_for_others
    run_all()
    assert isinstance(SparkSession.active().range(1), DataFrame)
