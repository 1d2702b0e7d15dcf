"""Imports point one way, and the numerical layers know nothing of frames."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import crossmix as cm

PACKAGE = Path(cm.__file__).parent
LAYERS = [
    "_version",
    "exceptions",
    "runtime",
    "formula",
    "design",
    "shards",
    "solvers",
    "estimators",
    "results",
    "models",
    "datasets",
]
NUMERICAL = ["runtime", "shards", "solvers", "estimators"]


def imports(layer):
    for path in [*PACKAGE.glob(f"{layer}/*.py"), *PACKAGE.glob(f"{layer}.py")]:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                yield from ((path.name, (prefix + each.name).split(".")) for each in node.names)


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


def test_importing_loads_no_extra():
    extras = ["matplotlib", "dask", "statsmodels.api", "scipy.stats", "tqdm"]
    code = f"import sys, crossmix; print([name for name in {extras} if name in sys.modules])"
    assert (
        subprocess.check_output([sys.executable, "-c", code], cwd=PACKAGE.parent, text=True).strip()
        == "[]"
    )
