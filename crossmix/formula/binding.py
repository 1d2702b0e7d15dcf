"""Resolving each name in a term's code to a column, a function or something of the caller's."""

import ast
import copy
import keyword
import re
from typing import Any

import numpy as np
import pandas as pd

from crossmix.exceptions import FormulaError
from crossmix.formula.functions import FUNCTIONS, own_transform
from crossmix.formula.reach import may_be_within_rows
from crossmix.formula.scanner import quote, replace_names
from crossmix.formula.scope import Scope

# The operators that would go wrong on NumPy's Booleans or integers, by their names in operator.
_ARITHMETIC = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Pow: "pow"}
# One gap would make these NaN. NumPy hands its other summaries to pandas, which skips gaps.
_SKIPPING_GAPS = {name: f"nan{name}" for name in ("median", "percentile", "quantile")}
# The most entries in a caller's array that is copied. A larger one is data, which a copy doubles.
_MOST_COPIED = 1_000_000


def read_code(code: str, scope: Scope) -> ast.expr:
    """Return the syntax tree of a term's code. Column names that R allows and Python does not, like
    ``Days.c`` or ``yield``, are read as columns."""

    def dotted(name: str, is_called: bool) -> str:
        parts = name.split(".")
        for count in range(len(parts) - is_called, 1, -1):
            if (column := ".".join(parts[:count])) in scope.columns:
                return ".".join([quote(column), *parts[count:]])
        return name

    def reserved(name: str, is_called: bool) -> str:
        first, dot, rest = name.partition(".")
        is_column = keyword.iskeyword(first) and first in scope.columns
        return quote(first) + dot + rest if is_column else name

    code = replace_names(code.strip(), dotted)
    if code not in scope.columns and not re.search(r"\byield\b", code):
        try:
            return ast.parse(code, mode="eval").body
        except SyntaxError:
            pass
    return ast.parse(replace_names(code, reserved), mode="eval").body


def _snapshot(value: Any) -> Any:
    """Return a copy of a caller's table, so that the caller and the fit cannot change each other's.
    A very large array, or any other kind of value, is returned as it is."""
    is_table = isinstance(value, dict | list | set | np.ndarray | pd.Series)
    if not is_table or getattr(value, "size", 0) > _MOST_COPIED:
        return value
    return value.copy() if isinstance(value, pd.Series) else copy.copy(value)


class Binder(ast.NodeTransformer):
    """Rewrites a term's syntax tree in place, and collects the columns and names that it uses.

    A column becomes ``_data[name]``, and +, -, * and ** become calls of ``_arithmetic``. A call of
    a stateful transform (one that learns from the data, like ``center``) becomes
    ``_transform(number, ...)``.
    """

    def __init__(self, code: str, scope: Scope) -> None:
        self.code, self.scope = code, scope
        self.columns: dict[str, None] = {}
        self.names: dict[str, Any] = {}
        self.transforms: list[Any] = []
        self.calls: list[tuple[int, str]] = []  # Each transform's depth of nesting and arguments.
        self._local: set[str] = set()

    def source(self) -> str:
        """Return the rewritten code, and collect what it uses."""
        code = self.code
        if code.isidentifier() and code.isascii() and code in self.scope.columns:
            self.columns[code] = None
            return f"_data[{code!r}]"
        return ast.unparse(self.visit(read_code(code, self.scope)))

    def _column(self, name: str) -> ast.expr:
        """Note that the column is used, and return the code that reads it."""
        self.columns[name] = None
        return ast.parse(f"_data[{name!r}]", mode="eval").body

    def _resolve(self, name: str, called: bool) -> Any:
        """Return the caller's object or formula function of this name, and keep the caller's in
        ``names``. A Python builtin gives None, and an unknown name raises ``FormulaError``."""
        own, value = self.scope.callers_own(name, called)
        if own:
            self.names[name] = _snapshot(value)
            return value
        self.scope.require_builtin(name, called, self.code)
        return FUNCTIONS.get(name)

    def visit_Name(self, node: ast.Name) -> ast.expr:
        if node.id in self._local:
            return node
        if (column := self.scope.column(node.id)) is not None:
            return self._column(column)
        self._resolve(node.id, called=False)
        return node

    def _with_own_variables(self, node: ast.AST) -> ast.AST:
        """Visit a lambda or a comprehension, whose own variables must not be taken for columns."""
        for child in ast.walk(node):
            if isinstance(child, ast.arg):
                self._local.add(child.arg)
            elif isinstance(child, ast.Name) and isinstance(child.ctx, ast.Store):
                self._local.add(child.id)
        return self.generic_visit(node)

    visit_Lambda = visit_ListComp = visit_GeneratorExp = _with_own_variables

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if type(node.op) not in _ARITHMETIC:
            return node
        name = ast.Constant(_ARITHMETIC[type(node.op)])
        return ast.Call(ast.Name("_arithmetic"), [name, node.left, node.right], [])

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        """Refuse code like ``a > 0 & b == 1``, in which Python would apply ``&`` first."""
        for side in (node.left, *node.comparators):
            is_logic = isinstance(getattr(side, "op", None), ast.BitAnd | ast.BitOr)
            is_bare = side.col_offset == node.col_offset or (
                side.end_col_offset == node.end_col_offset
            )
            if is_logic and (is_bare or len(node.ops) > 1):
                raise FormulaError(
                    f"In {self.code!r}, Python would apply & or | before the comparison. Put "
                    "each comparison in parentheses, as in I((a > 0) & (b == 1))."
                )
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        """Rewrite ``Q("name")`` as a column, NumPy's quantiles as those that skip gaps, and a
        stateful call as ``_transform``."""
        match node:
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=name)]):
                if (column := self.scope.column(str(name))) is None:
                    advice = self.scope.advice(str(name), "")
                    raise FormulaError(f"The data have no column {name!r}. {advice}")
                return self._column(column)
        if isinstance(node.func, ast.Name) and node.func.id not in self._local:
            function = self._resolve(node.func.id, called=True)
        else:
            node.func = self.visit(node.func)
            function = self._attribute(node.func)
        self._refuse_output(function, node)
        match node.func:
            case ast.Attribute(value=owner, attr=name) if self._attribute(owner) is np:
                if not may_be_within_rows(node):
                    node.func.attr = _SKIPPING_GAPS.get(name, name)
        outer = len(self.calls)
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(each) for each in node.keywords]
        if (transform := own_transform(function)) is not None:
            depth = max((depth + 1 for depth, _ in self.calls[outer:]), default=0)
            arguments = ", ".join(map(ast.unparse, [*node.args, *node.keywords]))
            node.func = ast.Name("_transform")
            node.args.insert(0, ast.Constant(len(self.calls)))
            self.calls.append((depth, f"({arguments})"))
            self.transforms.append(transform)
        return node

    def _refuse_output(self, function: Any, call: ast.Call) -> None:
        """Refuse a call with an extra argument that NumPy would overwrite with its result."""
        if isinstance(function, np.ufunc) and len(call.args) > function.nin:
            advice = " For a base, write log(x, base)." if function is np.log else ""
            raise FormulaError(
                f"In {self.code!r}, NumPy's {function.__name__} takes {function.nin} "
                f"argument{'s' * (function.nin > 1)}, and would write its result over the next. "
                f"Remove that one.{advice}"
            )

    def _attribute(self, node: ast.expr) -> Any:
        """Return the object behind a dotted name, such as ``patsy.bs`` or ``np.log``, or None."""
        if isinstance(node, ast.Attribute):
            return getattr(self._attribute(node.value), node.attr, None)
        if isinstance(node, ast.Name):
            return self.names.get(node.id, FUNCTIONS.get(node.id))
        return None
