"""Units with a few more successes than trials. The fit sees a success in each trial, and no more."""

from binshrink_spark.base.expressions import Expression, coalesce, col, greatest, when
from binshrink_spark.base.frame import Frame
from binshrink_spark.io.columns import rules
from binshrink_spark.rates.units import columns
from binshrink_spark.rates.units.census import Census
from binshrink_spark.rates.units.columns import CASES, CODE

CAPPED = "capped"  # whether either arm of the case's unit is


def capped(cases: Frame, arms: int) -> Frame:
    """Each case of such a unit has as many successes as trials. Its `surplus` restores the input's."""
    whole_y, whole_n = columns.whole(cases.columns)
    flags, changed = [], {}
    for arm in range(arms):
        is_over = (col(CODE) == 0) & rules.exceeds(col(whole_y(arm)), col(whole_n(arm)))
        changed[columns.surplus(arm)] = when(
            is_over, col(columns.successes(arm)) - col(columns.trials(arm)), 0
        )
        for y, n in (columns.OWN, (whole_y, whole_n)):
            changed[y(arm)] = when(is_over, col(n(arm)), col(y(arm)))
        flags.append(when(is_over, 1, 0))
    return cases.with_columns(changed | {CAPPED: greatest(*flags)})


def capped_cells(cells: Frame, cases: Frame, key: list[str], arms: int) -> Frame:
    """Likewise for the units' sums by context."""
    names = columns.surplus.first(arms)
    of_units = cases.where(col(CAPPED) > 0).aggregate(key, {name: col(name).sum() for name in names})
    changed = {
        y: when(coalesce(col(name), 0) > 0, col(n), col(y))
        for name, y, n in zip(names, *(family.first(arms) for family in columns.OWN), strict=True)
    }
    return cells.join(of_units, key, "left").with_columns(changed).drop(*names)


def terms(cases: Frame) -> dict[str, Expression]:
    """For the census of `capped` cases."""
    share = col(CAPPED) / col(CASES) if CASES in cases.columns else col(CAPPED)
    return {CAPPED: share} | {name: col(name) for name in columns.surplus.among(cases.columns).values()}


def units(census: Census) -> int:
    return round(census.further.get(CAPPED, 0))


def are_credible(census: Census) -> bool:
    totals = census.totals
    return rules.are_repeats(units(census), totals.units.sum(), totals.successes.sum(), totals.trials.sum())


def warnings(census: Census) -> list[str]:
    return [rules.repeats_warning(units(census), "caps their successes at their trials")] * bool(
        units(census)
    )
