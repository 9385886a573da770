"""A fitted rule and learner as JSON values, and back. Reading them runs no code unless allowed."""

import base64
import pickle
from typing import Any

import cloudpickle
import numpy as np
from pydantic import TypeAdapter

from binshrink_spark.base.arrays import floats
from binshrink_spark.base.errors import InputError
from binshrink_spark.base.labels import numbered
from binshrink_spark.base.summary import plain
from binshrink_spark.corrections.contexts.effects import ContextEffects
from binshrink_spark.corrections.design_effect import DesignEffect
from binshrink_spark.corrections.fractions import Dispersion
from binshrink_spark.corrections.visitors import VisitorModel
from binshrink_spark.learning.features import Encoder
from binshrink_spark.learning.learner import Features, Learner, Regression, Regressors
from binshrink_spark.learning.levels import Crossing, TargetEncoding
from binshrink_spark.learning.regressors import FittedRegressor, Trees
from binshrink_spark.learning.shared_levels import SharedLevels
from binshrink_spark.rates.adaptive.adjustment import Adjustment
from binshrink_spark.rates.adaptive.blend import Blends
from binshrink_spark.rates.adaptive.ladder import Targets
from binshrink_spark.rates.adaptive.mixture import MixtureRegression
from binshrink_spark.rates.adaptive.point_mass import PointMassPrior
from binshrink_spark.rates.adaptive.prior import ConditionalPrior, Prior
from binshrink_spark.rates.adaptive.rule import AdaptiveRule, Candidates
from binshrink_spark.rates.adaptive.size_effect import SizeCurve, SizeEffect
from binshrink_spark.rates.linear.rule import Centres, LinearRule
from binshrink_spark.rates.model.ladder_rule import LadderRule
from binshrink_spark.rates.rule import Rule


def store_rule(rule: Rule) -> dict[str, object]:
    if isinstance(rule, AdaptiveRule):
        candidates, blends, adjustment = rule.candidates, rule.blends, rule.candidates.adjustment
        own = {
            "segments": list(candidates.blocks),
            **vars(candidates.targets),
            "band": blends.band,
            "weights": blends.weights,
            "prior": _store_priors(candidates.prior),
            "adjustment": adjustment
            and vars(adjustment)
            | {name: _store_priors(getattr(adjustment, name)) for name in ("prior", "alternative_prior")},
            "prior_given_level": _store_priors(candidates.prior_given_level),
            **vars(rule.design_effect),
            "size_effect": candidates.size_effect,
            "tie_weights": rule.tie_weights,
        }
    elif isinstance(rule, LinearRule):
        own = {
            "lambda": rule.lambda_,
            "segments": list(rule.centres.segments),
            "pooled": rule.centres.rate,
            "predicted_mean": rule.centres.prediction,
            **vars(rule.design_effect),
        }
    else:
        assert isinstance(rule, LadderRule)
        blends_by_name = {name: getattr(rule, name) for name in ("band", "weights", "spread")}
        own = {"segments": list(rule.blocks), **vars(rule.targets), **blends_by_name}
    return plain({"method": rule.method, "level": rule.level, **own})


def restore_rule(stored: dict[str, Any]) -> Rule:
    segments, level = numbered(stored["segments"]), stored["level"]
    pooled, predicted_mean = floats(stored["pooled"]), floats(stored["predicted_mean"])
    visitors = (found := stored["visitors"]) and VisitorModel(
        floats(found["correlation"]), floats(found["frequent_correlation"]), found["tempers"]
    )
    design_effect = DesignEffect(visitors, tuple(Dispersion(**item) for item in stored["dispersions"]))
    if stored["method"] == "linear":
        first, second = map(float, stored["lambda"])
        centres = Centres(segments, pooled, predicted_mean, np.full(pooled.shape, np.inf))
        return LinearRule(centres, (first, second), level, design_effect)
    if stored["method"] != "adaptive":
        raise ValueError(f"there is no method {stored['method']!r}")
    targets = Targets(pooled, predicted_mean)
    band, weights = np.array(stored["band"], np.intp), floats(stored["weights"])
    if stored["prior"] is None:
        return LadderRule(targets, segments, band, weights, floats(stored["spread"]), level)
    adjustment = (found := stored["adjustment"]) and Adjustment(
        ContextEffects.restored(found["effects"]),
        _restore_priors(found["prior"]),
        found["alternative_prior"] and _restore_priors(found["alternative_prior"]),
        found["offset_slope"],
    )
    given_level = (found := stored["prior_given_level"]) and _restore_priors(found)
    prior = _restore_priors(stored["prior"])
    sizes = (found := stored["size_effect"]) and _restore_size_effect(found)
    candidates = Candidates(targets, segments, prior, design_effect, adjustment, given_level, sizes)
    ties = floats(stored["tie_weights"])
    return AdaptiveRule(candidates, Blends(band, weights), level, tie_weights=ties)


def _restore_size_effect(stored: dict[str, Any]) -> SizeEffect:
    curve = (found := stored["curve"]) and SizeCurve(
        **{name: floats(value) if isinstance(value, list) else value for name, value in found.items()}
    )
    return SizeEffect(stored["typical"], curve, stored["is_predicted"])


def _store_priors(prior: Prior | None) -> dict[str, object] | None:
    if prior is None:
        return None
    effect = prior.effect and _store_prior(prior.effect)
    return {"rate": _store_prior(prior.rate), "effect": effect, "point_mass": prior.point_mass}


def _restore_priors(stored: dict[str, Any]) -> Prior:
    effect = stored["effect"] and _restore_prior(stored["effect"])
    point_mass = (found := stored["point_mass"]) and PointMassPrior(
        floats(found["weights"]), found["differing"]
    )
    return Prior(_restore_prior(stored["rate"]), effect, point_mass)


def _store_prior(prior: ConditionalPrior) -> dict[str, object]:
    mixture = {"coefficients": prior.mixture.coefficients, "unusual": prior.mixture.outlier_weight}
    given_size = prior.given_size and _store_prior(prior.given_size)
    return vars(prior) | {"mixture": mixture, "given_size": given_size}


def _restore_prior(stored: dict[str, Any]) -> ConditionalPrior:
    mixture = MixtureRegression(floats(stored["mixture"]["coefficients"]), stored["mixture"]["unusual"])
    centres, sizes, widenings = (floats(stored[name]) for name in ("centres", "sizes", "widenings"))
    given_size = (found := stored["given_size"]) and _restore_prior(found)
    return ConditionalPrior(mixture, centres, sizes, widenings, given_size)


def holds_code(learner: Learner | None) -> bool:
    if learner is None or isinstance(learner.models, Regression):
        return False
    return not all(isinstance(model, float | Trees) for (model,) in learner.models.models)


def store_learner(learner: Learner) -> dict[str, object]:
    features, models = learner.features, learner.models
    stored = {
        "covariates": features.covariates,
        "terms": features.encoder.terms,
        "level_means": features.levels,
        "crossings": features.crossings,
        "shared_levels": learner.shared,
        "typical_sizes": features.typical_sizes,
        "sees_sizes": features.sees_sizes,
    }
    if isinstance(models, Regression):
        return plain(stored | {"coefficients": models.coefficients, "logistic": models.logistic})
    regressors = [_store_regressor(model) for (model,) in models.models]
    return plain(stored | {"regressors": regressors, "level_slopes": models.level_slopes})


def restore_learner(stored: dict[str, Any], allow_code: bool) -> Learner:
    means = stored["level_means"]
    levels = TargetEncoding(
        tuple(means["covariates"]),
        floats(means["priors"]),
        floats(means["unit_weights"]),
        means["logits"],
        means["detailed"],
        floats(means["correlations"]),
        means["shows_weights"],
    )
    crossings = tuple(
        Crossing(item["covariate"], tuple(item["levels"]), floats(item["effects"]))
        for item in stored["crossings"]
    )
    encoder, typical = TypeAdapter(Encoder).validate_python(stored), floats(stored["typical_sizes"])
    features = Features(encoder, levels, stored["covariates"], crossings, None, typical, stored["sees_sizes"])
    shared = (found := stored["shared_levels"]) and SharedLevels(
        tuple(found["covariates"]), floats(found["slopes"]), tuple(found["with_own"]), tuple(found["rivals"])
    )
    if "coefficients" in stored:
        return Learner(features, Regression(floats(stored["coefficients"]), stored["logistic"]), shared)
    regressors = [[_restore_regressor(arm, allow_code)] for arm in stored["regressors"]]
    return Learner(features, Regressors(regressors, level_slopes=floats(stored["level_slopes"])), shared)


def _store_regressor(model: object) -> object:
    if isinstance(model, float | Trees):
        return model
    return {"pickle": base64.b64encode(cloudpickle.dumps(model)).decode()}


def _restore_regressor(stored: float | dict[str, Any], allow_code: bool) -> float | FittedRegressor:
    if not isinstance(stored, dict):
        return float(stored)
    if "trees" in stored:
        trees = tuple(map(floats, stored["trees"]))
        onward = ((nodes[:, 2] == 0) | (nodes[:, 2:4].min(axis=1) > np.arange(len(nodes))) for nodes in trees)
        if not all(map(np.all, onward)):
            raise ValueError("a tree leads back to itself")
        return Trees(float(stored["baseline"]), trees)
    if not allow_code:
        raise InputError(
            "This model's learner is stored as a pickle, and opening it runs code. "
            "If you trust the file, pass allow_code=True (--allow-code)."
        )
    return pickle.loads(base64.b64decode(stored["pickle"]))
