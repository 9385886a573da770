from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import binshrink_spark as bs
from benchmarks.forecast_value import COLUMNS, Shop, beside_the_truth, judged
from binshrink_spark.base.errors import InputError
from binshrink_spark.forecasting.value.sales import Sales

VALUES = ["value", "value_lower", "value_upper"]
SMALL = Shop(units=24, days=10, clicks=60)


def by_key(result, columns=VALUES):
    rows = result.estimates
    return rows.set_index(list(rows.filter(["unit", "forecast_for", "periods_ahead"]))).sort_index()[columns]


def as_it_arrived(cells):
    """A row for each day's clicks, and one for their sales, which come up to three days later."""
    sold = cells[cells.sales > 0].assign(clicks=0, sold=lambda rows: rows.day + (rows.unit + rows.day) % 4)
    rows = pd.concat([cells.assign(sales=0, revenue=0.0), sold[sold.sold <= cells.day.max()]])
    return rows.astype({"sold": "Int64"})


def test_decayed_sums_hold_what_was_known():
    random = np.random.default_rng(0)
    entries = pd.DataFrame(
        {"units": random.integers(4, size=60), "period_index": random.integers(9, size=60)}
    )
    entries = entries.assign(origins=entries.period_index + random.integers(1, 4, 60), successes=2.0)
    entries = entries.assign(total=random.lognormal(size=60), largest_successes=1.0).eval(
        "largest = total / 2"
    )
    sales = Sales(
        **{name: values.to_numpy() for name, values in entries.sort_values(["units", "origins"]).items()}
    )
    units, origins = np.indices((5, 12)).reshape(2, -1)
    found = np.array(sales.before(units, origins, half_life=3)).T
    for unit, origin, sums in zip(units, origins, found, strict=True):
        known = entries[(entries.units == unit) & (entries.origins <= origin)]
        weights = 0.5 ** ((origin - 1 - known.period_index.to_numpy()) / 3)
        assert sums[:3] == pytest.approx(
            [2 * weights.sum(), weights @ known.total, max(weights * known.largest, default=0)]
        )


@pytest.mark.slow
def test_intervals_cover_values_that_drift_under_heavy_tails():
    found = judged([beside_the_truth(Shop(units=400, days=28, clicks=40, drift=0.06), seed=0, horizon=4)])
    assert 0.92 < found["coverage, first step"] < 0.98 and 0.92 < found["coverage, last step"] < 0.98
    assert found["level"] == pytest.approx(1, abs=0.08)


@pytest.mark.slow
def test_values_follow_a_rise_of_all_amounts():
    shop = Shop(units=110, days=45, clicks=20, tail="pareto")
    before, after = (bs.forecast(one.draw(), **COLUMNS) for one in (shop, replace(shop, rise=np.log(1.5))))
    assert after.estimates.value.sum() / before.estimates.value.sum() == pytest.approx(1.5, rel=0.08)
    assert before.summary.value.half_life is None and before.summary.value.common_factor == 1


def test_one_huge_order_moves_no_value_far():
    cells = SMALL.draw()
    order = pd.DataFrame({"unit": [3], "day": 9, "clicks": 1, "sales": 1})
    usual, huge = (
        by_key(bs.forecast(pd.concat([cells, order.assign(revenue=amount)]), **COLUMNS))
        for amount in (50, 5e6)
    )
    assert (huge.value / usual.value).between(0.7, 1.4).all()


def test_decisions_by_value():
    cells = SMALL.draw().assign(group=lambda rows: rows.unit // 3, cost=lambda rows: 2.0 + rows.unit % 2)
    idle = cells[cells.day == 9].assign(day=10, clicks=0, sales=0, revenue=0.0, cost=np.nan)
    options = {
        "value_threshold": "cost",
        "false_discovery": 0.1,
        "best_within": "group",
        "best_by_value": True,
    }
    result = bs.forecast(pd.concat([cells, idle]), **COLUMNS, **options, horizon=2)
    rows = result.estimates
    cost = 2.0 + rows.unit % 2
    assert "call" not in rows and (rows.value_chance_above[rows.value_lower > cost] > 0.975).all()
    assert (rows.value_call[rows.value_upper < cost] == "below").all() and (rows.value_upper < cost).any()
    called = (rows.value_call == "above").groupby(rows.periods_ahead).sum().tolist()
    assert [step.value_calls.above for step in result.summary.horizon] == called
    groups = rows.groupby([rows.unit // 3, "periods_ahead"])
    np.testing.assert_allclose(groups.value_chance_best.sum(), 1)
    assert (groups.value_expected_loss.idxmin() == groups.value.idxmax()).mean() > 0.8
    assert (groups.value_chance_best.idxmax() != groups.chance_best.idxmax()).any()


def test_a_backfill_knows_no_later_amount():
    rows = as_it_arrived(SMALL.draw())
    options = COLUMNS | {"success_time": "sold", "horizon": 2}
    dearer = rows.assign(revenue=rows.revenue.mask((rows.sold >= 8).fillna(False), rows.revenue * 3))
    found, other = (by_key(bs.backfill(one, **options, start=8)) for one in (rows, dearer))
    knows = found.eval("forecast_for - periods_ahead") >= 8
    assert found.notna().all(axis=None) and other.value[knows].sum() > 1.1 * found.value[knows].sum()
    pd.testing.assert_frame_equal(found[~knows], other[~knows], rtol=1e-7)
    served = by_key(bs.forecast(rows, **options))
    pd.testing.assert_frame_equal(found.loc[served.index], served)


def test_a_backfill_has_no_value_before_the_first_amount():
    cells = Shop(units=3, days=6, clicks=200).draw()
    cells.loc[cells.day < 2, ["sales", "revenue"]] = 0
    rows = bs.backfill(cells, **COLUMNS).estimates
    assert (rows.value.isna() == (rows.forecast_for < 3)).all()


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"revenue": 0.0}, {}, "nothing shows what a success is worth"),
        ({"revenue": 0.0, "sales": 0}, {"categorical": "truth"}, "nothing shows what a success is worth"),
        ({"revenue": None}, {}, "success without an amount"),
        ({}, {"running_totals": True}, "cannot be combined with --running-totals"),
        ({}, {"covariates": "revenue"}, "judged by its own outcome"),
        ({}, {"best_by_value": True}, "needs --best-within"),
    ],
)
def test_what_gives_no_value_is_refused(change, options, message):
    with pytest.raises(InputError, match=message):
        bs.forecast(Shop(units=3, days=5, clicks=100).draw().assign(**change), **COLUMNS, **options)


@pytest.mark.slow
def test_the_engines_agree_on_values(spark):
    rows = as_it_arrived(replace(SMALL, days=6).draw()).assign(group=lambda rows: rows.unit // 3)
    rows["revenue"] = rows.revenue.map("${:,.2f}".format)
    options = COLUMNS | {"success_time": "sold", "horizon": 2, "value_threshold": 2.5, "false_discovery": 0.1}
    options |= {"best_within": "group", "best_by_value": True}
    memory, on_spark = (bs.forecast(rows, **options, engine=name) for name in ("memory", "spark"))
    pd.testing.assert_frame_equal(by_key(memory, slice(None)), by_key(on_spark, slice(None)), rtol=1e-4)
