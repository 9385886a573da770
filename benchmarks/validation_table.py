"""Every method on the public data: python -m benchmarks.validation_table [--data FOLDER]"""

import argparse
from pathlib import Path

import pandas as pd

import binshrink_spark as bs
from binshrink_spark.validation.report import ratio_text

CLICKS = {"successes": "clicks", "trials": "impressions"}
CASES = {
    "Colleges": {
        "file": "inventors_college.csv",
        "successes": "n_inventors",
        "trials": "count",
        "covariates": ["total_patents", "total_cites"],
    },
    "Jobs": {
        "file": "krw_jobs.csv",
        "rows": "n_white == 4 and n_black == 4",
        "successes": "cb_white",
        "trials": "n_white",
        "vs_successes": "cb_black",
        "vs_trials": "n_black",
        "categorical": "firm_id",
    },
    "Schools": {
        "file": "AYP_05.csv",
        "successes": "n_seapass",
        "trials": "n_seatest",
        "vs_successes": "n_sedpass",
        "vs_trials": "n_sedtest",
        "covariates": "type",
    },
    "Upworthy": {"file": "upworthy_exploratory.csv", **CLICKS},
    "Upworthy, test": {"file": "upworthy_exploratory.csv", **CLICKS, "covariates": "test_id"},
    "Open Bandit": {"file": "obd_cells.csv", **CLICKS, "covariates": ["campaign", "policy"]},
}


def cell(entry: object, weighted: bool) -> str:
    """The leader and those tied with it are bold."""
    figures = vars(entry)
    if "not_applicable" in figures:
        return "n/a"
    if weighted:
        return ratio_text(figures["weighted_risk_ratio"], figures["weighted_risk_ratio_se"])
    text = ratio_text(figures["risk_ratio"], figures["risk_ratio_se"])
    return f"**{text}**" if figures["tied_with_best"] else text


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    parser.add_argument("--repeats", type=int, default=20)
    parser.add_argument("--case", choices=CASES, action="append", help="Default: all.")
    given = parser.parse_args()
    found = {}
    for name in given.case or CASES:
        options = dict(CASES[name])
        frame = pd.read_csv(given.data / str(options.pop("file")))
        frame = frame.query(options.pop("rows")) if "rows" in options else frame
        result = bs.validate(frame, repeats=given.repeats, **options)
        print(f"{name}\n{result}\n", flush=True)
        promised = bs.validate(frame, repeats=given.repeats, fixed_trials=True, **options).summary.methods
        found[name] = result.summary.methods | {"adaptive --fixed-trials": promised["adaptive"]}
    for weighted in (False, True):
        print("Weighted by trials" if weighted else "Each unit alike", end="\n\n")
        print(f"| Method | {' | '.join(found)} |\n|{'---|' * (1 + len(found))}")
        for method in sorted(found[name]):
            print(f"| `{method}` | {' | '.join(cell(case[method], weighted) for case in found.values())} |")
        print()


if __name__ == "__main__":
    main()
