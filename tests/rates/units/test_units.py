"""What the Spark side hands to the mathematics, against sums made in pandas."""

import numpy as np
import pandas as pd
import pytest

import binshrink_spark as bs
from binshrink_spark.corrections.visitors import VisitorSums
from binshrink_spark.learning.table import Subsample
from binshrink_spark.rates.options import EstimateOptions
from binshrink_spark.rates.units.units import form_units
from tests.clicks import COUNTS
from tests.sources import read


@pytest.fixture(scope="module")
def log():
    """Visitor 0 has half the rows, and so is a placeholder. Besides, a tenth have no visitor."""
    random, rows = np.random.default_rng(0), 3000
    ad = random.integers(30, size=rows)
    visitor = random.integers(1, 40, rows) * random.integers(2, size=rows)
    return pd.DataFrame(
        {
            "ad": ad,
            "site": ad % 3,
            "floor": ad / 100,
            "slot": random.integers(3, size=rows),
            "arm": random.choice(["a", "b"], rows),
            "visitor": pd.Series(visitor, dtype="Int64").mask(random.random(rows) < 0.1),
            "click": random.binomial(1, 0.1 + ad / 60),
        }
    )


@pytest.mark.parametrize("covariates", [(), ("slot", "site")])
def test_each_unit_has_the_sums_of_its_visitors_and_its_threshold(spark, log, covariates):
    arms = {"arm": "arm", "first": "a", "second": "b"}
    given = {"successes": "click", "unit": "ad", "by": "site", "cluster": "visitor", "threshold": "floor"}
    options = EstimateOptions.parse(given | arms | {"covariates": covariates})
    units = form_units(read(log, options, spark), options, "fail")
    rows = units.table.by_unit().sample()[0]
    rows = rows[np.argsort(rows.extra["threshold"])]
    assert (
        list(rows.extra["threshold"]) == [ad / 100 for ad in range(30)]
        and list(units.totals.units) == [10] * 3
    )

    known = log["visitor"].fillna(0).astype(int)
    alone = np.where(known == 0, -1 - np.arange(len(log)), known)
    visitors = log.groupby(["arm", "ad", alone])["click"].agg(y="sum", m="size")
    found = VisitorSums(*rows.extra["visitors"])
    for sums, term in [
        (rows.successes, "y"),
        (rows.trials, "m"),
        (found.mm, "m * m"),
        (found.mmm, "m * m * m"),
        (found.ym, "y * m"),
        (found.yy, "y * y"),
    ]:
        np.testing.assert_array_equal(sums, visitors.eval(term).groupby(["arm", "ad"]).sum().unstack(), term)


@pytest.mark.parametrize("covariates", [(), "day"])
def test_successes_are_compared_with_trials_on_a_units_sums(spark, tmp_path, covariates):
    rows = [(ad, day, 0.5 * (day + ad), 9 * (day == 0)) for ad in range(5) for day in range(2)]
    rows += [(5, 0, 0.1, 1), (5, 1, 2.7, 2), (5, 2, 0.2, 0), (6, 0, 1.0, 2), (6, 1, 1.5, 0), (7, 0, 1.0, 4)]
    pd.DataFrame(rows, columns=["ad", "day", "clicks", "views"]).to_parquet(path := tmp_path / "days.parquet")
    options = {**COUNTS, "unit": "ad", "covariates": covariates, "fractional": True, "method": "linear"}
    with pytest.raises(bs.InputError, match=r"more successes than trials.* \(ad=6, clicks=2.5, views=2\)"):
        bs.estimate(path, **options)
    result = bs.estimate(path, **options, invalid="skip")
    found = result.estimates.toPandas().set_index("ad").sort_index()
    assert found["clicks"].to_dict() == pytest.approx({**{ad: ad + 0.5 for ad in range(5)}, 5: 3, 7: 1})
    assert (result.summary.units, result.summary.rows_skipped) == (7, 2)


@pytest.mark.parametrize(("command", "caches"), [(bs.estimate, False), (bs.validate, True)])
@pytest.mark.slow
def test_a_view_is_scanned_at_most_twice(spark, log, tmp_path, monkeypatch, command, caches):
    scans = spark.sparkContext.accumulator(0)

    def counted(batches):
        scans.add(1)
        yield from batches

    # Text must first be surveyed, which is the first scan.
    frame = spark.createDataFrame(log.astype({"click": str, "slot": str, "visitor": float})).coalesce(1)
    view = frame.mapInArrow(counted, frame.schema)
    if not caches:
        monkeypatch.setattr(type(view), "persist", None)
        monkeypatch.setattr(type(view), "localCheckpoint", None)
    given = {"successes": "click", "unit": "ad", "covariates": "slot", "folds": 2, "output": tmp_path / "out"}
    result = command(view, **given, cluster="visitor")
    assert result.summary.units == 30 and scans.value == 2


def test_a_subsample_has_just_the_units_in_the_low_buckets(spark, log):
    options = EstimateOptions.parse({"successes": "click", "unit": "ad"})
    table = form_units(read(log, options, spark), options, "fail").table
    rows = table.sample()[0]
    subsample = Subsample({}, np.sort(rows.sample_bucket)[12:13] / 2**16)
    found = table.reduce(lambda rows: {"hashes": list(rows.unit_hash)}, subsample=subsample)
    assert sorted(found["hashes"]) == sorted(rows.unit_hash[np.argsort(rows.sample_bucket)[:12]])
