"""The figures of a fit. Each public function draws on ``ax``, or on new axes if that is None, and
returns the figure. None of them draws a mark for each of millions of rows."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from crossmix.results.wald import quantile
from crossmix.runtime.arrays import Array

_MOST_LABELS = 40  # An axis names at most this many coefficients or levels, to stay legible.
_MOST_LEVELS = 400  # A caterpillar plot of more levels is thinned to this many, plus its tails.
_MOST_POINTS = 5_000  # More points than this are thinned or binned, to keep a figure light.
_TAIL_DIVISOR = 10  # Thinning keeps in full, at each end, its limit divided by this.
# A logarithmic axis has one tick a decade above the wide span, and seven up to the narrow one.
_WIDE_SPAN, _NARROW_SPAN = 300, 5
_MOST_CANDIDATES = 4 * _MOST_LABELS  # The naivety plot tries to name only this many of the worst.
# Names must be this far apart, across or up, as shares of the largest logarithm, not to overlap.
_LABEL_ROOM = (0.25, 0.05)
_LEAST_LOG = 1e-9  # Keeps that largest logarithm, a divisor, from zero when all ratios are one.
_GRID_COLUMNS, _GRID_ROWS = 150, 120  # The grid on which too many residuals are counted.
_MEAN_BINS = 30  # The bins of fitted values for the line of mean residuals.
_FULL_BIN = 30  # A bin's mean is too noisy to draw unless it has this many rows, or an even share.
_LEAST_CHANGE = 1e-16  # A smaller or missing change is drawn here, since a log axis has no zero.
_DODGE = 0.5  # The width over which the means at one level are spread, so that all can be seen.
_LINE_CHARACTERS = 70  # Labels that are longer than this in all are turned upright.
_TEXT = {"parse_math": False, "usetex": False}  # A label with dollar signs is still text.


def _axes(ax: Any, height: float = 4.8) -> Any:
    """Return ``ax``, or if it is None the axes of a new figure of this height in inches."""
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib") from error
    return plt.subplots(figsize=(7.2, height), layout="constrained")[1]


def _finish(ax: Any, title: str, x: str, y: str) -> Any:
    """Set the title and the axis labels on ``ax``, and return its figure."""
    ax.set_title(title, **_TEXT)
    ax.set_xlabel(x, **_TEXT)
    ax.set_ylabel(y, **_TEXT)
    return ax.figure


def _plain_log_ticks(axis: Any, span: float) -> None:
    """Give a logarithmic ``axis`` plain numbers as ticks, fewer to a decade if its largest value,
    ``span``, is large."""
    from matplotlib import ticker

    steps = (
        (1,)
        if span > _WIDE_SPAN
        else (1, 2, 5)
        if span > _NARROW_SPAN
        else (1, 1.2, 1.5, 2, 3, 5, 7)
    )
    axis.set_major_locator(ticker.LogLocator(subs=steps))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_formatter(ticker.NullFormatter())


def naivety(naive: pd.Series, inefficient: pd.Series, model: str, ax: Any) -> Any:
    """Plot each coefficient's inefficiency against its naivety, and name the worst."""
    ax = _axes(ax)
    ax.scatter(naive, inefficient, s=18)
    ax.set(xscale="log", yscale="log")
    for line in (ax.axhline, ax.axvline):
        line(1, color="0.6", linewidth=0.8)
    ax.margins(0.15)
    _plain_log_ticks(ax.xaxis, naive.max())
    _plain_log_ticks(ax.yaxis, inefficient.max())
    logs = np.log(np.column_stack([naive, inefficient]))
    places = logs / np.maximum(np.abs(logs).max(axis=0, initial=0), _LEAST_LOG)
    labelled: list[Array] = []
    # The worst coefficients are named first, and the others as room allows.
    for k in np.argsort(-places.sum(axis=1))[:_MOST_CANDIDATES]:
        if all((np.abs(places[k] - other) > _LABEL_ROOM).any() for other in labelled):
            labelled.append(places[k])
            where = naive.iloc[k], inefficient.iloc[k]
            ax.annotate(
                naive.index[k],
                where,
                (0, 4),
                textcoords="offset points",
                ha="center",
                fontsize=8,
                **_TEXT,
            )
    return _finish(ax, f"Flaws of {model} by coefficient", "naivety", "inefficiency")


def intervals(table: pd.DataFrame, models: tuple[str, str], alpha: float, ax: Any) -> Any:
    """Plot each coefficient's naive, true and mixed intervals, or those of the most naive if there
    are many. The unit is the mixed fit's standard error, since coefficients share no unit."""
    worst = (table.true_se / table.naive_se).nlargest(_MOST_LABELS).index
    table = table[table.index.isin(worst)]
    ax, lines = _axes(ax, max(3.0, 1.4 + 0.3 * len(table))), np.arange(len(table))
    gaps = (table.naive - table.mixed) / table.mixed_se
    kinds = [
        (gaps, table.naive_se, f"{models[0]}, as stated", "C3"),
        (gaps, table.true_se, f"{models[0]}, true", "C1"),
        (0 * gaps, table.mixed_se, models[1], "C0"),
    ]
    for shift, (centres, errors, label, colour) in zip((-0.24, 0, 0.24), kinds, strict=True):
        widths = quantile(alpha) * errors / table.mixed_se
        ax.errorbar(
            centres, lines + shift, xerr=widths, fmt="o", markersize=2.5, color=colour, label=label
        )
    ax.set_yticks(lines, table.index, **_TEXT)
    ax.set_ylim(len(table) - 0.4, -0.6)
    ax.legend(fontsize=8)
    x = f"distance from the {models[1]} estimate, in its standard errors"
    return _finish(ax, f"{1 - alpha:.0%} intervals", x, "")


def _spread_out(length: int, most: int) -> Array:
    """Return up to ``most`` evenly spaced ranks below ``length``, and both tails in full."""
    tail = min(most // _TAIL_DIVISOR, length)
    even = np.linspace(0, length - 1, min(most, length)).round()
    return np.unique([*range(tail), *even, *range(length - tail, length)]).astype(np.intp)


def caterpillar(effects: pd.Series, errors: pd.Series, label: str, alpha: float, ax: Any) -> Any:
    """Plot the effects in rank order with their intervals, thinned out if there are many."""
    ranks = _spread_out(len(effects), _MOST_LEVELS)
    chosen = np.argsort(effects.to_numpy())[ranks]
    centres, widths = effects.iloc[chosen], quantile(alpha) * errors.iloc[chosen]
    named = len(effects) <= _MOST_LABELS
    ax = _axes(ax, max(3.0, 1.2 + 0.2 * len(effects)) if named else 4.8)
    ax.hlines(
        ranks,
        centres - widths,
        centres + widths,
        color="C0",
        alpha=0.8 if named else 0.35,
        linewidth=1,
    )
    ax.plot(centres, ranks, "o", markersize=3 if named else 1.5, color="black")
    ax.axvline(0, color="0.6", linewidth=0.8)
    if named:
        ax.set_yticks(ranks, list(map(str, centres.index)), **_TEXT)
    shown = f" ({len(ranks)} of {len(effects):,} levels)" if len(ranks) < len(effects) else ""
    return _finish(
        ax,
        label + shown,
        f"predicted effect, with its {1 - alpha:.0%} interval",
        "" if named else "levels, from the lowest",
    )


def marginal_means(
    table: pd.DataFrame,
    count: int,
    outer: int,
    measure: str,
    alpha: float,
    is_number: bool,
    ax: Any,
) -> Any:
    """Plot means with their intervals. The table has runs of ``count`` lines, each with its own
    colour, and the first ``outer`` levels of its index name those runs."""
    ax, labels = _axes(ax), table.index.to_frame(index=False)
    names = [
        [", ".join(map(str, line)) for line in part.itertuples(False)]
        for part in (labels.iloc[::count, :outer], labels.iloc[:count, outer:])
    ]
    runs, centres = len(table) // count, np.arange(count)
    centres = labels.iloc[:count, -1].to_numpy() if is_number else centres
    gap = np.diff(np.sort(centres)).min() if count > 1 else 1
    for run in range(runs):
        own = table.iloc[run * count : (run + 1) * count]
        places = centres + gap * _DODGE * ((run + 0.5) / runs - 0.5)
        (points,) = ax.plot(places, own["mean"], "o", label=names[0][run] if outer else None)
        ax.vlines(places, own["ci_lower"], own["ci_upper"], color=points.get_color())
    shown = np.arange(0, count, (count - 1) // _MOST_LABELS + 1)
    is_long = sum(len(names[1][k]) + 2 for k in shown) > _LINE_CHARACTERS
    ax.set_xticks(centres[shown], [names[1][k] for k in shown], rotation=90 * is_long, **_TEXT)
    ax.set_xlim(centres.min() - gap / 2, centres.max() + gap / 2)
    if outer:
        legend = ax.legend(
            title=", ".join(labels.columns[:outer]), loc="upper left", bbox_to_anchor=(1, 1)
        )
        for text in (legend.get_title(), *legend.get_texts()):
            text.set(**_TEXT)
    title = f"Marginal means, with {1 - alpha:.0%} intervals"
    return _finish(ax, title, ", ".join(labels.columns[outer:]), measure)


def normal_quantiles(values: Array, label: str, ax: Any) -> Any:
    """Plot the sorted values against normal quantiles, thinned out if there are many."""
    ax, ranks = _axes(ax), _spread_out(len(values), _MOST_POINTS)
    ax.plot(special.ndtri((ranks + 0.5) / len(values)), np.sort(values)[ranks], "o", markersize=2.5)
    ax.axline((0, 0), slope=1, color="0.6", linewidth=0.8)
    return _finish(ax, label, "normal quantile", "standardized predicted effect")


def residuals(fitted: Array, left: Array, kind: str, ax: Any) -> Any:
    """Plot the residuals ``left`` against the fitted values, with a line through their binned
    means. Many rows are shown as counts on a grid."""
    ax = _axes(ax)
    if len(fitted) <= _MOST_POINTS:
        ax.plot(fitted, left, "o", markersize=2.5, alpha=0.5)
    else:
        (across, xs), (up, ys) = _bins(fitted, _GRID_COLUMNS), _bins(left, _GRID_ROWS)
        counts = np.bincount(
            up * _GRID_COLUMNS + across, minlength=_GRID_ROWS * _GRID_COLUMNS
        ).reshape(_GRID_ROWS, _GRID_COLUMNS)
        mesh = ax.pcolormesh(xs, ys, np.ma.masked_equal(counts, 0), norm="log", rasterized=True)
        ax.figure.colorbar(mesh, ax=ax, label="rows")
    across = _bins(fitted, _MEAN_BINS)[0]
    counts, *sums = (np.bincount(across, each) for each in (None, fitted, left))
    full = counts >= min(_FULL_BIN, len(fitted) / _MEAN_BINS)
    ax.axhline(0, color="0.6", linewidth=0.8)
    ax.plot(*(each[full] / counts[full] for each in sums), color="C3", label="mean")
    ax.legend(loc="upper right")
    return _finish(ax, "Residuals against fitted values", "fitted value", kind)


def _bins(values: Array, count: int) -> tuple[Array, Array]:
    """Return each value's place among ``count`` bins of equal width, and the bins' edges."""
    low, width = values.min(), np.ptp(values) or 1.0
    codes = np.minimum(((values - low) * (count / width)).astype(np.intp), count - 1)
    return codes, np.linspace(low, low + width, count + 1)


def convergence(history: pd.DataFrame, ax: Any) -> Any:
    """Plot each iteration's largest relative change, on a logarithmic axis."""
    ax = _axes(ax)
    ax.semilogy(
        history.index, history["change"].clip(lower=_LEAST_CHANGE).fillna(_LEAST_CHANGE), "o-"
    )
    ax.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    return _finish(ax, "Convergence", "iteration", "largest relative change")
