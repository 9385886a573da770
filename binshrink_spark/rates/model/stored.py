"""A fitted rule and learner as JSON values, and back. Reading them runs no code unless allowed."""

import base64
import pickle
from typing import Any

import cloudpickle
import numpy as np
from pydantic import TypeAdapter

from binshrink_spark.base.arrays import floats
from binshrink_spark.base.errors import InputError
from binshrink_spark.base.summary import plain
from binshrink_spark.learning.features import Encoder
from binshrink_spark.learning.learner import Features, Learner, Regression, Regressors
from binshrink_spark.learning.levels import Crossing, TargetEncoding
from binshrink_spark.learning.regressors import Trees
from binshrink_spark.rates.adaptive.rule import AdaptiveRule
from binshrink_spark.rates.linear.rule import LinearRule
from binshrink_spark.rates.model.format_1 import LadderRule
from binshrink_spark.rates.rule import Rule


def store_rule(rule: Rule) -> dict[str, Any]:
    return plain({"method": rule.method, **rule.stored()})


def restore_rule(stored: dict[str, Any]) -> Rule:
    kinds: dict[str, Any] = {
        "linear": LinearRule,
        "adaptive": AdaptiveRule if "prior" in stored else LadderRule,
    }
    return kinds[stored["method"]].restored(stored)


def holds_code(learner: Learner | None) -> bool:
    if learner is None or isinstance(learner.models, Regression):
        return False
    return not all(isinstance(model, float | Trees) for (model,) in learner.models.models)


def store_learner(learner: Learner) -> dict[str, Any]:
    features, models = learner.features, learner.models
    stored = {
        "covariates": features.covariates,
        "terms": features.encoder.terms,
        "level_means": features.levels,
        "crossings": features.crossings,
    }
    if isinstance(models, Regression):
        return plain(stored | {"coefficients": models.coefficients, "logistic": models.logistic})
    return plain(stored | {"regressors": [_store_regressor(model) for (model,) in models.models]})


def restore_learner(stored: dict[str, Any], allow_code: bool) -> Learner:
    means = stored["level_means"]
    levels = TargetEncoding(
        tuple(means["covariates"]),
        floats(means["priors"]),
        floats(means["unit_weights"]),
        means["logits"],
        means.get("detailed", False),
    )
    crossings = tuple(
        Crossing(item["covariate"], tuple(item["levels"]), floats(item["effects"]))
        for item in stored.get("crossings", ())
    )
    features = Features(TypeAdapter(Encoder).validate_python(stored), levels, stored["covariates"], crossings)
    if "coefficients" in stored:
        return Learner(features, Regression(floats(stored["coefficients"]), stored["logistic"]))
    regressors = [[_restore_regressor(arm, allow_code)] for arm in stored["regressors"]]
    return Learner(features, Regressors(regressors))


def _store_regressor(model: Any) -> Any:
    if isinstance(model, float | Trees):
        return model
    return {"pickle": base64.b64encode(cloudpickle.dumps(model)).decode()}


def _restore_regressor(stored: Any, allow_code: bool) -> Any:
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
