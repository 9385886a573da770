"""Brings a saved model of any format into the current form. No other module knows of formats."""

from typing import Any

from binshrink_spark.base.errors import InputError
from binshrink_spark.decisions.ties import NEVER_TIED

MODEL_FORMAT = 5

# Each format has only added keys. By the name of a JSON object, these are the keys that it may lack, with
# the values under which the model scores as it did when it was saved.
_ADDED: dict[str, dict[str, object]] = {
    "model": {"read_as": {}, "time_zone": "UTC", "keeps_point_zero": True, "values": None, "delays": None},
    "rule": {
        "prior": None,
        "prior_given_level": None,
        "visitors": None,
        "dispersions": [],
        "adjustment": None,
        "size_effect": None,
        "tie_weights": NEVER_TIED.tolist(),
    },
    "prior": {"point_mass": None},
    "prior_given_level": {"point_mass": None},
    "rate": {"given_size": None},
    "effect": {"given_size": None},
    "visitors": {"tempers": False},
    "adjustment": {"alternative_prior": None, "offset_slope": 1.0},
    "effects": {"alternative": None},
    "learner": {
        "crossings": [],
        "shared_levels": None,
        "level_slopes": None,
        "typical_sizes": None,
        "sees_sizes": True,
    },
    "level_means": {"detailed": False, "correlations": None, "shows_weights": True},
}


def migrate(document: dict[str, Any], path: str) -> dict[str, Any]:
    if document["format"] > MODEL_FORMAT:
        raise InputError(f"{path} has model format {document['format']}. Upgrade binshrink_spark to read it.")
    return _completed("model", document) | {"format": MODEL_FORMAT}


def _completed(name: str, stored: dict[str, Any]) -> dict[str, Any]:
    inner = {key: _completed(key, value) for key, value in stored.items() if isinstance(value, dict)}
    return _ADDED.get(name, {}) | stored | inner
