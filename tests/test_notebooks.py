import runpy
from pathlib import Path

import pytest

NOTEBOOKS = sorted((Path(__file__).resolve().parents[1] / "notebooks").glob("*.py"))


def click_through(cells):
    top = cells["top"]
    assert 0.93 < cells["coverage"] < 0.99
    # Over five seeds the gain is 1.11 to 1.25, and only one is above 1.2. This seed has the least, and on it
    # even the true ranking gains only 1.29.
    assert top.estimate.delivered > 1.1 * top.raw_rate.delivered
    assert top.raw_rate.promised > 1.3 * top.raw_rate.delivered
    assert top.estimate.promised == pytest.approx(top.estimate.delivered, rel=0.1)
    assert cells["risks"]["clicks ÷ impressions"] == pytest.approx(cells["result"].summary.risk["raw"])


def paper_applications(cells):
    """What the notebook says in words."""
    lambdas, means = cells["lambdas"], cells["table_2"]
    rejected = lambdas[["p, raw rate", "p, grand mean"]] < 0.05
    assert lambdas["λ₁"].tolist() == pytest.approx([0.983, 0, 0.642], abs=0.01)
    assert rejected.loc[["Discrimination", "Education"]].all(axis=None)
    assert means.loc["linear"].tolist() == pytest.approx(means.loc["grand mean"].tolist())
    assert cells["table_1"].isna().sum().tolist() == [0, 2, 0]


def population_mean(cells):
    errors = (cells["means"] - cells["means"].truth).abs()
    assert errors.gmle < errors.naive < errors.collapsed


def fuse_experiment(cells):
    assert cells["errors"].estimate < 0.6 * cells["errors"].experiment
    assert cells["cautious"].summary.shrinkage < cells["result"].summary.shrinkage


def ranking_features(cells):
    training, later = cells["table"]["training days"], cells["table"]["later days"]
    assert training.idxmin() == later.idxmax() == "leaky estimate"
    assert later["backfill"] < later["beta prior"]


def explain_change(cells):
    found = cells["result"].estimates
    assert found.segment[found.significant].tolist() == ['{"placement": "feed"}']
    assert not cells["shifted"].estimates.significant.any() and "mix" in cells["shifted"].review.verdict[0]


CHECKS = explain_change, click_through, paper_applications, population_mean, fuse_experiment, ranking_features
FINDINGS = {check.__name__: check for check in CHECKS}


@pytest.mark.filterwarnings("ignore:.*non-(interactive|GUI)")
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs(path, spark, request, monkeypatch):
    source = path.read_text(encoding="utf-8")
    assert source.startswith("# Databricks notebook source\n")
    if "BINSHRINK_DATA" in source:
        monkeypatch.setenv("BINSHRINK_DATA", str(request.getfixturevalue("data")))
    cells = runpy.run_path(str(path))
    if path.stem in FINDINGS:
        FINDINGS[path.stem](cells)
