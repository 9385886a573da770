"""What a fit leaves for scoring new units."""

from collections.abc import Mapping
from dataclasses import dataclass

from binshrink_spark.base.errors import InputError
from binshrink_spark.corrections.contexts.effects import ContextEffects
from binshrink_spark.learning.learner import Learner
from binshrink_spark.rates.adaptive.rule import AdaptiveRule
from binshrink_spark.rates.model.level_tables import LevelTable
from binshrink_spark.rates.options import ScoreOptions, UnitOptions
from binshrink_spark.rates.rule import Rule
from binshrink_spark.rates.units.late import SavedDelays
from binshrink_spark.rates.values import ValueRule

UNTIMED = {"time": (), "success_time": None, "period": None}
FAR_SIZE_FACTOR = 3
UNITS_TO_COMPARE = 10  # the median of fewer says nothing about exposure


@dataclass(frozen=True, eq=False)
class Fitted:
    columns: UnitOptions
    types: Mapping[str, str]  # of the input's columns: text, integer, number, boolean or time
    rule: Rule
    learner: Learner | None
    levels: Mapping[int, LevelTable]
    size_quantiles: Mapping[str, float]
    read_as: Mapping[str, object]  # the fit's options for reading values, such as --blank
    time_zone: str
    keeps_point_zero: bool = False  # as `Source` has it
    values: ValueRule | None = None
    delays: SavedDelays | None = None

    @property
    def method(self) -> str:
        return self.rule.method

    @property
    def context_effects(self) -> ContextEffects | None:
        adjustment = self.rule.candidates.adjustment if isinstance(self.rule, AdaptiveRule) else None
        return adjustment.effects if adjustment else None

    def reading(self, options: ScoreOptions) -> ScoreOptions:
        unsaid = {name: value for name, value in self.read_as.items() if name not in options.model_fields_set}
        return options.model_copy(update=unsaid)

    def columns_for(self, options: ScoreOptions) -> UnitOptions:
        if options.cluster and not self.columns.cluster:
            raise InputError("This model was fitted without --cluster. Fit it again with that option.")
        if options.time and not self.columns.time:
            raise InputError("This model does not use --time. Leave it out, or fit the model again with it.")
        if options.success_time and not self.delays:
            raise InputError("This model was fitted without --success-time. Fit it again with that option.")
        asks_for_value = options.value or options.value_threshold is not None or options.best_by_value
        if (asks_for_value or options.impute_amounts) and not self.values:
            raise InputError("This model was fitted without --value. Fit it again with that option.")
        renamed = options.model_dump(include=set(UnitOptions.model_fields), exclude_none=True)
        stored = self.columns.model_dump()
        if not options.time and (options.unique_units or options.unit == ()):
            stored |= UNTIMED  # a row is then a whole unit, and has no periods
        if new := renamed.get("best_within"):
            if not (old := stored["best_within"]):
                raise InputError(
                    "This model was fitted without --best-within. Fit it again with that option."
                )
            for option in ("covariates", "categorical"):
                stored[option] = [new if name == old else name for name in stored[option]]
        return UnitOptions.parse(stored | renamed)

    def size_warnings(self, median: float | None, units: int) -> list[str]:
        fitted = self.size_quantiles["0.5"]
        if not (median and units >= UNITS_TO_COMPARE and self.learner and self.learner.features.uses_size):
            return []
        if fitted / FAR_SIZE_FACTOR <= median <= fitted * FAR_SIZE_FACTOR:
            return []
        return [
            f"The median unit has {median:,.0f} trials, against {fitted:,.0f} in the fit, and the model "
            "reads size as a sign of the rate. If the exposure has changed, fit with --no-size-feature."
        ]
