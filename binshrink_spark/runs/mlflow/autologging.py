"""Keeps `mlflow.autolog()`, which Databricks notebooks turn on, from logging a job's inner fits."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from threading import Lock

# MLflow has one switch for the whole process, so it is the last of the jobs that turns it back.
_lock, _switch, _jobs = Lock(), ExitStack(), 0


@contextmanager
def without_autologging() -> Iterator[None]:
    global _jobs
    autologging = sys.modules.get("mlflow.utils.autologging_utils")  # until it is imported, none is on
    with _lock:
        _jobs += 1
        # It may be off already, as it is inside scikit-learn's cross-validation, and must then stay off.
        if autologging and not getattr(autologging, "_AUTOLOGGING_GLOBALLY_DISABLED", False):
            _switch.enter_context(autologging.disable_autologging())
    try:
        yield
    finally:
        with _lock:
            _jobs -= 1
            if not _jobs:
                _switch.close()
