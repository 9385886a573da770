"""What the summaries of all commands have in common."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, is_dataclass, replace
from typing import Any, Self

import numpy as np

SUMMARY_FORMAT = 1
NAMES_UNITS = {"names units": True}  # the metadata of a field that --no-log-rows keeps out of MLflow


@dataclass(frozen=True, kw_only=True)
class Summary:
    rows_skipped: int = 0
    skipped_by_reason: dict[str, int] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    engine: str | None = None
    run_id: str | None = None

    def to_dict(self) -> dict[str, Any]:
        """The summary as strict JSON values, the command's own figures first."""
        values = plain(self)
        common = {item.name: values.pop(item.name) for item in fields(Summary)}
        return {"format": SUMMARY_FORMAT, **values, **common}

    def without_units(self) -> Self:
        """With null, which is not taken for an empty finding."""
        omitted: dict[str, Any] = {item.name: None for item in fields(self) if item.metadata == NAMES_UNITS}
        return replace(self, **omitted)

    def to_json(self) -> str:
        return json.dumps(self.to_dict(), indent=2, ensure_ascii=False, allow_nan=False) + "\n"


def plain(value: object) -> Any:
    """Dataclasses and arrays as JSON values. A number that is not finite becomes null."""
    if is_dataclass(value):
        # A trailing underscore only keeps a field's name apart from a keyword, as in `lambda_`.
        return {item.name.rstrip("_"): plain(getattr(value, item.name)) for item in fields(value)}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value
