"""`explain`, from its input to its outcome."""

import json
from functools import partial

import numpy as np
import pyarrow as pa

from binshrink_spark.explaining.cube import Decomposition
from binshrink_spark.explaining.expectation import Expectation
from binshrink_spark.explaining.options import ExplainOptions
from binshrink_spark.explaining.pooling import collect_cube
from binshrink_spark.explaining.report import ExplainSummary, Explanation
from binshrink_spark.explaining.search import Finding, Search
from binshrink_spark.explaining.sums import CYCLES, ChangeSums
from binshrink_spark.io.writing.memory_output import MemoryOutput
from binshrink_spark.runs.outcome import Job, Outcome

FIGURES = ("successes", "expected_successes", "ratio", "lower", "upper", "contribution")


def compute(data: object, options: ExplainOptions, job: Job) -> Outcome:
    job.progress("Summing by cell and period")
    source = job.read(data, options)
    sums = ChangeSums.of(source, options)
    cube, cautions = collect_cube(sums)
    job.progress("Searching the segments")
    expectation = Expectation.of(cube, CYCLES.get(sums.scale.period))
    search = Search(cube, expectation, options.level)
    findings, label = search.run(options.top), sums.scale.label
    if not findings[0].significant and (period := findings[0].earlier_surprise):
        cautions.append(
            f"The first segment already stood out in {label(cube.periods[period])}, which was taken for "
            "ordinary. If the change began then, give that as --since."
        )

    summary = ExplainSummary(
        **vars(Decomposition.of(cube)),
        expected=float(np.average(search.unchanged, weights=search.trials)),
        history_start=label(cube.periods[0]),
        since=label(sums.since),
        until=label(cube.periods[-1]),
        cells=len(cube.codes),
        segments_searched=len(search.segments.shape),
        significant_segments=sum(finding.significant for finding in findings),
        rows_skipped=sum(sums.skipped.values()),
        skipped_by_reason=sums.skipped,
    )
    explanation = Explanation(cube, expectation, findings, sums.scale, options.log_rows)
    return Outcome(
        MemoryOutput(_table(findings), counts=["successes"]),
        summary,
        partial(Explanation.review, explanation),
        [source],
        summary.cells,
        summary.after,
        rows=len(findings),
    ).warned([*sums.warnings, *cautions])


def _table(findings: list[Finding]) -> pa.Table:
    columns = {
        "rank": range(1, len(findings) + 1),
        "segment": [json.dumps(finding.levels, ensure_ascii=False) for finding in findings],
        "trials": [int(finding.trials) for finding in findings],
        **{name: [float(getattr(finding, name)) for finding in findings] for name in FIGURES},
        "significant": [finding.significant for finding in findings],
        "alternative": [finding.is_alternative for finding in findings],
    }
    return pa.table({name: pa.array(values) for name, values in columns.items()})
