"""The `explain` command to run when the guard stops a job, or a forecast finds an incident."""

import os
import shlex
from collections.abc import Sequence

from binshrink_spark.base.options import flag
from binshrink_spark.base.redact import redact
from binshrink_spark.io.options import ReadOptions
from binshrink_spark.runs.options import JobOptions
from binshrink_spark.runs.outcome import Outcome

MAX_DIMENSIONS = 8  # that `explain` takes. They give 92 sets of up to three.


def explain_command(
    data: object, options: JobOptions, outcome: Outcome, periods: Sequence[str | int]
) -> str | None:
    """With the job's own input and columns, and capitals for what it lacks. None if it has no counts."""
    given, source = vars(outcome.column_options or options), outcome.sources[0]
    if not given.get("successes"):
        return None
    covariates = [source.resolve(name, "--covariate") for name in given.get("covariates", ())]
    categories = [name for name in covariates if source.value_type(name) in ("text", "boolean")]
    labels = [name for role in ("dimensions", "unit", "by", "categorical") for name in given.get(role, ())]
    dimensions = dict.fromkeys([*labels, *categories])
    values = {
        **{name: given.get(name) for name in ("successes", "trials")},
        "time": given.get("time") or "TIME_COLUMN",
        "dimensions": tuple(dimensions)[:MAX_DIMENSIONS] or "COLUMN",
        **{
            name: getattr(options, name, None)
            for name in ("period", "running_totals", *ReadOptions.model_fields)
            # The filter of a job that has no times may leave out the history.
            if name in options.model_fields_set and (name != "where" or given.get("time"))
        },
        **dict(zip(("since", "until"), periods, strict=False)),
    }
    words = ["binshrink", "explain", os.fspath(data) if isinstance(data, str | os.PathLike) else "INPUT"]
    for name, value in values.items():
        for each in value if isinstance(value, tuple) else [value]:
            if each is not None and each is not False:
                words += [flag(name)] if each is True else [flag(name), str(each)]
    return redact(shlex.join(words))
