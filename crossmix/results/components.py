"""The results of streaming variance components."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from crossmix.design.evaluation.labels import recode
from crossmix.design.evaluation.values import GROUP
from crossmix.design.evaluation.variables import Variables
from crossmix.estimators.moments.shrinkage_predictor import shrinkage_weights
from crossmix.estimators.moments.ustatistics import FirstPass, SecondPass, conservative_covariance
from crossmix.exceptions import DataError, InferenceWarning, NotAvailableError, warn
from crossmix.formula.scanner import quote
from crossmix.results.prediction.predictor import check_label_kinds
from crossmix.results.record import RESIDUAL
from crossmix.results.report import Report, Table, facts, number
from crossmix.runtime.arrays import Array, chunks
from crossmix.runtime.caching import cached_property
from crossmix.sources.opening import open_source

# The message for whatever needs the second pass, when there was none.
ONE_PASS = (
    "The source could be read only once. Standard errors, kurtoses and predictions need a second "
    "pass: pass a function that returns a fresh iterable, such as lambda: pd.read_csv(path, "
    "chunksize=100_000)."
)
_CHUNK = 32_768  # The rows predicted at once, which bounds the temporary arrays.
# The columns that ``get_prediction`` returns.
_PREDICTED = ["mean", "mse", "weight_grand", "weight_first", "weight_second"]


@dataclass(frozen=True, repr=False, eq=False)
class VarianceComponents:
    """Moment estimates for two crossed factors, as ``variance_components`` returns them.

    Examples
    --------
    >>> import crossmix as cm
    >>> plates = cm.datasets.load("penicillin")
    >>> moments = cm.variance_components(plates, "diameter", ["plate", "sample"])
    >>> list(moments.vcomp.index)
    ['plate', 'sample']
    """

    _response: str
    _levels: dict[str, pd.Index]
    _variables: Variables
    _origin: float  # The passes hold the response less this.
    _dropped: int  # The number of incomplete rows.
    _first: FirstPass
    _second: SecondPass | None  # None if the source could be read only once.
    _notes: tuple[str, ...]

    @property
    def nobs(self) -> int:
        """The number of rows used.

        Examples
        --------
        >>> import crossmix as cm
        >>> plates = cm.datasets.load("penicillin")
        >>> moments = cm.variance_components(plates, "diameter", ["plate", "sample"])
        >>> moments.nobs
        144
        """
        return int(self._first.nobs)

    @property
    def levels(self) -> pd.Series:
        """The number of levels of each factor.

        Examples
        --------
        >>> import crossmix as cm
        >>> plates = cm.datasets.load("penicillin")
        >>> moments = cm.variance_components(plates, "diameter", ["plate", "sample"])
        >>> moments.levels.to_dict()
        {'plate': 24, 'sample': 6}
        """
        return pd.Series({name: len(levels) for name, levels in self._levels.items()})

    @property
    def mean(self) -> float:
        """The response's mean.

        Examples
        --------
        >>> import crossmix as cm
        >>> plates = cm.datasets.load("penicillin")
        >>> moments = cm.variance_components(plates, "diameter", ["plate", "sample"])
        >>> round(moments.mean, 2)
        22.97
        """
        return self._origin + self._first.mean

    @cached_property
    def _variances(self) -> Array:
        """The two factors' variances and the residual's, with negative solutions set to zero."""
        return np.maximum(self._first.unbiased, 0.0)

    @property
    def vcomp(self) -> pd.Series:
        """Each factor's variance. A negative solution becomes zero.

        Examples
        --------
        >>> import crossmix as cm
        >>> plates = cm.datasets.load("penicillin")
        >>> moments = cm.variance_components(plates, "diameter", ["plate", "sample"])
        >>> moments.vcomp.round(1).to_dict()
        {'plate': 0.7, 'sample': 3.7}
        """
        return pd.Series(self._variances[:2].copy(), list(self._levels))

    @property
    def scale(self) -> float:
        """The residual variance.

        Examples
        --------
        >>> import crossmix as cm
        >>> plates = cm.datasets.load("penicillin")
        >>> moments = cm.variance_components(plates, "diameter", ["plate", "sample"])
        >>> round(moments.scale, 2)
        0.3
        """
        return float(self._variances[2])

    @cached_property
    def _uncertainty(self) -> tuple[Array, Array]:
        """The three variances' covariance, and the excess kurtoses. Both are NaN after one pass."""
        if self._second is None:
            return np.full((3, 3), np.nan), np.full(3, np.nan)
        return conservative_covariance(self._first, self._second)

    def _labels(self) -> list[str]:
        """Return the three variances' labels, and warn if there was no second pass."""
        if self._second is None:
            warn(ONE_PASS, InferenceWarning)
        return [*self._levels, RESIDUAL]

    def cov_params(self) -> pd.DataFrame:
        """Return the conservative covariance of the three variances.

        Examples
        --------
        >>> import crossmix as cm
        >>> plates = cm.datasets.load("penicillin")
        >>> moments = cm.variance_components(plates, "diameter", ["plate", "sample"])
        >>> moments.cov_params().shape
        (3, 3)
        """
        labels = self._labels()
        return pd.DataFrame(self._uncertainty[0].copy(), labels, labels)

    @property
    def _errors(self) -> Array:
        return np.sqrt(np.maximum(np.diag(self._uncertainty[0]), 0.0))

    @property
    def vcomp_se(self) -> pd.Series:
        """Conservative standard errors of ``vcomp``.

        Examples
        --------
        >>> import crossmix as cm
        >>> plates = cm.datasets.load("penicillin")
        >>> moments = cm.variance_components(plates, "diameter", ["plate", "sample"])
        >>> moments.vcomp_se.round(1).to_dict()
        {'plate': 0.2, 'sample': 1.3}
        """
        return pd.Series(self._errors, self._labels()).iloc[:2]

    @property
    def scale_se(self) -> float:
        """A conservative standard error of ``scale``.

        Examples
        --------
        >>> import crossmix as cm
        >>> plates = cm.datasets.load("penicillin")
        >>> moments = cm.variance_components(plates, "diameter", ["plate", "sample"])
        >>> round(moments.scale_se, 2)
        0.04
        """
        return float(pd.Series(self._errors, self._labels()).iloc[2])

    @property
    def kurtosis(self) -> pd.Series:
        """The excess kurtosis of each factor's effects, and of the residuals.

        Examples
        --------
        >>> import crossmix as cm
        >>> plates = cm.datasets.load("penicillin")
        >>> moments = cm.variance_components(plates, "diameter", ["plate", "sample"])
        >>> moments.kurtosis.round(1).to_dict()
        {'plate': 0.3, 'sample': -1.7, 'Residual': -2.0}
        """
        return pd.Series(self._uncertainty[1].copy(), self._labels())

    def summary(self) -> Report:
        """Return a report of the variances and their standard errors, as text, HTML or LaTeX.

        Examples
        --------
        >>> import crossmix as cm
        >>> plates = cm.datasets.load("penicillin")
        >>> moments = cm.variance_components(plates, "diameter", ["plate", "sample"])
        >>> moments.summary().title
        'Variance Components'
        """
        left = [
            ("Dep. Variable", self._response),
            ("Mean", number(self.mean)),
            ("Method", "Moments"),
        ]
        right = [("No. Observations", str(self.nobs)), ("Rows Dropped", str(self._dropped))]
        right += [(f"Levels of {name}", str(count)) for name, count in self.levels.items()]
        lines = zip(
            [*self._levels, RESIDUAL],
            self._variances,
            self._errors,
            self._uncertainty[1],
            strict=True,
        )
        rows = [
            [
                label,
                number(value),
                number(error),
                f"{value / self._variances.sum():.1%}",
                number(kurtosis, 2),
            ]
            for label, value, error, kurtosis in lines
        ]
        table = Table(["", "variance", "std err", "share", "excess kurtosis"], rows)
        notes = [*self._notes, "The estimates assume that no pair of levels is repeated."]
        notes.append(ONE_PASS if self._second is None else "The standard errors are conservative.")
        return Report("Variance Components", [facts(left, right), table], notes)

    def predict(self, frame: Any, *, observed: Any = False) -> Any:
        """Return the shrinkage predictor for each row's pair of levels. Either may be new.

        ``observed`` says, for all rows or for each, whether that very cell was in the data.
        ``get_prediction`` gives the mean squared errors too.

        Examples
        --------
        >>> import crossmix as cm
        >>> plates = cm.datasets.load("penicillin")
        >>> moments = cm.variance_components(plates, "diameter", ["plate", "sample"])
        >>> moments.predict(plates.head(2)).round(1).tolist()
        [26.7, 22.7]
        """
        return self._predicted(frame, observed, "mean")

    def get_prediction(self, frame: Any, *, observed: Any = False) -> Any:
        """Return a frame of the prediction (``mean``), its mean squared error (``mse``), and its
        weights on the grand mean and on the means of the two levels.

        Examples
        --------
        >>> import crossmix as cm
        >>> plates = cm.datasets.load("penicillin")
        >>> moments = cm.variance_components(plates, "diameter", ["plate", "sample"])
        >>> moments.get_prediction(plates.head(2))[["mean", "mse"]].round(2)
            mean   mse
        0  26.71  0.22
        1  22.74  0.22
        """
        return self._predicted(frame, observed, _PREDICTED)

    def _predicted(self, frame: Any, observed: Any, columns: Any) -> Any:
        """Predict for any source, and return the chosen column or columns of ``_PREDICTED``."""
        if self._second is None:
            raise NotAvailableError(ONE_PASS)
        variables = self._variables.only((GROUP, quote(name)) for name in self._levels)
        source = open_source(frame).select(variables.columns)
        if np.shape(observed) not in ((), (source.length,)):
            raise DataError("observed must be True, False, or one of those for each row in memory.")
        empty = pd.DataFrame(np.empty((0, len(_PREDICTED))), columns=_PREDICTED)[columns]
        return source.per_row(
            lambda part: self._predict_rows(variables, observed, part)[columns], empty
        )

    def _predict_rows(
        self, variables: Variables, observed: Any, frame: pd.DataFrame
    ) -> pd.DataFrame:
        """Return all the columns of ``_PREDICTED`` for one frame. Incomplete rows get NaN."""
        assert self._second is not None
        batch, out = variables.evaluate(frame), np.full((len(frame), len(_PREDICTED)), np.nan)
        places, codes = np.arange(len(frame)) if batch.kept is None else batch.kept, []
        for name, levels in self._levels.items() if batch.length else ():
            labels: Any = batch.values[GROUP, quote(name)]
            check_label_kinds(name, levels, labels.levels)
            codes.append(recode(labels, levels))
        for part in chunks(batch.length, _CHUNK):
            own = [each[part] for each in codes]
            seen = np.broadcast_to(observed, len(frame))[places[part]] * (np.minimum(*own) >= 0)
            weights, errors = shrinkage_weights(
                self._first, self._second, self._variances, self.mean, own, seen
            )
            means = [
                self.mean,
                *(
                    self._origin + side.means[each]
                    for side, each in zip(self._first.sides, own, strict=True)
                ),
            ]
            predicted = sum(weight * mean for weight, mean in zip(weights.T, means, strict=True))
            out[places[part]] = np.column_stack([predicted, errors, weights])
        return pd.DataFrame(out, frame.index, _PREDICTED)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
