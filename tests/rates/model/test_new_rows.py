"""Both engines read the same counts and covariates from the rows that a model is given."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from binshrink_spark import InputError
from binshrink_spark.io.columns.checks import Checks, count_pair
from binshrink_spark.io.columns.spelling import Spelling
from binshrink_spark.io.options import ReadOptions
from tests.io.cases import COVARIATES, SUCCESSES, ZONE
from tests.io.conftest import either_ansi_mode  # noqa: F401
from tests.sources import numbers, read, rows_by_code

# A covariate's case has None for its options.
CASES = [(cells, None, right) for cells, right in COVARIATES] + SUCCESSES


def check(found, right, cells):
    """`found` is the numbers, or the words of a refusal."""
    if isinstance(right, str):
        assert re.search(right, str(found)), cells
    else:
        np.testing.assert_allclose(np.array(found, float), np.array(right, float), err_msg=str(cells))


@pytest.mark.parametrize(("cells", "options", "right"), CASES)
def test_memory_reads_each_case(cells, options, right):
    frame = pd.DataFrame({"x": pd.Series(cells, dtype=object), "n": 2000})
    source = replace(read(frame, ReadOptions.parse(options or {}), None), model_zone=ZONE)
    try:
        if options is None:
            [covariate] = source.covariates(["x"], kinds={"x": "number"})
            found, problems = covariate.value, covariate.problems
        else:
            found, _, problems = count_pair(source, "x", "n")
        Checks(problems).settle(rows_by_code(source, Checks(problems)), source, [], "fail")
        found = numbers(source, found)
    except InputError as error:
        found = error
    check(found, right, cells)


def test_spark_reads_each_case(spark, either_ansi_mode):  # noqa: F811
    """The cases lie side by side, so that one query reads them all."""
    frame = pd.DataFrame({str(at): pd.Series(case[0], dtype=object) for at, case in enumerate(CASES)})
    whole = read(frame.assign(n=2000), ReadOptions.parse({}), spark)
    columns, problems = {}, {}
    for name, (cells, options, right) in zip(frame, CASES, strict=True):
        own = {name: shapes} if (shapes := whole.spelling.columns.get(name)) else {}
        source = replace(
            whole, spelling=Spelling(ReadOptions.parse(options or {}), columns=own), model_zone=ZONE
        )
        try:
            if options is None:
                [covariate] = source.covariates([name], kinds={name: "number"})
                value, problems[name] = covariate.value, covariate.problems
            else:
                value, _, problems[name] = count_pair(source, name, "n")
            columns |= {name: value, f"code{name}": Checks(problems[name]).code}
        except InputError as error:
            check(error, right, cells)
    rows = whole.frame.select(**columns).collect().to_pylist()
    for name, faults in problems.items():
        cells, _, right = CASES[int(name)]
        values, codes = ([row[key] for row in rows[: len(cells)]] for key in (name, f"code{name}"))
        check(
            [faults[code - 1].reason + faults[code - 1].remedy for code in codes if code] or values,
            right,
            cells,
        )
