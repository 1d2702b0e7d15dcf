"""One piece of Python code in a formula, with the state that its transforms learn."""

import ast
import importlib
import operator
from collections.abc import Callable, Iterator, Mapping, Sized
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from crossmix.exceptions import FormulaError
from crossmix.formula import pickling
from crossmix.formula.binding import Binder
from crossmix.formula.functions import FUNCTIONS
from crossmix.formula.reach import Reach, find_reach
from crossmix.formula.scope import Absent, Scope
from crossmix.runtime.caching import cached_property

Arguments = tuple[tuple[Any, ...], dict[str, Any]]  # Positional, and by keyword.
Applier = Callable[..., Any]  # Calls a transform, which comes first, with the other arguments.

_LARGEST_WHOLE = 2.0**62  # Products and powers below this fit in int64, and so stay integers.


def _call(function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    return function(*args, **kwargs)


def _arithmetic(name: str, left: Any, right: Any) -> Any:
    """Apply the named operator as on paper. NumPy would add Booleans with 'or', and let integers
    wrap round."""
    operation = getattr(operator, name)
    kinds = {
        "i" if isinstance(side, int) else getattr(getattr(side, "dtype", None), "kind", "O")
        for side in (left, right)
    }
    if name in ("add", "sub"):
        return operation(left * 1, right * 1) if kinds == {"b"} else operation(left, right)
    if not kinds <= set("iu"):
        return operation(left, right)
    real = operation(left * 1.0, right * 1.0)
    whole = np.all(np.abs(real) < _LARGEST_WHOLE) and (name == "mul" or np.all(right >= 0))
    return operation(left, right) if whole else real


class Expression:
    """Code such as ``center(np.log(x))``, bound to the columns and names that it uses.

    Attributes
    ----------
    columns : the data's columns that the code reads.
    names : the caller's objects that the code uses.
    transforms : one object of patsy's stateful-transform protocol for each such call.
    column : the column's name, if the code is nothing else.
    categories : the categories that columns had in the fit, where the code may depend on them.
    """

    def __init__(self, code: str, scope: Scope) -> None:
        self.code = code
        binder = Binder(code, scope)
        try:
            self._source = binder.source()
        except FormulaError:
            raise
        except (SyntaxError, RecursionError, MemoryError, ValueError) as error:
            raise FormulaError(
                f"Cannot read {code!r} as Python ({getattr(error, 'msg', error)}). "
                + scope.advice(code.split()[0] if code.split() else code, code)
            ) from None
        self.columns, self.names = list(binder.columns), binder.names
        self.transforms, self._calls = binder.transforms, binder.calls
        self.categories: dict[str, pd.CategoricalDtype] = {}
        is_column = len(self.columns) == 1 and self._source == f"_data[{self.columns[0]!r}]"
        self.column = self.columns[0] if is_column else None
        if not self.columns and not any(map(_may_hold_rows, self.names.values())):
            raise FormulaError(
                f"{code!r} is a constant: it uses no column of the data. {scope.advice(code, code)}"
            )

    @cached_property
    def reach(self) -> Reach:
        """What the code reads: only its own row or other rows too, and which columns it needs."""
        if self.column is not None:
            return Reach(required=(self.column,))
        tree = ast.parse(self._source, mode="eval").body
        return find_reach(tree, self.columns, lambda source: self._eval(source, {}, _call))

    @property
    def passes(self) -> int:
        """How many passes over the data the transforms need: one for each level of nesting."""
        return max((depth + 1 for depth, _ in self._calls), default=0)

    def evaluate(self, data: Mapping[str, Any], apply: Applier = _call) -> Any:
        """Return the code's value on these columns. Transforms are called through ``apply``."""
        return self._run(self._source, data, apply)

    def arguments(
        self, which_pass: int, data: Mapping[str, Any], apply: Applier = _call
    ) -> dict[int, Arguments]:
        """Return the arguments of each transform that learns in this pass, keyed by its number."""
        return {
            number: self._run(f"_arguments{arguments}", data, apply)
            for number, (depth, arguments) in enumerate(self._calls)
            if depth == which_pass
        }

    def memorize(self, arguments: dict[int, Arguments]) -> None:
        """Let the transforms learn from one part of the data, given what ``arguments`` returned."""
        for number, (args, kwargs) in arguments.items():
            with self._explaining({}):
                self.transforms[number].memorize_chunk(*args, **kwargs)

    def finish(self, which_pass: int) -> None:
        """Tell the transforms that learn in this pass that they have seen all the data."""
        for transform, (depth, _) in zip(self.transforms, self._calls, strict=True):
            if depth == which_pass:
                with self._explaining({}):
                    transform.memorize_finish()

    def _eval(self, source: str, data: Mapping[str, Any], apply: Applier) -> Any:
        """Run code that the ``Binder`` has rewritten, with the names that it needs."""

        def transform(number: int, /, *args: Any, **kwargs: Any) -> Any:
            return apply(self.transforms[number].transform, *args, **kwargs)

        helpers = {
            "_data": data,
            "_transform": transform,
            "_arithmetic": _arithmetic,
            "_arguments": lambda *args, **kwargs: (args, kwargs),
        }
        return eval(source, FUNCTIONS | self.names | helpers)

    def _run(self, source: str, data: Mapping[str, Any], apply: Applier) -> Any:
        """Do as ``_eval`` does, but report a failure as a ``FormulaError`` with advice."""
        for name, value in self.names.items():
            if isinstance(value, Absent) and _is_needed(name, source):
                raise FormulaError(
                    f"Cannot evaluate {self.code!r}: {name!r} is not in the saved fit. Define or "
                    "import it before crossmix.load, or pass it there in eval_env."
                )
        with self._explaining(data):
            return self._eval(source, data, apply)

    @contextmanager
    def _explaining(self, data: Mapping[str, Any]) -> Iterator[None]:
        """Turn an error in the user's code into a ``FormulaError`` that names the term."""
        try:
            with np.errstate(all="ignore"):  # The caller reports NaN and infinity by name.
                yield
        except (MemoryError, FormulaError):
            raise
        except Exception as error:
            if "truth value of a" in str(error):
                raise FormulaError(
                    f"{self.code!r} treats a whole column as one value. Write (a > 0) & (b > 0) "
                    "for 'and', | for 'or', np.where(test, yes, no) for 'if', np.maximum(a, b) "
                    "for max, and x.map(function) for a function of one number."
                ) from error
            types = ", ".join(f"{name} is {column.dtype}" for name, column in data.items())
            raise FormulaError(
                f"Cannot evaluate {self.code!r}: {type(error).__name__}: {error}. "
                f"Check the expression and its columns{f' ({types})' if types else ''}."
            ) from error

    def __getstate__(self) -> bytes:
        return pickling.dumps(vars(self))

    def __setstate__(self, pickled: bytes) -> None:
        vars(self).update(pickling.loads(pickled))


def _may_hold_rows(value: Any) -> bool:
    """Say whether an object of the caller's could have a value for each row."""
    return isinstance(value, Absent | Sized) and not isinstance(value, str)


def _is_needed(name: str, source: str) -> bool:
    """Say whether running the code needs this name. One that serves only as the contrast of ``C()``
    is not needed, because the design has its matrix."""
    nodes = list(ast.walk(ast.parse(source, mode="eval")))
    contrasts: list[ast.expr] = []
    for node in nodes:
        match node:
            case ast.Call(func=ast.Name(id="C" | "factor"), args=args, keywords=keywords):
                contrasts += args[1:2] + [each.value for each in keywords if each.arg == "contrast"]
    return any(getattr(node, "id", None) == name and node not in contrasts for node in nodes)


def import_object(module: str, name: str) -> Any:
    """Import a module and return its attribute of this dotted name, or itself if that is empty."""
    imported = importlib.import_module(module)
    return operator.attrgetter(name)(imported) if name else imported
