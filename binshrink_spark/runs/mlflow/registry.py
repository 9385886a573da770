"""`--register`: a logged model becomes a new version of a registered one, and its champion."""

import re

from binshrink_spark.base.errors import InputError
from binshrink_spark.runs.mlflow.store import Store, first_cause

ALIAS = "champion"
_ABSENT = ("RESOURCE_DOES_NOT_EXIST", "NOT_FOUND")


def check_registry(store: Store, name: str) -> None:
    """Refuse, before the work, a name or a registry that cannot be used."""
    uri = _registry_uri()
    if uri.startswith("databricks") and not re.fullmatch(r"[^.\s/]+(\.[^.\s/]+){2}", name):
        raise InputError(
            f"Unity Catalog names a model CATALOG.SCHEMA.NAME, so --register cannot be {name!r}."
        )
    if re.search(r"[/:@]", name) or not name.strip():
        raise InputError(f"--register cannot be {name!r}. Give a name without /, : or @.")
    try:
        store.client(uri).get_registered_model(name)
    except Exception as error:
        if getattr(error, "error_code", None) not in _ABSENT:
            raise InputError(
                f"The model {name!r} cannot be registered: {first_cause(error)}. "
                "Check the name and your permissions, or leave out --register."
            ) from None


def register(store: Store, model_uri: str, name: str) -> None:
    import mlflow

    before, uri = mlflow.get_registry_uri(), _registry_uri()
    if uri != before:
        mlflow.set_registry_uri(uri)
    try:
        version = store.retried(mlflow.register_model)(model_uri, name).version
    finally:
        if uri != before:
            mlflow.set_registry_uri(before)
    store.client(uri).set_registered_model_alias(name, ALIAS, version)


def _registry_uri() -> str:
    """MLflow's own setting. On Databricks that may be the workspace's registry, which has no aliases."""
    import mlflow

    return re.sub(r"^databricks(?=$|://)", "databricks-uc", mlflow.get_registry_uri())
