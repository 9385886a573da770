"""`--value`, on simulated shops whose true values are known."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import binshrink_spark as bs
from benchmarks.value import Shop
from tests.sales import days, keywords

SALES = {"successes": "sales", "trials": "clicks", "value": "revenue", "replicates": 20}
VALUES = ["value", "value_lower", "value_upper"]


def values(frame, **options):
    return bs.estimate(frame, **SALES | options).estimates[VALUES]


@pytest.fixture(scope="module")
def fitted():
    frame = keywords(6000).assign(group=lambda rows: rows["keyword"] // 9 * 3 + rows["shop"])
    decisions = {
        "value_threshold": 2.5,
        "false_discovery": 0.1,
        "best_within": "group",
        "best_by_value": True,
    }
    return bs.estimate(frame, **SALES, by="shop", **decisions)


def test_the_values_add_up_in_each_segment(fitted):
    found = fitted.estimates
    sums = found.assign(worth=found["value"] * found["clicks"]).groupby("shop").sum(numeric_only=True)
    assert sums["worth"].to_numpy() == pytest.approx(sums["revenue"].to_numpy(), rel=1e-9)
    assert fitted.summary.value.total == pytest.approx(found["revenue"].sum())


def test_intervals_cover_and_the_top_claims_its_true_value(fitted):
    found = fitted.estimates
    assert 0.92 < found["truth"].between(found["value_lower"], found["value_upper"]).mean() < 0.98
    top = found.nlargest(120, "value")
    assert top["value"].sum() == pytest.approx(top["truth"].sum(), rel=0.12)


def test_a_few_large_units_leave_the_noise_of_an_order_open_and_are_still_covered():
    shops = (Shop(units=40, clicks=20_000).simulate(seed) for seed in range(10))
    found = pd.concat(bs.estimate(shop, **SALES).estimates for shop in shops)
    assert found["truth"].between(found["value_lower"], found["value_upper"]).mean() > 0.92


def test_calls_by_value_keep_their_bound_and_leave_the_rate_alone(fitted):
    found = fitted.estimates
    for call, is_wrong in (("above", found["truth"] < 2.5), ("below", found["truth"] > 2.5)):
        called = found["value_call"] == call
        assert called.sum() > 500 and is_wrong[called].mean() < 0.115
    assert "call" not in found and fitted.summary.calls is None


def test_the_chance_of_being_best_by_value_is_calibrated(fitted):
    found = fitted.estimates
    best = found.groupby("group")["truth"].transform("max")
    leaders = found.groupby("group")["value_chance_best"].idxmax()
    assert found.groupby("group")["value_chance_best"].sum().to_numpy() == pytest.approx(1)
    assert found["value_chance_best"][leaders].mean() == pytest.approx(
        (found["truth"] == best)[leaders].mean(), abs=0.04
    )
    assert found["value_expected_loss"][leaders].sum() == pytest.approx(
        (best - found["truth"])[leaders].sum(), rel=0.25
    )


def test_a_saved_model_gives_the_values_and_their_decisions(fitted, tmp_path):
    fitted.model.save(tmp_path / "model.json")
    new = keywords(1500, seed=1).assign(group=lambda rows: rows["keyword"] // 9 * 3 + rows["shop"])
    scored = bs.load_model(tmp_path / "model.json").score(new.rename(columns={"revenue": "sum"}), value="sum")
    assert list(scored)[len(new.columns) :] == list(fitted.estimates)[len(new.columns) :]
    assert_frame_equal(scored[VALUES], fitted.model.score(new)[VALUES])
    assert 0.92 < scored["truth"].between(scored["value_lower"], scored["value_upper"]).mean() < 0.98


def test_equal_amounts_give_the_rate_and_its_interval_times_that_amount():
    found = bs.estimate(keywords().assign(revenue=lambda rows: 20 * rows["sales"]), **SALES).estimates
    assert found[VALUES].to_numpy() == pytest.approx(
        20 * found[["estimate", "lower", "upper"]].to_numpy(), rel=0.005
    )


def test_units_whose_amounts_hardly_differ_lose_little_to_one_value_for_all():
    found = bs.estimate(keywords(4000, spread=0.02), **SALES).estimates
    common = found["estimate"] * found["revenue"].sum() / found["sales"].sum()
    assert ((found["value"] - found["truth"]) ** 2).sum() < 1.02 * ((common - found["truth"]) ** 2).sum()


def test_one_huge_order_is_set_aside_and_reported():
    frame = days()
    row = frame[frame["sales"] == 1].index[0]
    frame.loc[row, "revenue"] = 1e6
    result = bs.estimate(frame, **SALES, unit="keyword")
    assert result.estimates["value"].rank(pct=True)[frame["keyword"][row]] < 0.8
    assert result.summary.value.discounted_units >= 1
    assert any("huge order" in text for text in result.summary.warnings)


def test_a_column_of_thresholds_is_averaged_over_a_units_trials():
    frame = days()
    frame.loc[0, ["clicks", "sales", "revenue", "cost"]] = 0, 0, 0, np.nan
    result = bs.estimate(frame, **SALES, unit="keyword", value_threshold="cost", covariates=["device", "day"])
    first = frame[frame["keyword"] == 0]
    cost = (first["cost"] * first["clicks"]).sum() / first["clicks"].sum()
    by_column, by_number = (result.model.score(first, value_threshold=given) for given in ("cost", cost))
    assert len(result.estimates) == 150
    assert_frame_equal(by_column, by_number)


def test_amounts_as_an_export_spells_them(tmp_path):
    frame = days().assign(revenue=lambda rows: (rows["revenue"] * 30).round(2))
    frame.loc[frame[frame["sales"] == 0].index[:2], "revenue"] = -1200.5, 80
    spelt = [f"{'-' * (x < 0)}${abs(x):,.2f}" if x else "" for x in frame["revenue"]]
    frame.assign(revenue=spelt).to_csv(tmp_path / "export.csv", index=False)
    result = bs.estimate(
        tmp_path / "export.csv", **SALES, unit="keyword", engine="memory", output=tmp_path / "o.csv"
    )
    found = pd.read_csv(tmp_path / "o.csv")
    assert (found["value"] * found["clicks"]).sum() == pytest.approx(frame["revenue"].sum())
    assert sorted(found["value"]) == pytest.approx(sorted(values(frame, unit="keyword")["value"]), rel=0.05)
    warnings = " ".join(result.summary.warnings)
    assert "negative amount in 1 row" in warnings and "without a success in 1 row" in warnings


def test_sales_without_an_amount_are_refused_or_worthless_or_imputed():
    whole = keywords(1500, spread=0.1)
    frame = whole.assign(revenue=whole["revenue"].mask(whole["keyword"] % 4 == 0))
    with pytest.raises(bs.InputError, match=r"success without an amount.*--impute-amounts"):
        values(frame)
    worthless = values(frame, blank="zero")["value"]
    assert worthless @ frame["clicks"] == pytest.approx(frame["revenue"].sum())
    assert (worthless / frame["truth"])[frame["revenue"].isna() & (frame["sales"] > 2)].max() < 0.01
    imputed = values(frame, impute_amounts=True)["value"]
    assert imputed @ frame["clicks"] == pytest.approx(whole["revenue"].sum(), rel=0.04)


def test_half_the_credit_gives_half_the_value():
    frame = keywords(1000)
    halved = frame.assign(sales=frame["sales"] / 2, revenue=frame["revenue"] / 2)
    ratio = values(halved, fractional=True)["value"] / values(frame)["value"]
    assert ratio.quantile([0.1, 0.9]).to_numpy() == pytest.approx(0.5, rel=0.15)


@pytest.mark.parametrize(
    "options",
    [{"time": "day"}, {"cluster": "day", "covariates": "device"}, {"adjust_for": "device"}],
    ids=str,
)
def test_other_corrections_keep_the_total(options):
    frame = days()
    found = bs.estimate(frame, **SALES, unit="keyword", **options).estimates
    assert found["revenue"].sum() == pytest.approx(frame["revenue"].sum())
    assert found["value"] @ found["clicks"] == pytest.approx(frame["revenue"].sum())


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "linear"}, "needs a posterior"),
        ({"vs_successes": "day", "vs_trials": "clicks"}, "single rates"),
        ({"unit": "keyword", "running_totals": True}, "cannot take --running-totals"),
        ({"value": None, "value_threshold": 0}, "--value-threshold needs --value"),
        ({"best_by_value": True}, "needs --best-within"),
        ({"covariates": "revenue"}, "holds the amounts"),
        ({"value": "sales"}, "holds counts"),
        ({"value": "cost"}, "as a price or a cost would"),
        ({"value": "nothing"}, "nothing shows what a success is worth"),
        ({"value": "mixed"}, "mixes currencies"),
        ({"value": "bracketed"}, "a refund with a minus sign"),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(options, cause):
    frame = days().assign(nothing=0, bracketed="(12.50)", mixed=["$0", "€0"] * 225)
    with pytest.raises(bs.InputError, match=cause):
        values(frame, **options)


def test_validate_and_a_model_without_values_refuse():
    with pytest.raises(bs.InputError, match="validate cannot take --value"):
        bs.validate(keywords(), **SALES)
    with pytest.raises(bs.InputError, match="fitted without --value"):
        bs.estimate(keywords(), **SALES | {"value": None}).model.score(keywords(), value="revenue")


def test_the_manuals_recipe_prices_impressions(tmp_path, monkeypatch):
    """Here the most clicked ads convert best, which two separate fits would miss."""
    frame = keywords(1500, clicks=30).assign(truth=lambda rows: rows["truth"].clip(0.5, 10))
    random, click_rate = np.random.default_rng(1), frame["truth"] / 100
    impressions = random.integers(100, 1500, len(frame))
    sales = random.binomial(clicks := random.binomial(impressions, click_rate), frame["truth"] / 50)
    counts = {"impressions": impressions, "clicks": clicks, "sales": sales, "revenue": 50.0 * sales}
    monkeypatch.chdir(tmp_path)
    pd.DataFrame(counts).to_csv("keywords.csv", index=False)
    page = (Path(__file__).parents[2] / "docs" / "bidding.md").read_text(encoding="utf-8")
    exec(page.split("```python\n")[1].split("```")[0], names := {})
    found, truth = names["keywords"]["value_per_impression"], click_rate * frame["truth"]
    least = pd.Series(clicks / impressions).rank(pct=True) < 0.3
    assert found[least].sum() == pytest.approx(truth[least].sum(), rel=0.2)
    assert found[~least].sum() == pytest.approx(truth[~least].sum(), rel=0.1)
