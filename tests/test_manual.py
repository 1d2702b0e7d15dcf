"""The examples in the README, the manual and the docstrings run, and print what they show."""

import doctest
import functools
import importlib
import inspect
import os
import pkgutil
import re
import runpy
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import pytest

import crossmix as cm

ROOT = Path(__file__).parents[1]
PAGES = [
    path
    for path in (ROOT / "README.rst", *sorted(ROOT.glob("docs/*.rst")))
    if ">>>" in path.read_text(encoding="utf-8")
]
SCRIPTS = sorted(ROOT.glob("docs/examples/*.py"))
DRAWING = [each for each in SCRIPTS if "savefig" in each.read_text(encoding="utf-8")]
PRINTED = {"quickstart": "Worst combination", "large_data": "row"}
NUMBER = re.compile(r"-?\d+(?:\.(\d+))?")
FLAGS = doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_pages(page):
    with pd.option_context("display.width", 100, "display.max_columns", 10):
        assert not doctest.testfile(
            str(page), module_relative=False, optionflags=FLAGS, encoding="utf-8"
        ).failed


MODULES = [each.name for each in pkgutil.walk_packages(cm.__path__, "crossmix.")]


def test_docstrings():
    """Each runs with no name defined, as it would if a reader pasted it."""
    finder, runner = doctest.DocTestFinder(), doctest.DocTestRunner(optionflags=FLAGS)
    for module in map(importlib.import_module, MODULES):
        # doctest does not look inside a cached property.
        classes = [each for each in vars(module).values() if inspect.isclass(each)]
        own = (v for c in classes if c.__module__ == module.__name__ for v in vars(c).values())
        cached = [each.func for each in own if isinstance(each, functools.cached_property)]  # noqa: TID251
        tests = (test for each in (module, *cached) for test in finder.find(each, globs={}))
        for test in {test.docstring: test for test in tests}.values():
            runner.run(test)
        plt.close("all")
    assert runner.tries > 500 and not runner.failures


def public_objects():
    listed = re.findall(
        r"autoclass:: (crossmix\.[\w.]+)\.(\w+)", (ROOT / "docs/api.rst").read_text()
    )
    places = [(m, name) for m in (cm, cm.datasets, cm.sklearn) for name in m.__all__]
    places += [(importlib.import_module(module), name) for module, name in listed]
    for module, name in places:
        if callable(found := getattr(module, name)):
            yield name, found
        for base in getattr(found, "__mro__", ()):
            for member, value in vars(base).items():
                is_ours = type(value).__module__.split(".")[0] != "sklearn"
                if base.__module__.startswith("crossmix") and is_ours and hasattr(value, "__get__"):
                    yield from [(f"{name}.{member}", value)] * (member[0] != "_")


def test_every_public_name_has_an_example():
    assert [name for name, each in public_objects() if ">>>" not in (each.__doc__ or "")] == []


@pytest.mark.parametrize("script", DRAWING, ids=lambda path: path.name)
def test_case_studies_print_what_the_manual_shows(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(script), run_name="__main__")
    plt.close("all")
    stored, found = script.parent / "output" / f"{script.stem}.txt", capsys.readouterr().out
    shown = stored.read_text(encoding="utf-8") if stored.exists() else ""
    assert NUMBER.sub("#", found).split() == NUMBER.sub("#", shown).split()
    for ours, theirs in zip(NUMBER.finditer(found), NUMBER.finditer(shown), strict=True):
        # Another processor may round the last digit the other way.
        assert abs(float(ours[0]) - float(theirs[0])) < 1.5 * 10 ** -len(theirs[1] or "")
    assert (tmp_path / f"{script.stem}.png").exists()


@pytest.mark.parametrize("name", [each.stem for each in SCRIPTS if each not in DRAWING])
def test_scripts(name, tmp_path):
    environment = os.environ | {"PYTHONPATH": str(Path(cm.__file__).parents[1])}
    command = [sys.executable, ROOT / "docs" / "examples" / f"{name}.py"]
    assert PRINTED[name] in subprocess.check_output(
        command, cwd=tmp_path, env=environment, text=True
    )
