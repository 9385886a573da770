"""A run that is kept by a second process.

Loading MLflow and creating its database takes longer than all the rest of a small job. Doing that first, or
in a thread, which holds the GIL, makes such a job over a second longer. So the command line does it beside
the job, wherever the store is local.
"""

from __future__ import annotations

import multiprocessing
import signal
import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from functools import partial
from typing import TYPE_CHECKING, Any, cast

from binshrink_spark.base.errors import InputError
from binshrink_spark.runs.mlflow.run import Run, failure, tracked
from binshrink_spark.runs.mlflow.store import Store, first_cause
from binshrink_spark.runs.options import JobOptions

if TYPE_CHECKING:
    from multiprocessing.connection import Connection

current_worker: ContextVar[Worker | None] = ContextVar("current_worker", default=None)


class Worker:
    """Stands for the run: its methods are called, and its attributes read, in the other process."""

    def __init__(self, store: Store, connection: Connection) -> None:
        self.store = store
        self._connection = connection
        self._unanswered = 0

    @contextmanager
    def tracked(self, command: str, options: JobOptions, params: Mapping[str, str]) -> Iterator[Run]:
        """Does not wait for the run to begin. If it cannot, its first use says why."""
        self._send("tracked", command, options, params)
        try:
            yield cast(Run, self)
        except BaseException as error:
            with suppress(Exception):
                self.fail(failure(error))
            raise

    def __getattr__(self, name: str) -> Any:
        return partial(self._ask, name) if callable(getattr(Run, name, None)) else self._ask(name)

    def _send(self, name: str, *arguments: object) -> None:
        self._connection.send((name, arguments))
        self._unanswered += 1

    def _ask(self, name: str, *arguments: object) -> object:
        self._send(name, *arguments)
        while self._unanswered:
            answer = self._connection.recv()
            self._unanswered -= 1
        if isinstance(answer, Exception):
            raise answer
        return answer


@contextmanager
def worker_for(options: JobOptions) -> Iterator[None]:
    """Only for a process of the command's own that has no threads yet. Outside Linux a fork is not safe."""
    store = Store.find(options.tracking_uri) if options.tracks and sys.platform == "linux" else None
    if not (store and store.is_local):
        yield
        return
    ours, theirs = multiprocessing.Pipe()
    process = multiprocessing.get_context("fork").Process(target=_serve, args=(store, theirs, ours))
    process.start()
    theirs.close()
    current_worker.set(Worker(store, ours))
    try:
        yield
    finally:
        ours.close()
        process.join()


def _serve(store: Store, connection: Connection, other_end: Connection) -> None:
    """Ends when the job's process closes its end or dies, so that an interrupt can still be recorded."""
    other_end.close()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    with ExitStack() as cleanup, suppress(EOFError, ConnectionError):
        run: Run | Exception
        with suppress(InputError):  # it is raised again below, when there is a job to tell
            store.open()
        _, job = connection.recv()
        try:
            store.open()
            run = cleanup.enter_context(tracked(store, *job))
        except InputError as error:
            run = error
        connection.send(None)
        while True:
            connection.send(_answer(run, *connection.recv()))


def _answer(run: Run | Exception, name: str, arguments: tuple[object, ...]) -> object:
    if isinstance(run, Exception):
        return run
    try:
        found = getattr(run, name)
        return found(*arguments) if callable(found) else found
    except Exception as error:  # which may not survive pickling
        return RuntimeError(first_cause(error))
