"""Runs every command over Spark Connect, refusing what serverless compute refuses."""

import sys

from pyspark.sql import SparkSession
from pyspark.sql.connect.catalog import Catalog
from pyspark.sql.connect.conf import RuntimeConf
from pyspark.sql.connect.dataframe import DataFrame

import binshrink_spark as bs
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
    # A frame without a key can be numbered here only if it is seen to be a plain scan.
    ads = SparkSession.active().read.parquet("ads.parquet").where("views > 0")
    estimates = bs.estimate(ads, successes="clicks", trials="views").estimates
    assert isinstance(estimates, DataFrame) and estimates.count() == ads.count()
