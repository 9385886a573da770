"""Nightly forecasts with three faults, charted from their MLflow metrics: python -m benchmarks.nights"""

import argparse
import os
from datetime import date, timedelta
from pathlib import Path
from tempfile import TemporaryDirectory

import mlflow
import pandas as pd
from matplotlib.figure import Figure

import binshrink_spark as bs
from binshrink_spark.runs.drawing import BLUE, GREY, ORANGE, as_percent

PANEL = {"time": "date", "unit": "ad_id", "successes": "clicks", "trials": "impressions"}
NIGHTS = [date(2025, 4, 14) + timedelta(days) for days in range(21)]
ACCOUNT_OUTAGE, PLATFORM_OUTAGE, LAST_LOAD = date(2025, 4, 16), date(2025, 4, 22), date(2025, 4, 27)
STALE_NIGHTS = [LAST_LOAD + timedelta(days) for days in (2, 3, 4)]
FAULTS = {
    "no clicks\nat all": [ACCOUNT_OUTAGE + timedelta(1)],
    "no clicks from\none platform": [PLATFORM_OUTAGE + timedelta(1)],
    "stale input": STALE_NIGHTS,
}
CHARTED = ["overall_rate", "last_period.rate", "last_period.missing_since", "incidents", "warnings"]


def account() -> pd.DataFrame:
    """Clicks are lost on one day everywhere, and on another on one of three platforms."""
    rows = bs.datasets.daily(500, 63).rename(columns={"placement": "platform"})
    is_lost = (rows["date"] == ACCOUNT_OUTAGE) | (rows["date"] == PLATFORM_OUTAGE) & (
        rows["platform"] == "feed"
    )
    return rows.assign(clicks=rows["clicks"].mask(is_lost, 0))


def logged_metrics(uri: str) -> pd.DataFrame:
    rows = account()
    for night in NIGHTS:
        last = LAST_LOAD if night in STALE_NIGHTS else night - timedelta(1)
        known = rows[rows["date"] <= last]
        bs.forecast(
            known, **PANEL, covariates="platform", run_date=night, tracking_uri=uri, experiment="nights"
        )
    mlflow.set_tracking_uri(uri)
    runs = mlflow.search_runs(experiment_names=["nights"])
    runs.index = pd.to_datetime(runs["tags.binshrink.run_date"]).rename("night")
    return (
        runs.filter(like="metrics.").rename(columns=lambda name: name.removeprefix("metrics.")).sort_index()
    )


def chart(metrics: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(7.5, 6), layout="constrained")
    panels = figure.subplots(len(CHARTED) - 1, sharex=True, height_ratios=[2.4, 1, 1, 1])
    panels[0].plot(metrics["overall_rate"], color=GREY, label="overall_rate")
    for axes, name in zip(panels, CHARTED[1:], strict=True):
        axes.plot(metrics[name], "o-", color=BLUE, markersize=4, label=name)
        axes.set_title(name, loc="left", fontsize="medium")
        axes.spines[["top", "right"]].set_visible(False)
        axes.yaxis.get_major_locator().set_params(nbins=3, integer=name != "last_period.rate")
        for nights in FAULTS.values():
            start, end = pd.Timestamp(nights[0]), pd.Timestamp(nights[-1])
            axes.axvspan(
                start - pd.Timedelta(hours=12), end + pd.Timedelta(hours=12), color=ORANGE, alpha=0.15, lw=0
            )
    top = 1.45 * metrics["last_period.rate"].max()
    for name, nights in FAULTS.items():
        panels[0].text(nights[len(nights) // 2], top, name, ha="center", va="top", fontsize="small")
    panels[0].set_ylim(top=top)
    panels[0].legend(loc="lower right", frameon=False, fontsize="small")
    as_percent(panels[0].yaxis)
    panels[-1].set_xticks(NIGHTS[::4], [f"{night:%d %b}" for night in NIGHTS[::4]])
    panels[-1].set_xlabel("run date")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--image", type=Path, default=Path("docs/images/nights.png"))
    image = parser.parse_args().image
    os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
    with TemporaryDirectory() as folder:
        uri = f"sqlite:///{folder}/mlflow.db"
        mlflow.MlflowClient(uri).create_experiment("nights", f"{folder}/artifacts")
        metrics = logged_metrics(uri)
    print(metrics[CHARTED].to_string(float_format="{:.4g}".format))
    chart(metrics).savefig(image, dpi=120)


if __name__ == "__main__":
    main()
