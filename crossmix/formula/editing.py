"""Changing a formula as R's ``update`` does, where a dot stands for what was there."""

import re
from collections.abc import Collection
from typing import Any

from crossmix.exceptions import FormulaError
from crossmix.formula.parser import (
    RandomTerm,
    Terms,
    factor_key,
    patsy_terms,
    right_side,
    summands,
)
from crossmix.formula.scanner import QUOTED, FormulaText, scan

# This matches a string, or else one dot or three that are no part of a name or a number.
_STRING_OR_DOT = re.compile(rf"{QUOTED.pattern}|(?P<dot>(?<![\w.)\]'\"])\.(\.\.)?(?![\w.]))")


def write_terms(terms: Terms) -> str:
    """Return fixed terms as the right side of a formula."""
    written = [":".join(term) for term in terms if term]
    return " + ".join(written if () in terms else ["0", *written]) or "1"


def updated_formula(formula: str, change: str, structures: Collection[str]) -> str:
    """Return the formula with a change, such as ``"... + z"`` or ``"log(.) ~ . - (1|g)"``."""
    (response, before), (left, right) = _sides(scan(formula)), _sides(scan(change))
    if right.source.startswith(("+", "-")) and _dots_filled(right.source, "") == right.source:
        right = scan(f". {right.source}")
    old_fixed, old_others = _split(before, structures)
    old_terms = patsy_terms(old_fixed or "1")
    expanded = write_terms(((), *filter(None, old_terms)))
    others: dict[Any, str] = {}
    fixed, is_plain = "", True
    for sign, piece in summands(right):
        filled = _dots_filled(piece.source, f"({expanded})")
        if filled != piece.source:
            others |= old_others
            is_bare = sign == "+" and not piece.source.strip(".")
            fixed += " + 0" * (not is_bare and () not in old_terms)
            fixed += f" + {old_fixed}" * bool(old_fixed) if is_bare else f" {sign} {filled}"
            is_plain &= is_bare
        elif found := _split(piece, structures)[1]:
            new = {key: text for key, text in found.items() if key not in others}
            others = _without(others, found, piece) if sign == "-" else others | new
        else:
            if sign == "-" and piece.source not in ("0", "1"):
                _require_term(piece, patsy_terms(_unsigned(fixed) or "1"))
            fixed, is_plain = f"{fixed} {sign} {piece.source}", is_plain and sign == "+"
    fixed = _unsigned(fixed) or "1"
    fixed = fixed if is_plain else write_terms(patsy_terms(fixed))
    pieces = [fixed, *dict.fromkeys(others.values())]
    return f"{_dots_filled(left.source or '.', response.source)} ~ {' + '.join(pieces)}"


def _sides(text: FormulaText) -> tuple[FormulaText, FormulaText]:
    """Return what stands before and after the '~'. Without one, all is on the right."""
    tildes = text.find("~")
    if len(tildes) > 1:
        raise FormulaError(f"{text.source!r} has more than one '~'. Write it as '... + z'.")
    return (
        (text[: tildes[0]].strip(), text[tildes[0] + 1 :].strip()) if tildes else (text[:0], text)
    )


def _dots_filled(code: str, filling: str) -> str:
    return _STRING_OR_DOT.sub(lambda found: filling if found["dot"] else found[0], code)


def _unsigned(text: str) -> str:
    return text.strip().removeprefix("+").strip()


def _split(side: FormulaText, structures: Collection[str]) -> tuple[str, dict[Any, str]]:
    """Return a right side's fixed part as text, and its other terms. Each of those is keyed by its
    meaning, and has the text of the summand that it came from."""
    others: dict[Any, str] = {}
    fixed = ""
    for sign, piece in summands(side):
        read = right_side(piece, structures)
        keys = [*map(_meaning, read.random), *read.lowrank]
        keys += [code.replace(" ", "") for code in read.offsets]
        others |= dict.fromkeys(keys, piece.source)
        fixed += "" if keys else f" {sign} {piece.source}"
    return _unsigned(fixed), others


def _meaning(term: RandomTerm) -> Any:
    """Return what all spellings of a random term share."""
    columns = frozenset(map(frozenset, term.columns))
    return columns, factor_key(term.grouping), term.correlated or len(columns) == 1, term.structure


def _without(others: dict[Any, str], removed: dict[Any, str], piece: FormulaText) -> dict[Any, str]:
    """Remove some terms. What is left of ``(1|a/b)`` is then written term by term."""
    if not removed.keys() <= others.keys():
        raise FormulaError(
            f"{piece.source} is not in the formula, so it cannot be subtracted. Subtract a whole "
            f"term of {list(dict.fromkeys(others.values()))}, and add the one that you want."
        )
    broken = {others[key] for key in removed}
    kept = {key: text for key, text in others.items() if key not in removed}
    for key, text in kept.items():
        if text in broken:
            terms = right_side(scan(text), [key[-1]]).random
            kept[key] = next(each.text for each in terms if _meaning(each) == key)
    return kept


def _require_term(piece: FormulaText, terms: Terms) -> None:
    """Refuse to subtract what is not there, which R and patsy would pass over in silence."""
    if not set(map(frozenset, patsy_terms(f"0 + {piece.source}"))) & set(map(frozenset, terms)):
        raise FormulaError(
            f"{piece.source} is not in the formula, so it cannot be subtracted. Its fixed terms "
            f"are {write_terms(terms)}."
        )
