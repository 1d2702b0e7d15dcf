"""The examples in the README, the manual and the docstrings run, and print what they show."""

import doctest
import importlib
import os
import pkgutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import crossmix as cm

ROOT = Path(__file__).parents[1]
PAGES = [
    path
    for path in (ROOT / "README.rst", *sorted(ROOT.glob("docs/*.rst")))
    if ">>>" in path.read_text(encoding="utf-8")
]
PRINTED = {"quickstart": "Worst combination", "large_data": "row", "plots": ""}
FLAGS = doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_pages(page):
    with pd.option_context("display.width", 100, "display.max_columns", 10):
        assert not doctest.testfile(
            str(page), module_relative=False, optionflags=FLAGS, encoding="utf-8"
        ).failed


def test_docstrings():
    modules = (
        importlib.import_module(each.name)
        for each in pkgutil.walk_packages(cm.__path__, "crossmix.")
    )
    results = [doctest.testmod(module, optionflags=FLAGS) for module in modules]
    assert sum(each.attempted for each in results) > 10
    assert not any(each.failed for each in results)


@pytest.mark.parametrize(
    "script", sorted(ROOT.glob("docs/examples/*.py")), ids=lambda path: path.name
)
def test_scripts(script, tmp_path):
    environment = os.environ | {"PYTHONPATH": str(Path(cm.__file__).parents[1])}
    output = subprocess.check_output(
        [sys.executable, script], cwd=tmp_path, env=environment, text=True
    )
    assert PRINTED[script.stem] in output
    assert output or (tmp_path / "plots.png").exists()
