"""The influence of single rows and of whole levels."""

from typing import Any

import numpy as np
import pandas as pd

from crossmix.inference.influence.levels import level_moves
from crossmix.inference.influence.rows import leverages
from crossmix.results.live_details import LiveDetails
from crossmix.results.prediction.predictor import chosen_groups
from crossmix.runtime.arrays import Array
from crossmix.runtime.caching import cached_property

# A sampled leverage may pass one. It is kept this far below, so that Cook's distance is finite.
_LEAST_LEFT = 1e-8


class Influence:
    """What ``get_influence`` returns. All is at the fit's variances, and is computed on first use.
    In a generalized model it is about the last weighted least squares problem.

    Examples
    --------
    >>> import crossmix as cm
    >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
    >>> influence = fit.get_influence()
    >>> int(influence.resid_studentized.idxmax())
    56
    """

    def __init__(self, fit: Any, details: LiveDetails) -> None:
        self._fit, self._details, self._record = fit, details, details.record

    @cached_property
    def _leverages(self) -> Array:
        """The leverages and their part that is due to the coefficients, in the data's order."""
        repeater = self._fit._repeater("Influence")
        repeater.data("The influence of each row")
        with self._details.fitted():
            found = leverages(self._details.posterior_solution, 0)
        placed = np.empty_like(found)
        placed[:, repeater.order] = np.clip(found, 0.0, 1 - _LEAST_LEFT)
        return placed

    def _series(self, values: Array) -> pd.Series:
        data: Any = self._details.data
        index, kept = data.source.frame.index, data.batch.kept
        return pd.Series(values, index if kept is None else index.take(kept))

    @property
    def hat_matrix_diag(self) -> pd.Series:
        """Each row's leverage: how far its fitted value, with the random effects, follows its
        response. These are lme4's ``hatvalues``.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> influence = fit.get_influence()
        >>> influence.hat_matrix_diag.head(2).round(3).tolist()
        [0.229, 0.17]
        """
        return self._series(self._leverages[0].copy())

    @property
    def resid_studentized(self) -> pd.Series:
        """The Pearson residuals, over the root of one less the leverage.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> influence = fit.get_influence()
        >>> influence.resid_studentized.head(2).round(3).tolist()
        [-0.183, -0.627]
        """
        left = 1 - self._leverages[0]
        return self._series(self._fit.resid_pearson.to_numpy() / np.sqrt(left))

    def _distances(self, leverages: Array) -> pd.Series:
        count = max(len(self._record.coefficients), 1)
        return self.resid_studentized**2 * leverages / (1 - self._leverages[0]) / count

    @property
    def cooks_distance(self) -> pd.Series:
        """Cook's distance as lme4 has it, r^2 h / (p (1 - h)) for the studentized residual r. It
        counts the move of the random effects too.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> influence = fit.get_influence()
        >>> influence.cooks_distance.head(2).round(3).tolist()
        [0.005, 0.04]
        """
        return self._distances(self._leverages[0])

    @property
    def cooks_distance_params(self) -> pd.Series:
        """Cook's distance of the coefficients alone: the squared length of their move without the
        row, in standard errors, over their number.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> influence = fit.get_influence()
        >>> influence.cooks_distance_params.head(2).round(3).tolist()
        [0.0, 0.001]
        """
        return self._distances(self._leverages[1])

    def summary_frame(self) -> pd.DataFrame:
        """Return the four measures for each row.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> influence = fit.get_influence()
        >>> influence.summary_frame().shape
        (180, 4)
        """
        names = ["hat_matrix_diag", "resid_studentized", "cooks_distance", "cooks_distance_params"]
        return pd.DataFrame({name: getattr(self, name) for name in names})

    def levels(self, group: str) -> pd.DataFrame:
        """Return how far each coefficient moves without each level's rows: its estimate without
        them, less its estimate with them. That is NaN for one that those rows alone determine.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> influence = fit.get_influence()
        >>> influence.levels("Subject").loc[308].round(2).to_dict()
        {'Intercept': 0.42, 'Days': -0.66}
        """
        record = self._record
        (name,) = chosen_groups(record, str(group))
        with self._details.fitted() as (job, estimate):
            solver = job.sample.choice.for_side_search(job.solver, False)
            moves = level_moves(job.sample, estimate.solution, solver, record.design.position(name))
        return pd.DataFrame(
            moves[:, int(record.hides_intercept) :], record.levels(name), record.names
        )
