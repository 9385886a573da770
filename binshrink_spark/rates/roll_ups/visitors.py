"""A visitor who sees several units of a level makes their noise correlated, which no unit's own sums show."""

from binshrink_spark.base.expressions import coalesce, col, lit
from binshrink_spark.base.frame import Frame
from binshrink_spark.corrections.visitors import FREQUENT, VisitorModel
from binshrink_spark.rates.roll_ups.cells import level
from binshrink_spark.rates.units import columns
from binshrink_spark.rates.units.columns import CODE, VISITOR
from binshrink_spark.rates.units.units import Units

BASE = "base"  # a unit's estimated rate, or that of its arms together


def visits_of(units: Units, figures: Frame, visitors: VisitorModel) -> Frame:
    """For each visitor in each unit: the residual, and its standard deviation if all trials were one."""
    key, arms = units.grouping.key, units.options.arms
    rows = units.rows.where((col(CODE) == 0) & ~col(VISITOR).is_null())
    visits = rows.aggregate([*key, VISITOR], {name: col(name).sum() for name in columns.counts(arms)})
    if visitors.frequent_correlation is not None:  # bots have next to no weight in the estimates
        visits = visits.where(sum(map(col, columns.trials.first(arms)), lit(0)) <= FREQUENT)
    weights = {
        f"per_trial{arm}": coalesce((-1) ** arm * col("size") / col(columns.trials(arm)), 0.0)
        for arm in range(arms)
    }
    levels = level.among(figures.columns).values()
    successes, trials = (
        sum((col(weight) * col(family(arm)) for arm, weight in enumerate(weights)), lit(0.0))
        for family in columns.OWN
    )
    base = col(BASE)
    joined = visits.join(figures.select(*key, *levels, BASE, **weights), key)
    return joined.select(
        *levels, VISITOR, residual=successes - trials * base, spread=trials * (base * (1 - base)) ** 0.5
    )


def covariances(visits: Frame, name: str) -> Frame:
    """What shared visitors add to the variance of each level's successes, as `covariance`."""
    pairs = {term: col(term).sum() ** 2 - (col(term) ** 2).sum() for term in ("residual", "spread")}
    sums = {term: col(term).sum() for term in pairs}
    levels = visits.aggregate([name, VISITOR], pairs).aggregate([name], sums).keep()
    # A level's own pairs are too few to measure the correlation.
    ((found, possible),) = levels.aggregate([], sums).rows()
    correlation = min(max(found / possible, 0.0), 1.0) if possible else 0.0
    return levels.select(name, covariance=correlation * col("spread"))
