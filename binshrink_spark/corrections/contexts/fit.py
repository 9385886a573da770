"""Measures the effects of the contexts, and says where the data cannot tell them from units' quality."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from binshrink_spark.base.arrays import Array, divide
from binshrink_spark.base.errors import InputError
from binshrink_spark.base.labels import Level
from binshrink_spark.corrections.contexts.counts import Contexts, SampledCounts, sampled_share
from binshrink_spark.corrections.contexts.effects import ContextEffects, average_rates
from binshrink_spark.corrections.contexts.odds_ratios import (
    PRIOR_SD,
    Cells,
    Scale,
    fit_common_ratios,
    fit_on_scale,
)
from binshrink_spark.corrections.contexts.random_effects import fit_random_effects
from binshrink_spark.corrections.contexts.sums import ContextSums

# A unit's sums follow the effects' error exactly along this many directions, and bound the rest.
ERROR_DIRECTIONS = 6
ROUGH_ERROR = 0.25  # a level whose log odds have a larger standard error is named in a warning
NAMED_LEVELS = 8
DISAGREEMENT = 3.0  # standard errors, by which the two fits must differ at some level
LINKS = {"odds": logit, "rate": np.log}


@dataclass(frozen=True)
class ContextFit:
    """Arrays run over the levels of all the columns in turn."""

    effects: ContextEffects
    contexts: Contexts
    units: int  # on which the effects were measured; an arm of a unit counts as one
    linked: Array  # whether units link the level to its column's main group of levels

    @property
    def log_odds(self) -> Array:
        """What each level adds to the log odds of an average unit's adjusted rate."""
        return logit(self._rates) - logit(self.effects.pooled)

    @property
    def standard_errors(self) -> Array:
        """Wide enough for a 95% interval to hold that of the alternative effects too."""
        if (other := self.effects.alternative) is None:
            return self._sampling_errors
        return self._sampling_errors + np.abs(replace(self, effects=other).log_odds - self.log_odds) / 1.96

    @property
    def _sampling_errors(self) -> Array:
        errors = np.sqrt(np.maximum(np.diag(self.effects.covariance)[:-1], 0.0))
        return errors if self.effects.scale == "odds" else errors / (1 - self._rates)

    @property
    def is_measured(self) -> Array:
        return self.linked & (self._sampling_errors <= ROUGH_ERROR)

    @property
    def warnings(self) -> list[str]:
        has_trials = self.contexts.by_level(self.contexts.trials) > 0
        found, is_rough = [], self.linked & ~self.is_measured & has_trials
        for place, (name, levels) in enumerate(zip(self.contexts.names, self.contexts.levels, strict=True)):
            own, listed = self.contexts.column_of_level == place, np.array(levels, object)
            if len(apart := listed[~self.linked[own]]):
                found.append(
                    f"No unit with both a success and a failure links {_named(apart)} of {name!r} to its "
                    "other levels, so that effect cannot be told from the quality of the units shown there. "
                    "Their adjusted rates may be far off, and their intervals are widened to say so. "
                    "Merge such a level with a similar one, or show some units in both."
                )
            elif len(rough := listed[is_rough[own]]):
                found.append(
                    f"The effect of {_named(rough)} of {name!r} is known only roughly, with a standard error "
                    f"above {ROUGH_ERROR} in log odds: too few units were seen both there and elsewhere. "
                    "The adjusted intervals are widened to allow for that. Merging rare levels may help."
                )
        return found

    @cached_property
    def _rates(self) -> Array:
        """An average unit's rate at each level. Each column takes the intercept that it alone would need."""
        effects, column = self.effects, self.contexts.column_of_level
        by_level, shares = effects.effects[:-1], self.contexts.by_level(self.contexts.trials)
        alone = [
            _intercept(by_level[own], shares[own] / shares[own].sum(), effects.pooled, effects.scale)
            for own in (column == place for place in np.unique(column))
        ]
        left = effects.intercept - sum(alone) + (len(alone) - 1) * LINKS[effects.scale](effects.pooled)
        return average_rates(np.take(alone, column) + left / len(alone) + by_level, effects.scale)


class Adjusting(NamedTuple):
    terms: Array  # for each of the input's contexts
    warnings: list[str]
    fit: ContextFit | None  # None where a saved model has brought the effects


def adjusting(
    gathered: ContextSums, saved: ContextEffects | None, units: int, fixed_trials: bool
) -> Adjusting:
    contexts = gathered.contexts
    contexts.check_limits(each_column=saved is None)
    if saved is not None:
        return Adjusting(saved.terms(contexts.columns), _unseen_warnings(saved, contexts), None)
    fit = fit_contexts(contexts, gathered.sample())
    if not fixed_trials:
        fit = with_alternative(fit, gathered.random_sample(sampled_share(units, contexts)))
    return Adjusting(fit.effects.terms(contexts.columns), fit.warnings, fit)


def fit_contexts(contexts: Contexts, sample: SampledCounts, scale: Scale | None = None) -> ContextFit:
    """The data choose the `scale` unless it is given."""
    cells, column = sample.cells(contexts), contexts.column_of_level
    own = slice(len(column))  # the levels of any controls follow
    group = _linked_groups(cells)[own]
    _require_links(contexts, group, arms=len(sample.trials))
    ratios = fit_on_scale(cells, scale) if scale else fit_common_ratios(cells)
    weights = contexts.trials / contexts.trials.sum()
    shares = contexts.by_level(weights)
    centring = np.eye(len(column)) - (column[:, None] == column) * shares
    # Levels that are linked only to each other may all be far from the rest, and in the same direction.
    covariance = (
        centring @ (ratios.covariance[own, own] + PRIOR_SD**2 * (group[:, None] == group)) @ centring.T
    )
    with_unseen = np.pad(covariance, (0, 1))
    with_unseen[-1, -1] = PRIOR_SD**2
    draft = ContextEffects(
        contexts.levels,
        ratios.scale,
        np.zeros(0),
        0.0,
        with_unseen,
        np.pad(_leading_directions(covariance, contexts, weights), ((0, 0), (0, 1))),
        ratios.slope_variance,
        0.0,
        np.zeros(0),
    )
    group_shares = np.bincount(group, shares)[group]
    main = [group[np.argmax(np.where(column == place, group_shares, -1))] for place in np.unique(column)]
    fitted = _with_effects(draft, ratios.effects[own], contexts)
    return ContextFit(fitted, contexts, int(cells.stratum.max()) + 1, np.isin(group, main) | (shares == 0))


def with_alternative(fit: ContextFit, sample: SampledCounts) -> ContextFit:
    """With the effects that hold if placement followed successes, where those clearly differ."""
    own, contexts = fit.effects, fit.contexts
    if not len((cells := sample.cells(contexts, comparable=False)).trials):
        return fit
    levels = len(contexts.column_of_level)  # those of any controls follow
    start = np.pad(own.effects[:-1], (0, cells.width - levels))
    other = _with_effects(own, fit_random_effects(cells, own.scale, start)[:levels], contexts)
    # A rare level may be missing from a random sample, which then says nothing of it.
    seen = (cells.design.T @ np.minimum(cells.successes, cells.trials - cells.successes))[:levels]
    errors = np.sqrt(np.diag(own.covariance)[:-1] + divide(1.0, seen, np.inf))
    disagrees = (np.abs(other.effects - own.effects)[:-1] > DISAGREEMENT * errors).any()
    return replace(fit, effects=replace(own, alternative=other)) if disagrees else fit


def _with_effects(draft: ContextEffects, effects: Array, contexts: Contexts) -> ContextEffects:
    """Centred in each column, and with all that follows from them."""
    trials, column = contexts.trials.sum(), contexts.column_of_level
    weights = contexts.trials / trials
    effects = effects - np.bincount(column, effects * contexts.by_level(weights))[column]
    pooled = float(np.clip(contexts.successes.sum() / trials, 0.1 / trials, 1 - 0.1 / trials))
    effect = effects[contexts.numbers].sum(axis=0)
    intercept = _intercept(effect, weights, pooled, draft.scale)
    pooled = float(average_rates(intercept + effect, draft.scale) @ weights)
    draft = replace(draft, effects=np.r_[effects, 0.0], intercept=intercept, pooled=pooled)
    return replace(draft, table_terms=draft.terms(contexts.columns) @ weights)


def _unseen_warnings(effects: ContextEffects, contexts: Contexts) -> list[str]:
    return [
        f"The model has not seen {_named(unseen)} of {name!r}. Such a level is taken to have the average "
        "effect, and the adjusted intervals of the units shown there are widened."
        for name, known, levels in zip(contexts.names, effects.levels, contexts.levels, strict=True)
        if (unseen := [level for level in levels if level not in known])
    ]


def _linked_groups(cells: Cells) -> Array:
    """A number for each level, shared by the levels of one column that a chain of strata connects."""
    from scipy.sparse.csgraph import connected_components  # slow to import, and workers never fit

    links, first = np.eye(cells.width, dtype=bool), np.unique(cells.stratum, return_index=True)[1]
    links[cells.levels, cells.levels[:, first[cells.stratum]]] = True
    return connected_components(links, directed=False)[1]


def _require_links(contexts: Contexts, group: Array, arms: int) -> None:
    groups = [len(set(group[contexts.column_of_level == place])) for place in range(len(contexts.names))]
    for name, levels, apart in zip(contexts.names, contexts.levels, groups, strict=True):
        # A constant column does no harm beside one that varies.
        if apart == len(levels) and (apart > 1 or len(contexts.labels) == 1):
            unit = "No unit" if arms == 1 else "No arm of a unit"
            raise InputError(
                f"{unit} with both a success and a failure is seen at two levels of {name!r} (--adjust-for). "
                "Its effect is measured by comparing a unit with itself, so nothing here separates it from "
                "the units' quality. Check that --unit does not include the context, and that the rows are "
                "not already summed over it. To predict the rate as shown, name it as a --covariate instead."
            )


def _intercept(effect: Array, weights: Array, pooled: float, scale: Scale) -> float:
    """Such that one unit, given all the trials, would have the pooled rate."""
    link = LINKS[scale]
    intercept = link(pooled)
    for _ in range(100):
        intercept += link(pooled) - link(average_rates(intercept + effect, scale) @ weights)
    return float(intercept)


def _leading_directions(covariance: Array, contexts: Contexts, weights: Array) -> Array:
    """Those that explain the most of the error in the effect of a random trial's context."""
    together = np.zeros_like(covariance)
    np.add.at(together, (contexts.numbers[:, None], contexts.numbers), weights)
    variances, axes = np.linalg.eigh(covariance)
    root = axes * np.sqrt(np.maximum(variances, 0.0))
    return (root @ np.linalg.eigh(root.T @ together @ root)[1][:, ::-1][:, :ERROR_DIRECTIONS]).T


def _named(levels: Sequence[Level] | Array) -> str:
    names = ["null" if level is None else repr(level) for level in levels[:NAMED_LEVELS]]
    more = f" and {len(levels) - NAMED_LEVELS} more" if len(levels) > NAMED_LEVELS else ""
    return f"{'levels' if len(levels) > 1 else 'level'} {', '.join(names)}{more}"
