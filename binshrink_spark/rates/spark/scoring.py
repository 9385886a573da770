"""Applies a fitted rule to every unit."""

import math
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from binshrink_spark.rates.linear.rule import Centres, LinearRule
from binshrink_spark.rates.rule import Rule
from binshrink_spark.rates.spark.table import SparkTable
from binshrink_spark.rates.units import columns


def scored(table: SparkTable, rule: Rule, names: list[str]) -> DataFrame:
    """The table's frame with these of the rule's columns."""
    if isinstance(rule, LinearRule) and not (
        table.predictor or rule.design_effect.applies or rule.centres.segments
    ):
        return _by_expressions(table, rule)
    return table.with_columns(rule.apply, names)


def _by_expressions(table: SparkTable, rule: LinearRule) -> DataFrame:
    """With one centre and the prediction at hand, the rows need no trip through Python."""
    families = (*columns.OWN, columns.prediction)
    y, n, g = ([F.col(name).cast("double") for name in family.first(table.arms)] for family in families)
    centres = rule.centres
    numbers: list[Any] = [
        None if x is None else x[:, 0].tolist() for x in (centres.rate, centres.prediction, centres.trials)
    ]
    prediction = None if centres.prediction is None else g
    return table.frame.withColumns(rule.columns(y, n, prediction, Centres({}, *numbers), _divide))


def _divide(numerator: Column, denominator: Column, otherwise: float) -> Column:
    quotient = F.when(denominator > 0, numerator / denominator)
    return quotient if math.isnan(otherwise) else quotient.otherwise(otherwise)
