"""Finds the MLflow store and experiment, and says within seconds if they cannot be used."""

import os
import re
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, ParamSpec, TypeVar, cast

from binshrink_spark.base.errors import InputError
from binshrink_spark.base.redact import redact
from binshrink_spark.runs.mlflow.new_store import create_folder, create_tables

if TYPE_CHECKING:
    from sqlite3 import Cursor

    from mlflow import MlflowClient

Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")
PATIENCE_SECONDS = 5
RETRY_PAUSES = (1, 2, 4)  # in seconds
LOCAL_UI = "http://127.0.0.1:5000"
DATABASES = ("sqlite", "postgresql", "mysql", "mssql")


@dataclass(frozen=True)
class Store:
    uri: str

    @classmethod
    def find(cls, given: str | None) -> "Store":
        """The active run's store, the given one, MLflow's own setting, or one in the working folder."""
        mlflow = sys.modules.get("mlflow")  # slow to import, and until then it has no run and no setting
        if mlflow and (mlflow.active_run() or (mlflow.is_tracking_uri_set() and not given)):
            return cls(mlflow.get_tracking_uri())
        store = cls(given or os.environ.get("MLFLOW_TRACKING_URI") or _default_uri())
        return cls(f"sqlite:///{store.file}") if store.file and "?" not in store.uri else store

    @property
    def file(self) -> Path | None:
        path = self.uri.removeprefix("sqlite:///").partition("?")[0]
        return Path(path).absolute() if self.uri.startswith("sqlite:///") else None

    @property
    def is_local(self) -> bool:
        return self.uri.startswith(("sqlite:///", "file:"))

    @property
    def is_server(self) -> bool:
        return self.uri.startswith(("http://", "https://"))

    @property
    def is_databricks(self) -> bool:
        return self.uri.partition("://")[0] == "databricks"

    def ping(self) -> None:
        """One attempt to reach a server. MLflow itself would retry for minutes."""
        if self.is_server:
            import requests

            # Any other answer shows that it is there. Certificates and passwords are MLflow's to settle.
            with self.explained(), suppress(requests.exceptions.SSLError):
                answer = requests.get(f"{self.uri.rstrip('/')}/health", timeout=PATIENCE_SECONDS)
                if answer.status_code >= 500:
                    answer.raise_for_status()

    def open(self) -> None:
        """Load MLflow, and create the store if it is new. This takes seconds, and may run in any thread."""
        with self.explained():
            if self.uri.startswith(DATABASES):
                self._prepare_database()
            elif self.uri.startswith("file:"):
                create_folder(self.uri)
            self.client()

    def client(self, registry_uri: str | None = None) -> "MlflowClient":
        from mlflow import MlflowClient

        # Unless a registry is named, MLflow asks Spark for a setting that serverless refuses.
        return cast(MlflowClient, _RetryingClient(MlflowClient(self.uri, registry_uri or self.uri), self))

    def retried(self, call: Callable[Arguments, Answer]) -> Callable[Arguments, Answer]:
        """On Databricks, MLflow 2 gives up at the first internal error, though most of them pass."""

        def attempts(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Answer:
            for pause in RETRY_PAUSES if self.is_databricks else ():
                try:
                    return call(*arguments, **keywords)
                except Exception as error:
                    if not _is_internal_error(error):
                        raise
                time.sleep(pause)
            return call(*arguments, **keywords)

        return attempts

    def experiment_name(self, given: str, user: Callable[[], str]) -> str:
        """On Databricks an experiment is named by its path in the workspace, without /Workspace."""
        if not self.is_databricks:
            return given
        if given.startswith("/"):
            return re.sub("^/Workspace/", "/", given)
        if not _on_databricks():
            raise InputError(f"its experiments are named by a path, so pass --experiment /Users/YOU/{given}")
        return f"/Users/{user()}/{given}"

    def address_of(self, experiment_id: str, run_id: str) -> str | None:
        """A run's page on the server, or in a local `mlflow ui`."""
        host = redact(self.uri).replace("***@", "").rstrip("/") if self.is_server else LOCAL_UI
        return f"{host}/#/experiments/{experiment_id}/runs/{run_id}" if self.is_server or self.file else None

    def experiment_id(self, name: str) -> str:
        from mlflow.exceptions import MlflowException

        client = self.client()
        if found := client.get_experiment_by_name(name):
            return found.experiment_id
        # MLflow would put the artifacts in the working folder, which the next run may not share.
        artifacts = (self.file.parent / "mlruns").as_uri() if self.file else None
        try:
            return client.create_experiment(name, artifacts)
        except MlflowException:
            if found := client.get_experiment_by_name(name):  # by a job that started beside this one
                return found.experiment_id
            raise

    @contextmanager
    def explained(self) -> Iterator[None]:
        """Turn whatever goes wrong into one line with a remedy."""
        try:
            yield
        except Exception as error:
            problem = f"MLflow cannot be used at {self.uri}: {first_cause(error)}."
            raise InputError(
                redact(f"{problem} Check --tracking-uri and --experiment, or pass --no-tracking.")
            ) from None

    def _prepare_database(self) -> None:
        """One attempt to connect. MLflow itself would retry for minutes."""
        from sqlalchemy import create_engine, inspect
        from sqlalchemy.pool import NullPool

        if self.file:
            self.file.parent.mkdir(parents=True, exist_ok=True)
        patience = {"connect_timeout": PATIENCE_SECONDS} if self.uri.startswith(("postgres", "mysql")) else {}
        engine = create_engine(self.uri, poolclass=NullPool, connect_args=patience)
        if not inspect(engine).get_table_names() and self.file:
            with closing(engine.raw_connection()) as connection:
                create_tables(cast("Cursor", connection.cursor()))


@dataclass(frozen=True)
class _RetryingClient:
    client: "MlflowClient"
    store: Store

    def __getattr__(self, name: str) -> Callable[..., object]:
        return self.store.retried(getattr(self.client, name))


def _is_internal_error(error: Exception) -> bool:
    """Only a server's own answer counts: MLflow gives the same code to most errors that it raises itself."""
    from mlflow.exceptions import RestException

    if isinstance(error, RestException):
        return error.get_http_status_code() == 500
    # MLflow 2.22 raises a TypeError for an error page that is not JSON.
    return isinstance(error, TypeError) or "code 500" in str(error)


def first_cause(error: BaseException) -> str:
    while cause := error.__cause__ or (None if error.__suppress_context__ else error.__context__):
        error = cause
    return redact((str(error).strip() or type(error).__name__).splitlines()[0].rstrip("."))


def _on_databricks() -> bool:
    return "DATABRICKS_RUNTIME_VERSION" in os.environ


def _default_uri() -> str:
    if _on_databricks():
        return "databricks"
    if find_spec("alembic"):
        return "sqlite:///mlflow.db"
    # mlflow-skinny alone cannot use a database, and its later releases use a folder only when told to.
    os.environ.setdefault("MLFLOW_ALLOW_FILE_STORE", "true")
    return Path("mlruns").absolute().as_uri()
