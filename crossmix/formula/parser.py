"""Taking the random terms and offsets out of a formula, and giving the rest to patsy."""

import ast
import math
import re
import tokenize
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise
from typing import Any

import patsy
from patsy.parse_formula import parse_formula

from crossmix.exceptions import FormulaError, TooLargeError
from crossmix.formula.scanner import FormulaText, quote, replace_names, scan

MAX_TERMS = 2_000  # This bounds the expanded terms, whose number can double with each '*'.
MAX_SUMMANDS = 300  # This bounds the written terms, since patsy recurses once for each.
MAX_RANK = 50  # This bounds the traits of lowrank(), whose cost grows as their square.

_REMEMBERED = 256  # The formulas that are kept, since a simulation fits one many times.

STAND_IN = "(stand-in)"  # The structure of an intercept that has no variance, and is not shown.
_AS_BARS = {"us": True, "diag": False}  # These keywords mean one bar, and two.
# These are glmmTMB's other keywords.
_NOT_OFFERED = ("toep", "ou", "gau", "mat", "rr", "homcs", "hetar1", "propto")

# This matches what counts_code writes.
_COUNTS_CODE = re.compile(r'cbind_proportion\(Q\("(?:[^"\\]|\\.)*"\), (?P<proportion>.*)\)')

Terms = tuple[tuple[str, ...], ...]  # Each term is its variables' code; the intercept has none.


@dataclass(frozen=True)
class RandomTerm:
    """One written term ``(columns | grouping)``. It has ``||`` when it is not ``correlated``."""

    columns: Terms
    grouping: tuple[str, ...]
    correlated: bool = True
    nesting: tuple[frozenset[str], ...] = ()  # Every grouping of the ``a/b`` that it came from.
    structure: str | None = None  # The keyword of ``keyword(columns | grouping)``.

    @property
    def group(self) -> str:
        """The name of the factor, such as ``a:b``."""
        return ":".join(map(plain_name, self.grouping))

    @property
    def text(self) -> str:
        """The term, as a formula would have it."""
        columns = [":".join(each) for each in self.columns if each]
        if () not in self.columns or not columns:
            columns.insert(0, "1" if () in self.columns else "0")
        bar = "|" if self.correlated else "||"
        return f"{self.structure or ''}({' + '.join(columns)}{bar}{':'.join(self.grouping)})"


@dataclass(frozen=True)
class LowRankTerm:
    """One written term ``lowrank(a, b, rank)``."""

    groupings: tuple[tuple[str, ...], ...]
    rank: int


@dataclass(frozen=True)
class Formula:
    """A formula split into its parts. Each variable is still a piece of code, as text."""

    text: str
    response: str
    fixed: Terms
    random: tuple[RandomTerm, ...]
    offsets: tuple[str, ...] = ()
    inflation: Terms = ()  # Those of the logit of a structural zero, if there are any such zeros.
    lowrank: tuple[LowRankTerm, ...] = ()
    dispersion: "Formula | None" = None  # For the log of the residual variance. It has no response.

    @property
    def with_stand_ins(self) -> tuple[RandomTerm, ...]:
        """The random terms, and a ``STAND_IN`` for each factor that only a low-rank term or the
        dispersion has."""
        terms = list(self.random)
        wanted = [grouping for each in self.lowrank for grouping in each.groupings]
        wanted += [each.grouping for each in self.dispersion.random] if self.dispersion else []
        for grouping in wanted:
            if factor_key(grouping) not in (factor_key(each.grouping) for each in terms):
                terms.append(RandomTerm(((),), grouping, structure=STAND_IN))
        return tuple(terms)


def parse(formula: str, structures: Collection[str] = ()) -> Formula:
    """Split a formula into its parts. ``structures`` has the keywords of covariance structures."""
    read = _parse if isinstance(formula, str) else _parse.__wrapped__  # ``scan`` explains the type.
    return read(formula, tuple(structures))


@lru_cache(_REMEMBERED)
def _parse(formula: str, structures: tuple[str, ...]) -> Formula:
    """Do the work of ``parse``."""
    text = scan(formula)
    tildes = text.find("~")
    if len(tildes) != 1 or tildes[0] == 0:
        raise FormulaError(
            f"The formula {formula!r} needs a response and one '~', as in 'y ~ x + (1|g)'."
        )
    found = right_side(text[tildes[0] + 1 :], structures)
    if not found.random and not found.lowrank:
        raise FormulaError(
            "The formula has no random term such as (1|group). For a model without random "
            "effects, use statsmodels.formula.api.ols or glm."
        )
    return replace(found, text=" ".join(formula.split()), response=text[: tildes[0]].strip().source)


def right_side(side: FormulaText, structures: Collection[str]) -> Formula:
    """Return the terms that follow a '~', as a formula with no response."""
    fixed: list[str] = []
    random: list[RandomTerm] = []
    offsets: list[str] = []
    lowrank: list[LowRankTerm] = []
    for sign, piece in summands(side):
        structure, inner = random_part(piece, structures)
        is_offset = re.fullmatch(r"offset *\(_*\)", piece.skeleton)
        is_lowrank = re.fullmatch(r"lowrank *\(_*\)", piece.skeleton)
        if (inner or is_offset or is_lowrank) and sign == "-":
            raise FormulaError(f"{piece.source} cannot be subtracted. Add it, or leave it out.")
        if inner:
            random += [_structured(each, structure) for each in _random_terms(inner)]
        elif is_lowrank:
            lowrank.append(_low_rank_term(piece.source))
        elif is_offset:
            offsets.append(piece.source[piece.source.index("(") + 1 : -1].strip())
        else:
            _check_fixed(piece)
            fixed.append(f"{sign} {piece.source}")
    terms = patsy_terms(" ".join(fixed).removeprefix("+") or "1")
    text = " ".join(side.source.split())
    return Formula(text, "", terms, tuple(random), tuple(offsets), lowrank=tuple(lowrank))


def random_part(
    piece: FormulaText, structures: Collection[str]
) -> tuple[str | None, FormulaText | None]:
    """Return a summand's keyword, if it has one, and its ``columns | grouping``. The second is None
    unless the summand is a random term."""
    inner, structure = piece.inside(), None
    call = re.fullmatch(r"(\w+) *\(_*\)", piece.skeleton)
    if call and call[1] in _NOT_OFFERED and "|" in piece.source:
        raise FormulaError(
            f"The covariance {call[1]}() is not offered. Use one of {[*_AS_BARS, *structures]}."
        )
    if call and call[1] in (*structures, *_AS_BARS):
        structure, inner = call[1], scan(piece.source[piece.source.index("(") :]).inside()
    return structure, inner if inner is not None and inner.find("|") else None


def _structured(term: RandomTerm, keyword: str | None) -> RandomTerm:
    """Return a random term with the covariance that a keyword asks for."""
    if keyword is not None and not term.correlated:
        raise FormulaError(f"{keyword}() says what is correlated, so write one bar in it, not two.")
    if keyword in _AS_BARS:
        return replace(term, correlated=_AS_BARS[keyword])
    return replace(term, structure=keyword)


def _low_rank_term(source: str) -> LowRankTerm:
    """Read ``lowrank(a, b, k)``."""
    inner = scan(source[source.index("(") + 1 : -1])
    edges = [-1, *inner.find(","), len(inner.source)]
    *factors, rank = (inner[start + 1 : stop].strip().source for start, stop in pairwise(edges))
    number = re.fullmatch(r"(?:k *= *)?(\d+)", rank)
    terms = [_random_terms(scan(f"1|{each}")) for each in factors if each]
    if not number or list(map(len, terms)) != [1, 1] or not 1 <= int(number[1]) <= MAX_RANK:
        raise FormulaError(
            f"Cannot read {source}. Write two factors and a number of traits from 1 to {MAX_RANK}, "
            "as in lowrank(user, item, 5)."
        )
    return LowRankTerm(tuple(each.grouping for (each,) in terms), int(number[1]))


def parse_dispersion(text: Any, structures: Collection[str] = ()) -> Formula:
    """Return the terms of ``dispersion=``, which are fixed terms and random intercepts."""
    if not isinstance(text, str):
        raise TypeError(f"dispersion must be text, such as 'x + (1|g)', and not {text!r}.")
    side = scan(text.strip().removeprefix("~"))
    found = None if side.find("~") or not side.source else right_side(side, structures)
    if (
        found is None
        or found.offsets
        or found.lowrank
        or any(each.columns != ((),) for each in found.random)
    ):
        raise FormulaError(
            f"dispersion={text!r} is not offered: it takes fixed terms and random intercepts, "
            "with no response, slope, offset or lowrank(). Write it as 'x + (1|g)', and pass "
            "weights= in place of an offset."
        )
    return found


def parse_inflation(text: Any) -> Terms:
    """Return the terms of ``inflation=``, which is a right-hand side with fixed terms only."""
    if not isinstance(text, str):
        raise TypeError(
            "inflation must be text, such as '1' for one chance on all rows or 'x + C(f)', and "
            f"not {text!r}."
        )
    side = scan(text.strip().removeprefix("~"))
    if side.find("~") or "|" in side.skeleton or re.search(r"(?<![\w.])offset *\(", side.skeleton):
        raise FormulaError(
            f"inflation={text!r} is not offered: it takes fixed terms only, with no response, "
            "random term or offset. Write it as 'x + C(f)'."
        )
    if not side.source.strip() or not (terms := patsy_terms(side.source)):
        raise FormulaError(f"inflation={text!r} has no term. Write '1', or leave it out.")
    return terms


def counts_code(proportion: str, trials_column: str) -> str:
    """Return the code that turns a proportion and a column of trials into successes and
    failures."""
    return f"cbind_proportion({quote(trials_column)}, {proportion})"


def is_counts_code(code: str) -> bool:
    """Say whether a response is written as successes and failures."""
    return re.match(r"cbind(_proportion)? *\(", code) is not None


def plain_name(code: str) -> str:
    """Return the name to show for a variable: a column's own name in place of ``Q("name")``, and a
    proportion in place of its counts."""
    if "(" not in code:
        return code
    if counts := _COUNTS_CODE.fullmatch(code):
        code = counts["proportion"]
    match _syntax(code):
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=name)]):
            return str(name)
    return code


def factor_key(grouping: tuple[str, ...]) -> frozenset[str]:
    """Return what all spellings of one grouping factor share, as ``a:b`` and ``b:Q("a")`` do."""
    return frozenset(map(plain_name, grouping))


def _syntax(code: str) -> ast.expr | None:
    """Return the code's syntax tree, or None if Python cannot read it."""
    try:
        return ast.parse(code, mode="eval").body
    except (SyntaxError, ValueError, RecursionError):
        return None  # Evaluating the code reports it.


def summands(text: FormulaText) -> list[tuple[str, FormulaText]]:
    """Return the summands with their signs, without needless parentheses around random terms."""
    pieces = []
    for sign, piece in text.summands():
        inner = piece.inside()
        if sign == "+" and inner is not None and "|" in inner.skeleton and not inner.find("|"):
            pieces += summands(inner)
        else:
            pieces.append((sign, piece))
    return pieces


def _check_fixed(piece: FormulaText) -> None:
    """Refuse a piece of the fixed part that is empty or a dot, or holds a bar or an offset."""
    if not piece.source:
        raise FormulaError("The formula has a sign or a '~' with no term after it.")
    if piece.find("|"):
        raise FormulaError(
            f"The bar in {piece.source!r} needs parentheses around its whole term, as in "
            "(1|group). For 'or', write I(a|b)."
        )
    if "|" in piece.skeleton or re.search(r"(?<![\w.])(offset|lowrank) *\(", piece.skeleton):
        raise FormulaError(
            f"In {piece.source!r}, a random term or an offset is part of another term. Each "
            "must be added on its own, as in 'y ~ x + (x|group) + offset(z)'."
        )
    if piece.source == ".":
        raise FormulaError("'.' does not stand for the other columns here. Name each of them.")


def _random_terms(text: FormulaText) -> list[RandomTerm]:
    """Return the terms that ``columns | grouping`` stands for. ``a/b`` gives a and a:b."""
    bars = text.find("|")
    left, right = text[: bars[0]].strip(), text[bars[-1] + 1 :].strip()
    if bars[-1] - bars[0] > 1 or not left.source or not right.source:
        raise FormulaError(
            f"({text.source}) is not a random term. Write columns, one bar (or two together) "
            "and a grouping factor, as in (1 + x|group)."
        )
    _check_fixed(left)
    columns = patsy_terms(left.source)
    if not columns:
        raise FormulaError(f"({text.source}) has no columns. Write (1|{right.source}).")
    if re.fullmatch(r"[\d. ]+", right.skeleton):
        raise FormulaError(f"({text.source}) groups by a constant. Name a column after the bar.")
    groupings = () if re.search(r"[-+*|]", right.skeleton) else patsy_terms(f"0 + {right.source}")
    if not groupings or () in groupings:
        raise FormulaError(
            f"Cannot group by {right.source!r}. Use a column, a:b or a/b, and write each crossed "
            "factor as its own term, as in (1|a) + (1|b)."
        )
    groupings = tuple(tuple(map(without_c, grouping)) for grouping in groupings)
    nesting = tuple(map(factor_key, groupings))
    return [
        RandomTerm(columns, grouping, len(bars) == 1, nesting if len(nesting) > 1 else ())
        for grouping in groupings
    ]


def without_c(code: str, with_options: bool = False) -> str:
    """Return ``g`` for ``C(g)``. A grouping factor is categorical anyway, so they are the same.
    ``with_options`` does the same for ``C(g, Sum)`` and the like."""
    match _syntax(code):
        case ast.Call(func=ast.Name(id="C" | "factor"), args=[argument, *rest], keywords=named):
            if with_options or not (rest or named):
                return ast.get_source_segment(code, argument) or code
    return code


def patsy_terms(source: str) -> Terms:
    """Return the terms to which patsy expands a right-hand side without bars or offsets."""
    stand_ins: dict[str, str] = {}

    def disguised(name: str, is_called: bool) -> str:
        """Return a stand-in for a name that patsy would split, at a vowel sign or at the dot of
        ``x.1``."""
        if not re.search(r"[^\w.]|\.\d", name):
            return name
        return stand_ins.setdefault(name, f"_name{len(stand_ins)}_")

    def restored(text: str) -> str:
        for name, stand_in in stand_ins.items():
            text = text.replace(stand_in, name)
        return text

    try:
        too_many = len(scan(source).summands()) > MAX_SUMMANDS
        tree = None if too_many else parse_formula(replace_names(source, disguised))
        if too_many or _count_terms(tree) > MAX_TERMS:
            raise RecursionError
        terms = patsy.ModelDesc.from_formula(tree).rhs_termlist
    except RecursionError:
        raise TooLargeError(
            f"The formula is past the limit of {MAX_SUMMANDS} written terms, or {MAX_TERMS:,} "
            "once expanded. Pass the predictors as an array to CrossedGLS or CrossedGLM."
        ) from None
    except FormulaError as error:
        raise FormulaError(restored(str(error))) from None
    except (patsy.PatsyError, SyntaxError, tokenize.TokenError, AssertionError, SystemError) as e:
        raise FormulaError(f"Cannot read {source.strip()!r}: {restored(str(e))}") from None
    return tuple(tuple(restored(factor.code) for factor in term.factors) for term in terms)


def _count_terms(node: Any) -> int:
    """Return a bound on the terms that patsy would expand this parse tree to. A second '~' is
    refused, and so is a power of one variable, like ``x**2``."""
    counts = [_count_terms(argument) for argument in node.args]
    if node.type == "~" and len(counts) == 2:
        raise FormulaError("The formula has more than one '~'.")
    if len(counts) < 2:
        return counts[0] if counts else 1
    left, right = counts
    if node.type == "**" and node.args[1].type == "NUMBER":
        if node.args[0].type == "PYTHON_EXPR":
            name, power = node.args[0].token.extra, node.args[1].token.extra
            raise FormulaError(
                f"In a formula, {name}**{power} means just {name}. Write I({name}**{power})."
            )
        power = node.args[1].token.extra
        orders = range(1, min(int(power) if power.isdigit() else 1, left, MAX_TERMS) + 1)
        return min(sum(math.comb(left, order) for order in orders), MAX_TERMS + 1)
    return min(
        {":": left * right, "*": left * right + left + right}.get(node.type, left + right),
        MAX_TERMS + 1,
    )
