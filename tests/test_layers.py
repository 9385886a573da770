import ast
import subprocess
import sys
from pathlib import Path

import pytest

import binshrink_spark

PACKAGE = Path(binshrink_spark.__file__).parent
BELOW = {
    "cli": {"api", "report", "spark", "options", "core"},
    "api": {"report", "spark", "options", "core"},
    "report": {"options", "core"},
    "spark": {"options", "core"},
    "options": {"core"},
    "core": set(),
}
BARRED_LIBRARIES = {
    "core": {"pyspark", "pandas", "mlflow", "matplotlib"},
    "options": {"pyspark", "pandas", "mlflow", "matplotlib"},
    "spark": {"mlflow", "matplotlib"},
    "report": {"pyspark"},
}


def nodes(layer):
    for path in (PACKAGE / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            yield path.relative_to(PACKAGE), node


def imports(layer):
    for path, node in nodes(layer):
        if isinstance(node, ast.Import):
            yield from ((path, alias.name.split(".")) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import, which this test cannot follow"
            yield from ((path, [*node.module.split("."), alias.name]) for alias in node.names)


def test_every_folder_is_a_layer():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(BELOW)


@pytest.mark.parametrize("layer", BELOW)
def test_imports_point_down(layer):
    faults = [
        f"{path} imports {'.'.join(name)}"
        for path, name in imports(layer)
        if name[0] in BARRED_LIBRARIES.get(layer, ())
        or (name[0] == PACKAGE.name and not {*name[1:2]} & {layer, *BELOW[layer]})
    ]
    assert faults == []


def test_nothing_reaches_past_the_dataframe_api():
    barred = {"sparkContext", "rdd", "_jvm", "_jdf", "_jsc", "_jsparkSession"}
    used = [f"{path}: {node.attr}" for path, node in nodes("") if getattr(node, "attr", None) in barred]
    assert used == []


def test_a_python_worker_imports_nothing_heavy_with_the_package():
    code = (
        "import sys, binshrink_spark; print({'pyspark', 'pandas', 'pydantic', 'mlflow'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
