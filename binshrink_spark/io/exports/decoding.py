"""From a file's bytes to its text."""

import bz2
import codecs
import gzip
import re
import zipfile
import zlib
from io import BytesIO
from pathlib import Path
from typing import IO

from binshrink_spark.base.errors import InputError

_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_UTF8_LETTER = re.compile(rb"[\xc2-\xc5][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}")
# Western text has few accents in a row. Cyrillic, Greek and Asian code pages have little else.
_FOREIGN_WORD = re.compile(rb"[\x80-\xff]{4}")


def unpacked(stream: IO[bytes], label: str, limit: int) -> bytes:
    """At most `limit` bytes of the content, decompressed where need be."""
    start = stream.read(8)
    stream.seek(0)
    try:
        if start.startswith(b"\x1f\x8b"):
            return gzip.GzipFile(fileobj=stream).read(limit)
        if re.match(rb"BZh\d1AY", start):
            return bz2.BZ2File(stream).read(limit)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{label} is damaged or cut short ({error}). Export it again.") from None
    return stream.read(limit)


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
    """UTF-8, unless the bytes show another encoding. `decode` refuses what is none of them."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    even, odd = data[:200:2].count(0), data[1:200:2].count(0)
    if 4 * max(even, odd) > len(data[:200]):
        return "utf-16-le" if odd > even else "utf-16-be"
    try:
        data.decode()
    except UnicodeDecodeError:
        if not _UTF8_LETTER.search(data) and not _FOREIGN_WORD.search(data):
            return "cp1252"
    return "utf-8"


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
