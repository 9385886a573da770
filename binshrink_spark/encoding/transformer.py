"""The encoder for scikit-learn."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.api.types import infer_dtype, is_list_like
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import validation

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.errors import InputError
from binshrink_spark.base.labels import Labels
from binshrink_spark.encoding import memory, options
from binshrink_spark.encoding.prior import NUMPY, Encoding, Outcomes, Term

if TYPE_CHECKING:
    from sklearn.utils import Tags

NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal")
TIMES = (*NUMBERS, "datetime64", "datetime", "date", "period", "timedelta64")


class RateEncoder(TransformerMixin, BaseEstimator):
    """A scikit-learn transformer that replaces each category by the shrunken log odds of its level.

    `fit_transform(X, y)` cross-fits, so use it for the training rows, as a `Pipeline` does. `transform` uses
    all the training rows. `y` has two classes, or holds rates whose trials are given as `sample_weight`.

    Args:
        combinations: Lists of columns to encode together as well, each shrunk toward its parts. Here and
            below, a column is given by its name or its position.
        uncertainty: Follow each feature with its posterior standard deviation.
        group: A column of `X` whose rows share a fold, such as the visitor. It is not encoded.
        time: A column of `X` by which a training row sees only earlier rows' counts. It is not encoded.
        folds: The number of folds.
        seed: Fixes the folds.

    Example:
        events = bs.datasets.events()
        features = bs.RateEncoder().fit_transform(events[["ad_id"]], events["clicked"])
    """

    def __init__(
        self,
        *,
        combinations: Sequence[Sequence[str | int]] = (),
        uncertainty: bool = False,
        group: str | int | None = None,
        time: str | int | None = None,
        folds: int = 10,
        seed: int = 0,
    ) -> None:
        self.combinations = combinations
        self.uncertainty = uncertainty
        self.group = group
        self.time = time
        self.folds = folds
        self.seed = seed

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Learns the priors, and counts each level's outcomes."""
        frame = self._frame(X, reset=True)
        self._fit(frame, _outcomes(y, sample_weight, len(frame)))
        return self

    def fit_transform(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Array:
        """Fits, and encodes each row from the counts of the other folds, or of earlier times."""
        frame = self._frame(X, reset=True)
        outcomes = _outcomes(y, sample_weight, len(frame))
        codes, folds = self._fit(frame, outcomes), self._folds(frame)
        if folds.min() == folds.max():
            raise InputError(options.ONE_FOLD)
        return self._features(
            {
                term: memory.in_other_folds(table, codes[term], folds, outcomes)
                if self.time is None
                else memory.at_earlier_times(codes[term], folds, outcomes)
                for term, table in self.tables_.items()
            }
        )

    def transform(self, X: ArrayLike) -> Array:
        """Encodes new rows from the counts of all the training rows."""
        validation.check_is_fitted(self, "encoding_")
        return self._features(memory.look_up(self.tables_, self._labels(self._frame(X, reset=False))))

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> Array:
        """A column keeps its name, and a combination joins its parts' names with `_`."""
        validation.check_is_fitted(self, "encoding_")
        given = OneToOneFeatureMixin.get_feature_names_out(self, input_features)
        names = dict(zip(self._names(), given, strict=True))
        stems = ("_".join(names[column] for column in term) for term in self.tables_)
        return np.array(options.feature_names(stems, self.uncertainty), dtype=object)

    @property
    def priors_(self) -> pd.DataFrame:
        """Each prior's `log_odds`, its `concentration` in trials, and a combination's `slope`."""
        priors = self.encoding_.priors
        return pd.DataFrame(list(priors.values()), index=["_".join(term) for term in priors])

    def _fit(self, frame: pd.DataFrame, outcomes: Outcomes) -> dict[Term, Array]:
        options.check_folds(self.folds, self.seed, self.group, self.time)
        columns = self._labels(frame)
        combinations = [
            [*map(self._name, given)] if is_list_like(given) else str(given) for given in self.combinations
        ]
        terms = options.terms_of(list(columns), combinations)
        options.feature_names(map("_".join, terms), self.uncertainty)
        encoding = Encoding.start(*(float(count.sum()) for count in outcomes))
        tables, codes = memory.count_levels(terms, columns, outcomes)
        memory.learn_priors(encoding, tables)
        self.tables_, self.encoding_ = tables, encoding
        return codes

    def _folds(self, frame: pd.DataFrame) -> Array:
        if self.time is None:
            keys = None if self.group is None else memory.labels_of(frame[self._name(self.group)])
            rows = np.arange(len(frame), dtype=np.int64)
            return memory.random_folds(rows if keys is None else keys, self.folds, self.seed)
        times = frame[self._name(self.time)]
        if isinstance(times.dtype, pd.CategoricalDtype):
            times = pd.Series(np.asarray(times))
        if infer_dtype(times) not in TIMES or times.isna().any():
            raise InputError(f"The time column {self.time!r} {options.BAD_TIMES}")
        return pd.factorize(times, sort=True)[0]

    def _features(self, seen: Mapping[Term, Outcomes]) -> Array:
        return np.column_stack(list(self.encoding_.features(seen, self.uncertainty, NUMPY)))

    def _frame(self, X: Any, reset: bool) -> pd.DataFrame:
        # A frame is not made into one array, which would round large integers that stand beside floats.
        is_frame = isinstance(X, pd.DataFrame)
        settings = {"reset": reset, "dtype": None if hasattr(X, "dtype") else object}
        if hasattr(validation, "validate_data"):  # from scikit-learn 1.6
            X = validation.validate_data(
                self, X, skip_check_array=is_frame, ensure_all_finite=False, **settings
            )
        else:
            X = self._validate_data(X, cast_to_ndarray=not is_frame, force_all_finite=False, **settings)
        return pd.DataFrame(X).set_axis(self._names(), axis=1)

    def _names(self) -> list[str]:
        names = getattr(self, "feature_names_in_", [f"x{place}" for place in range(self.n_features_in_)])
        return options.feature_names(names, uncertainty=False)

    def _name(self, column: str | int) -> str:
        names = self._names()
        name = dict(enumerate(names)).get(column, column)  # type: ignore[arg-type]
        options.check_column(name, names)  # type: ignore[arg-type]
        return str(name)

    def _labels(self, frame: pd.DataFrame) -> dict[str, Labels]:
        reserved = [self._name(column) for column in (self.group, self.time) if column is not None]
        return {name: memory.labels_of(frame[name]) for name in frame if name not in reserved}

    def __sklearn_tags__(self) -> "Tags":
        from sklearn.utils import ClassifierTags

        tags = super().__sklearn_tags__()
        tags.input_tags.categorical = tags.input_tags.allow_nan = tags.target_tags.required = True
        tags.classifier_tags = ClassifierTags(multi_class=False)  # the only way to say "two classes"
        return tags

    def _more_tags(self) -> dict[str, object]:
        """The same, before scikit-learn 1.6."""
        return {
            "X_types": ["2darray", "categorical"],
            "allow_nan": True,
            "requires_y": True,
            "binary_only": True,
            "_xfail_checks": {
                "check_estimators_pickle": "for categories, the check puts NaN in an array of integers",
                "check_dtype_object": "for categories, the check makes a target of one class",
            },
        }


def _outcomes(y: ArrayLike | None, sample_weight: ArrayLike | None, rows: int) -> Outcomes:
    if y is None:
        raise InputError("RateEncoder requires y to be passed, but the target y is None.")
    target = pd.Series(validation.column_or_1d(y, warn=True))
    trials = np.ones(rows) if sample_weight is None else np.asarray(sample_weight, dtype=float)
    if len(target) != rows or trials.shape != (rows,):
        raise InputError(f"X has {rows} rows, so y and sample_weight must each have as many values.")
    if not np.all(np.isfinite(trials) & (trials >= 0)):
        raise InputError(f"sample_weight {options.BAD_TRIALS}")
    if not trials.any():
        raise InputError("There are no trials to learn from: X has no rows, or every sample_weight is zero.")
    rates = np.zeros(rows)
    rates[trials > 0] = _rates(target[trials > 0], has_trials=sample_weight is not None)  # 0/0 is no fault
    return Outcomes(rates * trials, (1 - rates) * trials)


def _rates(target: pd.Series, has_trials: bool) -> Array:
    if target.isna().any():
        raise InputError("y has missing values (NaN). Leave those rows out.")
    kind, classes = infer_dtype(target), target.unique()
    if kind in (*NUMBERS, "boolean"):
        values = target.to_numpy(float)
        is_whole = np.isfinite(values).all() and (values == values.round()).all()
        if values.min() >= 0 and values.max() <= 1 and (is_whole or has_trials):
            return values
    else:
        is_whole = kind == "string"
    if is_whole and len(classes) <= 2:
        return (target == max(classes)).to_numpy(float)  # the later class, as in scikit-learn's classifiers
    raise InputError(
        f"y has {len(classes):,} distinct values, such as {', '.join(map(str, classes[:3]))}. It must have "
        "two classes, or hold rates from 0 to 1 with their trials as sample_weight. Divide counts by their "
        "trials. For amounts or more classes, use scikit-learn's TargetEncoder."
    )
