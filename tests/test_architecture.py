"""The order of the packages, as `docs/architecture.md` gives it."""

import ast
import subprocess
import sys
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import binshrink_spark

PACKAGE = Path(binshrink_spark.__file__).parent
SHARED = ["base", "learning", "io", "engine", "runs", "decisions", "corrections", "values"]
COMMANDS = ["rates", "validation", "forecasting", "explaining", "population", "fusion"]
MAY_IMPORT = {
    **{name: SHARED[:place] for place, name in enumerate(SHARED)},
    **dict.fromkeys(["rates", "forecasting", "explaining", "population", "fusion"], SHARED),
    "validation": (*SHARED, "rates"),
    "encoding": ("base", "learning"),
    "ml": ("base", "encoding"),
    **dict.fromkeys(["api", "datasets", "__init__"], (*SHARED, *COMMANDS, "datasets", "encoding")),
    **dict.fromkeys(["cli", "__main__"], (*SHARED, *COMMANDS, "cli")),
}
TREES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text(encoding="utf-8")
    )
    for path in PACKAGE.rglob("*.py")
}


def imported_names(module):
    """All that a module imports: at the top, inside a function, or for types."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{module} has a relative import, which this test cannot follow"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def imported(module):
    """The package's own modules among them."""
    for name in imported_names(module):
        root, _, inner = name.partition(".")
        if root == PACKAGE.name:
            yield inner if inner in TREES else inner.rpartition(".")[0] or "__init__"


def package_of(module):
    return module.partition(".")[0]


def test_imports_point_down():
    faults = [
        f"{module} imports {other}"
        for module in TREES
        for other in imported(module)
        if package_of(other) not in (package_of(module), *MAY_IMPORT[package_of(module)])
    ]
    assert faults == []


def test_no_modules_import_each_other():
    order = TopologicalSorter({module: set(imported(module)) for module in TREES}).static_order()
    assert set(order) == set(TREES)


def test_no_command_knows_which_engine_it_has():
    """Only validation names one, to bring a small table to the driver."""
    faults = [
        f"{module} imports {name}"
        for module in TREES
        if package_of(module) in ("base", "learning", "decisions", "corrections", *COMMANDS)
        for name in imported_names(module)
        if "spark" in name.removeprefix(PACKAGE.name)
        or ("engine.arrow" in name and module != "validation.parts")
    ]
    assert faults == []


def test_a_folder_can_be_seen_at_a_glance():
    modules = Counter(path.parent for path in PACKAGE.rglob("[!_]*.py"))
    assert [folder for folder, count in modules.items() if count > 16] == []


def libraries_loaded_by(modules):
    code = f"import sys, {', '.join(modules)}; print(*sys.modules)"
    return set(subprocess.check_output([sys.executable, "-c", code], text=True).split())


def test_no_command_loads_spark_or_mlflow():
    modules = [name for name in TREES if package_of(name) in ("decisions", "corrections", *COMMANDS)]
    modules.append("encoding.transformer")
    assert not {"pyspark", "mlflow"} & libraries_loaded_by([f"{PACKAGE.name}.{name}" for name in modules])


def test_a_class_name_has_one_meaning():
    classes = (node.name for tree in TREES.values() for node in tree.body if isinstance(node, ast.ClassDef))
    # One encoder has the same name in scikit-learn and in Spark ML.
    assert [name for name, times in Counter(classes).items() if times > 1] == ["RateEncoder"]


@pytest.mark.parametrize(
    ("module", "barred"),
    [("", {"pyspark", "pandas", "pydantic", "mlflow"}), (".cli", {"pyspark", "mlflow", "matplotlib"})],
)
def test_workers_and_help_start_light(module, barred):
    assert not barred & libraries_loaded_by([PACKAGE.name + module])


def test_nothing_reaches_past_the_dataframe_api():
    barred = {"sparkContext", "rdd", "_jvm", "_jdf", "_jsc", "_jsparkSession"}
    nodes = ((module, node) for module, tree in TREES.items() for node in ast.walk(tree))
    assert [f"{module}: {node.attr}" for module, node in nodes if getattr(node, "attr", None) in barred] == []
