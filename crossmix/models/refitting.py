"""Fitting a model again to a new response, on the same sorted rows and from the last estimates."""

from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from crossmix.design.evaluation.values import RESPONSE
from crossmix.design.learn import ModelData
from crossmix.design.new_response import with_response
from crossmix.design.response import code_response
from crossmix.estimators.estimate import Estimate
from crossmix.estimators.job import WarmStart
from crossmix.estimators.linear.deviance import GaussianDeviance
from crossmix.estimators.linear.replicates import Surroundings
from crossmix.exceptions import NotAvailableError
from crossmix.results.live_details import LiveDetails
from crossmix.runtime.arrays import Array
from crossmix.runtime.caching import cached_property
from crossmix.shards.build import sorted_order, with_sorted_response

_MANY_ROWS = 20_000  # From this many rows, a linear fit's replicates share its traces.


def warm_start(estimate: Estimate, is_singular: bool) -> WarmStart | None:
    """Return an estimate as the start of another fit. One on a boundary, or with no maximum, may be
    hard to leave, and gives None."""
    if is_singular or estimate.failure or estimate.separation is not None or estimate.is_flat:
        return None
    if estimate.dispersion or estimate.traits or estimate.series:  # Those make their own starts.
        return None
    return WarmStart(estimate.coefficients, estimate.covariances, estimate.scale, estimate.family)


@dataclass(frozen=True)
class Refitter:
    """Repeats one call of a model's ``_fit``, whose arguments it has, for other responses."""

    model: Any
    arguments: tuple[Any, ...]
    start: WarmStart | None
    details: LiveDetails  # The first fit's.

    def data(self, what: str) -> ModelData:
        """Return the model's data, or raise that ``what`` needs them in memory."""
        if self.model._data.batch is None:
            raise NotAvailableError(
                f"{what} needs the rows in memory. Read them into a DataFrame, and fit that."
            )
        return self.model._data

    @cached_property
    def order(self) -> Array:
        """For each of the sorted rows, its position among the rows used."""
        return sorted_order(self.data("This"))

    @cached_property
    def _replicates_start(self) -> WarmStart | None:
        """The start for a response that was drawn from the fit."""
        with self.details.fitted() as (job, estimate):
            if self.start is None or not len(estimate.theta) or job.sample.layout.nobs < _MANY_ROWS:
                return self.start
            solver = job.sample.choice.for_side_search(job.solver, False)
            objective = GaussianDeviance(replace(job, solver=solver), estimate.method == "reml")
            return replace(self.start, surroundings=Surroundings.of(objective, estimate.theta))

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "order"}

    def prepare(self) -> None:
        """Compute now what all replicates share, so that their threads find it ready."""
        self.order, self._replicates_start, self.model._sample  # noqa: B018

    def __call__(
        self,
        y: Any,
        shown: Any,
        *,
        is_drawn: bool = False,
        errors: bool = True,
        alone: bool = False,
    ) -> Any:
        """Return the fit to the response ``y``. ``shown`` is the model that the user knows.

        A response that ``is_drawn`` from the fit has estimates near the fit's. Without ``errors``
        the standard errors are only rough. A fit that runs ``alone`` has one thread and no progress
        bar.
        """
        estimator, options, *others = self.arguments
        options = replace(options, threads=1, progress=False) if alone else options
        before, model = self.data("refit"), copy(self.model)
        model._data = after = with_response(before, y)
        (_, old), (values, trials) = _coded(before), _coded(after)
        model._forget_unused_columns()
        if np.array_equal(old, trials):
            sample = self.model._sample
            shards = with_sorted_response(sample.shards, values.take(self.order))
            vars(model)["_sample"] = sample.with_response(shards)
        start = self._replicates_start if is_drawn else self.start
        results = model._fit(estimator, options, *others, start=start, with_errors=errors)
        if shown is not self.model:
            results.model = copy(shown)
            results.model._data = with_response(shown._data, y)
            results.model._forget_unused_columns()
        return results


def _coded(data: ModelData) -> tuple[Array, Array]:
    """Return the response of the rows used as the shards hold it, and the trials."""
    assert data.batch is not None
    key = RESPONSE, data.design.response.code
    only = replace(data.batch, values={key: data.batch.values[key]})
    return code_response(data.design.code(only).values[key])
