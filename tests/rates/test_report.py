from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure

from benchmarks.simulation import as_table
from binshrink_spark.base.labels import Labels, joined
from binshrink_spark.learning.table import Batch
from binshrink_spark.rates.fit import FitSettings, fit
from binshrink_spark.rates.review.report import review
from binshrink_spark.rates.review.summary import summarise
from binshrink_spark.runs.page import Page


def batch_of(successes, trials, **more):
    successes, trials = np.atleast_2d(successes).astype(float), np.atleast_2d(trials).astype(float)
    hashes = np.random.default_rng(1).integers(-(2**63), 2**63, trials.shape[1])
    return Batch(successes, trials, hashes % 10, hashes, hashes, **more)


def simulated(units, arms=1):
    rng = np.random.default_rng(0)
    trials, x = rng.lognormal(3, 1.5, (arms, units)).astype(int), rng.normal(size=units)
    rates = 1 / (1 + np.exp(2 - 0.5 * x - rng.normal(0, 0.5, trials.shape)))
    return batch_of(rng.binomial(trials, rates), trials, covariates=[x])


def reviewed(rows, status_quo=None, **settings):
    table = as_table(rows, 10)
    fitted = fit(table, table.census.totals, FitSettings(**{"replicates": 100, **settings}))
    return fitted, review(fitted, summarise(fitted, status_quo), status_quo)


def drawn(plot):
    figure = Figure(layout="constrained")
    plot.draw(figure)
    return figure.axes


def test_the_plots_show_the_fit():
    fitted, shown = reviewed(simulated(3000), status_quo=(0.5, 0.1), covariates=1)
    shrinkage, _, bands, region = map(drawn, shown.plots)
    sample = np.c_[fitted.shown["raw_rate"], fitted.shown["estimate"]][fitted.shown["size"] > 0]
    np.testing.assert_array_equal(shrinkage[0].collections[0].get_offsets(), sample)
    assert "2,000 of the 3,000 units" in shown.plots[0].caption

    _, units, raw_risk, risk, weight = map(np.array, zip(*shown.listings[0].rows, strict=True))
    assert units @ risk / units.sum() == pytest.approx(shown.metrics["risk.adaptive"])
    assert [bar.get_width() for bar in bands[0].patches] == pytest.approx(weight)
    assert [bar.get_width() for bar in bands[1].patches] == pytest.approx(risk / raw_risk)

    marks = {line.get_label(): tuple(line.get_xydata()[0]) for line in region[0].lines}
    best = shown.metrics["lambda1"], shown.metrics["lambda2"]
    assert marks == {"raw": (1, 0), "pooled": (0, 0), "status quo": (0.5, 0.1), "fitted": pytest.approx(best)}
    assert region[0].collections[0].get_paths()[0].contains_point(best)


@pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")
@pytest.mark.parametrize(
    ("rows", "settings"),
    [
        (batch_of([0] * 5, [3] * 5), {}),
        (batch_of([2], [5]), {"method": "linear"}),
        (simulated(200, arms=2), {"covariates": 1, "replicates": 5}),
    ],
    ids=["no success", "one unit", "two arms, unbounded region"],
)
def test_a_degenerate_fit_has_every_plot(rows, settings):
    images = Page(reviewed(rows, **settings)[1], {}).images
    assert {name: image[1:4] for name, image in images.items()} == dict.fromkeys(
        ["shrinkage", "bands", "region", *["prior"] * ("method" not in settings)], b"PNG"
    )


def test_a_risk_below_zero_claims_no_share():
    prediction = np.array([[0.2, 0.2, 0.5, 0.3, 0.6] * 2])
    rows = batch_of([0, 1, 3, 2, 9] * 2, [2, 4, 5, 10, 12] * 2, prediction=prediction)
    _, shown = reviewed(rows, method="linear", own_prediction=True)
    assert shown.metrics["risk.linear"] < 0
    assert "cannot be measured" in shown.method[0] and "%" not in shown.method[0]


def test_one_unit_claims_no_gain_and_no_test():
    _, shown = reviewed(batch_of([1], [5]))
    assert shown.metrics["error_removed"] is None
    assert shown.method == [
        "With the adaptive method, there are too few units to say how much error is removed.",
        "The estimates add up to the 1 success in 5 trials (20%).",
    ]


@pytest.mark.parametrize(("replicates", "warned"), [(10, True), (100, False)])
def test_replicates_too_few_to_reject_are_warned_of(replicates, warned):
    fitted, _ = reviewed(batch_of([1, 2] * 100, [5] * 200), method="linear", replicates=replicates)
    assert any("--replicates" in text for text in summarise(fitted, None).warnings) == warned


def test_only_the_largest_segments_are_listed():
    labels = Labels.of(joined([f"<b>{unit % 60}", None]) for unit in range(600))
    rows = replace(simulated(600), segment=labels, covariates=[labels])
    listing = reviewed(rows, method="linear")[1].listings[1]
    trials = np.bincount(labels.codes, rows.trials[0])
    assert [row[2] for row in listing.rows] == sorted(trials)[::-1][:50]
    assert listing.rows[0][0] == f"<b>{trials.argmax()}, (null)"
