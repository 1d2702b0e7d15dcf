"""Wald tests and intervals for the coefficients."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy import linalg, special

from crossmix.exceptions import AliasedWarning, InferenceWarning, warn
from crossmix.inference.degrees.kenward_roger import KenwardRoger
from crossmix.inference.degrees.satterthwaite import Satterthwaite
from crossmix.inference.term_tests import Term, averaged_lines, term_lines
from crossmix.results.record import FitRecord
from crossmix.results.report import listing
from crossmix.runtime.arrays import Array, positive_inverse

# Degrees of freedom are capped here, so that SciPy is given a finite number. By then t is normal.
_MOST_DEGREES = 1e12
# A singular value below this share of the largest is rounding, and marks a redundant hypothesis.
_RANK_CUTOFF = 1e-13
# An eigenvalue of the lines' correlation matrix below this is rounding, and is not inverted.
_INVERSE_CUTOFF = 1e-14
_SECANT_STEP = 1e-6  # This share of a quantile is larger than its error, and the curve is straight.


def check_alpha(alpha: float) -> None:
    """Raise unless ``alpha`` lies strictly between 0 and 1."""
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1, as 0.05 does for 95%, not {alpha!r}.")


def quantile(alpha: float, degrees: Any = np.inf) -> Any:
    """Return the two-sided critical value of t, or of the normal if the degrees are infinite."""
    check_alpha(alpha)
    found, finite = np.full(np.shape(degrees), -special.ndtri(alpha / 2)), ~np.isinf(degrees)
    if finite.any():
        found[finite] = _t_quantile(
            np.minimum(np.asarray(degrees)[finite], _MOST_DEGREES), alpha / 2
        )
    return found


def _t_quantile(degrees: Array, tail: float) -> Array:
    """Return the value that t exceeds with the chance ``tail``. Older versions of SciPy give only
    eight digits, and one secant step adds the rest."""
    rough = -special.stdtrit(degrees, tail)
    at, beyond = (special.stdtr(degrees, -rough * each) for each in (1, 1 + _SECANT_STEP))
    with np.errstate(all="ignore"):
        step = (at - tail) / (at - beyond) * _SECANT_STEP
    return rough * (1 + np.where(np.abs(step) < _SECANT_STEP, step, 0.0))


def two_sided(statistics: Array, degrees: Array) -> Array:
    """Return the two-sided p-values of t statistics. Infinite degrees give the normal's."""
    student = special.stdtr(np.minimum(degrees, _MOST_DEGREES), -np.abs(statistics))
    return 2 * np.where(np.isinf(degrees), special.ndtr(-np.abs(statistics)), student)


def f_tail(statistic: float, count: int, degrees: float) -> float:
    """Return P(F > statistic) on ``count`` and ``degrees`` degrees of freedom. If the second is
    infinite, count * F is a chi-square."""
    if np.isinf(degrees):
        return float(special.chdtrc(count, count * statistic))
    return float(special.fdtrc(count, degrees, statistic))


@dataclass(frozen=True)
class Wald:
    """Wald tests of a fit's coefficients.

    They run in the basis's coordinates, where the covariance is well conditioned. A *line* is a row
    of a matrix that gives one linear combination of the coefficients in those coordinates.
    """

    record: FitRecord

    @property
    def _method(self) -> Satterthwaite | None:
        """The rule for the degrees of freedom, if the fit has any."""
        changes = self.record.covariance_changes
        if changes is None:
            return None
        kind = Satterthwaite if changes.unadjusted is None else KenwardRoger
        return kind(self.record.unadjusted_covariance, changes.coefficients)

    def degrees(self, lines: Array) -> Array:
        """Return each line's degrees of freedom, which are infinite unless the fit has ``ddf``."""
        method = self._method
        return np.full(len(lines), np.inf) if method is None else method.each(lines)

    def errors(self, lines: Array) -> Array:
        """Return each line's standard error, sqrt(l' Cov(beta) l)."""
        return np.sqrt(np.maximum((lines @ self.record.covariance * lines).sum(axis=1), 0.0))

    def _constraint(self, hypotheses: Any) -> tuple[Array, Array]:
        """Read hypotheses R beta = q, and return R as lines, and q."""
        try:
            found = patsy.DesignInfo(self.record.names).linear_constraint(hypotheses)
        except (patsy.PatsyError, ValueError) as error:
            dropped = self.record.dropped_names
            aliased = f" These were dropped as aliased, and cannot be tested: {listing(dropped)}."
            raise ValueError(
                f"Cannot read the hypothesis: {error}\nGive a matrix with one column for each of "
                f"{self.record.names}, or text such as 'x = 0, a = b'." + aliased * bool(dropped)
            ) from None
        return found.coefs @ self.record.to_user, found.constants[:, 0]

    def t_test(self, hypotheses: Any) -> Any:
        """Test each hypothesis on its own, and return statsmodels' ``ContrastResults``."""
        from statsmodels.stats.contrast import ContrastResults

        lines, constants = self._constraint(hypotheses)
        effects, errors = lines @ self.record.coefficients, self.errors(lines)
        found = {"effect": effects, "sd": errors}
        if self._method is None:
            return ContrastResults(
                statistic=(effects - constants) / errors, distribution="norm", **found
            )
        return ContrastResults(
            t=(effects - constants) / errors, df_denom=self.degrees(lines), **found
        )

    def table(self, matrix: Array, alpha: float) -> pd.DataFrame:
        """Return statsmodels' table of the tests that each line of ``matrix`` times beta is
        zero."""
        lines, letter = matrix @ self.record.to_user, "z" if self._method is None else "t"
        effects, errors = lines @ self.record.coefficients, self.errors(lines)
        with np.errstate(invalid="ignore", divide="ignore"):
            degrees, statistics = self.degrees(lines), effects / errors
        reach = quantile(alpha, degrees) * errors
        columns = (
            effects,
            errors,
            statistics,
            two_sided(statistics, degrees),
            effects - reach,
            effects + reach,
        )
        names = ["coef", "std err", letter, f"P>|{letter}|", "Conf. Int. Low", "Conf. Int. Upp."]
        return pd.DataFrame(np.transpose(columns), columns=names)

    def _joint(self, lines: Array, constants: Array) -> tuple[float, int, float, float]:
        """Test lines @ beta = constants. Return the chi-square statistic, the lines' rank, the F
        statistic, and its denominator's degrees of freedom."""
        lengths = np.linalg.norm(lines, axis=1)
        lengths[lengths == 0] = 1.0
        left, values, right = np.linalg.svd(lines / lengths[:, None], full_matrices=False)
        rank = int((values > _RANK_CUTOFF * values[0]).sum())
        wanted = left[:, :rank].T @ (constants / lengths)
        if not rank or not np.allclose(left[:, :rank] @ wanted, constants / lengths):
            raise ValueError("The hypotheses are empty or contradict each other. Restate them.")
        basis = right[:rank]
        gaps = basis @ self.record.coefficients - wanted / values[:rank]
        statistic = float(
            gaps
            @ positive_inverse(basis @ self.record.covariance @ basis.T, _INVERSE_CUTOFF)
            @ gaps
        )
        degrees, multiplier = np.inf, 1.0
        if (method := self._method) is not None:
            degrees, multiplier = method.joint(lines if rank == len(lines) else basis)
        if not (degrees > 0 and multiplier > 0):
            warn(
                "Kenward and Roger's F test has no valid degrees of freedom here, as happens "
                "with very few levels. Use ddf='satterthwaite', or anova(..., bootstrap=).",
                InferenceWarning,
            )
            degrees = multiplier = np.nan
        return statistic, rank, multiplier * statistic / rank, degrees

    def joint_test(self, hypotheses: Any, use_f: bool) -> Any:
        """Test hypotheses jointly, by F or chi-square, and return statsmodels'
        ``ContrastResults``."""
        from statsmodels.stats.contrast import ContrastResults

        statistic, rank, ratio, degrees = self._joint(*self._constraint(hypotheses))
        if not use_f:
            return ContrastResults(statistic=statistic, distribution="chi2", df_denom=rank)
        found = ContrastResults(F=ratio, df_num=rank, df_denom=degrees)
        # SciPy's F distribution gives NaN for infinite degrees.
        found.pvalue = np.asarray(f_tail(ratio, rank, degrees))
        return found

    def _after_the_others(self, term: Term) -> Array:
        """Return the lines of a fixed term's Type II test."""
        covariance = self.record.unadjusted_covariance
        own, above = term_lines(term, self.record.design.fixed, self.record.basis)
        if not len(own) or not len(above):
            return own
        above = linalg.qr(above.T, mode="economic")[0].T
        inverse = positive_inverse(above @ covariance @ above.T, _INVERSE_CUTOFF)
        return own - own @ covariance @ above.T @ inverse @ above

    def _term_test(self, lines: Array) -> tuple[float, int, float, float]:
        """Return the F statistic for lines @ beta = 0, its two degrees of freedom, and its
        p-value."""
        if not len(lines):
            return np.nan, 0, np.nan, np.nan
        _, rank, ratio, degrees = self._joint(lines, np.zeros(len(lines)))
        return ratio, rank, degrees, f_tail(ratio, rank, degrees)

    def by_term(self, kind: int) -> pd.DataFrame:
        """Return a table of each fixed term's test, of Type II or III as ``kind`` is 2 or 3."""
        coding, basis = self.record.design.fixed, self.record.basis
        terms = dict.fromkeys(each.term for each in coding.subterms if each.term)
        names, partly = list(map(":".join, terms)), []
        if kind == 2:
            lines = list(map(self._after_the_others, terms))
        else:
            found = [averaged_lines(term, coding, basis) for term in terms]
            lines = [own for own, _ in found]
            partly = [name for name, (_, lost) in zip(names, found, strict=True) if lost]
        table = pd.DataFrame(
            list(map(self._term_test, lines)), names, ["F", "df_num", "df_denom", "pvalue"]
        )
        if self.record.basis.aliases is None:
            warn(
                "This file does not record how its dropped columns depend on the others, so these "
                "tests may depend on the order of the terms. Fit the model again.",
                AliasedWarning,
            )
        elif partly:
            warn(
                f"The Type III hypotheses of {listing(partly)} are not wholly estimable, as with "
                "an empty cell. Only the estimable part is tested, if there is one. Use type=2.",
                AliasedWarning,
            )
        elif untested := list(table.index[table["df_num"] == 0]):
            warn(
                f"There is no test of {listing(untested)}: each adds nothing to the other terms. "
                "Remove one of the terms that are aliased.",
                AliasedWarning,
            )
        return table


def variance_interval(values: Array, errors: Array, levels: Array, alpha: float) -> Array:
    """Return a (variances, 2) array of shifted chi-square intervals, cut off at zero.

    A variance plus its levels' sampling variance is about a multiple of a chi-square with levels -
    1 degrees of freedom. So its standard error tells that sum, as error * sqrt((levels - 1) / 2).
    The interval is the sum's, less the sampling variance.
    """
    check_alpha(alpha)
    totals = np.maximum(errors * np.sqrt((levels - 1) / 2), values)
    with np.errstate(all="ignore"):
        degrees = np.clip(2 * (totals / errors) ** 2, 1, _MOST_DEGREES)
    ends = [degrees * totals / special.chdtri(degrees, tail) for tail in (alpha / 2, 1 - alpha / 2)]
    lower, upper = np.array(ends) - (totals - values)
    return np.column_stack([np.maximum(lower, 0.0), upper])
