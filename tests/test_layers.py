"""Imports point one way, and each layer keeps what it knows to itself."""

import ast
import graphlib
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

import crossmix as cm
from crossmix.families.table import FAMILIES

PACKAGE = Path(cm.__file__).parent
LAYERS = [
    "_version",
    "exceptions",
    "runtime",
    "formula",
    "sources",
    "design",
    "families",
    "shards",
    "solvers",
    "estimators",
    "inference",
    "results",
    "models",
    "datasets",
    "sklearn",
]
NUMERICAL = ["runtime", "families", "shards", "solvers", "estimators", "inference"]
MOST_FILES = 12


MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): ast.parse(
        path.read_text(encoding="utf-8")
    )
    for path in PACKAGE.rglob("*.py")
    if path.name != "__init__.py"
}


def modules_of(*layers):
    return [name for name in MODULES if name.split(".")[1] in layers]


def imported_by(module):
    """Every import counts, within a function or for the type checker too."""
    for node in ast.walk(MODULES[module]):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from ((prefix + each.name).split(".") for each in node.names)


def imports(*layers):
    return [(module, parts) for module in modules_of(*layers) for parts in imported_by(module)]


def compared_texts(module):
    """The strings that a module compares something with."""
    comparisons = (node for node in ast.walk(MODULES[module]) if isinstance(node, ast.Compare))
    sides = (side for each in comparisons for side in (each.left, *each.comparators))
    items = (item for side in sides for item in getattr(side, "elts", [side]))
    return {item.value for item in items if isinstance(item, ast.Constant)}


def test_every_module_has_a_layer():
    assert {path.stem for path in PACKAGE.iterdir()} - {
        "__init__",
        "__pycache__",
        "py",
        "data_files",
    } == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_upward(layer):
    allowed = LAYERS[: LAYERS.index(layer) + 1]
    assert [
        (file, parts)
        for file, parts in imports(layer)
        if parts[0] == "crossmix" and parts[1] not in allowed
    ] == []


@pytest.mark.parametrize("layer", NUMERICAL)
def test_numerical_layers_know_no_frames(layer):
    assert [file for file, parts in imports(layer) if parts[0] in ("pandas", "patsy")] == []


def test_imports_form_no_circle():
    graph = {
        module: {".".join(each) for parts in imported_by(module) for each in (parts, parts[:-1])}
        & set(MODULES)
        for module in MODULES
    }
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(MODULES)


def test_no_other_layer_asks_which_family_it_has():
    own_modules = {type(each).__module__ for each in FAMILIES.values()}
    names = {name for name, _ in FAMILIES}
    # The simulated data sets are independent of the families, so that they can test them.
    others = [layer for layer in LAYERS if layer not in ("families", "datasets")]
    assert [file for file, parts in imports(*others) if ".".join(parts[:3]) in own_modules] == []
    assert [module for module in modules_of(*others) if compared_texts(module) & names] == []


def test_no_estimator_asks_which_solver_it_has():
    kinds = {"backfit", "direct"}
    assert [file for file, parts in imports("estimators") if kinds & set(parts)] == []
    assert [module for module in modules_of("estimators") if compared_texts(module) & kinds] == []
    nodes = (node for module in modules_of("estimators") for node in ast.walk(MODULES[module]))
    assert "exact" not in {node.attr for node in nodes if isinstance(node, ast.Attribute)}


def test_only_the_sources_know_a_file_format():
    others = [layer for layer in LAYERS if layer != "sources"]
    assert [file for file, parts in imports(*others) if parts[0] in ("pyarrow", "narwhals")] == []


def test_no_folder_is_crowded():
    folders = Counter(module.rpartition(".")[0] for module in MODULES)
    assert [folder for folder, count in folders.items() if count > MOST_FILES] == []


def test_importing_loads_no_extra():
    extras = ["matplotlib", "dask", "statsmodels.api", "scipy.stats", "tqdm", "numba", "sklearn"]
    code = f"import sys, crossmix; print([name for name in {extras} if name in sys.modules])"
    assert (
        subprocess.check_output([sys.executable, "-c", code], cwd=PACKAGE.parent, text=True).strip()
        == "[]"
    )
