"""`RateEncoder` for Spark ML. Saved pipelines name this module, so its classes cannot move."""

import json
from collections.abc import Callable, Sequence
from typing import Any, Self

from pyspark.ml import Estimator, Model
from pyspark.ml.param import Param, Params, TypeConverters
from pyspark.ml.param.shared import HasInputCols, HasLabelCol, HasOutputCols, HasSeed, HasWeightCol
from pyspark.ml.util import (
    DefaultParamsReadable,
    DefaultParamsReader,
    DefaultParamsWritable,
    DefaultParamsWriter,
)
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import BooleanType, DateType, NumericType, TimestampNTZType, TimestampType

from binshrink_spark.base.errors import InputError, counted
from binshrink_spark.encoding import options, spark
from binshrink_spark.encoding.prior import Encoding, LevelPrior, Outcomes, Term
from binshrink_spark.encoding.spark import FOLD, column

__all__ = ["RateEncoder", "RateEncoderModel"]


def _param(name: str, meaning: str, converter: Callable[[Any], Any] = TypeConverters.toString) -> Param:
    return Param(Params._dummy(), name, meaning, converter)


def _lists(values: Sequence[Sequence[str]]) -> list[list[str]]:
    return [TypeConverters.toListString(value) for value in values]


class _RateEncoderParams(HasInputCols, HasOutputCols, HasLabelCol, HasWeightCol, HasSeed):
    combinations = _param("combinations", "lists of input columns to encode together as well", _lists)
    uncertainty = _param("uncertainty", "whether to add standard deviations", TypeConverters.toBoolean)
    groupCol = _param("groupCol", "a column whose rows share a fold")
    timeCol = _param("timeCol", "a column by which a training row sees only earlier rows' counts")
    folds = _param("folds", "the number of folds", TypeConverters.toInt)
    scratch = _param("scratch", "a folder for Parquet copies, in place of local checkpoints")

    def __init__(self) -> None:
        super().__init__()
        self._setDefault(combinations=[], uncertainty=False, folds=10, seed=0)

    def setParams(self, **params: object) -> Self:
        """Sets parameters by the names that `RateEncoder` takes."""
        return self._set(**{name: value for name, value in params.items() if value is not None})

    def _get(self, name: str) -> Any:
        return self.getOrDefault(name) if self.isDefined(name) else None

    def _terms(self) -> list[Term]:
        return options.terms_of(self._get("inputCols"), self._get("combinations"))

    def _output_names(self, dataset: DataFrame) -> list[str]:
        """Also checks that the frame has the input columns, and none of these."""
        terms = self._terms()
        for name in self.getInputCols():
            options.check_column(name, dataset.columns)
        stems = self._get("outputCols") or ["_".join([*term, "encoded"]) for term in terms]
        if len(stems) != len(terms):
            raise InputError(
                f"outputCols needs {counted(len(terms), 'name')}: the columns' and then the combinations'."
            )
        names = options.feature_names(stems, self._get("uncertainty"))
        if taken := [name for name in names if name.lower() in map(str.lower, dataset.columns)]:
            raise InputError(f"The frame already has a column {taken[0]!r}. Drop it, or set outputCols.")
        return names


class RateEncoder(Estimator, _RateEncoderParams, DefaultParamsReadable, DefaultParamsWritable):
    """A Spark ML estimator that adds, for each category, the shrunken log odds of its level.

    Its model gives cross-fitted values to the very DataFrame object that was fitted, which is what a
    `Pipeline` passes on to its later stages. Any other DataFrame is taken to hold new rows.

    Args:
        inputCols: The columns to encode, of text or numbers.
        outputCols: A name for each column, and then for each combination. By default, `_encoded` is added.
        labelCol: The outcome: 0 or 1, a boolean, or a rate.
        weightCol: Each row's trials. Rates need it.
        combinations: Lists of input columns to encode together as well, each shrunk toward its parts.
        uncertainty: Follow each feature with its posterior standard deviation.
        groupCol: A column whose rows share a fold, such as the visitor.
        timeCol: A column by which a training row sees only earlier rows' counts.
        folds: The number of folds.
        seed: Fixes the folds.
        scratch: A folder for copies of the rows and the counts, in place of local checkpoints.

    Example:
        from binshrink_spark.ml import RateEncoder

        encoder = RateEncoder(inputCols=["ad_id", "position"], labelCol="clicked")
    """

    def __init__(
        self,
        *,
        inputCols: Sequence[str] | None = None,
        outputCols: Sequence[str] | None = None,
        labelCol: str = "label",
        weightCol: str | None = None,
        combinations: Sequence[Sequence[str]] = (),
        uncertainty: bool = False,
        groupCol: str | None = None,
        timeCol: str | None = None,
        folds: int = 10,
        seed: int = 0,
        scratch: str | None = None,
    ) -> None:
        given = {name: value for name, value in locals().items() if name not in ("self", "__class__")}
        super().__init__()
        self.setParams(**given)

    def _fit(self, dataset: DataFrame) -> "RateEncoderModel":
        self._check_columns(dataset)
        terms, scratch = self._terms(), self._get("scratch")
        # Were the rows computed twice, one could change folds in between, and would see its own label.
        rows = spark.hold(dataset.withColumn(FOLD, self._fold(dataset)), scratch)
        outcomes, encoding = self._outcomes(rows)
        by_fold = spark.hold(spark.count_levels(rows, terms, outcomes), scratch)
        model = self._copyValues(RateEncoderModel())
        model.levels = spark.hold(spark.summed(by_fold), scratch)
        spark.learn_priors(encoding, terms, model.levels)
        held_out = spark.hold(spark.held_out(by_fold, by_time=bool(self._get("timeCol"))), scratch)
        model._training = dataset, rows, held_out
        learned = {"format": 1, "total": encoding.total, "priors": list(encoding.priors.items())}
        return model.setParams(learned=json.dumps(learned))

    def _check_columns(self, dataset: DataFrame) -> None:
        options.check_folds(*map(self._get, ["folds", "seed", "groupCol", "timeCol"]))
        self._output_names(dataset)
        times = (NumericType, DateType, TimestampType, TimestampNTZType)
        for param, kinds, rule in [
            ("labelCol", (NumericType, BooleanType), "must hold numbers or booleans."),
            ("weightCol", NumericType, options.BAD_TRIALS),
            ("timeCol", times, options.BAD_TIMES),
            ("groupCol", object, ""),
        ]:
            if (name := self._get(param)) is not None:
                options.check_column(name, dataset.columns)
                if not isinstance(dataset.schema[name].dataType, kinds):  # type: ignore[arg-type]
                    raise InputError(f"{param} {name!r} {rule}")

    def _fold(self, dataset: DataFrame) -> Column:
        if time := self._get("timeCol"):
            return column(time)
        group = self._get("groupCol")
        key = spark.level_of(dataset, group) if group else F.monotonically_increasing_id()
        return F.pmod(F.xxhash64(F.lit(self.getSeed()).cast("long"), key), F.lit(self._get("folds")))

    def _outcomes(self, rows: DataFrame) -> tuple[Outcomes, Encoding]:
        """Each row's successes and failures, and their totals, after one pass that checks them."""
        label, weight, time = map(self._get, ["labelCol", "weightCol", "timeCol"])
        trials = column(weight).cast("double") if weight else F.lit(1.0)
        rate = F.when(trials == 0, 0.0).otherwise(column(label).cast("double"))  # 0/0 is no fault
        outcomes = Outcomes(rate * trials, (1 - rate) * trials)
        rules = {
            f"weightCol {weight!r} {options.BAD_TRIALS}": (trials >= 0) & (trials < float("inf")),
            f"labelCol {label!r} must hold 0 or 1, or rates from 0 to 1 with their trials as weightCol.": (
                rate.between(0, 1) if weight else rate.isin(0.0, 1.0)
            ),
            f"timeCol {time!r} {options.BAD_TIMES}": spark.level_of(rows, FOLD).isNotNull(),
        }
        broken = (F.count_if(~F.coalesce(holds, F.lit(False))) for holds in rules.values())
        sums = rows.agg(*map(F.sum, outcomes), F.min(FOLD) == F.max(FOLD), *broken)
        successes, failures, is_one_fold, *faults = sums.collect()[0]
        for rule, count in zip(rules, faults, strict=True):
            if count:
                raise InputError(f"{rule} That fails in {counted(count, 'row')}.")
        encoding = Encoding.start(successes or 0.0, failures or 0.0)
        if is_one_fold:
            raise InputError(options.ONE_FOLD)
        return outcomes, encoding


class RateEncoderModel(Model, _RateEncoderParams, DefaultParamsReadable, DefaultParamsWritable):
    """A fitted `RateEncoder`. `levels` is a DataFrame of every level's counts."""

    learned = _param("learned", "the total counts and the priors, as JSON")
    levels: DataFrame
    # The frame that was fitted, its copy with folds, and the counts that each fold may see. Never saved.
    _training: tuple[DataFrame, DataFrame, DataFrame] | None = None

    @property
    def priors(self) -> dict[Term, LevelPrior]:
        """Each prior's `log_odds`, its `concentration` in trials, and a combination's `slope`."""
        return {tuple(term): LevelPrior(*prior) for term, prior in json.loads(self._get("learned"))["priors"]}

    def _transform(self, dataset: DataFrame) -> DataFrame:
        encoding = Encoding(Outcomes(*json.loads(self._get("learned"))["total"]), self.priors)
        if list(encoding.priors) != self._terms():
            raise InputError("inputCols and combinations cannot change after the fit. Fit again.")
        names, rows, counts = self._output_names(dataset), dataset, self.levels
        if self._training and dataset is self._training[0]:
            _, rows, counts = self._training
        values = {name: spark.level_of(rows, name) for name in self.getInputCols()}
        places = {term: place for place, term in enumerate(encoding.priors)}
        joined, seen = spark.look_up(rows, values, counts, places)
        features = encoding.features(seen, self._get("uncertainty"), spark.SPARK)
        named = (feature.alias(name) for feature, name in zip(features, names, strict=True))
        return joined.select(*map(column, dataset.columns), *named)

    def write(self) -> DefaultParamsWriter:
        return _LevelsWriter(self)

    @classmethod
    def read(cls) -> DefaultParamsReader:
        return _LevelsReader(cls)


class _LevelsWriter(DefaultParamsWriter):
    instance: RateEncoderModel

    def saveImpl(self, path: str) -> None:
        super().saveImpl(path)
        self.instance.levels.write.parquet(f"{path}/levels")


class _LevelsReader(DefaultParamsReader):
    def load(self, path: str) -> RateEncoderModel:
        model = super().load(path)
        # A copy, or saving the model over its own folder would first delete the levels.
        model.levels = spark.hold(self.sparkSession.read.parquet(f"{path}/levels"), model._get("scratch"))
        return model
