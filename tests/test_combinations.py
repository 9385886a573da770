"""The manual's table of which options combine is true: what it allows runs, and the rest is refused."""

import re
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import binshrink_spark as bs

KEYWORDS = {
    "--time": {"time": "day"},
    "--success-time": {"time": "day", "success_time": "arrival"},
    "--horizon": {"horizon": 2},
    "--running-totals": {"time": "day", "running_totals": True},
    "--fractional": {"fractional": True},
    "--cluster": {"cluster": "visitor"},
    "--adjust-for": {"adjust_for": "position"},
    "--covariate": {"covariates": "price"},
    "--threshold": {"threshold": 0.2, "false_discovery": 0.1},
    "--posterior": {"posterior": True},
    "--best-within": {"best_within": "campaign"},
    "--value": {"value": "revenue"},
    "--roll-up": {"roll_up": "campaign"},
    "--by": {"by": "market"},
    "--arm": {"arm": "side", "first": "a", "second": "b"},
    "--vs-successes": {"vs_successes": "other_clicks", "vs_trials": "other_views"},
    "--prediction": {"prediction": "guess"},
    "--group": {"group": "campaign"},
    "--fold-column": {"fold_column": "fold"},
    "--fixed-trials": {"fixed_trials": True},
    "--method linear": {"method": "linear"},
}
# A column that each option adds to the output, where it adds any.
ADDED = {
    "--horizon": "periods_ahead",
    "--adjust-for": "adjusted",
    "--threshold": "chance_above",
    "--posterior": "alpha",
    "--best-within": "chance_best",
    "--value": "value",
}


def read_table():
    """The options of each command, and the options that each option excludes."""
    page = (Path(__file__).parents[1] / "docs" / "combinations.md").read_text(encoding="utf-8")
    header, _, *rows = (line.split("|")[1:-1] for line in page.splitlines() if line.startswith("|"))
    names = [re.search("`(.*?)`", row[0])[1] for row in rows]
    takes = {
        command.strip(" `"): [name for name, row in zip(names, rows, strict=True) if row[place] == " yes "]
        for place, command in enumerate(header[1:-1], 1)
    }
    return takes, {name: re.findall("`(.*?)`", row[-1]) for name, row in zip(names, rows, strict=True)}


TAKES, EXCLUDES = read_table()


def covering_sets(options):
    """A few sets of options that exclude none of each other, and that hold every allowed pair."""
    waiting = {pair for pair in combinations(options, 2) if pair[1] not in EXCLUDES[pair[0]]}
    while waiting:
        chosen = list(min(waiting))
        while free := [name for name in options if not {name, *EXCLUDES[name]} & set(chosen)]:
            chosen.append(max(free, key=lambda name: sum({name, own} in map(set, waiting) for own in chosen)))
        waiting -= set(combinations(sorted(chosen, key=options.index), 2))
        yield chosen


def rows_for(options):
    levels = {"day": range(5), "ad": range(8), "side": ["a", "b"], "position": [1, 2], "visitor": range(3)}
    rows, random = (
        pd.MultiIndex.from_product(levels.values(), names=levels).to_frame(False),
        np.random.default_rng(0),
    )
    for prefix in ("", "other_"):
        rows[f"{prefix}views"] = random.integers(2, 6, len(rows))
        rows[f"{prefix}clicks"] = random.binomial(
            rows[f"{prefix}views"], (0.2 + rows.ad / 40) / rows.position
        )
    rows["clicks"] *= 0.5 if "--fractional" in options else 1
    rows = rows.assign(campaign=rows.ad // 2, market=rows.ad // 4, fold=rows.ad // 2 % 2, price=rows.ad / 3)
    rows = rows.assign(guess=0.15 + rows.ad / 50, revenue=rows.clicks * random.gamma(2, 10, len(rows)))
    rows["arrival"] = (rows.day + (random.random(len(rows)) < 0.3)).clip(upper=4)
    if "--running-totals" in options:
        counts = ["clicks", "views", "other_clicks", "other_views"]
        rows[counts] = rows.groupby(list(levels)[1:])[counts].cumsum()
    return rows


def run(command, options):
    keywords = {"unit": "ad", "successes": "clicks", "trials": "views"}
    keywords |= {"time": "day"} if command in ("forecast", "backfill") else {"replicates": 100}
    for option in options:
        keywords |= KEYWORDS[option]
    if {"--prediction", "--vs-successes"} <= set(options) and command in ("estimate", "validate"):
        keywords["vs_prediction"] = "guess"
    return getattr(bs, command)(rows_for(options), **keywords)


def test_the_table_lists_each_exclusion_on_both_sides():
    assert list(EXCLUDES) == list(KEYWORDS)
    assert all(name in EXCLUDES[other] for name, others in EXCLUDES.items() for other in others)


@pytest.mark.parametrize(
    ("command", "options"),
    [(command, options) for command in TAKES for options in covering_sets(TAKES[command])],
    ids=lambda given: given if isinstance(given, str) else "".join(given),
)
def test_what_the_table_allows_runs(command, options):
    result = run(command, options)
    if command == "validate":
        assert result.summary.methods
        return
    added = ["estimate", *(column for option, column in ADDED.items() if option in options)]
    found = [result.estimates]
    if command == "estimate":
        found.append(result.model.score(rows_for(options), running_totals="--running-totals" in options))
    for rows in found:
        assert rows[added].notna().mean().min() > (0.2 if command == "backfill" else 0.999)


@pytest.mark.parametrize("command", TAKES)
def test_the_rest_is_refused_with_the_reason(command):
    taken = TAKES[command]
    refused = [[name] for name in KEYWORDS if name not in taken]
    refused += [[name, other] for name, other in combinations(taken, 2) if other in EXCLUDES[name]]
    for options in refused:
        with pytest.raises(bs.InputError) as refusal:
            run(command, options)
        message = str(refusal.value)
        assert any(name.split()[0] in message for name in options), message
        assert "There is no option" not in message and len(message.split()) >= 10, message
