"""The one layer through which every command reads, checks and writes."""

from binshrink_spark.core.redact import redact
from binshrink_spark.spark.io.cells import csv_text
from binshrink_spark.spark.io.checks import Checks, count_pair
from binshrink_spark.spark.io.numbering import POSITION
from binshrink_spark.spark.io.output import Output
from binshrink_spark.spark.io.reading import read
from binshrink_spark.spark.io.source import Covariate, Source
from binshrink_spark.spark.io.tables import write_history
from binshrink_spark.spark.io.targets import check_targets
from binshrink_spark.spark.io.values import Checked, Problem, key_hash
from binshrink_spark.spark.io.writing import write, write_text

__all__ = [
    "POSITION",
    "Checked",
    "Checks",
    "Covariate",
    "Output",
    "Problem",
    "Source",
    "check_targets",
    "count_pair",
    "csv_text",
    "key_hash",
    "read",
    "redact",
    "write",
    "write_history",
    "write_text",
]
