"""`estimate --success-time`, against known rates and against the same rows with hindsight."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from scipy.special import expit

import binshrink_spark as bs
from benchmarks.forecast_delays import as_it_stood, with_arrivals, with_fixed_delays
from benchmarks.forecast_panels import Scenario
from benchmarks.late_estimates import COUNTS, with_new_units
from binshrink_spark.base.errors import InputError

DAYS = 30
LATE = COUNTS | {"success_time": "arrival"}
CELLS = with_new_units(Scenario(units=600, periods=DAYS, size=300, size_spread=0.7).draw(), DAYS)
ROWS = as_it_stood(with_arrivals(CELLS, 0), DAYS)
SMALL = ROWS[ROWS.unit < 100]


@pytest.fixture(scope="module")
def fitted():
    return bs.estimate(ROWS, **LATE)


def assert_right(estimates, cells=CELLS, by=("is_new",), rate=("estimate", "lower", "upper")):
    units = estimates.set_index("unit").join(cells.groupby("unit")[["truth", *by]].first(), rsuffix="_")
    estimate, lower, upper = (units[name] for name in rate)
    means = units.assign(found=estimate, covered=units.truth.between(lower, upper)).groupby(list(by))
    assert (means.found.mean() / means.truth.mean()).between(0.94, 1.06).all()
    assert means.covered.mean().min() > 0.89


def events(random, units=300, visitors=60, clicks=4):
    """A visitor has a few clicks on one day, and a taste for the unit. Half of the sales take five days."""
    unit = np.repeat(np.arange(units), visitors)
    truth = expit(random.normal(-1.7, 0.5, units))[unit]
    period = np.where(unit % 3, random.integers(20, size=len(unit)), 19)
    rows = pd.DataFrame({"unit": unit, "truth": truth, "period": period, "is_new": unit % 3 == 0})
    rows = rows.assign(taste=random.beta(2 * truth, 2 * (1 - truth))).rename_axis("visitor").reset_index()
    rows = rows.loc[rows.index.repeat(clicks)].reset_index(drop=True)
    arrival = rows.period + 5 * random.integers(2, size=len(rows))
    return rows.assign(trials=1, successes=random.binomial(1, rows.taste), arrival=arrival)


def test_new_and_old_units_get_the_rates_that_come_in_the_end(fitted):
    assert_right(fitted.estimates)
    to_come = CELLS.successes.sum() - ROWS.successes.sum()
    assert fitted.summary.delay.still_expected == pytest.approx(to_come, rel=0.05)
    assert fitted.summary.warnings == ()


def test_the_output_keeps_the_inputs_counts_and_adds_up_to_the_successes_so_far():
    result = bs.estimate(SMALL, **LATE)
    found, given = result.estimates.set_index("unit"), SMALL.groupby("unit")[["successes", "trials"]].sum()
    assert_frame_equal(found[["successes", "trials"]].sort_index(), given)
    np.testing.assert_allclose(found.raw_rate, found.successes / found.trials)
    assert (found.estimate * found.trials * found.arrived).sum() == pytest.approx(given.successes.sum())
    assert (result.summary.successes, result.summary.trials) == tuple(given.sum())


def test_without_any_delay_the_estimates_are_the_plain_ones():
    rows = CELLS[CELLS.unit < 100].assign(arrival=lambda rows: rows.period)
    late, plain = (bs.estimate(rows, **options).estimates for options in (LATE, COUNTS))
    assert (late.pop("arrived") == 1).all()
    assert_frame_equal(late, plain, rtol=1e-6)


def test_a_few_units_that_started_later_do_not_set_the_rate_of_those_with_nothing_to_show():
    best = CELLS[~CELLS.is_new].groupby("unit").truth.first().nlargest(3).index
    cells = CELLS[~(CELLS.unit.isin(best) & (CELLS.period == 0))]
    rows = as_it_stood(with_fixed_delays(cells, 0, {7: 1}), DAYS)
    found = bs.estimate(rows, **LATE).estimates
    usual = CELLS[~CELLS.is_new].groupby("unit").truth.first().mean()
    np.testing.assert_allclose(found.estimate[found.arrived < 0.01], usual, rtol=0.03)


def test_a_stray_trial_or_arrival_in_the_future_changes_next_to_nothing():
    strays = SMALL.head(2).assign(
        period=[DAYS + 40, 3], arrival=[DAYS + 40, 9000], successes=[0, 1], trials=1
    )
    clean, found = (bs.estimate(rows, **LATE) for rows in (SMALL, pd.concat([SMALL, strays])))
    np.testing.assert_allclose(found.estimates.estimate, clean.estimates.estimate, rtol=0.01)
    assert found.summary.delay.as_of == DAYS - 1 and found.summary.successes == clean.summary.successes + 1
    assert "1 success dated later" in " ".join(found.summary.warnings)


def test_a_new_unit_takes_the_delay_of_its_segment():
    cells = CELLS.assign(is_slow=CELLS.unit % 2 == 0)
    parts = [
        with_fixed_delays(part, 0, {0: 0.3, 7: 0.7} if is_slow else {0: 0.9, 7: 0.1})
        for is_slow, part in cells.groupby("is_slow")
    ]
    result = bs.estimate(as_it_stood(pd.concat(parts), DAYS), **LATE, by="is_slow")
    assert_right(result.estimates, cells, ["is_new", "is_slow"])
    assert result.tables["segments"].trials.tolist() == cells.groupby("is_slow").trials.sum().tolist()


def test_an_arm_that_only_sells_sooner_is_no_better():
    cells = CELLS[CELLS.unit < 200]
    again = cells.assign(successes=np.random.default_rng(1).binomial(cells.trials, cells.truth))
    quick, slow = with_fixed_delays(cells, 0, {0: 0.9, 7: 0.1}), with_fixed_delays(again, 0, {0: 0.4, 7: 0.6})
    rows = as_it_stood(pd.concat([quick.assign(arm="a"), slow.assign(arm="b")]), DAYS)
    arms = {"arm": "arm", "first": "a", "second": "b"}
    late, plain = (bs.estimate(rows, **options, **arms).estimates for options in (LATE, COUNTS))
    assert abs(late.lift.mean()) < 0.02 and plain.lift.mean() > 0.1
    assert (late.arrived_first > late.arrived_second).all()


def test_repeat_visitors_are_as_alike_as_in_the_arrived_successes():
    log = events(np.random.default_rng(0))
    rows = as_it_stood(log, 20)
    late, plain = (bs.estimate(rows, **options, cluster="visitor") for options in (LATE, COUNTS))
    assert_right(late.estimates, log)
    assert late.summary.visitors.correlation == pytest.approx(plain.summary.visitors.correlation, rel=0.05)


def test_a_recent_position_is_not_taken_for_a_poor_one():
    cells = CELLS.assign(position=(CELLS.period >= DAYS - 1 - CELLS.unit % 4).astype(int))
    rows = as_it_stood(with_arrivals(cells, 0), DAYS)
    result = bs.estimate(rows, **LATE, adjust_for="position", fixed_trials=True)
    assert abs(np.ptp(result.tables["contexts"].log_odds)) < 0.04
    assert_right(result.estimates, rate=("adjusted", "adjusted_lower", "adjusted_upper"))


def test_fractional_successes_and_covariates_that_vary_within_units():
    rows = ROWS.assign(successes=ROWS.successes / 2, weekend=ROWS.period % 7 > 4)
    result = bs.estimate(rows, **LATE, fractional=True, covariates="weekend")
    assert_right(result.estimates, CELLS.assign(truth=CELLS.truth / 2))
    assert result.summary.trials == result.estimates.trials.sum() == ROWS.trials.sum()


def test_the_value_is_that_of_the_end_too():
    rows = as_it_stood(with_fixed_delays(CELLS, 0, {0: 0.3, 7: 0.7}), DAYS + 1)
    # A part of the next day's arrivals is there, and is left out of the rates.
    rows = rows.assign(successes=rows.successes.mask((rows.arrival == DAYS) & (rows.unit % 4 > 0), 0))
    revenue = np.random.default_rng(0).gamma(4 * rows.successes, 10 / 4)
    result = bs.estimate(rows.assign(revenue=revenue), **LATE, value="revenue")
    assert_right(
        result.estimates, CELLS.assign(truth=10 * CELLS.truth), rate=("value", "value_lower", "value_upper")
    )
    assert (result.estimates.value / result.estimates.estimate).mean() == pytest.approx(10, rel=0.005)


def test_roll_ups_are_for_the_end_and_keep_the_inputs_counts():
    levels = bs.estimate(ROWS, **LATE, roll_up="campaign").tables["roll_ups"]
    sums = CELLS.assign(expected=CELLS.trials * CELLS.truth).groupby("campaign")[["expected", "trials"]].sum()
    sums = sums.loc[levels.level.astype(int)]
    assert levels.trials.tolist() == sums.trials.tolist()
    assert levels.estimate @ levels.trials == pytest.approx(sums.expected.sum(), rel=0.01)
    assert (sums.expected / sums.trials).set_axis(levels.index).between(
        levels.lower, levels.upper
    ).mean() > 0.89


def test_a_saved_model_brings_its_delays_to_rows_that_are_too_recent_to_show_them(fitted, tmp_path):
    fitted.model.save(tmp_path / "model.json")
    model = bs.load_model(tmp_path / "model.json")
    assert_right(model.score(ROWS[ROWS.is_new]))
    with pytest.warns(UserWarning, match="taken as complete"):
        totals = model.score(CELLS.groupby("unit", as_index=False)[["successes", "trials"]].sum())
    assert_right(totals)


def test_a_model_that_did_not_read_sizes_by_the_first_period_does_not_when_it_scores():
    rows = SMALL[SMALL.trials.groupby(SMALL.unit).transform("sum") * SMALL.truth > 20]
    result = bs.estimate(rows, **LATE, fixed_trials=True)
    np.testing.assert_allclose(result.model.score(rows).estimate, result.estimates.estimate, rtol=0.1)


@pytest.mark.parametrize(
    ("call", "changes", "message"),
    [
        (bs.estimate, {"time": ()}, "needs --time"),
        (bs.estimate, {"vs_successes": "campaign", "vs_trials": "trials"}, "Give each arm its own rows"),
        (bs.estimate, {"covariates": "arrival"}, "holds the times of the successes"),
        (bs.estimate, {"time": "arrival", "success_time": "period"}, "before its trial"),
        (bs.estimate, {"where": "successes = 0"}, "No success has arrived"),
        (bs.estimate, {"where": "period = 29"}, "spans one period"),
        (bs.estimate, {"method": "linear"}, "Use adaptive"),
        (bs.validate, {}, "only the complete periods"),
    ],
)
def test_what_cannot_work_is_refused(call, changes, message):
    with pytest.raises(InputError, match=message):
        call(SMALL, **LATE | changes)


def test_both_engines_agree_on_a_log_with_dates(spark):
    log = as_it_stood(events(np.random.default_rng(0), units=60, visitors=30), 20)
    dates = {name: pd.to_datetime(log[name], unit="D").dt.date for name in ("period", "arrival")}
    log = log.assign(**dates, arm=log.visitor % 2, group=log.unit % 2).drop(columns="trials")
    log = log.assign(arrival=log.arrival.where(log.successes > 0, None))
    options = LATE | {"trials": None, "by": "group", "arm": "arm", "first": "0", "second": "1"}
    memory, on_spark = (
        bs.estimate(log, **options, engine=engine).estimates.sort_values("unit", ignore_index=True)
        for engine in ("memory", "spark")
    )
    assert_frame_equal(memory, on_spark, rtol=1e-4, check_dtype=False)
