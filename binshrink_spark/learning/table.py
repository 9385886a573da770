"""The data as the fit sees it: batches of arrays, and a table that can add up a function of them."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.base.labels import Labels, Level, numbered
from binshrink_spark.base.sums import Sums, unchanged
from binshrink_spark.learning.features import Covariate

# Cases at a time. More would take memory, and with fewer numpy's cost per call would matter.
CHUNK = 65_536
DESIGN_CHUNK = 16_384  # for a design, which may have hundreds of features
SIZE_CLASSES = 32
SAMPLE_BUCKETS, SAMPLE_BUCKET_SHIFT = 2**16, 12  # bits of a unit's hash that nothing else uses
Total = TypeVar("Total")


def contrast(by_arm: Any) -> Any:
    """What is estimated: the one arm, or the first minus the second."""
    return by_arm[0] if len(by_arm) == 1 else by_arm[0] - by_arm[1]


@dataclass(frozen=True)
class Batch:
    """Some of a table's cases. The last axis of each array runs over cases, and counts have one row per arm.

    A case is a unit, except in training when covariates vary within units. It is then the part
    of a unit that shares one set of covariates, and `whole` holds the counts of the whole unit.
    """

    successes: Array
    trials: Array
    fold: Array
    unit_hash: Array
    bucket: Array  # the hash of the unit's group, by which the bootstrap resamples
    covariates: Sequence[Covariate] = ()
    segment: Labels | None = None
    prediction: Array | None = None
    whole: tuple[Array, Array] | None = None
    offset: Array | None = None  # a known term of the unit's log odds, by arm
    extra: Mapping[str, Array] = field(default_factory=dict)  # a command's own arrays, of the whole unit
    # For each many-level covariate, the (weight, weighted rate) of the case's level, by arm:
    level_folds: Mapping[int, Array] = field(default_factory=dict)  # fold by fold, for training
    level_rest: Mapping[int, Array] = field(default_factory=dict)  # outside its fold, for predicting

    def __len__(self) -> int:
        return self.trials.shape[1]

    def __getitem__(self, cases: Array | slice) -> "Batch":
        def part(value: Any) -> Any:
            if isinstance(value, Mapping):
                return {key: part(item) for key, item in value.items()}
            if isinstance(value, list | tuple):
                return tuple(map(part, value))
            return value[..., cases] if isinstance(value, np.ndarray) else value and value[cases]

        return Batch(*(part(getattr(self, item.name)) for item in fields(self)))

    def chunks(self, most: int = CHUNK) -> list["Batch"]:
        if len(self) <= most:
            return [self]
        ends = np.linspace(0, len(self), math.ceil(len(self) / most) + 1).astype(int)
        return [self[start:end] for start, end in pairwise(ends)]

    @property
    def unit_counts(self) -> tuple[Array, Array]:
        return self.whole or (self.successes, self.trials)

    @property
    def sample_bucket(self) -> Array:
        """A number below SAMPLE_BUCKETS, by which to choose a share of the units."""
        return (self.unit_hash >> SAMPLE_BUCKET_SHIFT) & (SAMPLE_BUCKETS - 1)

    @cached_property
    def rates(self) -> Array:
        """Each arm's raw rate; zero without trials."""
        return self.successes / np.maximum(self.trials, 1)

    @property
    def exposure(self) -> Array:
        """The trials that would give the same successes without the offset."""
        return (
            self.trials if self.offset is None else exposure(self.successes, self.trials, np.exp(self.offset))
        )

    @cached_property
    def usable(self) -> Array:
        """SURE needs two trials in every arm."""
        return self.trials.min(axis=0) >= 2

    @cached_property
    def variances(self) -> Array:
        """An unbiased estimate of each raw rate's variance; zero where the unit is not usable."""
        return np.where(self.usable, raw_variance(self.successes, self.trials), 0.0)

    @cached_property
    def size(self) -> Array:
        """Trials; for two arms, the trials at which one rate is as noisy as the difference."""
        if len(self.trials) == 1:
            return self.trials[0]
        return divide(self.trials[0] * self.trials[1], self.trials[0] + self.trials[1])

    @cached_property
    def size_class(self) -> Array:
        """k for a size in [4ᵏ, 4ᵏ⁺¹), with the sizes below 1 in class 0."""
        return np.clip((np.frexp(self.size)[1].astype(np.intp) - 1) >> 1, 0, SIZE_CLASSES - 1)

    def segment_positions(self, known: Mapping[Level, int]) -> Array:
        if self.segment is None:
            return np.zeros(len(self), dtype=np.intp)
        return self.segment.positions(known)


def labels_of(rows: Batch, covariate: int) -> Labels:
    labels = rows.covariates[covariate]
    assert isinstance(labels, Labels)
    return labels


def exposure(successes: Any, trials: Any, odds_ratio: Any) -> Any:
    return successes + (trials - successes) * odds_ratio


def raw_variance(successes: Any, trials: Any, divide: Callable[..., Any] = divide) -> Any:
    """p(1 − p)/(n − 1), from the counts so that rates near 1 keep their digits. NaN below two trials."""
    return divide(successes * (trials - successes), trials * trials * (trials - 1), np.nan)


@dataclass(frozen=True)
class Totals:
    """Counts with one row per arm and one column per segment. A table without segments counts as one."""

    units: Array
    successes: Array
    trials: Array
    segments: tuple[Level, ...] | None = None
    squared_successes: Array | None = None  # of the rows by arm, in an event log with fractional successes

    @property
    def pooled(self) -> Array:
        return divide(self.successes.sum(axis=1), self.trials.sum(axis=1))

    @cached_property
    def positions(self) -> dict[Level, int]:
        return numbered(self.segments or ())

    def undivided(self) -> "Totals":
        return Totals(*(x.sum(axis=-1, keepdims=True) for x in (self.units, self.successes, self.trials)))


class Predictor(Protocol):
    @property
    def is_costly(self) -> bool:
        """Whether its predictions are worth keeping, and not making again."""

    @property
    def named_levels(self) -> Mapping[int, Sequence[Level]]:
        """By covariate, the levels whose names matter to it."""

    @property
    def level_folds(self) -> Any:
        """Its `LevelFolds`, if any. They need every name of a covariate, unless the engine applies them."""

    @property
    def whole_levels(self) -> frozenset[int]:
        """The covariates for which it needs `level_rest` over all folds, the case's own included."""

    @property
    def extras(self) -> tuple[str, ...]:
        """What `apply` adds to `extra`: one number per case, of which a unit keeps the weighted mean."""

    def apply(self, rows: Batch) -> Batch:
        """The rows with their prediction."""


class Subsample(NamedTuple):
    """A share of the units in each block of segments, chosen by the units' hashes."""

    blocks: Mapping[Level, int]  # the segments that it does not name form the last block
    shares: Array

    def of(self, rows: Batch) -> Batch:
        limits = (self.shares * SAMPLE_BUCKETS).take(rows.segment_positions(self.blocks))
        return rows[np.flatnonzero(rows.sample_bucket < limits)]


class Table(Protocol):
    """All that a fit knows of its cases."""

    def sample(self) -> tuple[Batch, Array]:
        """A bounded sample of the cases, in an order that their layout does not change, and its weights."""

    def with_level_sums(
        self, covariates: Sequence[int], correlations: Array, sample: Batch | None
    ) -> tuple["Table", Batch | None]:
        """The table, and its sample if given, with the sums of these covariates' levels on each case."""

    def with_prediction(self, predictor: Predictor | None) -> "Table":
        """The table with one case per unit, whose prediction is the trial-weighted mean over its cases.

        Without a predictor, units keep the prediction that the input gave them, if any.
        """

    def reduce(
        self,
        summarise: Callable[[Batch], Sums],
        finish: Callable[[Hashable, Any], Any] = unchanged,
        subsample: Subsample | None = None,
    ) -> Sums:
        """Add up `summarise` over all batches in one scan, and return `finish` of each named total."""

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        """Share out work that needs no rows."""


def total(table: Table, summarise: Callable[[Batch], Total]) -> Total:
    """One scan for one sum, which may be a `Record` of several."""
    return table.reduce(lambda rows: {"total": summarise(rows)})["total"]


@dataclass(frozen=True)
class UnitSample:
    """The units with the smallest hashes, without their covariates: no partitioning can change them."""

    size: int
    arrays: dict[str, Array]  # the fields of `Batch`, and the items of its `extra`

    @classmethod
    def of(cls, size: int, rows: Batch, totals: Totals, among: Array | None = None) -> "UnitSample":
        named = ((item.name, getattr(rows, item.name)) for item in fields(rows))
        arrays = {name: values for name, values in named if isinstance(values, np.ndarray)}
        extra = {f"extra.{name}": values for name, values in rows.extra.items()}
        return cls(size, {**arrays, **extra, "segment": rows.segment_positions(totals.positions)})._cut(among)

    def __add__(self, other: "UnitSample") -> "UnitSample":
        arrays = {
            name: np.concatenate([own, other.arrays[name]], axis=-1) for name, own in self.arrays.items()
        }
        return UnitSample(self.size, arrays)._cut()

    def rows(self, totals: Totals) -> Batch:
        segment = None if totals.segments is None else Labels(self.arrays["segment"], totals.segments)
        arrays: dict[str, Any] = {**self.arrays, "segment": segment}
        extra = {name.removeprefix("extra."): arrays.pop(name) for name in self.arrays if "." in name}
        return Batch(**arrays, extra=extra)[np.argsort(arrays["unit_hash"], kind="stable")]

    def _cut(self, among: Array | None = None) -> "UnitSample":
        hashes = self.arrays["unit_hash"]
        kept = np.arange(len(hashes)) if among is None else np.flatnonzero(among)
        if len(kept) > self.size:
            kept = kept[np.argpartition(hashes[kept], self.size)[: self.size]]
        return UnitSample(self.size, {name: values.take(kept, -1) for name, values in self.arrays.items()})
