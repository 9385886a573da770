"""Creating a local store, so that a kill or a second first run leaves it either whole or absent.

MLflow creates a store in many steps, and cannot finish one that was begun. So it does that aside.
"""

import sqlite3
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

from binshrink_spark.base.staging import staging_folder

WAIT_MILLISECONDS = 60_000  # for another run that is copying the tables


def create_tables(cursor: sqlite3.Cursor) -> None:
    """Copy a new database into an empty SQLite file in one transaction, unless another run has done so."""
    from mlflow import MlflowClient

    with TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        file = Path(folder, "mlflow.db")
        MlflowClient(f"sqlite:///{file}", f"sqlite:///{file}")
        with closing(sqlite3.connect(file)) as new:
            statements = [text for text in new.iterdump() if text not in ("BEGIN TRANSACTION;", "COMMIT;")]
    cursor.execute(f"PRAGMA busy_timeout = {WAIT_MILLISECONDS}")
    cursor.execute("BEGIN EXCLUSIVE")
    if not cursor.execute("SELECT name FROM sqlite_master").fetchall():
        for statement in statements:
            cursor.execute(statement)
    cursor.execute("COMMIT")


def create_folder(uri: str) -> None:
    from mlflow.store.tracking.file_store import FileStore
    from mlflow.utils.file_utils import local_file_uri_to_path

    path = Path(local_file_uri_to_path(uri)).absolute()
    if path.exists():
        return
    with staging_folder(path) as folder:
        FileStore(str(folder / "new"), uri)
        try:
            (folder / "new").rename(path)
        except OSError:
            if not path.is_dir():  # else another run was first
                raise
