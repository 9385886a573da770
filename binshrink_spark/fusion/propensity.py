"""The probability of treatment given the covariates, by ridge logistic regression."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from binshrink_spark.base.arrays import Array
from binshrink_spark.base.errors import InputError
from binshrink_spark.base.labels import Labels
from binshrink_spark.base.sums import Sums
from binshrink_spark.fusion.effects import ArmMoments
from binshrink_spark.learning.features import Covariate, Encoder
from binshrink_spark.learning.regression import Equations, fit_logistic, logistic_equations

MAX_MODELS = 1000
MAX_CURVATURE_ENTRIES = 10_000_000
OWN_INTERCEPTS = 50
# The error after a step is about half its square. One limit is on the root mean square change of the
# logits; the other is on any one coefficient, since that mean would hide a rare category.
SETTLED_LOGITS = 0.1
SETTLED_COEFFICIENT = 0.5


@dataclass(frozen=True)
class CovariatePatterns:
    """Groups of observational rows that share a stratum and covariates."""

    stratum: Array
    rows: Array
    treated: Array  # the share of those rows
    covariates: Sequence[Covariate]


def assign_models(arms: ArmMoments, per_stratum: bool) -> Array:
    """The index of each stratum's model. A stratum that lacks an arm has no patterns, so any will do."""
    if not per_stratum:
        return np.zeros(len(arms.rows), int)
    if arms.complete.sum() > MAX_MODELS:
        raise InputError(f"The limit is {MAX_MODELS:,} propensity models. Use --propensity-model overall.")
    return (arms.complete.cumsum() - 1).clip(0)


@dataclass(frozen=True)
class Propensity:
    model_of: Array
    stratum_covariates: Sequence[Covariate]
    encoder: Encoder
    coefficients: Array  # one row per model

    @classmethod
    def fit(
        cls, sample: CovariatePatterns, arms: ArmMoments, model_of: Array, occurring: Sequence[Covariate] = ()
    ) -> "Propensity":
        """`occurring` has each covariate's values in all rows, where the sample may have missed some."""
        of_stratum = [] if model_of.any() else _stratum_covariates(arms)
        encoder = Encoder.fit([*(occurring or sample.covariates), *of_stratum])
        models = model_of.max() + 1
        if models * encoder.width**2 > MAX_CURVATURE_ENTRIES:
            raise InputError(
                f"{models:,} propensity models of {encoder.width} features each are too large. "
                "Name fewer covariates, or use --propensity-model overall."
            )
        control_rows, treated_rows = (np.bincount(model_of, rows * arms.complete) for rows in arms.rows.T)
        coefficients = np.zeros((models, encoder.width))
        coefficients[:, 0] = np.log(treated_rows / control_rows)
        propensity = cls(model_of, of_stratum, encoder, coefficients)
        for model, design, treated, weight in propensity._by_model(sample):
            # A sample that missed an arm would start the steps at infinity.
            if treated.max() > 0 and treated.min() < 1:
                coefficients[model] = fit_logistic(design, treated, weight)
        return propensity

    def logits(self, patterns: CovariatePatterns) -> Array:
        covariates = self._covariates(patterns)
        return self.encoder.linear_predictor(covariates, self.coefficients, self.model_of[patterns.stratum])

    def equations(self, patterns: CovariatePatterns) -> Sums:
        return {
            model: logistic_equations(design, treated, weight, self.coefficients[model])
            for model, design, treated, weight in self._by_model(patterns)
        }

    def stepped(self, equations: Mapping[int, Equations]) -> tuple["Propensity", bool]:
        """Take one Newton step, and say whether it was so short that another would change little."""
        coefficients, settled = self.coefficients.copy(), True
        for model, sums in equations.items():
            step = sums.with_ridge(coefficients[model]).solve()
            typical = np.sqrt(abs(step @ sums.curvature @ step) / sums.curvature[0, 0])
            largest = np.abs(step).max()
            # A long step leaves the region where the curvature holds, and would overshoot.
            coefficients[model] += step / max(1, typical, largest / 2)
            settled &= bool(typical < SETTLED_LOGITS and largest < SETTLED_COEFFICIENT)
        return replace(self, coefficients=coefficients), settled

    def _covariates(self, patterns: CovariatePatterns) -> list[Covariate]:
        return [*patterns.covariates, *(values[patterns.stratum] for values in self.stratum_covariates)]

    def _by_model(self, patterns: CovariatePatterns) -> Iterator[tuple[int, Array, Array, Array]]:
        covariates = self._covariates(patterns)
        model = self.model_of[patterns.stratum]
        order = np.argsort(model, kind="stable")
        for chosen in np.split(order, np.flatnonzero(np.diff(model[order])) + 1):
            design = self.encoder.design([values[chosen] for values in covariates], len(chosen))
            yield int(model[chosen[0]]), design, patterns.treated[chosen], patterns.rows[chosen]


def _stratum_covariates(arms: ArmMoments) -> list[Covariate]:
    """Strata are treated at different rates, and one model that ignored this would get the slopes wrong.

    The largest have an intercept of their own. Their log-odds of treatment stand in for it in the rest.
    """
    rank = np.argsort(np.argsort(-arms.rows.sum(axis=1), kind="stable"))
    return [Labels.of(str(place) if place < OWN_INTERCEPTS else None for place in rank), arms.treated_logit]
