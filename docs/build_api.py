"""Writes `api.md` from the docstrings: `make docs`."""

import dataclasses
import inspect
import re
from pathlib import Path
from types import UnionType
from typing import Union, get_args, get_origin

from numpy.typing import ArrayLike

import binshrink_spark as bs
from binshrink_spark import ml
from binshrink_spark.runs.options import JobOptions

PAGE = Path(__file__).with_name("api.md")
INTRODUCTION = """# Python API

`make docs` writes this page from the docstrings. Examples assume `import binshrink_spark as bs` and
`import pandas as pd`. A keyword is also a flag (`fold_column` is `--fold-column`, and `covariates` is
`--covariate`) and a config key. Bad input raises `bs.InputError`. A `DataFrame` is one of Spark or
pandas."""


def public_functions():
    found = {name: getattr(bs, name) for name in bs.__all__}
    functions = {name: value for name, value in found.items() if inspect.isfunction(value)}
    functions |= {"RateEncoder": bs.RateEncoder, "ml.RateEncoder": ml.RateEncoder}
    for owner in (bs.Model, bs.Result):
        methods = inspect.getmembers(owner, inspect.isfunction)
        functions |= {f"{owner.__name__}.{name}": value for name, value in methods if name[0] != "_"}
    return functions | {f"datasets.{name}": getattr(bs.datasets, name) for name in bs.datasets.__all__}


def sections(documented):
    """A docstring's opening under "", and each titled part under its title."""
    opening, *rest = re.split(r"^(\w+):\n", inspect.getdoc(documented), flags=re.MULTILINE)
    parts = (inspect.cleandoc(f"\n{text}") for text in rest[1::2])
    return {"": opening.strip(), **dict(zip(rest[::2], parts, strict=True))}


def entries(text):
    found = re.findall(r"^\*?(\w+): (.*?)(?=^\S|\Z)", text, re.MULTILINE | re.DOTALL)
    return {name: " ".join(meaning.split()) for name, meaning in found}


def type_text(annotation):
    text = annotation if isinstance(annotation, str) else inspect.formatannotation(annotation)
    # Unions print differently in each version of Python, and NumPy's alias in each of its own.
    if annotation == ArrayLike:
        return "ArrayLike"
    if get_origin(annotation) in (Union, UnionType):
        return " | ".join(map(type_text, get_args(annotation)))
    return re.sub(r"\b[a-z_.]+\.(?=[A-Za-z])", "", text).replace("NoneType", "None")


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(cell.replace("|", r"\|") for cell in line) + " |" for line in lines)


def keywords(function, wanted):
    meanings = entries(sections(function).get("Args", ""))
    rows = [
        (f"`{name}`", f"`{type_text(item.annotation)}`", default_text(item), meanings[name])
        for name, item in inspect.signature(function).parameters.items()
        if name != "self" and wanted(name)
    ]
    return [table(("Argument", "Type", "Default", "Meaning"), rows)] if rows else []


def default_text(item):
    if item.default is item.empty:
        return "" if item.kind is item.VAR_POSITIONAL else "required"
    return f"`{item.default!r}`"


def function_text(name, function):
    parts = sections(function)
    shared = set(JobOptions.model_fields)
    is_job = shared <= set(inspect.signature(function).parameters)
    yield from (f"## {name}", parts[""])
    yield from keywords(function, lambda keyword: not (is_job and keyword in shared))
    if is_job:
        yield "It also takes the [keywords of every command](#keywords-of-every-command)."
    if "Returns" in parts:
        yield f"**Returns.** {parts['Returns']}"
    yield f"```python\n{parts['Example']}\n```"


def type_texts():
    yield from ("## Results", sections(bs.Result)[""])
    attributes = entries(sections(bs.Result)["Attributes"])
    yield table(("Attribute", "Meaning"), [(f"`{name}`", text) for name, text in attributes.items()])
    rows = []
    for name in (name for name in bs.__all__ if name.endswith("Summary")):
        fields = ", ".join(f"`{item.name}`" for item in dataclasses.fields(getattr(bs, name)))
        rows.append((f"`{name.replace('Summary', 'Result')}`", f"`{name}`", fields))
    yield table(("Result", "Its summary", "Fields"), rows)


def page():
    texts = [text for name, function in public_functions().items() for text in function_text(name, function)]
    shared = ["## Keywords of every command", *keywords(bs.estimate, JobOptions.model_fields.__contains__)]
    return "\n\n".join([INTRODUCTION, *texts, *shared, *type_texts()]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
