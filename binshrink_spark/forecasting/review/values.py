"""What a forecast with `--value` has to say of the amounts."""

from dataclasses import replace

import numpy as np

from binshrink_spark.decisions.calls import Calls
from binshrink_spark.forecasting.options import ForecastOptions
from binshrink_spark.forecasting.review.summary import SLIGHT, ForecastSummary, ForecastValues
from binshrink_spark.forecasting.value.scoring import ValueScorer
from binshrink_spark.runs.review import Review


def value_summary(
    options: ForecastOptions, scorer: ValueScorer | None, calls: Calls | None
) -> ForecastValues | None:
    if not (scorer and (fitted := scorer.per_success)):
        return None
    return ForecastValues(
        str(options.value),
        spread=fitted.model.spread.between**0.5,
        threshold=options.value_threshold,
        calls=calls,
        half_life=fitted.half_life if np.isfinite(fitted.half_life) else None,
        common_factor=fitted.common_factor,
        moves=float(np.sqrt(fitted.move_variance)),
    )


def with_values(review: Review, summary: ForecastSummary) -> Review:
    if not (values := summary.value):
        return review
    noun, move = summary.period or "period", values.common_factor - 1
    said = [f"The value is the forecast rate times what a success is expected to bring in {values.column}."]
    if values.half_life:
        said.append(
            f"That changes, so a unit's amounts decay with a half-life of {values.half_life:g} {noun}s."
        )
    else:
        said.append("A unit's old amounts count as its new ones do.")
    if abs(move) > SLIGHT:
        said.append(
            f"All values are {abs(move):.0%} {'higher' if move > 0 else 'lower'} for the latest amounts."
        )
    return values.reviewed(replace(review, method=[*review.method, " ".join(said)]), summary.units)
