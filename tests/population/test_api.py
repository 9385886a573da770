import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import binshrink_spark as bs
from benchmarks.population_accuracy import draw, skewed, summary_of, two_types
from binshrink_spark.cli import main
from binshrink_spark.engine.arrow.frame import ArrowFrame
from binshrink_spark.population.reduction import outcome_code
from tests.population.views import unsteady_view
from tests.rates.test_engines import on_both

COUNTS = {"successes": "yes", "trials": "n"}


def counts(sample):
    yes = sample.sums(sample.values).astype(int)
    return pd.DataFrame({"cell": np.arange(len(yes)), "yes": yes, "n": sample.sizes})


def respondents(sample):
    cells = np.repeat(np.arange(len(sample.sizes)), sample.sizes)
    return pd.DataFrame({"cell": cells, "answer": sample.values * 1})


def figures(summary):
    return [summary.gmle, summary.plug_in, summary.naive, summary.collapsed, *summary.bounds]


def test_the_command_writes_a_row_a_stratum_a_summary_and_a_report(tmp_path):
    sample = skewed(np.random.default_rng(0))
    frame = counts(sample).assign(estimate="mine")
    frame.to_csv(tmp_path / "in.csv", index=False)
    files = {"output": "out.csv", "summary": "summary.json", "report": "report.html"}
    flags = [f"--{option}={tmp_path / name}" for option, name in files.items()]
    main(["population", str(tmp_path / "in.csv"), "--successes=yes", "--trials=n", "--no-tracking", *flags])

    summary, output = json.loads((tmp_path / "summary.json").read_text()), pd.read_csv(tmp_path / "out.csv")
    assert list(output) == ["cell", "yes", "n", "estimate_input", "raw_rate", "estimate"]
    assert (summary["strata"], summary["empty_strata"]) == (1000, (frame.n == 0).sum())
    assert summary["naive"] == pytest.approx((frame.yes / frame.n).mean())
    assert summary["collapsed"] == pytest.approx(frame.yes.sum() / frame.n.sum())
    assert summary["gmle"] == pytest.approx(output.estimate.mean())
    assert summary["plug_in"] == pytest.approx(output.raw_rate.fillna(output.estimate).mean())
    exact = summary_of(sample)
    assert [summary["gmle"], *summary["bounds"]] == pytest.approx([exact.gmle, *exact.bounds], abs=1e-3)
    assert (tmp_path / "report.html").read_text().count("<img") == 3


def test_respondents_and_a_list_give_what_counts_do():
    rng = np.random.default_rng(1)
    asked, chance = rng.choice([0, 2, 5, 40], 400), rng.uniform(0.1, 0.9, 400)
    sample = draw(rng, chance, chance, asked)
    listing = pd.DataFrame({"cell": map(str, range(400)), "asked": asked})
    by_rows = bs.population_mean(
        respondents(sample), successes="answer", unit="cell", strata=listing, planned="asked"
    )
    by_counts = bs.population_mean(counts(sample).assign(asked=asked), **COUNTS, unit="cell", planned="asked")

    assert figures(by_rows.summary) == pytest.approx(figures(by_counts.summary))
    assert figures(by_rows.summary) == pytest.approx(figures(summary_of(sample)), abs=1e-3)
    assert list(by_rows.estimates) == ["cell", "answer", "trials", "raw_rate", "estimate"]
    estimates = {str(row.cell): row.estimate for row in by_counts.estimates.itertuples()}
    assert dict(zip(by_rows.estimates.cell, by_rows.estimates.estimate, strict=True)) == pytest.approx(
        estimates
    )


def test_shares_and_planned_sizes_may_both_be_columns():
    frame = pd.DataFrame({"yes": [1, 3, 0], "n": [2, 3, 0], "asked": [4, 5, 2], "part": [0.6, 0.2, 0.2]})
    summary = bs.population_mean(frame, **COUNTS, planned="asked", share="part").summary
    assert summary.naive == pytest.approx((0.6 * 1 / 2 + 0.2 * 3 / 3) / 0.8)


def test_rows_are_summed_with_null_keys_blanks_and_late_successes():
    rows = pd.DataFrame(
        {"cell": ["a", "a", None, None, "b"], "yes": [1, 2, None, 1, 0], "n": [4, 0, 1, 3, 0]}
    )
    found = bs.population_mean(rows, **COUNTS, unit="cell", blank="zero").estimates
    assert found.drop(columns="estimate").fillna("null").to_numpy().tolist() == [
        ["null", 1, 4, 0.25],
        ["a", 3, 4, 0.75],
        ["b", 0, 0, "null"],
    ]


def test_numeric_values_with_shares_from_the_list():
    rng = np.random.default_rng(2)
    sample = two_types(rng, (2, 0.7), (0.2, 0.8), strata=300)
    values = np.where(sample.values, rng.choice([2.0, 5.0], len(sample.values)), -1.0)
    sample = replace(sample, values=values, shares=rng.choice([1.0, 4.0], 300))
    listing = pd.DataFrame({"cell": range(300), "people": sample.shares})
    result = bs.population_mean(
        respondents(sample), value="answer", unit="cell", strata=listing, share="people"
    )
    assert figures(result.summary) == pytest.approx(figures(summary_of(sample)), abs=1e-4)
    output = result.estimates
    assert list(output) == ["cell", "trials", "people", "raw_mean", "estimate"]
    assert output.estimate.mean() == pytest.approx(summary_of(replace(sample, shares=None)).gmle)
    assert result.summary.share_weighted_posterior == pytest.approx(
        np.average(output.estimate, weights=output.people)
    )


def test_a_view_that_changes_is_scanned_twice_and_gives_one_result(spark, tmp_path, monkeypatch):
    rows = counts(two_types(np.random.default_rng(5), (2, 1), (0.4, 0.6), strata=300))
    view, scans = unsteady_view(
        spark, rows.assign(people=1 + rows.cell % 2).astype(str), monkeypatch, lost=0.3
    )
    result = bs.population_mean(view, **COUNTS, unit="cell", share="people", scratch=str(tmp_path))
    summary, output = result.summary, result.estimates.toPandas()
    assert scans() <= 2
    assert (summary.strata, summary.responses) == (len(output), output.n.sum())
    assert summary.share_weighted_posterior == pytest.approx(
        np.average(output.estimate, weights=output.people)
    )


def test_two_arms_give_the_difference_of_their_means():
    rng = np.random.default_rng(3)
    treated, control = two_types(rng, (3, 1), (0.3, 0.9)), two_types(rng, (1, 3), (0.2, 0.8))
    rows = pd.concat(
        [
            respondents(treated).assign(arm="t"),
            respondents(control).assign(arm="c"),
            respondents(control)[:7].assign(arm="x"),
        ]
    )
    result = bs.population_mean(
        rows, successes="answer", unit="cell", strata=counts(treated), arm="arm", first="t", second="c"
    )
    summary, output = result.summary, result.estimates
    assert figures(summary) == pytest.approx(figures(summary_of(treated, control)), abs=1e-6)
    assert summary.collapsed < 0 < summary.gmle == pytest.approx(0.1, abs=0.05)
    assert summary.empty_strata == (treated.sizes * control.sizes == 0).sum()
    assert output.estimate_first.mean() == pytest.approx(summary.arms["first"].gmle)
    assert output.estimate.tolist() == pytest.approx(
        (output.estimate_first - output.estimate_second).tolist()
    )
    assert any("7 of the rows are left out" in warning for warning in summary.warnings)


SMALL = pd.DataFrame(
    {"cell": [1, 2, 2], "yes": [1, 0, 2], "n": [2, 1, 3], "people": [5, 6, 7], "none": 0, "zero": 0}
)
LIST = pd.DataFrame({"cell": [1, 2, 3]})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"planned": 3, "unit": "cell"}, r"more responses than planned in 2 rows \(cell=2\)"),
        ({"successes": "people", "unit": "cell"}, r"more successes than trials in 3 rows .*people=13, n=4"),
        ({"successes": "none", "trials": "zero"}, "no response at all"),
        ({"unit": "cell", "strata": LIST[1:]}, r"not in the list in 1 row \(cell=1\)"),
        ({"unit": "cell", "strata": LIST[1:].astype(float)}, r"not in the list in 1 row \(cell=1\)"),
        ({"unit": "cell", "strata": LIST, "share": "people"}, r"(?s)share varies.*cell=2.*no share.*cell=3"),
        ({"unit": "cell", "strata": LIST.assign(a=[1, -1, 1]), "share": "a"}, "negative share"),
        ({"share": "none"}, "share of 0"),
    ],
)
def test_impossible_input_is_refused(options, message):
    with pytest.raises(bs.InputError, match=message):
        bs.population_mean(SMALL, **COUNTS | options)


def test_skipped_rows_are_counted_and_the_rest_keep_their_index():
    frame = pd.DataFrame({"yes": [1, 3, 2, 0, 1], "n": [2, 2, 9, 0, 1]}, index=list("abcde"))
    result = bs.population_mean(frame, **COUNTS, planned=4, invalid="skip")
    assert result.summary.skipped_by_reason == {
        "more_successes_than_trials": 1,
        "more_responses_than_planned": 1,
    }
    assert list(result.estimates.index) == ["a", "d", "e"]


def test_strata_left_out_of_the_input_are_missed():
    frame = counts(two_types(np.random.default_rng(4), (2, 1), (0.4, 0.6)))
    assert "--strata" in bs.population_mean(frame[frame.n > 0], **COUNTS).summary.warnings[0]


def test_distinct_outcomes_stay_few_when_every_stratum_is_different():
    n = 1000 + np.arange(500_000)
    strata = ArrowFrame(pa.table({"n": n, "y": np.random.default_rng(0).integers(n), "k": 9 * n}))
    assert len(strata.select(code=outcome_code("y", "n", "k")).aggregate(["code"], {}).rows()) < 15_000


def cases_for_both_engines():
    random = np.random.default_rng(6)
    n = random.choice([0, 1, 3, 16, 17, 32, 64, 500], 200)  # with the ends of some classes of sizes
    strata = pd.DataFrame({"cell": range(200), "yes": random.binomial(n, 0.3), "n": n, "asked": n + 2})
    strata["people"] = random.choice([-1, 1, 4], 200, p=[0.02, 0.49, 0.49])
    cells = {"cell": list(map(str, range(180))), "arm": list("tcx"), "answer": [-1, 2.5]}
    rows = pd.DataFrame({name: random.choice(values, 600) for name, values in cells.items()})
    listed = {"unit": "cell", "strata": strata, "share": "people", "invalid": "skip"}
    return {
        "counts": (strata[::-1], {**COUNTS, "unit": "cell", "planned": "asked"}),
        "respondents": (rows, {"value": "answer", "arm": "arm", "first": "t", "second": "c", **listed}),
    }


@pytest.mark.parametrize("case", ["counts", "respondents"])
def test_the_engines_agree(spark, case):
    data, options = cases_for_both_engines()[case]
    on_both(bs.population_mean, data, **options)
