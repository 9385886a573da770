"""A job's MLflow run."""

import json
import math
import os
import re
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from getpass import getuser
from hashlib import sha256
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

from binshrink_spark.base.redact import redact
from binshrink_spark.io.places.locations import table_name
from binshrink_spark.runs.build import commit, version
from binshrink_spark.runs.mlflow.model import PackagedModel, log_model
from binshrink_spark.runs.mlflow.registry import check_registry, register
from binshrink_spark.runs.mlflow.store import Store
from binshrink_spark.runs.options import JobOptions

if TYPE_CHECKING:
    from mlflow import ActiveRun

# The least that any supported MLflow allows in a parameter or a tag.
MAX_TEXT = 5000
# Left alone, MLflow retries a broken server for minutes, and prints its address with the password.
SETTINGS = {
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "3",
    "MLFLOW_HTTP_REQUEST_BACKOFF_FACTOR": "1",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "30",
    "MLFLOW_DATABRICKS_ENDPOINT_HTTP_RETRY_TIMEOUT": "30",  # Databricks' client heeds none of the others
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
}
DEFAULT_EXPERIMENT = "binshrink-runs"
# A message quotes rows in brackets or after a colon, and may do so with columns that the job does not use.
_QUOTED_ROWS = re.compile(r""" \([^)]*[='].*\)|: ['"\[{].*""")
LAST_TRY = {
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "5",
    "MLFLOW_DATABRICKS_ENDPOINT_HTTP_RETRY_TIMEOUT": "5",
}


class Run:
    """A run of the job's own, or its share of the caller's."""

    def __init__(self, store: Store, command: str, options: JobOptions, user: Callable[[], str]) -> None:
        import mlflow

        self.store = store
        self.name = options.run_name or command
        self._command = command
        self._options = options
        self._client = store.client()
        self._user = user
        self._prefix = ""
        active = mlflow.active_run()
        self._is_mine_to_end = active is None
        active = active or self._start(options.experiment)
        self.id: str = active.info.run_id
        self._experiment_id = active.info.experiment_id
        self.address = store.address_of(self._experiment_id, self.id)
        self.warnings = [] if self._is_mine_to_end else self._overruled_options()

    def _start(self, experiment: str | None) -> "ActiveRun":
        import mlflow

        name = experiment and self.store.experiment_name(experiment, self._user)
        try:
            experiment_id = name and self.store.experiment_id(name)
            return self.store.retried(mlflow.start_run)(experiment_id=experiment_id, run_name=self.name)
        except mlflow.MlflowException:
            if name or not self.store.is_databricks:
                raise
        return self._start(DEFAULT_EXPERIMENT)  # only a notebook has one of its own there

    def begin(self, params: Mapping[str, str]) -> None:
        # A logged parameter cannot change, so each further call in one run gets names of its own.
        logged, call = self._client.get_run(self.id).data.params, 1
        while any(self._prefix + name in logged for name in params):
            call += 1
            self._prefix = f"call_{call}."
        job = {"command": self._command, "run_name": self.name, "run_date": str(self._options.run_date)}
        tags = {**job, "engine": params["engine"], "version": version(), "commit": commit()}
        self._log(params={name: text for name, text in params.items() if name != "engine"}, tags=tags)

    def log_engine(self, engine: str) -> None:
        """Not at the start, since a job may go over to Spark."""
        self._log(params={"engine": engine}, tags={"engine": engine})

    def last_good(self) -> tuple[str, dict[str, float]] | None:
        """The id and metrics of this job's latest finished run, among those for this date or before."""
        page = None
        while page is None or page.token:
            page = self._client.search_runs(
                [self._experiment_id],
                f"attributes.status = 'FINISHED' AND tags.`binshrink.command` = '{self._command}'",
                max_results=100,
                order_by=["tags.`binshrink.run_date` DESC", "attributes.start_time DESC"],
                page_token=None if page is None else page.token,
            )
            for run in page:
                tags = run.data.tags
                is_good = "units" in run.data.metrics and tags["binshrink.run_name"] == self.name
                if is_good and tags["binshrink.run_date"] <= str(self._options.run_date):
                    return run.info.run_id, run.data.metrics
        return None

    def log_inputs(self, identities: Sequence[Mapping[str, str]]) -> None:
        from mlflow.entities import Dataset, DatasetInput

        datasets = []
        for number, identity in enumerate(identities, 1):
            name = "input" if number == 1 else f"input_{number}"
            self._log(tags={f"{name}.{key}": text for key, text in identity.items()})
            digest = sha256(json.dumps(dict(identity)).encode()).hexdigest()[:8]
            kind, source = self._source(identity)
            datasets.append(
                DatasetInput(Dataset(identity["name"][-200:], digest, kind, json.dumps(source)), [])
            )
        self._client.log_inputs(self.id, datasets)

    def _source(self, identity: Mapping[str, str]) -> tuple[str, Mapping[str, object]]:
        """Unity Catalog draws a model's lineage only from a Delta source with the table's name and id."""
        if "version" not in identity:
            return "code", dict(identity)
        table = table_name(identity["name"])
        source = {"delta_table_name": table.replace("`", "")} if table else {"path": identity["name"]}
        if table and self.store.is_databricks:
            from mlflow.data.delta_dataset_source import DeltaDatasetSource

            with suppress(Exception):  # this completes the name, and asks the workspace for the id
                source = DeltaDatasetSource(delta_table_name=source["delta_table_name"]).to_dict()
        return "delta_table", {**source, "delta_table_version": int(identity["version"])}

    def log_figures(self, metrics: Mapping[str, float | None], sentences: Sequence[str]) -> None:
        self._log(metrics=metrics)
        if self._is_mine_to_end:
            as_text = re.sub(
                r"[\\`*_\[\]<>&|~#$]", r"\\\g<0>", "\n\n".join(sentences)
            )  # the UI reads Markdown
            self._client.set_tag(self.id, "mlflow.note.content", _fit(as_text))

    def log_files(self, files: Mapping[str, str | bytes]) -> None:
        with TemporaryDirectory() as folder:
            for name, content in files.items():
                path = Path(folder, name)
                path.parent.mkdir(exist_ok=True)
                path.write_bytes(content.encode() if isinstance(content, str) else content)
            self._client.log_artifacts(self.id, folder, self._prefix.rstrip(".") or None)

    def log_model(self, model: PackagedModel) -> str:
        uri = self.store.retried(log_model)(model, self._prefix.replace(".", "_") + "model")
        self._log(tags={"model_uri": uri})
        return uri

    def register(self, model_uri: str, name: str) -> None:
        register(self.store, model_uri, name)

    def end(self, status: str = "FINISHED") -> None:
        import mlflow

        if self._is_mine_to_end:
            self._is_mine_to_end = False
            try:
                mlflow.end_run(status)
            except mlflow.MlflowException:  # which has let go of the run all the same
                if status != "FINISHED":
                    raise
                self._client.set_terminated(self.id, status)

    def fail(self, reason: str) -> None:
        """The store may be what failed, and must not hide the error or hold it up."""
        with _environment(LAST_TRY):
            with suppress(Exception):
                kind, colon, message = reason.partition(": ")
                details = colon + _QUOTED_ROWS.sub("", message) if self._options.log_rows else ""
                self._log(tags={"error": kind + details})
            with suppress(Exception):
                self.end("FAILED")

    def _overruled_options(self) -> list[str]:
        experiment, uri = self._client.get_experiment(self._experiment_id).name, self.store.uri
        if self._options.experiment in (None, experiment) and self._options.tracking_uri in (None, uri):
            return []
        return [f"The job joined the active MLflow run, which is in the experiment {experiment!r} at {uri}."]

    def _log(
        self,
        params: Mapping[str, str] = {},
        tags: Mapping[str, str] = {},
        metrics: Mapping[str, float | None] = {},
    ) -> None:
        from mlflow.entities import Metric, Param, RunTag

        now = int(time.time() * 1000)
        finite = {
            name: value for name, value in metrics.items() if value is not None and math.isfinite(value)
        }
        self._client.log_batch(
            self.id,
            [Metric(self._prefix + name, float(value), now, 0) for name, value in finite.items()],
            [Param(self._prefix + name, _fit(text)) for name, text in params.items()],
            [RunTag(f"{self._prefix}binshrink.{name}", _fit(text)) for name, text in tags.items()],
        )


@contextmanager
def tracked(
    store: Store,
    command: str,
    options: JobOptions,
    params: Mapping[str, str],
    user: Callable[[], str] = getuser,
) -> Iterator[Run]:
    """The job's run, marked as failed if the job raises. MLflow's settings are left as they were."""
    import mlflow

    with ExitStack() as cleanup:
        cleanup.enter_context(
            _environment({name: os.environ.get(name, text) for name, text in SETTINGS.items()})
        )
        before: Any = mlflow.get_tracking_uri() if mlflow.is_tracking_uri_set() else None
        if before != store.uri:
            cleanup.callback(mlflow.set_tracking_uri, before)
            mlflow.set_tracking_uri(store.uri)
        try:
            mlflow.get_registry_uri()
        except Exception:  # MLflow 2 asks Spark for it, in any call, and serverless refuses to say
            mlflow.set_registry_uri("databricks-uc" if store.is_databricks else store.uri)
        with store.explained():
            run = Run(store, command, options, user)
        try:
            with store.explained():
                run.begin(params)
            if options.registered_name:
                check_registry(store, options.registered_name)
            yield run
        except BaseException as error:
            run.fail(failure(error))
            raise


def failure(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"


def _fit(text: str) -> str:
    return redact(text)[:MAX_TEXT]


@contextmanager
def _environment(settings: Mapping[str, str]) -> Iterator[None]:
    before = {name: os.environ[name] for name in settings if name in os.environ}
    os.environ.update(settings)
    try:
        yield
    finally:
        for name in settings:
            os.environ.pop(name, None)
        os.environ.update(before)
