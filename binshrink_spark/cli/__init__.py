"""The `binshrink` command, and its twin for schedulers."""

import gc
import logging
import signal
import sys
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import copy_context
from typing import NoReturn

from binshrink_spark.base.errors import InputError, SetupError
from binshrink_spark.base.redact import redact
from binshrink_spark.base.staging import WriteError
from binshrink_spark.cli.commands import Call
from binshrink_spark.cli.flags import parse_command_line
from binshrink_spark.cli.terminal import progress_printer, say, show
from binshrink_spark.runs.mlflow.worker import worker_for


def job(words: Sequence[str] | None = None, *, may_fork: bool = False) -> None:
    """Return on success and raise on failure, as a Databricks wheel task must."""
    try:
        call = parse_command_line(sys.argv[1:] if words is None else words)
    except SystemExit:  # how argparse ends after --help
        return
    copy_context().run(_run, call, may_fork)


def main(words: Sequence[str] | None = None, *, may_fork: bool = False) -> int:
    """The exit status: 0 done, 2 bad options or input, 1 anything else."""
    try:
        job(words, may_fork=may_fork)
        return 0
    except (InputError, SetupError, WriteError) as error:
        say(f"Error: {redact(str(error))}", sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except MemoryError:
        say("Error: The job ran out of memory. Give it more, or use --engine spark.", sys.stderr)
        return 1
    except KeyboardInterrupt as interrupt:
        say(" ".join(["Interrupted.", *getattr(interrupt, "__notes__", ())]), sys.stderr)
        return 1
    except Exception:
        say(redact(traceback.format_exc()), sys.stderr)
        return 1


def process() -> NoReturn:
    """The command as a process of its own."""
    # A scheduler cancels with SIGTERM, which would leave the MLflow run open for ever.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # Searching the libraries for garbage, as they load and again at exit, costs a small job seconds.
    gc.set_threshold(200_000)
    status = main(may_fork=True)
    gc.freeze()
    sys.exit(status)


def _run(call: Call, may_fork: bool) -> None:
    progress = progress_printer()
    progress("Starting")
    # A wheel task's process lives on, so what is kept for the result cannot wait for its exit.
    with _libraries_silenced(), ExitStack() as cleanup:
        if may_fork:
            cleanup.enter_context(worker_for(call.options))
        from binshrink_spark.io.progress import on_progress
        from binshrink_spark.runs.job import after_caller, on_command_line

        on_progress.set(progress)
        after_caller.set(cleanup.callback)
        on_command_line.set(True)
        show(call.run(), call.options)


@contextmanager
def _libraries_silenced() -> Iterator[None]:
    """Spark and MLflow log what they are about to raise, at times with a password. -W lets them."""
    before = logging.root.manager.disable
    with warnings.catch_warnings():
        if not sys.warnoptions:
            warnings.simplefilter("ignore")
            logging.disable(logging.CRITICAL)
        try:
            yield
        finally:
            logging.disable(before)
