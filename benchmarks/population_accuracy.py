"""The accuracy of `population`, without Spark.

tables: Tables 1-4 of Greenshtein and Ritov. coverage: harder cases. schools: samples of a known population.
"""

import argparse
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

from binshrink_spark.base.arrays import Array
from binshrink_spark.population.mean import ArmFit, CutCounts, CutFits, ResponseSums, edges_for
from binshrink_spark.population.outcomes import SMALL, UNPLANNED, OutcomeCounts
from binshrink_spark.population.summary import MISFIT, Population, PopulationSummary, summarise

STRATA = 1000
Rng = np.random.Generator


def outcome_counts(successes: Array, sizes: Array, planned: Array | int = UNPLANNED) -> OutcomeCounts:
    """From one row per stratum, with no rounding."""
    rows = np.column_stack(np.broadcast_arrays(successes, sizes, planned))
    distinct, strata = np.unique(rows, axis=0, return_counts=True)
    successes, sizes, planned = distinct.T
    return OutcomeCounts(strata, sizes, successes / np.maximum(sizes, 1), planned)


def large_by_plan(outcomes: OutcomeCounts) -> dict[int, int]:
    large = outcomes[outcomes.size > SMALL]
    return {plan: large.strata[large.planned == plan].sum() for plan in np.unique(large.planned)}


@dataclass(frozen=True)
class Sample:
    sizes: Array
    values: Array  # one value per respondent, in the order of the strata
    means: Array  # the truth
    planned: Array | int = UNPLANNED
    shares: Array | None = None

    @property
    def truth(self) -> float:
        return float(np.average(self.means, weights=self.shares))

    @property
    def is_numeric(self) -> bool:
        return self.values.dtype != bool

    def sums(self, values: Array) -> Array:
        return np.bincount(np.repeat(np.arange(len(self.sizes)), self.sizes), values, len(self.sizes))

    def raw(self, values: Array) -> Array:
        return self.sums(values) / np.maximum(self.sizes, 1)

    def cut_fits(self, values: Array, edges: Array | None = None) -> CutFits:
        edges = edges_for(values) if edges is None else edges
        cuts = [
            CutCounts(
                outcome_counts(self.sums(values > cut), self.sizes, self.planned),
                self.raw(values * (values > cut)).sum(),
            )
            for cut in edges[1:-1]
        ]
        return CutFits.fit(edges, cuts, self.raw(values).sum(), large_by_plan(cuts[0].outcomes))

    def arm(self) -> ArmFit:
        values, size = self.values.astype(float), self.sizes
        share = 1.0 if self.shares is None else self.shares
        terms = ResponseSums.terms(1 * (size > 0), size, self.sums(values), self.sums(values**2), share)
        arm = ArmFit(
            ResponseSums(*map(np.sum, terms)),
            self.cut_fits(values, None if self.is_numeric else np.array([0, 0, 1.0])),
        )
        if self.shares is None:
            return arm
        weights = np.repeat(self.shares, size)
        possible = weights * values if self.is_numeric else np.append(weights, 0)
        weighted = self.cut_fits(weights * values, edges_for(possible))
        return replace(arm, weighted=weighted, weight=self.cut_fits(weights, edges_for(self.shares)))


def summary_of(*arms: Sample) -> PopulationSummary:
    """What the command reports, from arrays."""
    first, strata = arms[0], len(arms[0].sizes)
    empty = int((np.min([arm.sizes for arm in arms], axis=0) == 0).sum())
    shares = strata if first.shares is None else first.shares.sum()
    return summarise(
        Population(strata, empty, shares, [arm.arm() for arm in arms], first.is_numeric, True), 0.95
    )


def draw(rng: Rng, response: Array, rates: Array, planned: Array | int = UNPLANNED) -> Sample:
    sizes = rng.poisson(response) if planned is UNPLANNED else rng.binomial(planned, response)
    return Sample(sizes, rng.random(sizes.sum()) < np.repeat(rates, sizes), rates, planned)


def two_types(
    rng: Rng, response: tuple, rates: tuple, planned: int = UNPLANNED, strata: int = STRATA
) -> Sample:
    """Each type's parameter is a number, or the ends of a uniform distribution."""

    def spread(types: tuple) -> Array:
        return np.concatenate([rng.uniform(*np.broadcast_to(ends, 2), strata // 2) for ends in types])

    return draw(rng, spread(response), spread(rates), planned)


LOW_HIGH = ((0.1, 0.6), (0.4, 0.9))
# The setting, then the paper's naive and gmle.
TABLES = {
    "1: (2, 0.4), (1, 0.6)": (((2, 1), (0.4, 0.6)), 0.486, 0.503),
    "1: (2, 0.2), (1, 0.8)": (((2, 1), (0.2, 0.8)), 0.453, 0.496),
    "1: (2, 0.2), (0.5, 0.8)": (((2, 0.5), (0.2, 0.8)), 0.385, 0.505),
    **{
        f"2: p = {p}": ((((0.5, 1), (0.5, 2)), (p, 1 - p)), *paper)
        for p, *paper in [(0.4, 0.513, 0.500), (0.3, 0.529, 0.501), (0.2, 0.538, 0.491)]
    },
    **{
        f"3: p = {p}": (((p, 1 - p), (p, 1 - p), 4), *paper)
        for p, *paper in [(0.2, 0.559, 0.502), (0.3, 0.522, 0.504), (0.4, 0.504, 0.501)]
    },
    **{
        f"4: κ = {planned}": ((LOW_HIGH, LOW_HIGH, planned), *paper)
        for planned, paper in enumerate(
            [(0.544, 0.530), (0.528, 0.502), (0.522, 0.498), (0.517, 0.499), (0.512, 0.501)], 1
        )
    },
}


def skewed(rng: Rng, odds: float = -1.0) -> Sample:
    log_size = rng.normal(0, 1.5, STRATA)
    return draw(rng, np.exp(log_size), expit(odds - log_size / 2))


def varied_plans(rng: Rng) -> Sample:
    chance = rng.uniform(0.05, 0.9, STRATA)
    return draw(rng, chance, chance, rng.choice([1, 2, 4, 30], STRATA))


def unequal_shares(rng: Rng) -> Sample:
    return replace(two_types(rng, (2, 0.5), (0.2, 0.8)), shares=rng.lognormal(0, 0.7, STRATA))


def numeric(rng: Rng) -> Sample:
    sample = two_types(rng, (2, 0.5), (-1, 2))
    return replace(sample, values=rng.normal(np.repeat(sample.means, sample.sizes)))


HARDER: dict[str, Callable[[Rng], list[Sample]]] = {
    "100 strata": lambda rng: [two_types(rng, (2, 0.5), (0.2, 0.8), strata=100)],
    "100,000 strata": lambda rng: [two_types(rng, (2, 0.5), (0.2, 0.8), strata=100_000)],
    "skewed sizes": lambda rng: [skewed(rng)],
    "skewed sizes, rates near 0.02": lambda rng: [skewed(rng, -4.2)],
    "no stratum small": lambda rng: [two_types(rng, (60, 400), (0.02, 0.3))],
    "planned sizes of 1 to 30": lambda rng: [varied_plans(rng)],
    "two arms": lambda rng: [two_types(rng, (2, 0.5), (0.3, 0.9)), two_types(rng, (0.5, 2), (0.2, 0.8))],
    "unequal shares": lambda rng: [unequal_shares(rng)],
    "numeric values": lambda rng: [numeric(rng)],
}


def school_sample(
    schools: pd.DataFrame, column: str, chance: Callable, shares: bool, rng: Rng
) -> list[Sample]:
    """Each school is in the sample with its `chance`, and the strata are the districts."""
    schools = schools.sort_values("dnum")
    districts, drawn = schools.groupby("dnum")[column], rng.random(len(schools)) < chance(schools)
    sizes = pd.Series(drawn, schools.index).groupby(schools.dnum).sum().to_numpy()
    counts = districts.size().to_numpy(float) if shares else None
    return [Sample(sizes, schools[column].to_numpy()[drawn], districts.mean().to_numpy(), shares=counts)]


def school_cases(folder: Path) -> dict[str, Callable[[Rng], list[Sample]]]:
    schools = pd.read_csv(folder / "api_schools.csv").astype({"awards": bool})
    schools["good"] = schools.api00 >= 700

    def by_poverty(rows: pd.DataFrame) -> Array:
        """About two schools in a district with no free meals, and 0.4 where all meals are free."""
        districts = rows.groupby("dnum").meals
        return ((2 - 0.016 * districts.transform("mean")) / districts.transform("size")).clip(upper=0.8)

    cases = {
        "awards, 10% of schools": ("awards", lambda _: 0.1, False),
        "awards, 30% of schools": ("awards", lambda _: 0.3, False),
        "api00 ≥ 700, poor districts answer less": ("good", by_poverty, False),
        "api00, 10% of schools": ("api00", lambda _: 0.1, False),
        "awards, 10% of schools, with shares": ("awards", lambda _: 0.1, True),
    }
    return {name: partial(school_sample, schools, *case) for name, case in cases.items()}


def simulate(case: Callable[[Rng], list[Sample]], runs: int) -> dict[str, float]:
    rng, rows = np.random.default_rng(0), []
    for _ in range(runs):
        arms = case(rng)
        summary, truth = summary_of(*arms), arms[0].truth - sum(arm.truth for arm in arms[1:])
        lower, upper = summary.bounds
        rows.append(
            {
                "truth": truth,
                "empty": summary.empty_strata / summary.strata,
                **{name: getattr(summary, name) for name in ("collapsed", "naive", "gmle")},
                "covered": lower <= truth <= upper,
                "width": upper - lower,
                "misfit": min(summary.sizes_p_value, summary.outcomes_p_value) < MISFIT,
            }
        )
    found = pd.DataFrame(rows)
    errors = {
        f"{name} rmse": np.sqrt(np.mean((found[name] - found.truth) ** 2)) for name in ("naive", "gmle")
    }
    return found.mean().to_dict() | errors


def tables(runs: int) -> dict[str, dict[str, float]]:
    return {
        name: simulate(lambda rng, setting=setting: [two_types(rng, *setting)], runs)
        | {"paper's naive": naive, "paper's gmle": gmle}
        for name, (setting, naive, gmle) in TABLES.items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["tables", "coverage", "schools"])
    parser.add_argument("data", type=Path, nargs="?", default=Path("../shared/data"))
    parser.add_argument("--runs", type=int, default=100)
    given = parser.parse_args()
    if given.part == "tables":
        found = tables(given.runs)
    else:
        cases = HARDER if given.part == "coverage" else school_cases(given.data)
        found = {name: simulate(case, given.runs) for name, case in cases.items()}
    print(pd.DataFrame(found).T.to_string(float_format="{:.3f}".format))


if __name__ == "__main__":
    main()
