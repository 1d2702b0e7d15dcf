"""Titled tables with notes, as text, HTML and LaTeX. Labels stay text in each."""

import csv
import html
import io
import re
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

_WIDTH = 78  # The least width of a text report, in characters. A wider table widens it.
_MOST_NAMES = 12  # A message lists at most this many names, so that it stays readable.
_EXPONENT_FROM = 1e6  # Numbers from this size on get an exponent, which keeps columns narrow.
# What to write for each character that LaTeX treats specially.
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"|": r"\textbar{}", "<": r"\textless{}", ">": r"\textgreater{}", "[": "{[}", "]": "{]}"}
_LATEX |= {"*": "{*}"} | {character: "\\" + character for character in "&%$#_{}"}
# A spreadsheet runs a cell that starts with =, +, - or @, or with their full-width forms.
_FORMULA_START = re.compile(r"\s*[=+\-@\uff1d\uff0b\uff0d\uff20]")
# Numbers as our own cells hold them, perhaps with stars. These may safely start with a minus.
_NUMBERS = re.compile(r"(-?(inf|[\d.]+(e[+-]\d+)?)\**( |\Z))+")


def number(value: float, digits: int = 4) -> str:
    """Format a number with ``digits`` decimals, or with an exponent if it is huge or those would
    show fewer than two figures. NaN gives an empty string."""
    if np.isnan(value):
        return ""
    if value and not 10.0 ** (1 - digits) <= abs(value) < _EXPONENT_FROM:
        return f"{value:.{digits - 1}g}" if abs(value) < 1 else f"{value:.{digits - 1}e}"
    return f"{value:.{digits}f}"


def listing(names: Sequence[str]) -> str:
    """Join names for a message, and cut the list short if there are many."""
    more = f" and {len(names) - _MOST_NAMES} more" if len(names) > _MOST_NAMES else ""
    return ", ".join(names[:_MOST_NAMES]) + more


def escape_latex(text: str) -> str:
    """Return text that LaTeX prints as it stands, on one line."""
    return "".join(_LATEX.get(character, character) for character in re.sub(r"\s", " ", text))


def escape_csv(text: str) -> str:
    """Return a cell on one line, with a leading apostrophe if a spreadsheet would otherwise run it
    as a formula."""
    text = re.sub(r"\s", " ", text)
    return "'" + text if _FORMULA_START.match(text) and not _NUMBERS.fullmatch(text) else text


@dataclass(frozen=True)
class Table:
    """A table of text, whose first column holds labels. Without headers, each line holds two pairs
    of a name and a value."""

    headers: Sequence[str] | None
    rows: Sequence[Sequence[str]]

    def simple(self, escape: Callable[[str], str], width: int = 0) -> Any:
        """Return statsmodels' ``SimpleTable`` of the escaped cells, at least ``width`` characters
        wide as text."""
        from statsmodels.iolib.table import SimpleTable

        def clean(line: Sequence[str]) -> list[str]:
            return [escape(re.sub(r"\s", " ", cell)) for cell in line]

        headers = None if self.headers is None else clean(self.headers)
        rows = [clean(row) for row in self.rows] or [[""] * len(headers or [""])]
        widths = np.max(
            [list(map(len, line)) for line in [*rows, *filter(None, [headers])]], axis=0
        )
        spare, count = max(width - int(widths.sum()) - 2 * (len(widths) - 1), 0), len(widths)
        widths += spare // count
        widths[0] += spare % count
        shared = {"data_aligns": self._aligns, "header_align": "r", "data_fmts": ["%s"]}
        text = {
            "colwidths": widths.tolist(),
            "colsep": "  ",
            "table_dec_above": None,
            "table_dec_below": None,
        }
        return SimpleTable(rows, headers, txt_fmt=shared | text, html_fmt={"colwidths": None})

    def as_latex(self) -> str:
        """Return a booktabs table. ``SimpleTable`` would set the headers as a table of their
        own."""
        rows = [" & ".join(map(escape_latex, row)) + r" \\" for row in self.rows]
        if self.headers is not None:
            rows.insert(0, " & ".join(map(escape_latex, self.headers)) + r" \\ \midrule")
        begin = rf"\begin{{tabular}}{{{self._aligns}}}"
        return "\n".join([begin, r"\toprule", *rows, r"\bottomrule", r"\end{tabular}"])

    @property
    def _aligns(self) -> str:
        return "lrlr" if self.headers is None else "l" + "r" * (len(self.headers) - 1)


@dataclass(frozen=True, repr=False)
class Report:
    """A summary. Print it, show it in a notebook, or call ``as_html`` or ``as_latex``.

    Examples
    --------
    >>> import crossmix as cm
    >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
    >>> report = fit.summary()
    >>> report.title
    'Crossed Linear Mixed Model Results'
    """

    title: str
    parts: Sequence[Table]
    notes: Sequence[str] = ()
    subtitle: str = ""

    @property
    def tables(self) -> list[Any]:
        """The tables, as statsmodels' ``SimpleTable``.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> report = fit.summary()
        >>> len(report.tables)
        3
        """
        return [part.simple(str) for part in self.parts]

    def as_text(self) -> str:
        """Return the report as plain text, with numbered notes.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> report = fit.summary()
        >>> report.as_text() == str(report)
        True
        """
        lengths = (
            len(line) for part in self.parts for line in part.simple(str).as_text().split("\n")
        )
        width = max([_WIDTH, *lengths])
        lines = [
            self.title.center(width),
            *textwrap.wrap(self.subtitle, width, break_on_hyphens=False),
        ]
        for part in self.parts:
            lines += ["=" * width, *part.simple(str, width).as_text().split("\n")]
        lines += ["=" * width, *(["", "Notes:"] if self.notes else [])]
        for count, note in enumerate(self.notes, 1):
            lines += textwrap.wrap(
                f"[{count}] {note}", width, subsequent_indent="    ", break_on_hyphens=False
            )
        return "\n".join(line.rstrip() for line in lines)

    def as_html(self) -> str:
        """Return the report as an HTML fragment.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> report = fit.summary()
        >>> report.as_html().count("<table")
        3
        """
        heading = f"<p><b>{html.escape(self.title)}</b><br/>{html.escape(self.subtitle)}</p>"
        tables = [part.simple(html.escape).as_html() for part in self.parts]
        notes = [
            f"<p>[{count}] {html.escape(note)}</p>" for count, note in enumerate(self.notes, 1)
        ]
        # The class keeps a notebook's MathJax from reading dollar signs in labels.
        return "\n".join(
            ['<div class="tex2jax_ignore mathjax_ignore">', heading, *tables, *notes, "</div>"]
        )

    def as_latex(self) -> str:
        """Return the report as LaTeX, which needs the booktabs package.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> report = fit.summary()
        >>> report.as_latex().count("toprule")
        3
        """
        heading = [rf"\textbf{{{escape_latex(self.title)}}}", escape_latex(self.subtitle)]
        tables = [part.as_latex() for part in self.parts]
        body = "\n\n".join(filter(None, [*heading, *tables, *map(escape_latex, self.notes)]))
        return f"\\begin{{center}}\n{body}\n\\end{{center}}"

    def as_csv(self) -> str:
        """Return the tables as CSV. A label that a spreadsheet would run as a formula gets a
        leading apostrophe.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> report = fit.summary()
        >>> report.as_csv().splitlines()[0]
        'Dep. Variable:,Reaction,No. Observations:,180'
        """
        out = io.StringIO()
        for part in self.parts:
            lines = [*filter(None, [part.headers]), *part.rows, []]
            csv.writer(out, lineterminator="\n").writerows(map(escape_csv, line) for line in lines)
        return out.getvalue()

    __str__ = __repr__ = as_text
    _repr_html_ = as_html


def facts(left: Sequence[tuple[str, str]], right: Sequence[tuple[str, str]]) -> Table:
    """Return a table that sets two lists of names and values side by side."""
    length = max(len(left), len(right))
    sides = [
        [(f"{name}:", value) for name, value in side] + [("", "")] * (length - len(side))
        for side in (left, right)
    ]
    return Table(None, [(*first, *second) for first, second in zip(*sides, strict=True)])
