"""`--cluster` over time: the correlation of a visitor's trials, and the pairs of trials that share one."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.expressions import Expression, col, key_hash, when
from binshrink_spark.base.frame import Frame
from binshrink_spark.corrections.busy_visitors import (
    BusyVisitor,
    find_dominant_visitors,
    without_placeholders,
)
from binshrink_spark.corrections.visitors import (
    FREQUENT,
    VisitorModel,
    VisitorSummary,
    VisitorSums,
    visitor_terms,
)
from binshrink_spark.engine.batches import numbers
from binshrink_spark.forecasting.input.rows import VISITOR
from binshrink_spark.learning.table import Batch

SAMPLED_UNITS = 100_000
# A visitor's trials on one unit: in the row's period, before it, and in all that is known by then.
TRIALS = ("present", "earlier", "known")


@dataclass(frozen=True, eq=False)
class Visitors:
    model: VisitorModel
    dominant: list[BusyVisitor]
    design_effect: float  # of the units' whole histories

    @classmethod
    def fit(cls, rows: Frame, keys: Sequence[str], unit_hash: Expression) -> "Visitors":
        """As `estimate` does, from each unit's sums over all periods."""
        dominant = find_dominant_visitors(rows, col(VISITOR), col("y"), col("n"))
        rows = rows.with_columns({VISITOR: without_placeholders(col(VISITOR), dominant)})
        visitors = rows.aggregate([*keys, VISITOR], {name: col(name).cast("double").sum() for name in "yn"})
        terms = visitor_terms(col("y"), col("n"), ~col(VISITOR).is_null())._asdict()
        units = visitors.with_columns(terms).aggregate(
            keys, {name: col(name).sum() for name in [*"yn", *terms]}
        )
        units = units.select(*"yn", *terms, unit_hash=unit_hash)
        found = units.first(SAMPLED_UNITS, [col("unit_hash")]).collect().sort_by("unit_hash")
        y, n, *sums = (numbers(found[name])[None] for name in [*"yn", *VisitorSums._fields])
        hashes = found["unit_hash"].to_numpy()
        sample = Batch(
            np.minimum(y, n), n, np.zeros_like(hashes), hashes, hashes, extra={"visitors": np.array(sums)}
        )
        model = VisitorModel.fit(sample, np.ones(len(hashes)), apart=True)
        return cls(model, dominant, float(n.sum() / model.discounted(sample).trials.sum()))

    def with_pairs(self, rows: Frame, unit_hash: Expression, origin: int) -> Frame:
        """Adds `frequent`, and the ordered pairs of one visitor's trials that begin in each row.

        `pairs` are those by which the row is discounted, and `returns` those with earlier periods, which
        are not. A frequent visitor's trials are discounted by all that are known, so that a bot counts once.
        """
        visitor, n = without_placeholders(col(VISITOR), self.dominant), col("n").cast("double")
        together = when(~visitor.is_null(), key_hash([visitor, unit_hash], 0))
        rows = rows.with_columns({VISITOR: together})
        rows = rows.with_computed(
            ["period", "n"], partial(_visitors_trials, origin), TRIALS, together=VISITOR
        )
        present, earlier, known = map(col, TRIALS)
        frequent = known > (np.inf if self.model.frequent_correlation is None else FREQUENT)
        added = {
            "frequent": when(frequent, 1, 0),
            "pairs": n * when(frequent, known, present),
            "returns": when(frequent, 0.0, 2 * n * earlier),
        }
        return rows.with_columns(added)

    def summary(self, trials: int) -> VisitorSummary:
        return VisitorSummary(float(self.correlations[0]), self.design_effect, trials / self.design_effect)

    @property
    def correlations(self) -> Array:
        """Of ordinary visitors and of frequent ones."""
        own, frequent = self.model.correlation, self.model.frequent_correlation
        return np.append(own, own if frequent is None else frequent)


def _visitors_trials(origin: int, batch: pa.Table) -> dict[str, Array]:
    """The TRIALS. Each trial of an unknown visitor has a visitor of its own."""
    period, n = batch["period"].to_numpy(), numbers(batch["n"])
    visitor = pd.factorize(batch[VISITOR].fill_null(0).to_numpy())[0]
    periods, place = np.unique(period, return_inverse=True)
    visits, visit = np.unique(visitor * len(periods) + place, return_inverse=True)
    present = np.bincount(visit, n)
    so_far = pd.Series(present).groupby(visits // len(periods)).cumsum().to_numpy()
    known = np.maximum(so_far[visit], np.bincount(visitor, n * (period < origin))[visitor])
    is_named = batch[VISITOR].is_valid().to_numpy()
    found = np.where(is_named, [present[visit], (so_far - present)[visit], known], [[1.0], [0.0], [1.0]])
    return dict(zip(TRIALS, found, strict=True))
