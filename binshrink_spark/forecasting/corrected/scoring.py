"""From a forecast of the corrected counts to `estimate` and `adjusted`."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.corrections.contexts.effects import ContextEffects, Mix
from binshrink_spark.forecasting.input.periods import EDGE
from binshrink_spark.forecasting.model.changepoints import concentration_of
from binshrink_spark.forecasting.model.forecaster import Forecasts
from binshrink_spark.forecasting.panel.histories import at

NORMAL_95 = 1.96


class Exposure(NamedTuple):
    """Where and to whom a unit has been shown so far. All is zero for a unit without trials."""

    trials: Array  # the effective ones
    # The variance that the habits of returning visitors add to the unit's raw rate, over θ(1 − θ).
    returning: Array
    effects_variance: Array  # that the error of the contexts' effects adds to its log odds
    dispute: Array  # how far the alternative effects would move them
    # Its recent `Mix`:
    relative_rate: Array
    relative_complement: Array
    odds: Array
    inverse_odds: Array

    @classmethod
    def after(cls, values: Array, cells: Array) -> "Exposure":
        """From all cells' values, laid end to end: those after these cells, of which -1 is none."""
        return cls._make(at(values.reshape(-1, len(cls._fields)), cells).T)


@dataclass(frozen=True, eq=False)
class Restorer:
    """Adds the doubt that one-step errors cannot show, since it is the same in every period."""

    effects: ContextEffects | None
    moves: Array  # as in `Placement`

    def shown(self, forecasts: Forecasts, exposure: Exposure, step: int = 1) -> Forecasts:
        """In the unit's recent contexts. One without any is taken to have the table's mix."""
        forecasts = _with_visitors(forecasts, exposure)
        if self.effects is None:
            return forecasts
        terms = np.where(exposure.trials > 0, exposure[-4:], self.effects.table_terms[:4, None])
        # A new unit may be shown anywhere. This is about the variance of the contexts' log odds.
        unplaced = np.log(self.effects.table_terms[2] * self.effects.table_terms[3])
        return self._in_mix(forecasts, terms, np.where(exposure.trials > 0, self.moves[step - 1], unplaced))

    def compared(self, forecasts: Forecasts, exposure: Exposure, disputed: bool = True) -> Forecasts:
        """In the table's mix of contexts. If `disputed`, a 95% interval holds the alternative's too."""
        forecasts = _with_visitors(forecasts, exposure)
        if self.effects is None:
            return forecasts
        variance = forecasts.log_odds_variance
        gain = 1 / np.maximum(1 - forecasts.estimate, 0.1) if self.effects.scale == "rate" else 1.0
        spread = np.sqrt(variance + gain**2 * exposure.effects_variance)
        spread += disputed * gain * exposure.dispute / NORMAL_95
        return self._in_mix(forecasts, self.effects.table_terms[:4, None], spread**2 - variance)

    def _in_mix(self, forecasts: Forecasts, terms: Array, added: Array) -> Forecasts:
        assert self.effects
        moved = partial(self.effects.in_mix, mix=Mix._make([*terms, 0.0, 0.0]))
        step = 1e-3
        estimate, prediction, higher = (
            moved(rate.clip(EDGE, 1 - EDGE)).clip(EDGE, 1 - EDGE)
            for rate in (forecasts.estimate, forecasts.prediction, expit(logit(forecasts.estimate) + step))
        )
        slope = (logit(higher) - logit(estimate)) / step
        concentration = concentration_of(estimate, slope**2 * forecasts.log_odds_variance + added)
        return replace(forecasts, estimate=estimate, prediction=prediction, concentration=concentration)


def _with_visitors(forecasts: Forecasts, exposure: Exposure) -> Forecasts:
    """Their habits reach a forecast as far as the unit's own counts do."""
    own_share = np.minimum(exposure.trials / forecasts.concentration, 1)
    added = own_share**2 * exposure.returning
    return replace(forecasts, concentration=divide(1, 1 / forecasts.concentration + added))
