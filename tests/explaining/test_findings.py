"""What `explain` finds, where the truth is known."""

import json

import numpy as np
import pandas as pd
import pytest

from benchmarks.explain_accuracy import incidents
from tests.explaining.panels import explain, panel, significant, within

IOS_DE, WEB = {"country": "de", "device": "ios"}, {"device": "web"}
ONE_CELL = {"country": "uk", "device": "android", "placement": "b"}


@pytest.mark.parametrize("segment", [WEB, IOS_DE, ONE_CELL, {}], ids=len)
@pytest.mark.parametrize(
    ("rate", "size", "factor"),
    [(0.0005, 300_000, 0.3), (0.0005, 50_000, 3), (0.5, 5000, 0.7), (0.4, 5000, 1.35), (0.98, 5000, 0.9)],
)
def test_one_fault_is_one_finding(segment, rate, size, factor):
    result = explain(panel((segment, factor), rate=rate, size=size))
    assert significant(result) == [segment]
    assert result.estimates.ratio[0] == pytest.approx(factor, rel=0.25)
    assert ("everywhere" in result.review.verdict[0]) == (segment == {})


@pytest.mark.parametrize(
    "faults",
    [
        [(IOS_DE, 0.4), ({"placement": "c"}, 0.8)],
        [(WEB, 0.6), (IOS_DE, 1.6)],
        [({"device": "android"}, 0.6), (ONE_CELL, 0.4)],
        [({}, 0.7), (IOS_DE, 0.5)],
    ],
    ids=["crossing", "opposed", "nested", "within a change everywhere"],
)
def test_the_second_answer_is_the_second_cause(faults):
    found = significant(explain(panel(*faults, size=20_000)))
    assert len(found) == 2 and all(segment in found for segment, _ in faults)


def test_the_figures_of_a_segment_are_its_own():
    rows = panel((IOS_DE, 0.5), lasting=3)
    result = explain(rows, since="2025-03-28")
    first, after = result.estimates.iloc[0], rows[rows.date >= "2025-03-28"]
    assert (first.trials, first.successes) == tuple(after[within(after, IOS_DE)][["n", "y"]].sum())
    assert first.lower < 0.5 < first.upper < first.lower + 0.2
    assert first.contribution * after.n.sum() == pytest.approx(first.successes - first.expected_successes)


def test_false_alarms_are_rare_and_intervals_cover():
    alarms = [
        bool(significant(explain(panel(days=(6, 29)[seed % 2], seed=seed), top=2))) for seed in range(40)
    ]
    firsts = [explain(panel((IOS_DE, 0.5), noise=0.1, days=13, seed=seed), top=1) for seed in range(40)]
    assert sum(alarms) <= 2
    assert sum(each.estimates.lower[0] < 0.5 < each.estimates.upper[0] for each in firsts) >= 35


def test_a_weekend_is_expected_and_hides_no_fault():
    assert significant(explain(panel(weekend=(WEB, 0.5)))) == []
    assert significant(explain(panel((IOS_DE, 0.7), weekend=(WEB, 0.5)))) == [IOS_DE]


def test_a_change_that_began_earlier_says_so():
    result = explain(panel((IOS_DE, 0.3), lasting=4))
    assert significant(result) == [] and "stood out in 2025-03-27" in result.summary.warnings[0]


def test_an_earlier_incident_does_not_hide_a_smaller_one():
    rows = panel((IOS_DE, 0.5))
    rows.loc[within(rows, {"country": "us"}) & (rows.date == "2025-03-20"), "y"] //= 10
    assert significant(explain(rows)) == [IOS_DE]


def test_the_parts_of_the_change_by_hand():
    """The rates are measured from 0.25, the mean of 0.3 and 0.2."""
    before = [(day, cell, y, 100) for day in range(4) for cell, y in (("a", 10), ("b", 50))]
    after = [(4, "a", 40, 200), (4, "b", 40, 100), (4, "new", 0, 100)]
    rows = pd.DataFrame(before + after, columns=["date", "cell", "y", "n"])
    summary = explain(rows, dimensions="cell").summary
    assert (summary.before, summary.after, summary.change) == pytest.approx((0.3, 0.2, -0.1))
    assert summary.mix == pytest.approx(-0.25 * (0.45 - 0.25))
    assert summary.rate == pytest.approx(0.5 * 0.1 - 0.375 * 0.1)
    assert summary.turnover == pytest.approx(0.25 * (0 - 0.25))


def test_simpsons_paradox_is_put_in_words():
    before = [(day, *cell, 10_000) for day in range(9) for cell in (("a", 1000), ("b", 5000))]
    rows = pd.DataFrame(
        [*before, (9, "a", 1980, 18_000), (9, "b", 1020, 2000)], columns=["date", "cell", "y", "n"]
    )
    opening = explain(rows, dimensions="cell").review.verdict[0]
    assert opening.startswith("The rate fell from 30% to 15% in period 9, although it rose in every segment")


def test_a_change_of_mix_surprises_nobody_even_where_cells_are_tiny():
    random = np.random.default_rng(0)
    date = random.integers(15, size=60_000)
    is_web = random.random(len(date)) < np.where(date == 14, 0.8, 0.3)
    rows = pd.DataFrame({"date": date, "web": is_web, "site": random.integers(5000, size=len(date))})
    rows["y"] = random.random(len(date)) < np.where(is_web, 0.05, 0.3)
    assert significant(explain(rows, trials=None, dimensions=["web", "site"])) == []


def test_a_description_that_the_data_cannot_rule_out_is_marked():
    rows = panel((IOS_DE, 0.5))
    rows.loc[within(rows, {"country": "de"}) & (rows.device != "ios"), ["y", "n"]] = 0, 1
    found = explain(rows).estimates
    assert json.loads(found.segment[0]) == {"country": "de"} and not found.alternative[:2].any()
    other = found[found.segment == json.dumps(IOS_DE)].iloc[0]
    assert other.alternative and not other.significant and other.ratio == pytest.approx(1, abs=0.05)


@pytest.mark.slow
def test_real_incidents(data):
    found = incidents(data).sum()
    assert found["first"] >= 46 and found["one of five"] >= 60
