"""What the command prints."""

import os
import shlex
import shutil
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TextIO

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from binshrink_spark.base.redact import redact
from binshrink_spark.runs.mlflow.registry import ALIAS
from binshrink_spark.runs.mlflow.store import Store
from binshrink_spark.runs.options import JobOptions
from binshrink_spark.runs.review import Listing, cell_text

if TYPE_CHECKING:
    from binshrink_spark.runs.result import Result

FIRST_ROWS = 10


def progress_printer() -> Callable[[str], None]:
    started = time.monotonic()
    return lambda stage: say(f"[{time.monotonic() - started:5.1f} s] {stage}", sys.stderr)


def show(result: "Result", options: JobOptions) -> None:
    review = result.review
    for warning in result.summary.warnings:
        say(f"Warning: {warning}", sys.stderr)
    say("\n".join(["", *review.verdict]))
    for listing in review.findings:
        _print_listing(listing)
    if review.method:
        say("\n".join(["", *review.method]))
    listings = [listing for listing in review.listings if listing.on_terminal]
    if not (options.output or options.history or any(listing.is_output for listing in listings)):
        listings.append(_first_rows(result.estimates))
    for listing in listings:
        _print_listing(listing)
    say("")
    for name, place in options.destinations().items():
        say(f"{name.capitalize().replace('_', '-')}: {redact(place)}")
    if options.registered_name:
        say(f"Registered model: models:/{options.registered_name}@{ALIAS}")
    if result.summary.run_id:
        store = Store.find(options.tracking_uri)
        if store.file:
            say(f"To open the MLflow UI: {_mlflow_command()} ui --backend-store-uri {shlex.quote(store.uri)}")
        say(f"MLflow run: {result.run_address or result.summary.run_id}")


def say(text: str, stream: TextIO | None = None) -> None:
    stream = stream or sys.stdout
    encoding = stream.encoding or "utf-8"
    try:
        print(_printable(text).encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
    except BrokenPipeError:  # a reader such as `head` has had enough, which is no reason to fail
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def _mlflow_command() -> str:
    """In full where it is not on the path, as in an environment that was never activated."""
    return "mlflow" if shutil.which("mlflow") else shlex.quote(str(Path(sys.executable).with_name("mlflow")))


def _first_rows(estimates: Any) -> Listing:
    if hasattr(type(estimates), "sparkSession"):
        rows = estimates.limit(FIRST_ROWS).collect()
    else:
        first = estimates.head(FIRST_ROWS).astype(object)
        rows = first.where(first.notna(), None).to_numpy().tolist()
    # Whole numbers may be keys, which a separator would change.
    cells = [[str(cell) if type(cell) is int else cell for cell in row] for row in rows]
    return Listing("The first rows (--output writes them all)", list(estimates.columns), cells)


def _print_listing(listing: Listing) -> None:
    say(f"\n{listing.title}")
    numeric = listing.numeric_columns()
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
    for at, name in enumerate(listing.header):
        side: Literal["left", "right"] = "right" if at in numeric else "left"
        table.add_column(Text(_printable(name)), justify=side, max_width=48, overflow="fold")
    for row in listing.rows:
        table.add_row(*(Text(_printable(cell_text(cell))) for cell in row))
    # Wider than any terminal: a long line is better than a number cut short.
    console = Console(width=10_000, color_system=None)
    with console.capture() as capture:
        console.print(table)
    say("\n".join(line.rstrip() for line in capture.get().splitlines()))


def _printable(text: str) -> str:
    """Control characters from the data would otherwise drive the terminal."""
    return "".join(char if char.isprintable() or char == "\n" else repr(char)[1:-1] for char in text)
