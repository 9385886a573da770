"""Inputs as a job opens them, and the values of expressions in their rows."""

from collections import Counter

import numpy as np

from binshrink_spark.base.expressions import lit
from binshrink_spark.engine.inputs import open_in_memory, open_on_spark


def read(data, options, spark=None):
    if spark is None:
        return open_in_memory(data, options)
    from binshrink_spark.engine.spark.cache import Cache

    return open_on_spark(data, options, spark, Cache(lambda release: None, lambda release: None, None, False))


def columns(source, *values):
    rows = source.examples(values, lit(True), 10**6, sort=False)
    return [list(column) for column in zip(*rows, strict=True)]


def numbers(source, value):
    return np.array(columns(source, value)[0], float)


def rows_by_code(source, checks):
    return Counter(columns(source, checks.code)[0])
