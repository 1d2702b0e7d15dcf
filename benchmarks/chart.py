"""The manual's chart of our times beside the peers', from the sections that ran those."""

import json
from pathlib import Path

ROOT = Path(__file__).parents[1]
TIMES = ROOT / "build" / "peer_times.json"  # The sections may be run one at a time.
FIGURE = ROOT / "docs" / "figures" / "speed.png"
# Each contender's name in the chart, its marker and its colour.
STYLES = {
    "crossmix": ("crossmix", "o", "#0072B2"),
    "lme4": ("lme4", "s", "#D55E00"),
    "glmmTMB": ("glmmTMB", "P", "#CC79A7"),
    "ordinal": ("clmm", "X", "#000000"),
    "gpboost": ("GPBoost", "D", "#009E73"),
    "mixedlm": ("mixedlm", "v", "#E69F00"),
    "glmm": ("glmm", "^", "#777777"),
}


def _remembered():
    return json.loads(TIMES.read_text()) if TIMES.exists() else {}


def remember(case, times):
    """Keep each contender's seconds on a case, and whether it was stopped there."""
    TIMES.parent.mkdir(exist_ok=True)
    TIMES.write_text(json.dumps(_remembered() | {case: times}))


def chart(limit):
    from matplotlib.figure import Figure

    cases = sorted(_remembered().items(), key=lambda case: case[1]["crossmix"][0])
    if not cases:
        print("There are no times to draw. Run small, design_peers, family_peers and peers first.")
        return
    figure = Figure(figsize=(9, 0.27 * len(cases) + 1.5), layout="constrained")
    ax = figure.subplots()
    for name, (label, marker, colour) in STYLES.items():
        points = [(*times[name], line) for line, (_, times) in enumerate(cases) if name in times]
        if points:
            seconds, stopped, lines = zip(*points, strict=True)
            fills = ["none" if each else colour for each in stopped]
            ax.scatter(seconds, lines, 36, fills, marker=marker, edgecolors=colour, zorder=3)
            ax.plot([], [], marker, color=colour, label=label)
    ax.set_yticks(range(len(cases)), [case.replace("_", " ") for case, _ in cases])
    ax.set(xscale="log", xlabel="seconds; an open marker was stopped there", ylim=(len(cases), -1))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.grid(color="0.9")
    figure.legend(loc="outside upper center", ncols=len(STYLES), frameon=False, handletextpad=0)
    figure.savefig(FIGURE, dpi=100)
    print(f"Drew {FIGURE.relative_to(ROOT)}, with {len(cases)} cases.")


SECTIONS = {"chart": chart}
