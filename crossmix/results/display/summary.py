"""The summary of one fit, and the table of several."""

from itertools import combinations

import numpy as np
import pandas as pd

from crossmix.estimators.methods import WITHOUT_LIKELIHOOD
from crossmix.results.display.shown_fit import ShownFit
from crossmix.results.display.variances import lag_notes, variance_table
from crossmix.results.extensions.tables import dispersion_tables, low_rank_results
from crossmix.results.families.parameters import own_table
from crossmix.results.record import RESIDUAL, FitRecord, VarianceErrors
from crossmix.results.report import Report, Table, facts, number
from crossmix.results.wald import two_sided, variance_interval

# Each method's name as it is printed.
METHODS = {
    "reml": "REML",
    "ml": "ML",
    "moments": "Moments",
    "quadrature": "Quadrature",
    "ep": "EP",
    "laplace": "Laplace",
    "schall": "Schall",
}
# With more rows, backfitting's log likelihood costs too much to compute unless it is asked for.
_LIKELIHOOD_ROWS = 200_000
# What a line of the family's own parameters is called, where its label does not say.
HEADINGS = {"thresholds": "threshold", "inflation_params": "inflation"}


def _shows_likelihood(record: FitRecord) -> bool:
    """Return whether the fit has a likelihood that is cheap enough to compute for a summary."""
    is_cheap = record.solver == "direct" or record.design.nobs <= _LIKELIHOOD_ROWS
    return is_cheap and record.method not in WITHOUT_LIKELIHOOD


def _header(fit: ShownFit, record: FitRecord) -> Table:
    """Return the table of facts about the model, the data and the fit that heads a summary."""
    design = record.design
    left = [("Dep. Variable", record.response_name)]
    if design.response.levels is not None and record.family.takes_trials:
        left.append(("Success", str(design.response.levels[1])))
    if not record.family.is_linear:
        left.append(("Family", record.family_name))
    left += [
        ("Method", METHODS[record.method]),
        ("Solver", record.solver),
        ("Converged", "Yes" if record.converged else "No"),
        ("Iterations", str(len(record.history))),
        ("Covariance Type", fit.cov_type),
    ]
    right = [
        ("No. Observations", str(design.nobs)),
        ("Rows Dropped", str(design.incomplete + design.weightless)),
    ]
    right += [
        (f"Levels of {name}", str(len(group.levels))) for name, group in design.groups.items()
    ]
    if _shows_likelihood(record):
        right.append(("Log-Likelihood", f"{fit.llf:.{2 if fit.llf_error else 4}f}"))
        min(left, right, key=len).append(("AIC / BIC", f"{fit.aic:.1f} / {fit.bic:.1f}"))
    else:
        right.append(
            ("Log-Likelihood", "none" if record.method in WITHOUT_LIKELIHOOD else "see .llf")
        )
    return facts(left, right)


def _coefficients(fit: ShownFit, alpha: float) -> Table:
    """Return the table of the coefficients, with their tests and intervals."""
    letter, interval = "t" if fit.use_t else "z", fit.conf_int(alpha)
    columns = {
        "": list(fit.params.index),
        "coef": map(number, fit.params),
        "std err": map(number, fit.bse),
        **({"df": (f"{each:.1f}" for each in fit.df)} if fit.use_t else {}),
        letter: (f"{each:.3f}" for each in fit.tvalues),
        f"P>|{letter}|": (f"{each:.3f}" for each in fit.pvalues),
        f"[{alpha / 2:g}": (number(each, 3) for each in interval[0]),
        f"{1 - alpha / 2:g}]": (number(each, 3) for each in interval[1]),
    }
    return Table(list(columns), list(zip(*columns.values(), strict=True)))


def _own_parameters(record: FitRecord, name: str, alpha: float) -> Table:
    """Return the table of one of the family's own parameters. Only the inflation's coefficients
    have a natural value of zero, and so a test."""
    table = own_table(record, name, alpha)
    errors = ["held"] * len(table) if name in record.family.held else map(number, table.std_error)
    columns = {
        HEADINGS.get(name, ""): table.index,
        "coef": map(number, table.estimate),
        "std err": errors,
    }
    if name == "inflation_params" and name not in record.family.held:
        z = (table.estimate / table.std_error).to_numpy()
        for heading, values in (("z", z), ("P>|z|", two_sided(z, np.full(len(z), np.inf)))):
            columns[heading] = ["" if np.isnan(each) else f"{each:.3f}" for each in values]
    columns[f"[{alpha / 2:g}"] = (number(each, 3) for each in table.lower)
    columns[f"{1 - alpha / 2:g}]"] = (number(each, 3) for each in table.upper)
    return Table(list(columns), list(zip(*columns.values(), strict=True)))


def _dispersion(record: FitRecord, alpha: float) -> list[Table]:
    """Return the tables of the model for the log of the residual variance."""
    ends = f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"
    fixed, random = dispersion_tables(record, alpha)
    z = (fixed.estimate / fixed.std_error).to_numpy()
    tests = zip(z, two_sided(z, np.full(len(z), np.inf)), strict=True)
    rows = [
        [
            name,
            *map(number, line[:2]),
            *(f"{each:.3f}" for each in test),
            *(number(each, 3) for each in line[2:]),
        ]
        for (name, *line), test in zip(fixed.itertuples(), tests, strict=True)
    ]
    tables = [Table(["log residual variance", "coef", "std err", "z", "P>|z|", *ends], rows)]
    rows = [[name, *map(number, line)] for name, *line in random.itertuples()]
    return tables + [Table(["", "variance", "std err", *ends], rows)] * bool(rows)


def summarize(fit: ShownFit, record: FitRecord, errors: VarianceErrors, alpha: float) -> Report:
    """Return the report of one fit: a header, the coefficients, the variances and any notes."""
    design, notes = record.design, [*record.notes, *filter(None, [errors.note])]
    if design.incomplete or design.weightless:
        counts = [(design.incomplete, "a missing value"), (design.weightless, "a weight of zero")]
        parts = [
            f"{count} {'row' if count == 1 else 'rows'} with {cause}"
            for count, cause in counts
            if count
        ]
        notes.append(f"Dropped: {' and '.join(parts)}.")
    if record.lacks_rank:
        notes.append(
            "The fit is singular: a variance is zero, or a correlation is plus or minus one."
        )
    if record.clusters:
        notes.append(f"Standard errors are clustered by {', '.join(record.clusters)}.")
    if record.ddf == "kenward-roger":
        notes.append("Standard errors and degrees of freedom are Kenward and Roger's.")
    elif record.ddf:
        notes.append("Degrees of freedom are Satterthwaite's.")
    if _shows_likelihood(record) and fit.llf_error:
        notes.append(f"The log-likelihood has a Monte Carlo error of {fit.llf_error:.2g}.")
    notes += lag_notes(fit, record)
    if record.traits:
        notes.append(
            "With lowrank() the fit is variational, and its log-likelihood is a lower bound."
        )
    if design.dispersion is not None and design.dispersion.groups:
        notes.append("With random terms in the dispersion, the log-likelihood is an approximation.")
    kind = "Linear" if record.family.is_linear else "Generalized Linear"
    tables = [_header(fit, record), _coefficients(fit, alpha), variance_table(fit, record, errors)]
    tables += [_own_parameters(record, name, alpha) for name in record.family.estimated]
    tables += [] if design.dispersion is None else _dispersion(record, alpha)
    return Report(
        f"Crossed {kind} Mixed Model Results", tables, notes, f"Formula: {design.formula}"
    )


def tidy_table(
    fit: ShownFit, record: FitRecord, errors: VarianceErrors, alpha: float
) -> pd.DataFrame:
    """Return a frame with one line for each coefficient, variance, covariance and parameter of the
    family."""
    columns = ["effect", "group", "term", "estimate", "std_error", "lower", "upper"]
    tests = {"statistic": fit.tvalues, "df": fit.df, "pvalue": fit.pvalues}
    fixed = zip(record.names, fit.params, fit.bse, *fit.conf_int(alpha).to_numpy().T, strict=True)
    lines: list[tuple] = [("fixed", None, *line) for line in fixed]
    remaining = iter(errors.errors)

    def add_variance(group: str, term: str | None, value: float, levels: int) -> None:
        error = next(remaining)
        (ends,) = variance_interval(np.array([value]), error, np.array(levels), alpha)
        lines.append(("variance", group, term, value, error, *ends))

    for name, table in fit.cov_re.items():
        group, terms = record.design.groups[name], table.columns
        for term, value in zip(terms, np.diag(table), strict=True):
            add_variance(name, term, value, len(group.levels))
        blocks = [*group.blocks, *([group.autoregressions[-1][:2]] if group.series else [])]
        for a, b in (pair for block in blocks for pair in combinations(block, 2)):
            lines.append(
                ("covariance", name, f"{terms[a]}, {terms[b]}", table.iloc[a, b], *[np.nan] * 3)
            )
    if record.estimates_scale:
        add_variance(RESIDUAL, None, record.scale, 1)
    for name, found in low_rank_results(record).items():
        lines += [
            ("trait", name, str(k), each, *[np.nan] * 3) for k, each in found.variances.items()
        ]
    if record.dispersion is not None:
        fixed_part, random = dispersion_tables(record, alpha)
        lines += [("dispersion", None, *line) for line in fixed_part.itertuples()]
        lines += [("dispersion", name, "Intercept", *line) for name, *line in random.itertuples()]
    for name in record.family.estimated:
        effect = HEADINGS.get(name, "family")
        lines += [(effect, None, *line) for line in own_table(record, name, alpha).itertuples()]
    return pd.DataFrame(lines, columns=columns).join(pd.DataFrame(tests).reset_index(drop=True))
