"""From a file's bytes to its text."""

import bz2
import codecs
import gzip
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedIOBase, BytesIO
from pathlib import Path
from typing import IO

from charset_normalizer import from_bytes

from binshrink_spark.base.errors import InputError

# With "ascii" in the list, the search ends at UTF-8 where the bytes are valid and look like text.
_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]


def unpacked(stream: IO[bytes], label: str, limit: int) -> bytes:
    """At most `limit` bytes of the content."""
    with unpacking(stream, label) as content:
        return content.read(limit)


@contextmanager
def unpacking(stream: IO[bytes], label: str) -> Iterator[IO[bytes] | BufferedIOBase]:
    """The content, decompressed where need be."""
    start = stream.read(8)
    stream.seek(0)
    try:
        if start.startswith(b"\x1f\x8b"):
            yield gzip.GzipFile(fileobj=stream)
        else:
            yield bz2.BZ2File(stream) if re.match(rb"BZh\d1AY", start) else stream
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{label} is damaged or cut short ({error}). Export it again.") from None


def is_archive(file: Path | IO[bytes]) -> bool:
    """Whether it is a zip of files. A workbook is a zip too, but lists its own parts."""
    try:
        with zipfile.ZipFile(file) as archive:
            return {"[Content_Types].xml", "mimetype"}.isdisjoint(archive.namelist())
    except zipfile.BadZipFile:
        return False


def archived(data: bytes, label: str, limit: int) -> dict[str, bytes] | None:
    """A zip's files by name; None, before any is unzipped, if they come to more than `limit` bytes."""
    archive = zipfile.ZipFile(BytesIO(data))
    parts = [
        part
        for part in archive.infolist()
        if part.file_size and not re.search(r"(^|/)(\.[^./]|__)", part.filename)
    ]
    if not parts:
        raise InputError(f"{label} is a zip with no file of data in it.")
    if sum(part.file_size for part in parts) > limit:
        return None
    try:
        return {part.filename: archive.read(part) for part in sorted(parts, key=lambda part: part.filename)}
    except (zipfile.BadZipFile, zlib.error, RuntimeError, EOFError) as error:
        reason = "it needs a password" if "password" in str(error) else error
        raise InputError(f"{label} cannot be unzipped ({reason}). Unzip it, and give its files.") from None


def guess_encoding(data: bytes) -> str:
    # Codes and numbers look like noise to the library, so it judges by the header. All the bytes must decode.
    match = from_bytes(data, steps=1, chunk_size=64, cp_isolation=_ENCODINGS).best()
    return codecs.lookup(match.encoding).name if match and match.encoding != "ascii" else "utf-8"


def decode(data: bytes, label: str, chosen: str | None, notes: list[str]) -> str:
    encoding = chosen or guess_encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InputError(
            f"Line {line} of {label} is not {encoding} text. "
            "Name the file's --encoding, such as cp1250 or shift_jis, or its --format."
        ) from None
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"Line {line} of {label} holds a NUL, which {encoding} text does not. "
            "Remove it, or name the file's --encoding or its --format."
        )
    if encoding == "cp1252" and not chosen:
        notes.append(
            f"{label} is not UTF-8 and was read as Windows-1252. If accents look wrong, set --encoding."
        )
    # Old Windows programs end a file with Ctrl-Z.
    return text.lstrip("\ufeff").removesuffix("\x1a")
