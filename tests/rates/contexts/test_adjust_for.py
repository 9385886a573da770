import json

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from scipy.special import expit, logit

import binshrink_spark as bs
from benchmarks import contexts as benchmark
from binshrink_spark.cli import main
from binshrink_spark.corrections.contexts.odds_ratios import Cells
from binshrink_spark.corrections.contexts.random_effects import fit_random_effects

OPTIONS = {"successes": "clicks", "trials": "views", "unit": "ad", "adjust_for": "position", "replicates": 10}
ADJUSTED = ["adjusted", "adjusted_lower", "adjusted_upper"]
RANKED = benchmark.SCENARIOS[0]


def simulated(units=600, scenario=RANKED, seed=0):
    clicks, views, truth = benchmark.simulate(scenario, units, seed)
    return benchmark.as_frame(clicks, views), truth


def covers(estimates, truth):
    return (estimates["adjusted_lower"] <= truth) & (truth <= estimates["adjusted_upper"])


@pytest.mark.parametrize("scenario", [benchmark.SCENARIOS[1], benchmark.SCENARIOS[5]], ids=lambda s: s.name)
def test_it_beats_coec_with_intervals_that_hold(scenario):
    found = benchmark.judge(scenario, 3000, 0)
    assert found["adjusted"] < 0.6 * found["COEC"] and 0.92 < found["coverage"] < 0.98


def test_it_costs_little_where_there_is_nothing_to_gain():
    at_random, no_effect = (benchmark.judge(benchmark.SCENARIOS[i], 3000, 0) for i in (7, 9))
    assert at_random["adjusted"] < 1.05 * at_random["COEC"]
    assert no_effect["adjusted"] < 1.03 * no_effect["unadjusted"]


def test_a_position_held_out_of_a_real_log_is_predicted(data):
    # In one split the gap to EM has a standard deviation of 0.02, against a mean of 0.014.
    methods = "adjusted", "unadjusted", "COEC", "EM"
    found = benchmark.held_out_deviances(data / "yandex_item_position.parquet", 20, methods).mean()
    assert found["adjusted"] < min(0.68, found["COEC"], found["EM"])


def test_the_estimate_keeps_its_meaning_and_decisions_use_the_adjusted_rate():
    frame, truth = simulated(scenario=RANKED._replace(ranking=-1))
    frame["test"] = frame["ad"] // 3
    result = bs.estimate(frame, **OPTIONS, threshold=0.03, false_discovery=0.1, best_within="test")
    found = result.estimates
    assert found["estimate"] @ found["views"] == pytest.approx(frame["clicks"].sum())
    assert result.summary.adjusted_for == ("position",) and "adjusted" in repr(result)
    assert (found["chance_above"] > 0.975).tolist() == (found["adjusted_lower"] > 0.03).tolist()
    assert np.mean(truth[found["call"] == "above"] > 0.03) > 0.85
    leaders = found["chance_best"].to_numpy().reshape(-1, 3).argmax(axis=1)
    assert np.mean(leaders == found["adjusted"].to_numpy().reshape(-1, 3).argmax(axis=1)) > 0.9
    right = np.mean(leaders == truth.reshape(-1, 3).argmax(axis=1))
    assert right == pytest.approx(result.summary.winners.expected_right / 200, abs=0.08)


def test_two_columns_of_any_kind_add_up_in_a_log_as_in_counts():
    random, rows = np.random.default_rng(0), 60_000
    ad = random.integers(200, size=rows)
    top, device = random.random(rows) < 0.2 + ad / 400, (random.integers(2, size=rows) + ad % 2) % 3
    clicked = random.random(rows) < expit(-2 + ad / 200 + 0.8 * top + np.array([0, -0.5, 0.3])[device])
    log = pd.DataFrame(
        {"ad": ad, "top": top, "device": np.array(["tv", "phone", None])[device], "clicks": clicked}
    )
    options = {**OPTIONS, "adjust_for": ["top", "device"]}
    logged = bs.estimate(log, **options | {"trials": None})
    table = logged.tables["contexts"]
    assert list(table) == ["column", "level", "trials", "log_odds", "standard_error"]
    assert list(table["level"].fillna("null")) == ["false", "true", "phone", "tv", "null"]
    assert table["trials"].sum() == 2 * rows and (table["standard_error"] < 0.03).all()
    assert np.diff(table["log_odds"])[[0, 2, 3]] == pytest.approx([0.8, 0.5, 0.3], abs=0.1)
    counts = log.groupby(["ad", "top", "device"], dropna=False)["clicks"].agg(clicks="sum", views="size")
    by_ad = [
        r.estimates.set_index("ad").sort_index()[ADJUSTED]
        for r in (logged, bs.estimate(counts.reset_index(), **options))
    ]
    assert_frame_equal(*by_ad)


@pytest.mark.parametrize("units", [1, 300])
def test_simpsons_paradox_does_not_name_the_wrong_winner(units):
    """Arm a is worse in both positions, and is mostly shown in the better one."""
    random = np.random.default_rng(0)
    cells = pd.MultiIndex.from_product(
        [range(units), ["a", "b"], ["top", "side"]], names=["ad", "arm", "position"]
    )
    frame = cells.to_frame(index=False)
    is_a, is_top = frame["arm"] == "a", frame["position"] == "top"
    frame["views"] = np.where(is_a == is_top, 9, 1) * (2000 if units == 1 else 100)
    rate = expit(random.normal(-3, 0.4, units)[frame["ad"]] + 1.2 * is_top - 0.3 * is_a)
    frame["clicks"] = random.binomial(frame["views"], rate)
    found = bs.estimate(frame, **OPTIONS, arm="arm", first="a", second="b", threshold=0).estimates
    by_arm = rate.to_numpy().reshape(units, 2, 2).mean(axis=2)
    assert (
        (found["estimate"] > 0).all()
        and (found["adjusted"] < 0).all()
        and (found["chance_above"] < 0.2).all()
    )
    assert covers(found, by_arm[:, 0] - by_arm[:, 1]).mean() > 0.9


def test_levels_that_no_unit_links_are_named_and_their_units_intervals_widen():
    random = np.random.default_rng(0)
    ad, position = np.divmod(np.arange(600), 2)
    position += 2 * (ad >= 200)
    rates = expit(random.normal(-3, 0.3, (300, 1)) + np.array([0.6, 0.3, -0.5, -0.8]))
    frame = pd.DataFrame({"ad": ad, "position": position, "views": 2000})
    result = bs.estimate(frame.assign(clicks=random.binomial(2000, rates[ad, position])), **OPTIONS)
    assert any("links levels '2', '3' of 'position'" in warning for warning in result.summary.warnings)
    assert covers(result.estimates, rates @ [1 / 3, 1 / 3, 1 / 6, 1 / 6]).mean() > 0.9


def test_a_rare_level_is_named_and_widens_only_its_own_units():
    frame = simulated()[0]
    rare = pd.DataFrame({"ad": [0, 900], "position": 9, "clicks": [1, 300], "views": [20, 10_000]})
    rare.loc[0, "ad"] = frame.loc[frame["clicks"].idxmax(), "ad"]
    result = bs.estimate(pd.concat([frame, rare]), **OPTIONS, fixed_trials=True)
    found = result.estimates.set_index("ad")
    widening = np.log(found["adjusted_upper"] / found["adjusted_lower"]) / np.log(
        found["upper"] / found["lower"]
    )
    assert any("level '9' of 'position' is known only roughly" in w for w in result.summary.warnings)
    assert widening[900] > 8 and widening.median() < 1.1


def test_a_saved_model_keeps_the_effects_and_warns_of_a_new_level(tmp_path):
    frame = simulated()[0]
    result = bs.estimate(frame, **OPTIONS, model=tmp_path / "model.json")
    model = bs.load_model(tmp_path / "model.json")
    assert_frame_equal(model.score(frame), result.model.score(frame))
    assert np.corrcoef(model.score(frame)["adjusted"], result.estimates["adjusted"])[0, 1] > 0.99
    new = pd.DataFrame(
        {
            "ad": [1, 2, 3, 4],
            "position": [0, 5, 77, 0],
            "clicks": [3000] * 3 + [0],
            "views": [100_000] * 3 + [0],
        }
    )
    with pytest.warns(UserWarning, match="has not seen level '77' of 'position'"):
        scored = model.score(new)
    moved = logit(scored["estimate"]) - logit(scored["adjusted"])
    assert list(moved[:2]) == pytest.approx(list(result.tables["contexts"]["log_odds"][[0, 5]]), abs=0.02)
    assert (
        scored["adjusted_upper"][2] > 5 * scored["adjusted_lower"][2] and scored[ADJUSTED].notna().all().all()
    )


def test_the_command_reports_and_logs_the_effects(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    bs.datasets.events(300).to_parquet("clicks.parquet")
    command = "estimate clicks.parquet --unit ad_id --successes clicked --adjust-for position --no-tracking"
    assert main(f"{command} --summary s.json --report r.html".split()) == 0
    assert json.loads((tmp_path / "s.json").read_text())["adjusted_for"] == ["position"]
    assert (
        "where it is 1." in capsys.readouterr().out
        and "The effect of context" in (tmp_path / "r.html").read_text()
    )


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda f: f.assign(position=f["ad"] % 3), {}, "No unit .* is seen at two levels of 'position'"),
        (lambda f: f.assign(position=1), {}, "No unit .* is seen at two levels of 'position'"),
        (lambda f: f.assign(clicks=0), {}, "No unit with both a success and a failure"),
        (lambda f: f.assign(site=f["ad"] % 2), {"adjust_for": ["position", "site"]}, "two levels of 'site'"),
        (lambda f: f.assign(position=f.index), {}, "more than 100 levels.*buckets"),
        (None, {"unit": ()}, "--adjust-for needs --unit"),
        (None, {"unit": ["ad", "position"]}, "both --adjust-for and --unit"),
        (None, {"covariates": "Position"}, "both --adjust-for and --covariate"),
        (None, {"adjust_for": "clicks"}, "holds the successes"),
        (None, {"method": "linear"}, "--adjust-for needs a posterior"),
        (None, {"unique_units": True}, "--unique-units"),
    ],
)
def test_what_cannot_be_adjusted_is_refused(change, options, message):
    with pytest.raises(bs.InputError, match=message):
        bs.estimate(simulated(100)[0].pipe(change or pd.DataFrame), **OPTIONS | options)


def test_validate_refuses_it():
    with pytest.raises(bs.InputError, match="validate cannot take --adjust-for"):
        bs.validate(simulated(10)[0], **OPTIONS)


def test_intervals_hold_under_a_ranker_that_follows_clicks(tmp_path):
    clicks, impressions, truth = benchmark.ranked_by_clicks(2000, seed=0)
    frame = benchmark.as_frame(clicks, impressions)
    result, promised = (bs.estimate(frame, **OPTIONS, fixed_trials=flag) for flag in (False, True))
    assert covers(promised.estimates, truth).mean() < 0.8 and covers(result.estimates, truth).mean() >= 0.93
    effects = result.tables["contexts"]
    reach = 1.96 * effects["standard_error"].iloc[[0, -1]].sum()
    assert np.ptp(effects["log_odds"]) < 0.7 and np.ptp(effects["log_odds"]) + reach > 1.15
    result.model.save(tmp_path / "model.json")
    assert covers(bs.load_model(tmp_path / "model.json").score(frame), truth).mean() >= 0.93


@pytest.mark.parametrize("scale", ["odds", "rate"])
def test_random_effects_find_the_true_effect_under_that_ranker(scale):
    clicks, impressions, _ = benchmark.ranked_by_clicks(4000, seed=1)
    unit, position = cells = np.nonzero(impressions)
    found = fit_random_effects(
        Cells(unit, position[None], clicks[cells], impressions[cells], 4), scale, np.zeros(4)
    )
    assert found[0] - found[-1] == pytest.approx(1.2 if scale == "odds" else 1.16, abs=0.07)
