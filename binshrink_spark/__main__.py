from binshrink_spark.cli import process

process()
