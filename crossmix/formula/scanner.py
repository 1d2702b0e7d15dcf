"""Finding a formula's own operators among its strings and function calls."""

import json
import keyword
import re
from collections.abc import Callable
from dataclasses import dataclass

from crossmix.exceptions import FormulaError, TooLargeError

MAX_LENGTH = 20_000  # This bounds a formula's characters, and so the work of parsing it.
MAX_DEPTH = 30  # This bounds the nesting of brackets, which the parsers follow by recursion.

QUOTED = re.compile(r"""`[^`]*`|"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'""", re.DOTALL)
# Python's names may hold vowel signs and other marks, which \w does not match.
_LETTER = r"(?:\w|[^\x00-\x7f\s])"
_NAME = rf"(?<![\w.])(?P<name>\.?(?![\d.]){_LETTER}(?:{_LETTER}|\.)*)(?P<call> *\()?"
_STRING_OR_NAME = re.compile(f"{QUOTED.pattern}|{_NAME}", re.DOTALL)
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
# These symbols are refused outside strings, each with its advice.
_FOREIGN = {
    "^": "'^' is not a power in Python. Write I(x**2) for a square, or (a + b)**2 for all "
    "two-way interactions.",
    "%in%": "Write a/b or a:b in place of R's %in%.",
    "%%": "Write I(x % k) in place of R's x %% k.",
    "%/%": "Write I(x // k) in place of R's x %/% k.",
    "&&": "Write I((a > 0) & (b > 0)) in place of R's &&.",
    "#": "'#' would hide the rest of the formula. Put a name that holds one in backticks.",
    "$": "Name a column by itself, without '$'. Put a name that holds one in backticks.",
    "`": "A backtick in the formula is never closed.",
    '"': "A quotation mark in the formula is never closed.",
    "'": "A quotation mark in the formula is never closed.",
}


@dataclass(frozen=True)
class FormulaText:
    """Part of a formula, as its ``source`` and as a ``skeleton`` of the same length in which
    strings and calls' arguments are replaced by underscores."""

    source: str
    skeleton: str

    def __getitem__(self, span: slice) -> "FormulaText":
        return FormulaText(self.source[span], self.skeleton[span])

    def strip(self) -> "FormulaText":
        start = len(self.skeleton) - len(self.skeleton.lstrip())
        return self[start : len(self.skeleton.rstrip())]

    def find(self, characters: str) -> list[int]:
        """Return the positions at which these characters stand outside all parentheses."""
        depth, found = 0, []
        for position, character in enumerate(self.skeleton):
            depth += (character == "(") - (character == ")")
            if depth == 0 and character in characters:
                found.append(position)
        return found

    def inside(self) -> "FormulaText | None":
        """Return what a pair of parentheses around the whole text holds, or None without one."""
        enclosed = self.skeleton.startswith("(") and self.find(")") == [len(self.skeleton) - 1]
        return self[1:-1].strip() if enclosed else None

    def summands(self) -> list[tuple[str, "FormulaText"]]:
        """Return the pieces between top-level signs, each with its sign."""
        pieces, sign, start = [], "+", 0
        for position in self.find("+-"):
            piece = self[start:position].strip()
            if piece.source:  # Otherwise the sign is unary, and stays with its piece.
                pieces.append((sign, piece))
                sign, start = self.skeleton[position], position + 1
        return [*pieces, (sign, self[start:].strip())]


def quote(name: str) -> str:
    """Return ``Q("name")``, by which a formula can refer to a column of any name."""
    return f"Q({json.dumps(name, ensure_ascii=False)})"


def as_code(column: str) -> str:
    """Return the code by which a formula refers to a column, which is its name if that can be."""
    return column if column.isidentifier() and not keyword.iskeyword(column) else quote(column)


def replace_names(code: str, replacement: Callable[[str, bool], str]) -> str:
    """Replace each name outside strings by ``replacement(name, is_called)``. A dotted name counts
    as one."""

    def replaced(found: re.Match) -> str:
        if found["name"] is None:
            return found[0]
        return replacement(found["name"], bool(found["call"])) + (found["call"] or "")

    return _STRING_OR_NAME.sub(replaced, code)


def unquoted_columns(formula: str, columns: list[str]) -> list[str]:
    """Return the columns that stand unquoted in the formula although their names need quoting."""
    bare = QUOTED.sub(" ", formula)
    return [
        name
        for name in columns
        if name.strip() and name in bare and not name.replace(".", "_").isidentifier()
        if re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", bare) and not name.isdigit()
    ]


def scan(formula: str) -> FormulaText:
    """Return the formula with its skeleton, and with backticks rewritten as ``Q("name")``.
    Operators that only R has, and quotes or brackets that do not pair up, are refused."""
    if not isinstance(formula, str):
        raise TypeError(
            f"The formula must be text, such as 'y ~ x + (1|g)', not {type(formula).__name__}."
        )
    if len(formula) > MAX_LENGTH:
        raise TooLargeError(
            f"The formula has {len(formula):,} characters, and the limit is {MAX_LENGTH:,}. "
            "Pass the predictors as an array to CrossedGLS or CrossedGLM."
        )
    source = QUOTED.sub(lambda m: quote(m[0][1:-1]) if m[0][0] == "`" else m[0], formula)
    unquoted = re.sub(r"\s", " ", QUOTED.sub(lambda m: "_" * len(m[0]), source))
    for symbol, advice in _FOREIGN.items():
        if symbol in unquoted:
            raise FormulaError(advice)
    if re.search("!(?!=)", unquoted):
        raise FormulaError("Write I(x == 0), or np.logical_not(x), in place of R's !x.")
    source = "".join(" " if u == " " else s for s, u in zip(source, unquoted, strict=True))
    return FormulaText(source, _blank_calls(unquoted)).strip()


def _blank_calls(text: str) -> str:
    """Return the text with underscores for all that is inside calls, square brackets and braces."""
    opened: list[str] = []
    call_depth = None
    previous = ""
    out = []
    for character in text:
        blank = call_depth is not None
        if character in _CLOSERS:
            ends_a_name = previous.isalnum() or (previous and f"_{previous}".isidentifier())
            is_call = character != "(" or ends_a_name or previous in ("]", ")")
            if call_depth is None and is_call:
                call_depth = len(opened)
            opened.append(character)
            if len(opened) > MAX_DEPTH:
                raise TooLargeError(
                    f"The formula nests brackets deeper than the limit of {MAX_DEPTH}. "
                    "Compute the inner part as a column."
                )
        elif character in _CLOSERS.values():
            if not opened or _CLOSERS[opened.pop()] != character:
                raise FormulaError(f"The formula has a '{character}' that closes nothing.")
            if call_depth == len(opened):
                call_depth, blank = None, False
        out.append("_" if blank else character)
        previous = character if character != " " else previous
    if opened:
        raise FormulaError(f"The formula has a '{opened[-1]}' that is never closed.")
    return "".join(out)
