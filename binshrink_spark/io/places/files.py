"""The files that a path, folder or glob names, and their format."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from io import BytesIO
from itertools import takewhile
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING
from urllib.parse import unquote

import pyarrow as pa

from binshrink_spark.base.errors import InputError, counted, did_you_mean
from binshrink_spark.base.redact import redact
from binshrink_spark.io.exports.decoding import archived, is_archive, unpacked
from binshrink_spark.io.options import Format
from binshrink_spark.io.places import commits, locations, table_roots

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

HEAD_BYTES = 2**20
HEAD_LINES = 2000
SUFFIXES: dict[str, Format] = {
    **dict.fromkeys([".csv", ".tsv", ".tab"], "csv"),
    **dict.fromkeys([".json", ".jsonl", ".ndjson"], "json"),
    **dict.fromkeys([".parquet", ".pq"], "parquet"),
    **dict.fromkeys([".xlsx", ".xlsm", ".xls", ".ods"], "xlsx"),
}
# The type that Spark gives a partition column, for the spellings that it can tell apart. Any other stays
# text, since as numbers 1.1 and 1.10, or 12 and 12d, are alike.
_PARTITION_TYPES = {
    r"0|-?[1-9]\d{0,17}": pa.int64(),
    r"-?(0|[1-9]\d{0,6})\.(0|\d{0,6}[1-9])": pa.float64(),
    r"\d{4}-\d\d-\d\d": pa.date32(),
    r"\d{4}-\d\d-\d\d( \d\d:\d\d:\d\d)?": pa.timestamp("us"),
}


@dataclass(frozen=True)
class File:
    """`path` is a URI where only Spark can reach the file. `below` is its part under the folder given."""

    path: Path | str
    size: int
    below: str

    @property
    def label(self) -> str:
        return redact(str(self.path))

    @property
    def named_format(self) -> Format | None:
        return SUFFIXES.get(PurePosixPath(re.sub(r"\.(gz|bz2)$", "", str(self.path).lower())).suffix)

    @property
    def spark_path(self) -> str:
        return locations.literal(
            locations.spark_path(self.path) if isinstance(self.path, Path) else self.path
        )

    @cached_property
    def partitions(self) -> dict[str, str]:
        """The partition columns that the file's folders give, as in day=2024-01-31/part-0.csv."""
        pairs = (folder.split("=", 1) for folder in self.below.split("/")[:-1] if "=" in folder)
        return {
            unquote(name): unquote(value).replace("__HIVE_DEFAULT_PARTITION__", "") for name, value in pairs
        }

    @property
    def base(self) -> str:
        """The folder above the partition folders, as Spark names it."""
        depth = len(re.sub(r"^([^/=]*/)*", "", self.below).split("/"))
        if isinstance(self.path, Path):
            return locations.spark_path(self.path.parents[depth - 1])
        return self.path.rsplit("/", depth)[0]

    def head(self, spark: SparkSession | None) -> bytes:
        if isinstance(self.path, Path):
            with self.path.open("rb") as stream:
                return unpacked(stream, self.label, HEAD_BYTES)
        assert spark, "only Spark lists files that the driver cannot open"
        lines = spark.read.text(locations.literal(self.path)).selectExpr("CAST(value AS BINARY)")
        return b"".join(bytes(line) + b"\n" for (line,) in lines.take(HEAD_LINES))


@dataclass(frozen=True)
class Files:
    """`paths` name the same files to Spark."""

    label: str
    paths: list[str]
    members: list[File]
    notes: tuple[str, ...] = ()

    @property
    def size(self) -> int:
        return sum(file.size for file in self.members)

    @cached_property
    def partition_names(self) -> list[str]:
        """The partition columns, if every file has the same ones. Otherwise Spark would skip some files."""
        names = {tuple(file.partitions) for file in self.members}
        return list(names.pop()) if len(names) == 1 else []

    @cached_property
    def partition_schema(self) -> pa.Schema:
        """Arrow's own inference will not do: it knows no dates, and takes 007 for 7."""
        return pa.schema(
            (name, _partition_type({file.partitions[name] for file in self.members} - {""}))
            for name in self.partition_names
        )

    @property
    def are_parts_of_a_table(self) -> bool:
        """Whether they are named as Spark names the files of one output."""
        return all(re.match(r"part-\d{5}-", PurePosixPath(file.below).name) for file in self.members)

    @property
    def are_archives(self) -> bool:
        path = self.members[0].path
        is_named = any(str(file.path).lower().endswith(".zip") for file in self.members)
        return is_named or (isinstance(path, Path) and is_archive(path))

    def load(self, read: Callable[[list[str], dict[str, str]], DataFrame]) -> DataFrame:
        """Call `read` with the paths, and with the settings that find every file and partition column."""
        if not self.partition_names:
            return read(self.paths, {"recursiveFileLookup": "true"})
        trees: dict[str, list[str]] = {}
        for file in self.members:
            trees.setdefault(file.base, []).append(file.spark_path)
        # Spark reads one tree of partitions at a time.
        frames = [
            read(paths if len(trees) > 1 else self.paths, {"basePath": base}) for base, paths in trees.items()
        ]
        return reduce(lambda one, other: one.unionByName(other, allowMissingColumns=True), frames)

    def format(self, spark: SparkSession | None, contents: Mapping[File, bytes] | None = None) -> str:
        """The files' format. For a zip, give its unzipped `contents`."""
        by_format = {file.named_format: file for file in contents or self.members}
        if len(by_format) > 1:
            examples = " and ".join(file.label for file in by_format.values())
            raise InputError(f"{self.label} mixes kinds of file: {examples}. Pick one kind with a glob.")
        named, file = by_format.popitem()
        if named and isinstance(file.path, str) and not contents:
            return named
        head = contents[file] if contents else file.head(spark)
        if head.startswith(b"PAR1"):
            return "parquet"
        if head.startswith((b"ARROW1", b"FEA1\0")):
            return "feather"
        if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            return "xlsx"
        return named or ("json" if re.match(rb'\W*\{\s*"', head[:1000]) else "csv")

    def contents(self, limit: int, spark: SparkSession | None) -> dict[File, bytes] | None:
        """The decompressed bytes of each file, or of each file in a zip; None if they exceed `limit`."""
        if self.size > limit:
            return None
        fetched: dict[str, bytes] = {}
        if spark and isinstance(self.members[0].path, str):
            reader = spark.read.format("binaryFile").option("recursiveFileLookup", True)
            fetched = {row.path: row.content for row in reader.load(self.paths).collect()}
        contents = {}
        for file in self.members:
            data = file.path.read_bytes() if isinstance(file.path, Path) else fetched[file.path]
            parts = archived(data, file.label, limit) if is_archive(BytesIO(data)) else {"": data}
            if parts is None:
                return None
            inner = {
                replace(file, path=f"{file.path}/{name}") if name else file: part
                for name, part in parts.items()
            }
            # A zip often has a note beside its data.
            for part in [part for part in inner if part.named_format] or inner:
                contents[part] = unpacked(BytesIO(inner[part]), part.label, limit + 1)
                limit -= len(contents[part])
                if limit < 0:
                    return None
        return contents


def find_files(location: str, spark: SparkSession | None) -> Files:
    """The data files at a location, in the order of their names."""
    if roots := locations.matches(location):
        given = locations.local_path(location)
        above = None if given in roots else Path(_above_glob(str(given)) or Path(str(given)).anchor)
        found = [
            File(path, path.stat().st_size, path.relative_to(above or root).as_posix())
            for root in roots
            for path in _under(root)
        ]
    else:
        found = _in_store(location, spark)
    _refuse_files_of_a_table(location, [file for file in found if file.named_format == "parquet"], spark)
    dead = _uncommitted(location, found, spark)
    by_name = {str(file.path): file for file in found if file.size and file.path not in dead}
    members = [by_name[name] for name in sorted(by_name)]
    if not members:
        raise InputError(
            f"{redact(location)} holds no file of a committed write. Run the job that writes it again."
            if dead
            else f"{redact(location)} is empty. It needs a row of column names, and data below it."
        )
    if not dead:
        return Files(redact(location), locations.spark_paths(location), members)
    note = (
        f"{counted(len(dead), 'file was', 'files were')} left out, such as {redact(min(map(str, dead)))}, "
        "since the write was not committed or has been replaced."
    )
    return Files(redact(location), [file.spark_path for file in members], members, (note,))


def _partition_type(texts: set[str]) -> pa.DataType:
    for spelling, kind in _PARTITION_TYPES.items():
        if texts and all(re.fullmatch(spelling, text) for text in texts):
            is_small = kind == pa.int64() and all(-(2**31) <= int(text) < 2**31 for text in texts)
            return pa.int32() if is_small else kind
    return pa.string()


def _refuse_files_of_a_table(location: str, files: list[File], spark: SparkSession | None) -> None:
    if local := [file.path for file in files if isinstance(file.path, Path)]:
        root = table_roots.local_root(
            (path.resolve() if path.is_symlink() else path).parent for path in local
        )
    elif files and spark:
        root = table_roots.store_root(_above_glob(location), [file.below for file in files], spark)
    else:
        return
    if root:
        raise InputError(
            f"{redact(location)} names files of {root}. Read as plain Parquet, rows that were deleted or "
            f"rewritten would count too. Instead {root.how_to_read}."
        )


def _uncommitted(location: str, files: list[File], spark: SparkSession | None) -> set[Path] | set[str]:
    if local := [file.path for file in files if isinstance(file.path, Path)]:
        return commits.uncommitted(local)
    # Spark shows no markers. Databricks follows them when it lists a folder, but not for a glob's files.
    written = {str(file.path) for file in files if commits.WRITE_ID.search(file.below)}
    if not (spark and written and locations.GLOB.search(location)):
        return set()
    folders = sorted({locations.literal(uri.rpartition("/")[0]) for uri in written})
    listing = spark.read.format("binaryFile").option("recursiveFileLookup", True).load(folders)
    return written - {uri for (uri,) in listing.select("path").collect()}


def _above_glob(location: str) -> str:
    """The folder above a glob. The folders that the glob matches may themselves be partitions."""
    return "/".join(takewhile(lambda part: not locations.GLOB.search(part), location.split("/")))


def _under(path: Path) -> Iterator[Path]:
    if not path.is_dir():
        yield path
        return
    for child in path.iterdir():
        if not locations.is_hidden(child.name):
            yield from _under(child)


def _in_store(location: str, spark: SparkSession | None) -> list[File]:
    listing = locations.store_listing(location, spark) if spark else None
    if listing is None:
        path = locations.local_path(location)
        siblings = [item.name for item in path.parent.iterdir()] if path and path.parent.is_dir() else []
        hint = did_you_mean(PurePosixPath(location).name, siblings) or " A table is given as table:NAME."
        raise InputError(f"There is no file at {redact(location)}.{hint}")
    rows = listing.select("path", "length").collect()
    return [File(uri, size, locations.below(_above_glob(location), uri)) for uri, size in rows]


def is_delta(location: str, spark: SparkSession | None) -> bool:
    """Read as Parquet, a Delta folder would also give the rows that were deleted from it."""
    if found := locations.matches(location):
        return any((path / "_delta_log").is_dir() for path in found)
    if not spark or locations.GLOB.search(location) or PurePosixPath(location).suffix.lower() in SUFFIXES:
        return False
    return locations.store_listing(f"{location.rstrip('/')}/_delta_log", spark) is not None
