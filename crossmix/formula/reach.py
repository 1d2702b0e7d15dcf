"""What a term's code reads: only its own row, or other rows too, and which gaps (missing values) it
can fill.

The answer comes from the code, not from trials on the data, which can miss a dependence. A term
counts as row by row only if every operation in it is known to be so.
"""

import ast
import functools
import types
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from crossmix.formula.functions import (
    FUNCTIONS,
    R_MATHEMATICS,
    cbind,
    cbind_proportion,
    log_exposure,
)


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


# These functions and methods work row by row whenever their arguments do.
_ROW_FUNCTIONS = (
    *(abs, round, np.where, np.clip, np.round, np.nan_to_num, np.asarray),
    *(pd.isna, pd.notna, pd.to_numeric, patsy.builtins.I, cbind, cbind_proportion, log_exposure),
    *R_MATHEMATICS.values(),
)
_ROW_METHODS = _words(
    "abs add astype between clip combine_first div eq fillna floordiv ge gt isna isnull le lt "
    "mask mod mul ne notna notnull pow round sub to_numpy truediv where"
)
# These look each row up in their other arguments, which may therefore have any length.
_LOOKUP_FUNCTIONS = (patsy.builtins.C, np.isin, np.digitize, np.interp)
_LOOKUP_METHODS = _words("isin map replace")
# These are the names of the calls whose other arguments may be tables.
_TAKING_TABLES = _LOOKUP_METHODS | _words("C cut digitize factor interp")
# These keywords, and methods of .str and .dt, may make a result depend on other rows.
_NOT_BY_ROW = _words("limit method cat extractall freq get_dummies repeat")

# These summarise a whole column, unless an axis makes them work within rows.
_SUMMARIES = _words(
    "average count idxmax idxmin max mean median min mode nanmax nanmean nanmedian nanmin "
    "nanpercentile nanquantile nanstd nansum nunique percentile quantile std sum unique "
    "value_counts var"
)
# These give a row a value from other rows, whether or not it has one of its own.
_FROM_NEIGHBOURS = _words("bfill cumcount ewm expanding ffill interpolate roll rolling shift")
_GROUP_TRANSFORM = _words("groupby transform")  # Alone, transform is usually a fitted scaler's.
# These depend on the order of the rows, and the next set has all that read other rows.
_IN_ROW_ORDER = _FROM_NEIGHBOURS | _words("cummax cummin cumprod cumsum diff pct_change")
_ACROSS_ROWS = _SUMMARIES | _IN_ROW_ORDER | _words("duplicated groupby qcut rank")
# These calls and keywords test for gaps or fill them.
_ABOUT_GAPS = _words(
    "bfill combine_first ffill fillna fmax fmin interpolate isfinite isna isnan isnull "
    "nan_to_num notna notnull"
)
_GAP_KEYWORDS = _words("fill_value na na_value")
# These attributes may read the frame's index.
_ABOUT_THE_INDEX = _words("at idxmax idxmin index interpolate loc reindex sort_index")
# These operators and attributes may depend on the order or the numbers of a column's categories.
_ORDERINGS = (ast.Lt, ast.LtE, ast.Gt, ast.GtE)
_ABOUT_CATEGORIES = _words("between cat clip ge gt le lt")

# The code of these packages' functions is not searched for the names above.
_LIBRARIES = _words("crossmix numpy pandas patsy scipy sklearn statsmodels")

_UNKNOWN = object()  # This stands for a value that cannot be found from the code alone.


@dataclass(frozen=True)
class Reach:
    """What a term's value on one row depends on.

    Apart from ``required``, the defaults describe a term that is just a column.
    """

    required: tuple[str, ...]  # A row that lacks one of these columns has no value.
    by_row: bool = True  # It certainly reads no other row.
    across_rows: bool = False  # It certainly does. Neither holds for an unknown function.
    learns_across_rows: bool = False  # The fit alone does, as in bs(x, knots=x.quantile(...)).
    in_row_order: bool = False  # Leaving a row out would change what its neighbours get.
    may_use_index: bool = False  # The frame's index may affect its value.
    uses_categories: bool = False  # The order or the numbers of a column's categories matter.
    lookups: frozenset[str] = frozenset()  # The caller's names that serve as tables.


def find_reach(tree: ast.expr, columns: list[str], evaluate: Callable[[str], Any]) -> Reach:
    """Work out a term's reach from its syntax tree, in which columns are written as
    ``_data[name]``. ``evaluate`` runs a piece of code that reads no column."""
    reader = _Reader(evaluate)
    by_row = reader.is_by_row(tree)
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call) and _columns(node)]
    filled = {name for call in calls if reader.is_about_gaps(call) for name in _columns(call)}
    required = reader.required(tree) - filled
    settings = [each.value for call in calls if _is_transform(call) for each in call.keywords]
    settings = [each for each in settings if _columns(each) and not reader.is_by_row(each)]
    in_settings = {id(node) for setting in settings for node in ast.walk(setting)}
    attributes = {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
    return Reach(
        required=tuple(name for name in columns if name in required),
        by_row=by_row,
        across_rows=any(reader.is_across_rows(c) for c in calls if id(c) not in in_settings),
        learns_across_rows=bool(settings),
        in_row_order=any(reader.mentions(call) & _IN_ROW_ORDER for call in calls),
        may_use_index=bool(attributes & _ABOUT_THE_INDEX)
        or any(_name(call) == "groupby" and "level" in _keywords(call) for call in calls)
        or any(reader.may_hold_an_index(node) for node in ast.walk(tree)),
        uses_categories=bool(attributes & _ABOUT_CATEGORIES)
        or any(isinstance(node, _ORDERINGS) for node in ast.walk(tree)),
        lookups=frozenset(_lookups(tree)),
    )


def _column(node: ast.AST) -> str | None:
    """Return the column's name if the node is just ``_data[name]``, and otherwise None."""
    match node:
        case ast.Subscript(value=ast.Name(id="_data"), slice=ast.Constant(value=name)):
            return str(name)
    return None


def _columns(node: ast.AST) -> set[str]:
    """Return the names of all the columns that this code reads."""
    return {name for name in map(_column, ast.walk(node)) if name is not None}


def _name(call: ast.Call) -> str:
    """Return the last part of the called name: "mean" for both x.mean() and np.mean(x)."""
    return getattr(call.func, "attr", None) or getattr(call.func, "id", "")


def _keywords(call: ast.Call) -> set[str | None]:
    return {keyword.arg for keyword in call.keywords}


def _arguments(call: ast.Call) -> list[ast.expr]:
    return [*call.args, *(keyword.value for keyword in call.keywords)]


def _is_transform(call: ast.Call) -> bool:
    return _name(call) == "_transform"


def _is_method(call: ast.Call) -> bool:
    """Say whether the call is on something made of columns, as x.mean() is and np.mean(x) isn't."""
    return isinstance(call.func, ast.Attribute) and bool(_columns(call.func.value))


def may_be_within_rows(call: ast.Call) -> bool:
    """Say whether a summary may have been given an axis. If so, it may be of several columns within
    each row."""
    takes_a_share = _name(call).endswith(("percentile", "quantile"))
    return "axis" in _keywords(call) or len(call.args) > (not _is_method(call)) + takes_a_share


def _tests_for_nan(node: ast.AST) -> bool:
    """Say whether the code is like ``x != x``, which finds gaps as only NaN differs from itself."""
    match node:
        case ast.Compare(left=left, ops=[ast.Eq() | ast.NotEq()], comparators=[right]):
            return ast.dump(left) == ast.dump(right)
    return False


def _lookups(tree: ast.expr) -> Iterator[str]:
    """Yield the names that serve as tables, as ``t`` does in ``x.map(t)`` or ``t[x]``."""
    for node in ast.walk(tree):
        match node:
            case ast.Call() if _name(node) in _TAKING_TABLES:
                tables = _arguments(node)[not _is_method(node) :]
                yield from (each.id for each in tables if isinstance(each, ast.Name))
            case ast.Subscript(value=ast.Name(id=name) | ast.Attribute(value=ast.Name(id=name))):
                if _columns(node.slice):
                    yield name


def _is_from_library(function: types.FunctionType) -> bool:
    return str(function.__module__).partition(".")[0] in _LIBRARIES


def _names_in(function: types.FunctionType, seen: set[Any]) -> set[str]:
    """Return the names in a function's code, and in the functions of its own module that it calls.
    Each function that is visited is added to ``seen``."""
    seen.add(function)
    names: set[str] = set()
    codes = [function.__code__]
    for code in codes:
        names.update(code.co_names)
        codes += [each for each in code.co_consts if isinstance(each, types.CodeType)]
    used: list[Any] = [function.__globals__.get(name) for name in names]
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # The variable has no value yet.
            used.append(cell.cell_contents)
    for each in used:
        is_own = isinstance(each, types.FunctionType) and each.__module__ == function.__module__
        if is_own and each not in seen:
            names |= _names_in(each, seen)
    return names


class _Reader:
    """Answers questions about the pieces of a term's syntax tree, without seeing any data."""

    def __init__(self, evaluate: Callable[[str], Any]) -> None:
        self._evaluate = evaluate
        self._constants: dict[int, Any] = {}

    def constant(self, node: ast.AST) -> Any:
        """Return the value of code, or ``_UNKNOWN`` if it reads a column or fails."""
        if id(node) not in self._constants:
            try:
                value = _UNKNOWN if _columns(node) else self._evaluate(ast.unparse(node))
            except Exception:  # Evaluating the whole term reports it.
                value = _UNKNOWN
            self._constants[id(node)] = value
        return self._constants[id(node)]

    def may_hold_an_index(self, node: ast.AST) -> bool:
        """Say whether this is something of the caller's that pandas could match with the rows."""
        if not isinstance(node, ast.Name) or node.id.startswith("_"):
            return False
        value = self.constant(node)
        known = value is _UNKNOWN or value is FUNCTIONS.get(node.id)
        return not (known or np.isscalar(value) or isinstance(value, types.ModuleType | type))

    def is_by_row(self, node: ast.AST) -> bool:
        """Say whether the code's value on a row is known to depend on no other row."""
        if _column(node) is not None:
            return True
        if not _columns(node):
            value = self.constant(node)
            return isinstance(value, str | type) or not (
                value is _UNKNOWN or hasattr(value, "__len__") or callable(value)
            )
        match node:
            case ast.UnaryOp(operand=operand) | ast.Attribute(value=operand, attr="values"):
                return self.is_by_row(operand)
            case ast.BinOp(left=left, op=operator, right=right):
                return not isinstance(operator, ast.MatMult) and self._all_by_row([left, right])
            case ast.Compare(left=left, ops=[operator], comparators=[right]):
                return not isinstance(operator, ast.In | ast.NotIn) and self._all_by_row(
                    [left, right]
                )
            case ast.Attribute(value=ast.Attribute(value=column, attr="dt"), attr=part):
                return part not in _NOT_BY_ROW and self.is_by_row(column)
            case ast.Subscript(value=ast.Attribute(value=column, attr="str"), slice=part):
                return not _columns(part) and self.is_by_row(column)
            case ast.Subscript(value=table, slice=key):
                return isinstance(self.constant(table), np.ndarray) and self.is_by_row(key)
            case ast.Call():
                return self._is_call_by_row(node)
        return False

    def is_across_rows(self, call: ast.Call) -> bool:
        """Say whether the call is a method, or a function of NumPy or pandas, that is known to read
        other rows. A function of the caller's may have the same name, and must be tried on data
        instead."""
        name = _name(call)
        if name not in _ACROSS_ROWS or not isinstance(call.func, ast.Attribute):
            return False
        if name in _SUMMARIES and may_be_within_rows(call):
            return False
        if _is_method(call):
            return getattr(call.func.value, "attr", None) != "str"
        return any(self.constant(call.func.value) is library for library in (np, pd))

    def _all_by_row(self, nodes: list[ast.expr]) -> bool:
        return all(map(self.is_by_row, nodes))

    def _is_lookup(self, keys: ast.expr, tables: list[ast.expr]) -> bool:
        """Say whether the keys are found row by row, and the tables read no column."""
        return self.is_by_row(keys) and not any(map(_columns, tables))

    def _is_call_by_row(self, call: ast.Call) -> bool:
        arguments, name = _arguments(call), _name(call)
        if _keywords(call) & _NOT_BY_ROW:
            return False
        if name == "_arithmetic":
            return self._all_by_row(arguments)
        if _is_transform(call):
            return self._all_by_row(list(filter(_columns, arguments)))
        if isinstance(call.func, ast.Attribute) and _columns(receiver := call.func.value):
            if isinstance(receiver, ast.Attribute) and receiver.attr in ("str", "dt"):
                return name not in _NOT_BY_ROW and self._is_lookup(receiver.value, arguments)
            if name in _LOOKUP_METHODS:
                return self._is_lookup(receiver, arguments)
            if name == "apply" and len(arguments) == 1:  # A name, like "cumsum", gets the column.
                is_function = callable(self.constant(arguments[0]))
                return is_function and self.is_by_row(receiver)
            return name in _ROW_METHODS and self._all_by_row([receiver, *arguments])
        function = self.constant(call.func)
        if function is pd.cut and len(arguments) > 1:  # A count of bins depends on the range.
            bins = [*call.args[1:2], *(each.value for each in call.keywords if each.arg == "bins")]
            has_edges = any(hasattr(self.constant(each), "__len__") for each in bins)
            return has_edges and self._is_lookup(arguments[0], arguments[1:])
        if any(function is each for each in _LOOKUP_FUNCTIONS):
            return self._is_lookup(arguments[0], arguments[1:])
        is_elementwise = isinstance(function, np.ufunc) and function.signature is None
        is_known = is_elementwise or any(function is each for each in _ROW_FUNCTIONS)
        return is_known and self._all_by_row(arguments)

    def mentions(self, call: ast.Call) -> set[str]:
        """Return the call's name, and the names in any function of the caller's that it runs."""
        found = {_name(call)}
        for node in [call.func, *_arguments(call)]:
            is_function = isinstance(node, ast.Name | ast.Lambda)
            function = self.constant(node) if is_function else None
            if isinstance(function, functools.partial):
                function = function.func
                found.add(getattr(function, "__name__", ""))
            # A library's function mentions gaps in order to check for them, not to fill them.
            if isinstance(function, types.FunctionType) and not _is_from_library(function):
                found |= _names_in(function, set())
        if _is_method(call):
            found |= {"groupby"} & {getattr(each, "attr", "") for each in ast.walk(call.func)}
        return found

    def is_about_gaps(self, call: ast.Call) -> bool:
        """Say whether the call tests for missing values or fills them."""
        if _name(call) in ("replace", "map") and call.args:
            old = self.constant(call.args[0])
            is_table = isinstance(old, dict | list)
            if any(pd.isna(each) is True for each in (old if is_table else [old])):
                return True
        if any(map(_tests_for_nan, ast.walk(call))):
            return True
        return bool(self.mentions(call) & _ABOUT_GAPS or _keywords(call) & _GAP_KEYWORDS)

    def _skips_gaps(self, call: ast.Call) -> bool:
        """Say whether the call may give a value to a row that has none of its own."""
        name, mentioned = _name(call), self.mentions(call)
        if name in _SUMMARIES:  # Within rows, pandas skips gaps, and NumPy only if asked.
            return _is_method(call) or name.startswith("nan") or not may_be_within_rows(call)
        return bool(mentioned & _FROM_NEIGHBOURS) or mentioned >= _GROUP_TRANSFORM

    def required(self, node: ast.AST) -> set[str]:
        """Return the columns that must be present on a row for the code to have a value there.
        Without that rule, ``x > 0`` would be False where x is missing."""
        if (name := _column(node)) is not None:
            return {name}
        parts = list(ast.iter_child_nodes(node))
        if isinstance(node, ast.Call) and _columns(node):
            if self._skips_gaps(node):
                return set()
            if _name(node) in ("where", "mask") and node.args:
                # A gap in a branch matters only where it is chosen, and then it shows.
                branches = [getattr(node.func, "value", node.func), *_arguments(node)[1:]]
                parts = [node.args[0], *(each for each in branches if not self._shows_gaps(each))]
        return set().union(*map(self.required, parts))

    def _shows_gaps(self, node: ast.AST) -> bool:
        """Say whether the code is known to be NaN wherever one of its columns has a gap."""
        match node:
            case ast.BinOp(left=left, op=ast.Div(), right=right):
                return self._shows_gaps(left) and self._shows_gaps(right)
            case ast.Call() if _name(node) in ("_arithmetic", *R_MATHEMATICS):
                return all(map(self._shows_gaps, node.args))
        return _column(node) is not None or not _columns(node)
