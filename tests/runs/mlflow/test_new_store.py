"""A local store is either whole or absent."""

import sqlite3
import subprocess
import sys
from contextlib import closing

import mlflow
import pytest
from mlflow.store.tracking.file_store import FileStore

from binshrink_spark import InputError
from binshrink_spark.runs.mlflow import new_store
from binshrink_spark.runs.mlflow.store import Store

FIRST_RUN = """
from binshrink_spark.runs.mlflow.store import Store

(store := Store.find(None)).open()
store.client().create_run("0")
"""
KILLED_MIDWAY = """
import os, sys, sqlalchemy
from binshrink_spark.runs.mlflow.store import Store

def die(statement):
    if statement.strip().startswith("CREATE TABLE") and "model_versions" in statement:
        os._exit(9)

@sqlalchemy.event.listens_for(sqlalchemy.Engine, "connect")
def watch(connection, _):
    if connection.execute("PRAGMA database_list").fetchone()[2] == sys.argv[1]:
        connection.set_trace_callback(die)

Store(f"sqlite:///{sys.argv[1]}").open()
"""


@pytest.fixture
def file(tmp_path, monkeypatch):
    pytest.importorskip("alembic", reason="mlflow-skinny alone cannot use a database")
    monkeypatch.chdir(tmp_path)
    return tmp_path / "mlflow.db"


def schema_of(file):
    with closing(sqlite3.connect(file)) as database:
        return sorted(database.execute("SELECT type, name, sql FROM sqlite_master"), key=str)


@pytest.mark.slow
def test_a_kill_while_the_tables_are_written_leaves_a_database_that_the_next_run_can_use(file):
    assert subprocess.run([sys.executable, "-c", KILLED_MIDWAY, file]).returncode == 9
    assert schema_of(file) == []
    (store := Store.find(None)).open()
    assert store.client().create_run("0").info.artifact_uri.startswith(str(file.parent / "mlruns"))
    assert store.client().create_registered_model("rates").name == "rates"


def test_an_interrupted_creation_leaves_no_table(file, monkeypatch):
    monkeypatch.setattr("mlflow.store.db.utils._upgrade_db", None)  # which follows the first tables
    with pytest.raises(InputError):
        Store.find(None).open()
    assert schema_of(file) == []


def test_the_slower_of_two_first_runs_keeps_the_database_of_the_other(file, monkeypatch):
    def after_another_run(cursor):
        mlflow.MlflowClient(f"sqlite:///{file}").create_experiment("first")
        new_store.create_tables(cursor)

    monkeypatch.setattr("binshrink_spark.runs.mlflow.store.create_tables", after_another_run)
    (store := Store.find(None)).open()
    assert store.client().get_experiment_by_name("first")


@pytest.mark.slow
def test_several_first_runs_at_once_all_log(file):
    runs = [subprocess.Popen([sys.executable, "-c", FIRST_RUN]) for _ in range(3)]
    assert [run.wait() for run in runs] == [0, 0, 0]
    assert len(Store.find(None).client().search_runs(["0"])) == 3


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("MLFLOW_ALLOW_FILE_STORE", "true")
    return tmp_path / "my runs"


def test_a_folder_appears_only_with_its_default_experiment(folder, monkeypatch):
    store = Store(folder.as_uri())
    with monkeypatch.context() as patch, pytest.raises(InputError):
        patch.setattr(FileStore, "_create_experiment_with_id", None)
        store.open()
    assert list(folder.parent.iterdir()) == []
    store.open()
    store.client().log_text(store.client().create_run("0").info.run_id, "text", "note.txt")
    assert list(folder.parent.iterdir()) == [folder] and list(folder.rglob("note.txt"))


def test_the_slower_of_two_first_runs_keeps_the_folder_of_the_other(folder, monkeypatch):
    def after_another_run(path, real=new_store.staging_folder):
        FileStore(str(folder)).create_experiment("first")
        return real(path)

    monkeypatch.setattr(new_store, "staging_folder", after_another_run)
    (store := Store(folder.as_uri())).open()
    assert store.client().get_experiment_by_name("first")
