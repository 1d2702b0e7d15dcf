"""Whether a mixed model is naive too: the checks' table, their report, and a repaired formula."""

from typing import Any

import numpy as np
import pandas as pd

from crossmix.exceptions import ConvergenceWarning, warn
from crossmix.formula.parser import plain_name
from crossmix.inference.checks import common
from crossmix.inference.checks.common import Finding
from crossmix.inference.checks.run import Checker, adjusted_pvalues
from crossmix.results.live_details import LiveDetails
from crossmix.results.questions.repair import proposed_dispersion, repaired
from crossmix.results.record import FitRecord
from crossmix.results.report import Report, Table
from crossmix.results.wald import check_alpha

# A finding matters if it changes a standard error by this share, or moves a coefficient by this
# many standard errors. Either takes a 95% interval's coverage down to about 92%.
_NOTABLE_CHANGE, _NOTABLE_SHIFT = 0.1, 0.5
_MOST_WATCHED = 48  # The most coefficients whose errors are watched. The narrowest terms go first.
_MOST_SHOWN = 8  # The report has at most this many findings, to stay short.
_LINEAR_ADVICE = "Model it with dispersion=, or if it grows with the mean, transform the response."
_ALIASED_ADVICE = "Some of its means repeat other columns, so the formula has no term for them."
_COLUMNS = [
    "check",
    "term",
    "group",
    "statistic",
    "pvalue",
    "pvalue_adjusted",
    "coefficient",
    "se_ratio",
    "shift",
]


def _watched(record: FitRecord) -> list[int]:
    """Return the positions of the coefficients whose errors matter. The intercept's do only if it
    stands alone, since it depends on the origin of every number."""
    widths = [
        len(each.names) * bool(each.variables)
        for each in record.design.fixed.subterms
        for _ in each.names
    ]
    widths = [widths[k] * (record.design.fixed.names[k] != 'Q("const")') for k in record.basis.kept]
    found = [k for k in np.argsort(widths, kind="stable").tolist() if widths[k]]
    return found[:_MOST_WATCHED] or list(range(len(widths)))


def _size(finding: Finding) -> float:
    """Return how much a finding matters, as a multiple of the least that is notable."""
    change = abs(np.log(finding.impact.se_ratio)) / np.log1p(_NOTABLE_CHANGE)
    return float(np.nan_to_num([change, abs(finding.impact.shift) / _NOTABLE_SHIFT]).max())


class ModelCheck:
    """What ``check`` returns. Print it for a report in words.

    Attributes
    ----------
    table : DataFrame
        A line for each test, with the flagged ones first and the most important at the top.
        ``check``, ``term`` and ``group`` say what was tested. ``statistic`` is a z, or for
        correlated effects and unequal variance a chi-square. ``pvalue_adjusted`` allows for the
        number of tests. ``coefficient`` is the one most affected: its standard error should be
        about ``se_ratio`` times the stated one, or it would move by about ``shift`` standard
        errors. A line is ``flagged`` if it is significant, and the ratio is beyond 1.1 either way
        or the shift beyond a half.
    formula : str
        The formula with terms for the flagged findings, as far as a formula can mend them.
    dispersion : str or None
        The ``dispersion=`` to fit that formula with. It has terms for any unequal variance.

    Examples
    --------
    >>> import crossmix as cm
    >>> model = cm.gls("Reaction ~ Days + (1|Subject)", cm.datasets.load("sleepstudy"))
    >>> model.fit().check().table.query("flagged")[["check", "term", "group"]]
              check  term    group
    0  random slope  Days  Subject
    """

    def __init__(self, details: LiveDetails, alpha: float, seed: int) -> None:
        check_alpha(alpha)
        self._record = record = details.record
        if not record.converged:
            warn("The fit did not converge, so these checks are unreliable.", ConvergenceWarning)
        watched = _watched(record)
        self._names = [record.all_names[record.basis.kept[k]] for k in watched]
        with details.positively_weighted() as (job, estimate):
            checker = Checker(record.design, job.sample, estimate, record.basis.to_user[watched])
            findings = checker.findings(alpha, seed)
        pvalues = adjusted_pvalues(findings)
        flags = [
            bool(own < alpha and _size(each) >= 1)
            for each, own in zip(findings, pvalues, strict=True)
        ]
        order = sorted(
            range(len(findings)), key=lambda k: (-flags[k] * _size(findings[k]), findings[k].pvalue)
        )
        lines = [self._line(findings[k], pvalues[k]) for k in order]
        self.table = pd.DataFrame(lines, columns=_COLUMNS).assign(
            flagged=np.array(flags, bool)[order]
        )
        self._flagged = [findings[k] for k in order if flags[k]]
        self._minor = int((pvalues < alpha).sum()) - len(self._flagged)
        self.formula, self._mended = repaired(record.design, record.written_formula, self._flagged)
        self.dispersion = proposed_dispersion(record.design, self._flagged)

    def _subject(self, finding: Finding) -> tuple[str, str]:
        """Return the names of a finding's predictor and of its factor."""
        terms = self._record.design.layout.terms
        groups = (part for k in finding.terms for part in terms[k].name.split(":"))
        return ":".join(map(plain_name, finding.variables)), ":".join(dict.fromkeys(groups))

    def _line(self, finding: Finding, adjusted: float) -> list[Any]:
        place, *impact = finding.impact
        tested = finding.check, *self._subject(finding), finding.statistic, finding.pvalue
        return [*tested, adjusted, self._names[place] if place >= 0 else "", *impact]

    def _in_words(self, finding: Finding) -> str:
        """Return what a finding is, how much it matters, and what to do if the formula cannot."""
        (term, group), (place, ratio, shift) = self._subject(finding), finding.impact
        is_count = self._record.family.takes_inflation
        fault, advice = {
            common.SLOPE: (f"The effect of {term} varies by {group}", ""),
            common.INTERACTION: (f"The combinations of {group} have effects of their own", ""),
            common.CORRELATED: (
                f"{term} is correlated with the effects of {group}",
                _ALIASED_ADVICE * finding.is_partly_aliased,
            ),
            common.UNEQUAL: (f"The residual variance differs by {term or group}", _LINEAR_ADVICE),
            common.OVERDISPERSION: (
                "The counts vary more than their family allows",
                "Use family='negative_binomial'."
                if is_count
                else "Number the rows in a column, and add (1|that column).",
            ),
            common.ZEROS: (
                "There are more zeros than the family allows",
                "Pass inflation='1'"
                + ", if that remains once the overdispersion is mended"
                * any(each.check == common.OVERDISPERSION for each in self._flagged)
                + ".",
            ),
        }[finding.check]
        effects = []
        if abs(np.log(ratio)) >= np.log1p(_NOTABLE_CHANGE):
            effects.append(
                f"the standard error of {self._names[place]} would be about {ratio:.2g} times as "
                "large"
            )
        if abs(shift) >= _NOTABLE_SHIFT:
            moved = "the intercept" if finding.check == common.ZEROS else self._names[place]
            effects.append(f"{moved} would move by about {shift:+.1f} standard errors")
        return f"{fault}. Allowing for that, {', and '.join(effects)}. {advice}".strip()

    def summary(self) -> Report:
        """Return a short report in words, as text, HTML or LaTeX.

        Examples
        --------
        >>> import crossmix as cm
        >>> model = cm.gls("Reaction ~ Days + (1|Subject)", cm.datasets.load("sleepstudy"))
        >>> model.fit().check().summary().title
        'Checks of the Model'
        """
        counts = self.table.groupby("check", sort=False)["flagged"].agg(["size", "sum"])
        rows = [[str(name), str(size), str(flagged)] for name, size, flagged in counts.itertuples()]
        notes = list(map(self._in_words, self._flagged[:_MOST_SHOWN]))
        if (more := len(self._flagged) - _MOST_SHOWN) > 0:
            notes.append(f"The table has {more} smaller flagged finding{'s' * (more > 1)}.")
        if not self._flagged:
            notes.append(
                "These tests found nothing that is both significant and large enough to matter."
            )
        if self._minor:
            notes.append(
                f"Significant, but too small to matter: {self._minor} more. Each changes no "
                f"standard error by {_NOTABLE_CHANGE:.0%}, and moves no coefficient by half of one."
            )
        old = self._record.design.dispersion
        if self._mended or self.dispersion != (old and old.text):
            model = self.formula + f", with dispersion={self.dispersion!r}" * bool(self.dispersion)
            notes.append(
                f"Fit this, and check again, since one fault can look like another: {model}"
            )
        tables = [Table(["check", "tests", "flagged"], rows)]
        return Report("Checks of the Model", tables, notes, self._record.design.formula)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()
