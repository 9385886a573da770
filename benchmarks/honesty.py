"""Intervals and reported risk against known truth: python -m benchmarks.honesty"""

import argparse

import pandas as pd

from benchmarks.simulation import SHAPES, Scenario, judge

KINDS = {
    "one arm": {},
    "one arm, no covariate": {"covariate": False},
    "one arm, 2,000 segments": {"segments": 2000},
    "two arms": {"arms": 2},
    "two arms, no covariate": {"arms": 2, "covariate": False},
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5)
    repeats = parser.parse_args().repeats
    means = {
        (name, rate, shape): pd.DataFrame(
            judge(Scenario(rate, shape, **kind), seed) for seed in range(repeats)
        ).mean()
        for name, kind in KINDS.items()
        for rate in (0.07, 0.001, *[0.4] * ("arms" in kind))
        for shape in SHAPES
    }
    print(pd.DataFrame(means).T.to_string(float_format="{:.3f}".format, na_rep=""))


if __name__ == "__main__":
    main()
