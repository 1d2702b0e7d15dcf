"""A report on a design: how its factors meet, and how fast backfitting converges on it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from crossmix.design.design import Design
from crossmix.estimators.estimate import Estimate
from crossmix.estimators.sample import EstimationSample
from crossmix.inference.summaries import level_totals
from crossmix.inference.update_norms import UpdateNorms
from crossmix.results.report import Report, Table, facts, number
from crossmix.shards.crossing import components
from crossmix.solvers.backfit.plain import UPDATES

_ACCURACY = 1e-8  # The error to which sweeps are counted. The report's text quotes it.
_SLOW_SWEEPS = 100  # Plain backfitting is called slow if it needs more sweeps than this.
_FEW_LEVELS = 10  # With fewer levels a factor's variance is poorly known, and the report says so.
_LARGE_SHARE = 0.2  # One level with more than this share of the rows makes moments imprecise.


@dataclass(frozen=True, repr=False)
class Diagnosis:
    """The findings of ``diagnose()``. The attributes from ``pair`` on describe the two largest
    factors.

    Attributes
    ----------
    nobs : int
    factors : DataFrame
        For each: ``levels``, ``mean_size``, ``largest_share`` and ``singletons``.
    components : int
        The connected parts of the design.
    nesting : list of (inner, outer)
    pair : tuple of str
        Empty for a model with one factor.
    density : float
        The share of the pair's cells that have a row.
    repeated_cells : int
        The rows beyond the first in their cell.
    rho, kappa : float
        The levels are nobs**rho and nobs**kappa.
    theorem_applies : bool
        Whether the exponents lie in the domain of Ghosh, Hastie and Owen's Theorem 4.3.
    norms : DataFrame
        For M0 to M3: ``spectral_radius``, ``norm_2``, ``norm_1`` (NaN if too costly), and the
        ``sweeps`` to an error of 1e-8.
    accelerated_sweeps : float
        A bound on the same for conjugate gradients.
    gibbs_rate : float
        The plain Gibbs sampler's rate on a complete table with these levels (Gao and Owen).

    Examples
    --------
    >>> import crossmix as cm
    >>> plates = cm.datasets.load("penicillin")
    >>> cm.gls("diameter ~ (1|plate) + (1|sample)", plates).fit().diagnose().pair
    ('plate', 'sample')
    """

    nobs: int
    factors: pd.DataFrame
    components: int
    nesting: list[tuple[str, str]]
    pair: tuple[str, ...] = ()
    density: float = np.nan
    repeated_cells: int = 0
    rho: float = np.nan
    kappa: float = np.nan
    theorem_applies: bool = False
    norms: pd.DataFrame | None = None
    accelerated_sweeps: float = 1.0
    gibbs_rate: float = np.nan

    def summary(self) -> Report:
        """Return the findings as a report, with advice in its notes.

        Examples
        --------
        >>> import crossmix as cm
        >>> plates = cm.datasets.load("penicillin")
        >>> cm.gls("diameter ~ (1|plate) + (1|sample)", plates).fit().diagnose().summary().title
        'Design Diagnostics'
        """
        left = [
            ("No. Observations", str(self.nobs)),
            ("Connected components", str(self.components)),
        ]
        right = []
        rows = [
            [str(name), f"{levels:.0f}", f"{size:.1f}", f"{share:.2%}", f"{singles:.0f}"]
            for name, (levels, size, share, singles) in self.factors.iterrows()
        ]
        tables = [Table(["", "levels", "mean size", "largest share", "singletons"], rows)]
        if self.norms is not None:
            left += [
                ("Share of cells filled", f"{self.density:.3g}"),
                ("Rows repeating a cell", str(self.repeated_cells)),
            ]
            right = [
                ("Largest factors", ", ".join(self.pair)),
                ("rho, kappa", f"{self.rho:.3f}, {self.kappa:.3f}"),
                ("In Theorem 4.3's domain", "Yes" if self.theorem_applies else "No"),
                ("Gibbs sampler's rate", f"{self.gibbs_rate:.6f}"),
            ]
            rows = [
                [str(name), *map(number, line[:3]), f"{line[3]:.0f}"]
                for name, line in zip(UPDATES, self.norms.to_numpy(), strict=True)
            ]
            rows.append(["Accelerated", "", "", "", f"{self.accelerated_sweeps:.0f}"])
            tables.append(Table(["", "spectral radius", "2-norm", "1-norm", "sweeps"], rows))
        return Report("Design Diagnostics", [facts(left, right), *tables], self._findings())

    def _findings(self) -> list[str]:
        """Return the report's notes, which say what the numbers mean for the fit."""
        found = [f"{inner} is nested in {outer}." for inner, outer in self.nesting]
        for name, (levels, _, share, singles) in self.factors.iterrows():
            if levels < _FEW_LEVELS:
                found.append(
                    f"{name} has only {levels:.0f} levels, so its variance is poorly known. Use "
                    "ddf='satterthwaite', or make it a fixed factor."
                )
            elif share > _LARGE_SHARE:
                found.append(
                    f"One level of {name} has {share:.0%} of the rows, which makes moments "
                    "imprecise. Prefer REML."
                )
            if singles > levels / 2:
                found.append(
                    f"Most levels of {name} have one row, and say little about its variance."
                )
        if self.norms is None:
            return [*found, "With one factor, a single sweep is exact."]
        if self.components > 1 and not self.nesting:
            found.append(
                f"The design falls into {self.components:,} parts. Effects compare across parts "
                "only through their common distribution."
            )
        if self.norms["sweeps"]["M3"] > _SLOW_SWEEPS:
            found.append("Plain backfitting is slow here. Keep the default, accelerated solver.")
        else:
            found.append("Backfitting converges quickly here.")
        found.append(
            "Sweeps are to an error of 1e-8, for the two largest factors' intercepts. Theorem 4.3 "
            "also assumes levels of nearly equal size, and is sufficient but not necessary."
        )
        return found

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def _sweeps(rate: float) -> float:
    """Return the sweeps to an error of ``_ACCURACY``, if each multiplies the error by ``rate``."""
    if rate >= 1:
        return np.inf
    return float(np.ceil(np.log(_ACCURACY) / np.log(max(rate, _ACCURACY))))


def in_theorem_domain(rho: float, kappa: float) -> bool:
    """Return whether N**rho and N**kappa levels lie in the domain of Ghosh, Hastie and Owen's
    Theorem 4.3, for the update of either factor."""
    orders = (rho, kappa), (kappa, rho)
    return rho + kappa > 1 and any(2 * a + b < 2 and 3 * a + 4 * b < 4 for a, b in orders)


def diagnose(design: Design, sample: EstimationSample, estimate: Estimate) -> Diagnosis:
    """Describe the crossing, and backfitting's rates of convergence at the fitted variances."""
    layout, crossing, nobs = sample.layout, sample.crossing, sample.layout.nobs
    names, sizes = [term.name for term in layout.terms], level_totals(sample)
    lines = [(len(each), each.mean(), each.max() / nobs, int((each == 1).sum())) for each in sizes]
    columns = ["levels", "mean_size", "largest_share", "singletons"]
    factors = pd.DataFrame(lines, names, columns).loc[list(design.groups)]
    if len(names) == 1:
        return Diagnosis(nobs, factors, layout.lead.levels, [])
    system = estimate.solution.system
    variances = [float(each[0, 0]) for each in system.covariances[:2]]
    updates = UpdateNorms(system.shards, layout, variances)
    radii = [updates.spectral_radius(update) for update in UPDATES]
    norms = {
        "spectral_radius": radii,
        "norm_2": [updates.two_norm(update) for update in UPDATES],
        "norm_1": updates.one_norms(),
        "sweeps": list(map(_sweeps, radii)),
    }
    (rows, cols), cells = map(len, sizes[:2]), int(crossing.cells[0, 1])
    rho, kappa = np.log([rows, cols]) / np.log(nobs)
    gap = np.sqrt(max(1 - radii[2], 0))  # One over the root of the condition number.
    signals = np.multiply(variances, [cols, rows]) * system.problem.weight / nobs
    return Diagnosis(
        nobs=nobs,
        factors=factors,
        components=int(components(sample.shards, layout, len(layout.rest)).max()) + 1,
        nesting=[
            (a, b)
            for k, a in enumerate(names)
            for other, b in enumerate(names)
            if crossing.nested(k, other)
        ],
        pair=tuple(names[:2]),
        density=cells / rows / cols,
        repeated_cells=nobs - cells,
        rho=float(rho),
        kappa=float(kappa),
        theorem_applies=in_theorem_domain(float(rho), float(kappa)),
        norms=pd.DataFrame(norms, list(UPDATES)),
        accelerated_sweeps=_sweeps((1 - gap) / (1 + gap)) + 1,
        gibbs_rate=float(np.prod(signals / (1 + signals))),
    )
