"""What a result's name may end in, and which existing files could be an earlier result of its kind."""

import re
from pathlib import Path, PurePosixPath

from binshrink_spark.base.errors import InputError
from binshrink_spark.base.options import flag
from binshrink_spark.base.redact import redact
from binshrink_spark.io.options import is_csv, is_table, local_path

_HEAD_BYTES = 2**16
# For each result that is one document: its format, and how it begins.
_DOCUMENTS = {
    "summary": ("json", rb'\s*\{\s*"format":\s*\d+,(?!\s*"kind":\s*"binshrink model")'),
    "model": ("json", rb'(?s)\s*\{.*"kind":\s*"binshrink model"'),
    "report": ("html", rb'(?s)<!doctype html>.*<div class="verdict">'),
}
_FORMATS = re.compile(
    r"\.(csv|tsv|tab|parquet|json|jsonl|ndjson|html|xml|ya?ml|toml|md|xls[xmb]?|od[st]|docx?|pptx?|pdf|png|svg"
    r"|jpe?g|gz|bz2|xz|zst|zip|tar|avro|orc|arrow|feather|delta|db|sqlite3?|duckdb|py|ipynb|sql)"
)
_OTHER_FILES = (".txt", ".log", ".htm", ".pkl", ".pickle")  # a document may be named so, but no folder


def check_file_target(option: str, target: str) -> None:
    """Refuse a name that promises another format, and a file that no run could have written there."""
    if is_table(target):
        return
    suffix = PurePosixPath(target.lower()).suffix
    is_format = bool(_FORMATS.fullmatch(suffix))
    if option in _DOCUMENTS:
        own = _DOCUMENTS[option][0]
        is_foreign = suffix != f".{own}" and is_format
        remedy = f"It is {own.upper()}, so end the name in .{own}"
    else:
        is_foreign = suffix not in (".csv", ".parquet") and (is_format or suffix in _OTHER_FILES)
        remedy = "End the name in .csv for one file, leave out the suffix for Parquet, or give table:NAME"
    if is_foreign:
        raise InputError(f"{flag(option)} cannot be written as {suffix} ({redact(target)}). {remedy}.")
    path = local_path(target)
    try:
        is_other = path is not None and path.is_file() and not _could_be_earlier(option, target, path)
    except OSError as error:
        raise InputError(f"{path} cannot be looked at: {error.strerror}. Write elsewhere.") from None
    if is_other:
        raise InputError(
            f"{path} exists and is not an earlier {option} file, so not even --overwrite replaces it. "
            "Write elsewhere, or remove it yourself."
        )


def _could_be_earlier(option: str, target: str, path: Path) -> bool:
    with path.open("rb") as stream:
        head = stream.read(_HEAD_BYTES)
    if not head:
        return True
    if option not in _DOCUMENTS:  # Parquet is written as a folder, never as a file
        return is_csv(target) and b"\0" not in head
    own, opening = _DOCUMENTS[option]
    is_other_document = b"\0" in head or re.match(rb'\W*?(\{\s*"|[\[<])', head)
    return bool(re.match(opening, head)) or (path.suffix.lower() == f".{own}" and not is_other_document)
