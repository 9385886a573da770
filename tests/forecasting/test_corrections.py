"""`--adjust-for`, `--cluster` and `--best-within` over time, against known rates."""

import numpy as np
import pandas as pd
import pytest

import binshrink_spark as bs
from benchmarks.forecast_corrections import (
    COLUMNS,
    EFFECTS,
    Audience,
    Positions,
    Rivals,
    calibration,
    coverage,
    error,
    forecast,
    with_delays,
)

ALL = COLUMNS | {"adjust_for": "position", "cluster": "visitor", "success_time": "arrival"}


def in_order(result):
    rows = result.estimates
    return rows.sort_values(["ad", "forecast_for"], ignore_index=True)


@pytest.fixture(scope="module")
def everything():
    """Small cells with positions, returning visitors, unknown ones, a bot, late clicks and groups."""
    random = np.random.default_rng(1)
    log, _ = Positions(ads=9, days=10, views=6, rate=0.3, moving=0.5, scattered=0.2).draw()
    log = log.assign(
        visitor=pd.Series(random.integers(6, size=len(log))).map("v{}".format).mask(log.day == 3)
    )
    log = pd.concat([log, log[log.ad == 0].assign(visitor="bot", views=30, clicks=28)], ignore_index=True)
    log["position"] = log.position.clip(upper=4).astype("Int64").mask(log.position == 6)
    return with_delays(log, 0.7, random).assign(group=lambda rows: (rows.ad // 4).where(rows.ad < 7))


def test_ads_that_change_position_are_ranked_by_their_quality(tmp_path):
    log, truth = Positions(ads=200).draw()
    result = bs.forecast(
        log, **COLUMNS, adjust_for="position", threshold=0.03, report=tmp_path / "report.html"
    )
    found, plain = in_order(result), forecast(log)
    assert plain.estimate.corr(truth.adjusted, "spearman") < 0.85
    assert found.adjusted.corr(truth.adjusted, "spearman") > 0.95
    assert coverage(found, truth.adjusted, "adjusted_") > 0.92
    assert coverage(found, truth.shown) > 0.92
    assert error(found.estimate, truth.shown) < error(plain.estimate, truth.shown)
    assert (found.chance_above[found.adjusted_upper < 0.03] < 0.025).all()
    effects = result.tables["contexts"].log_odds
    np.testing.assert_allclose(effects - effects.mean(), EFFECTS - EFFECTS.mean(), atol=0.06)
    assert "The effect of each context" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_wear_and_late_successes_are_not_taken_for_the_effect_of_position():
    """Ads sink as they wear out, and their last days, in the lowest positions, lack most successes."""
    log, truth = Positions(ads=300, days=21, wear=0.4, delay=2, moving=0.2).draw()
    result = bs.forecast(log, **COLUMNS, adjust_for="position", success_time="arrival")
    assert np.ptp(result.tables["contexts"].log_odds) == pytest.approx(np.ptp(EFFECTS), abs=0.15)
    assert in_order(result).adjusted.mean() == pytest.approx(truth.adjusted.mean(), rel=0.06)


@pytest.mark.slow
def test_intervals_cover_where_a_ranker_follows_clicks():
    log, truth = Positions(ads=300, days=21, views=50, moving=1, follows_clicks=True).draw()
    assert coverage(forecast(log, adjust_for="position"), truth.adjusted, "adjusted_") > 0.92


def test_intervals_cover_where_the_same_visitors_keep_returning():
    log, truth = Audience(ads=150, visitors=15, returning=0.97, views=1.5).draw()
    assert coverage(forecast(log), truth) < 0.9 < 0.93 < coverage(forecast(log, cluster="visitor"), truth)


@pytest.mark.slow
def test_bots_count_for_little_and_late_successes_in_full():
    log, truth = Audience(ads=120, days=14, bots=0.1).draw()
    late = with_delays(log, 1, np.random.default_rng(0))
    result = bs.forecast(late, **COLUMNS, cluster="visitor", success_time="arrival")
    found, has_bot = in_order(result), log.ad[log.visitor < 0].unique()
    assert (found.estimate / truth)[has_bot].mean() == pytest.approx(1, abs=0.15)
    assert found.estimate.mean() == pytest.approx(truth.mean(), rel=0.06)
    assert coverage(found, truth) > 0.89  # three standard errors below 0.95
    assert result.summary.visitors.correlation == pytest.approx(0.15, abs=0.03)
    assert result.summary.delay.still_expected == pytest.approx(
        log.clicks.sum() - late.clicks.sum(), rel=0.25
    )
    assert (result.summary.dispersion, found.clicks.sum()) == (1, late.clicks.sum())


def test_what_rivals_share_is_no_doubt_about_their_order():
    log, truth = Rivals(groups=200, days=15, views=200, shocks=0.3).draw(steps=2)
    found = bs.forecast(log, **COLUMNS, best_within="group", horizon=2).estimates.sort_values("ad")
    for (_, rows), rates in zip(found.groupby("periods_ahead"), truth, strict=True):
        chances, losses = rows[["chance_best", "expected_loss"]].to_numpy().T.reshape(2, -1, 4)
        figures = calibration(chances, losses, rates.reshape(-1, 4))
        np.testing.assert_allclose(chances.sum(axis=1), 1)
        # Two standard errors. Rivals taken as independent would give the leader about 0.47.
        assert figures["leader's chance"] == pytest.approx(figures["leader was best"], abs=0.065)


@pytest.mark.slow
def test_equal_rivals_have_no_clear_winner_until_they_part():
    log, _ = Rivals(groups=30, days=40, views=5000, within=0).draw()
    log.loc[(log.group < 3) & (log.ad % 4 > 0) & (log.day >= 38), "clicks"] //= 2
    chances = forecast(log, best_within="group").chance_best.to_numpy().reshape(-1, 4)
    assert chances[:3, 0].min() > 0.95 and chances[3:].max() < 0.8


def test_rivals_are_compared_by_their_adjusted_rates():
    cells = pd.MultiIndex.from_product(
        [range(8), list("abc"), (1, 2)], names=["day", "ad", "position"]
    ).to_frame(False)
    views = np.where((cells.ad == "a") == (cells.position == 1), 9000, 1000)
    rates = np.where(cells.ad == "a", 0.02, 0.03) * np.where(cells.position == 1, 3, 1)
    log = cells.assign(views=views, clicks=(views * rates).round(), group=cells.ad.map({"a": "x", "b": "x"}))
    found = forecast(log, adjust_for="position", best_within="group")
    assert found.estimate.a > found.estimate.b and found.chance_best.b > 0.99
    assert found.expected_loss.a == pytest.approx(found.adjusted.b - found.adjusted.a, rel=0.05)
    assert np.isnan(found.chance_best.c)


def test_a_backfill_never_looks_ahead_and_ends_in_the_forecast(everything):
    cut, filled = 8, in_order(bs.backfill(everything, **ALL))
    then = everything[(everything.day <= cut) & ~(everything.arrival >= cut)].copy()
    then.loc[then.day == cut, ["position", "visitor", "views"]] = 9, "bot", 70
    early = in_order(bs.backfill(then, **ALL, start=3))
    names = ["estimate", "lower", "upper", "adjusted", "adjusted_lower", "adjusted_upper"]
    expected, found = (rows[rows.forecast_for.between(3, cut)][names] for rows in (filled, early))
    np.testing.assert_allclose(found, expected, rtol=1e-6)
    assert filled.adjusted[filled.forecast_for >= 4].notna().all()
    assert (filled.clicks.sum(), filled.views.sum()) == (everything.clicks.sum(), everything.views.sum())
    np.testing.assert_allclose(
        filled[filled.forecast_for == 10][names], in_order(bs.forecast(everything, **ALL))[names]
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"adjust_for": "group"}, "No unit with both a success and a failure is seen at two levels"),
        ({"adjust_for": "day"}, "both --adjust-for and --time"),
        ({"adjust_for": "position", "covariates": "position"}, "both --adjust-for and --covariate"),
        ({"cluster": "ad"}, "each unit would have one visitor"),
        ({"cluster": "group"}, "No unit has two visitors"),
        ({"best_within": "clicks"}, "judged by its own outcome"),
        ({"best_within": "ad"}, "no unit has a rival"),
    ],
)
def test_a_column_that_cannot_serve_is_refused(everything, options, message):
    with pytest.raises(bs.InputError, match=message):
        bs.forecast(everything[everything.ad < 7], **COLUMNS, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "days", "options"),
    [
        (bs.forecast, 10, ALL | {"best_within": "group"}),
        (bs.backfill, 5, COLUMNS | {"adjust_for": "position"}),
    ],
)
def test_the_engines_agree(spark, everything, command, days, options):
    rows = everything[everything.day < days]
    memory, on_spark = (command(rows, **options, engine=name) for name in ("memory", "spark"))
    pd.testing.assert_frame_equal(in_order(memory), in_order(on_spark), rtol=1e-5)
    pd.testing.assert_frame_equal(memory.tables["contexts"], on_spark.tables["contexts"])
