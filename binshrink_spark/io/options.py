"""How an input is read. From `format` on, each option overrides a guess."""

import codecs
import re
from pathlib import Path
from typing import Annotated, Literal
from urllib.parse import unquote

from pydantic import Field, field_validator

from binshrink_spark.base.options import Options

Format = Literal["csv", "parquet", "delta", "json", "xlsx"]
DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "pipe": "|", "space": " "}
_SCHEME = re.compile(r"[a-zA-Z][\w+.-]+:/")

UNDATED_TOTALS = (
    "--success-time cannot date --running-totals, since a total holds successes that arrived at many times. "
    "Give each period's own counts"
)
RunningTotals = Annotated[
    bool | None,
    Field(
        description="Whether each count includes its unit's earlier ones, so that differences must be taken. "
        "By default, counts that look so are refused."
    ),
]


def is_table(place: str) -> bool:
    return place.startswith("table:")


def is_csv(place: str) -> bool:
    return place.lower().endswith(".csv") and not is_table(place)


def local_path(location: str) -> Path | None:
    """The location on the driver's file system; None for a table or for another store's URI."""
    if location.startswith("file:"):
        return Path(re.sub(r"^file:(//(localhost)?)?", "", unquote(location)))
    if location.startswith("dbfs:/Volumes/"):
        return Path(location.removeprefix("dbfs:"))
    return None if _SCHEME.match(location) or is_table(location) else Path(location).expanduser()


class ReadOptions(Options):
    """Reading."""

    where: str | None = Field(None, description="A SQL row filter, applied first.")
    invalid: Literal["fail", "skip"] = Field("fail", description="What a row with impossible values gets.")
    blank: Literal["refuse", "zero"] = Field(
        "refuse", description="What an empty or null count of successes means, and of trials beside it."
    )
    fractional: bool = Field(False, description="Successes may be fractions, as attributed conversions are.")
    format: Format | None = Field(None, description="The input's format, where its name does not tell.")
    encoding: str | None = Field(None, description="A text file's encoding, such as cp1250.")
    delimiter: str | None = Field(None, description="What separates a text file's cells: a character or tab.")
    decimal: Literal["point", "comma"] | None = Field(None, description="The decimal mark in text.")
    date_order: Literal["dmy", "mdy", "ymd"] | None = Field(
        None, description="How to read dates like 01/02/2024."
    )
    time_format: str | None = Field(
        None, description="How times are spelt, where that cannot be guessed, such as %y%m%d%H."
    )
    time_zone: str | None = Field(
        None, description="The zone whose clock divides times into days, such as Europe/Berlin."
    )
    header_row: int | None = Field(None, ge=0, description="The row of the column names, from 1; 0 for none.")
    sheet: str | None = Field(None, description="A workbook's sheet, by name or counted from 1.")
    keep_total: bool = Field(
        False, description="Keep as data the rows that sum other rows, or repeat another file's."
    )

    @property
    def summed_columns(self) -> list[str]:
        """The columns that the command adds up, by which a summary row and the header are known."""
        return self._named(
            "successes", "trials", "vs_successes", "vs_trials", "outcome", "value", "share", "planned"
        )

    @property
    def has_running_totals(self) -> bool | None:
        """None if the user has not said."""
        return getattr(self, "running_totals", None)

    @property
    def category_columns(self) -> list[str]:
        """Those that may hold the levels of a category."""
        return self._named("covariates", "categorical", "by", "adjust_for", "stratum")

    @property
    def key_columns(self) -> list[str]:
        return self._named("unit", "stratum")

    @property
    def identifying_columns(self) -> list[str]:
        return [*self.key_columns, *self._named("time")]

    def _named(self, *fields: str) -> list[str]:
        given = (getattr(self, field, None) for field in fields)
        names = (name for value in given for name in (value if isinstance(value, tuple) else [value]))
        return [name for name in names if isinstance(name, str)]

    @field_validator("decimal", mode="before")
    @classmethod
    def _name_the_mark(cls, mark: object) -> object:
        return "point" if mark == "." else "comma" if mark == "," else mark

    @field_validator("delimiter")
    @classmethod
    def _one_character(cls, given: str | None) -> str | None:
        delimiter = given and DELIMITER_NAMES.get(given, given)
        if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
            raise ValueError("give one character other than a quote, or the word tab")
        return delimiter

    @field_validator("time_format")
    @classmethod
    def _known_time_format(cls, pattern: str | None) -> str | None:
        from binshrink_spark.io.times.formats import (
            check_pattern,
        )  # it loads pandas, which --help does not need

        if pattern is None:
            return None
        check_pattern(pattern := "epoch_seconds" if pattern == "%s" else pattern)
        return pattern

    @field_validator("time_zone")
    @classmethod
    def _known_time_zone(cls, zone: str | None) -> str | None:
        from binshrink_spark.io.times.zones import zone_names

        if zone is None:
            return None
        if offset := re.fullmatch(r"(?i)(?:UTC|GMT)?([+-])(0?\d|1[0-4])(?::?([0-5]\d))?", zone):
            return f"{offset[1]}{offset[2]:0>2}:{offset[3] or '00'}"
        if zone.upper() in ("UTC", "GMT", "Z"):
            return "UTC"
        # Short names such as EST mean different things to Java and to Python.
        if "/" not in zone or zone.lower() not in zone_names():
            names = (name for name in zone_names().values() if name.lower().endswith(f"/{zone.lower()}"))
            raise ValueError(
                f"give a name such as {min(names, default='Europe/Berlin')}, or an offset such as +05:30"
            )
        return zone_names()[zone.lower()]

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, encoding: str | None) -> str | None:
        if encoding is None:
            return None
        try:
            "a".encode(encoding)
        except LookupError:
            raise ValueError("no encoding has that name; usual ones are utf-8, utf-16 and cp1252") from None
        return codecs.lookup(encoding).name
