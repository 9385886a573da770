"""The rows that a report opens with are searched without being computed again."""

import pandas as pd
import pytest

from binshrink_spark.base.expressions import col
from binshrink_spark.base.summary import Summary
from binshrink_spark.engine.output import output_of
from binshrink_spark.runs.job import run_job
from binshrink_spark.runs.options import JobOptions
from binshrink_spark.runs.outcome import Outcome
from binshrink_spark.runs.review import Opening, Review

REPORT = {"report": "report.html"}


@pytest.mark.parametrize(
    ("given", "scored", "verdict"),
    [
        ({"output": "out", **REPORT}, 3, ["12.0"]),
        ({"output": "out.csv", **REPORT}, 3, ["12.0"]),
        ({"output": "table:searched", **REPORT}, 3, ["12.0"]),
        ({}, 0, []),
    ],
    ids=["Parquet", "CSV", "table", "nothing asked for"],
)
def test_each_row_is_scored_at_most_once(spark, tmp_path, monkeypatch, given, scored, verdict):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"clicks": [1, 2, 3]}).to_parquet("in.parquet")
    options, tally = JobOptions.parse(given), tmp_path / "tally"
    tally.touch()

    def score(rows):
        with tally.open("a") as stream:
            stream.write("x" * len(rows))
        return {"doubled": rows["factor"].to_numpy() * rows["clicks"].to_numpy()}

    def search(rows):
        return Opening([str(rows.aggregate([], {"sum": col(rows.columns[1]).sum()}).rows()[0][0])], [])

    def compute(job):
        source = job.read("in.parquet", options)
        rows = source.frame.select(clicks=source.column("clicks"), factor=2.0).with_computed(
            ["clicks", "factor"], score, ["doubled"]
        )
        output, _ = output_of(rows, [("clicks", col("clicks"))], ["clicks"], {"doubled": col("doubled")})
        review, totals = lambda summary: Review("", [], {}), {"clicks": 6}
        return Outcome(output, Summary(), review, [source], 3, totals=totals, opening=search)

    assert run_job("double", options, ["in.parquet"], compute).review.verdict == verdict
    spark.sql("DROP TABLE IF EXISTS searched")
    assert len(tally.read_text()) == scored
