"""The variances as a summary shows them."""

import numpy as np

from crossmix.results.display.shown_fit import ShownFit
from crossmix.results.extensions.tables import low_rank_results
from crossmix.results.record import RESIDUAL, FitRecord, VarianceErrors
from crossmix.results.report import Table, number
from crossmix.runtime.arrays import TINY

_NOTABLE_GAP = 0.01  # Two correlations of ``ar1`` that differ by this much are both shown.


def variance_lines(fit: ShownFit, record: FitRecord) -> dict[int, tuple[str, str]]:
    """Return the label of each variance that is shown, and its correlations with the group's
    earlier columns, by its position in ``vcomp``. An ``ar1`` term has one line, with the
    correlation of its nearest two times."""
    found, first = {}, 0
    for name, frame in fit.cov_re.items():
        group = record.design.groups[name]
        covariance, labels = frame.to_numpy(), group.shown_labels
        sizes = np.sqrt(np.diag(covariance))
        correlations = covariance / np.maximum(np.outer(sizes, sizes), TINY)
        apart = {k for places in group.autoregressions for k in places}
        others = [k for k in range(len(labels)) if k not in apart]
        for count, a in enumerate(others):
            shown = [f"{each:.3f}" if each else "." for each in correlations[a, others[:count]]]
            found[first + a] = labels[a], " ".join(shown) if set(shown) - {"."} else ""
        for a, b, *rest in group.autoregressions:
            label = f"{group.name}: ar1, {len(rest) + 2} times"
            found[first + a] = label, f"{correlations[a, b]:.3f}" if sizes[a] else ""
        first += len(labels)
    return dict(sorted(found.items()))


def variance_table(fit: ShownFit, record: FitRecord, errors: VarianceErrors) -> Table:
    """Return the table of the variances."""
    lines, labels = variance_lines(fit, record), [*record.labels, RESIDUAL]
    values = [*fit.vcomp, record.scale]
    if record.estimates_scale:
        lines[len(values) - 1] = RESIDUAL, ""
    rows = [
        [
            label,
            number(values[k]),
            "held" if labels[k] in record.held else number(errors.errors[k]),
            number(values[k] ** 0.5),
            correlations,
        ]
        for k, (label, correlations) in lines.items()
    ]
    for name, found in low_rank_results(record).items():
        traits = found.variances.items()
        rows[-1:-1] = [[f"{name}: trait {k}", number(v), "", number(v**0.5), ""] for k, v in traits]
    if record.dispersion is not None:
        rows[-1][0] = "Residual, typical"
    if record.method == "schall":
        rows[-1][0], rows[-1][3] = "Dispersion", ""
    count = 4 + any(row[4] for row in rows)
    return Table(
        ["", "variance", "std err", "std dev", "corr"][:count], [row[:count] for row in rows]
    )


def lag_notes(fit: ShownFit, record: FitRecord) -> list[str]:
    """Return a note for each ``ar1`` term whose nearest times are no guide to its usual ones."""
    notes = []
    for name, frame in fit.cov_re.items():
        for places in record.design.groups[name].autoregressions:
            steps = frame.to_numpy()[places[:-1], places[1:]] / (
                frame.iloc[places[0], places[0]] + TINY
            )
            if abs(steps[0] - (usual := float(np.median(steps)))) > _NOTABLE_GAP:
                notes.append(
                    f"The correlation shown for ar1() of {name} is that of the nearest two times. "
                    f"That of two usual neighbours is {usual:.3f}."
                )
    return notes
