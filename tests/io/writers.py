"""Checking, staging and committing one result, as a job does with several."""

from binshrink_spark.io.writing.history import stage_history
from binshrink_spark.io.writing.spark_output import SparkOutput
from binshrink_spark.io.writing.staged import stage
from binshrink_spark.io.writing.targets import check_targets


def write(output, target, overwrite):
    spark = output.frame.sparkSession if isinstance(output, SparkOutput) else None
    check_targets([], [target], overwrite, spark)
    with stage(output, str(target), spark, overwrite) as commit:
        commit()


def write_history(output, name, run_date, run_id=None):
    check_targets([], [], False, output.frame.sparkSession, f"table:{name}")
    with stage_history(output, name, run_date, run_id) as commit:
        commit()
