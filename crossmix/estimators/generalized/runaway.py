"""Stopping a generalized fit whose estimates keep growing, and saying why only if it is known."""

import numpy as np

from crossmix.design.rows import TermLayout
from crossmix.estimators.estimate import PlainFit
from crossmix.estimators.generalized.own.plain import with_own_parameters
from crossmix.estimators.sample import EstimationSample
from crossmix.estimators.variances.parameters import VarianceSpace
from crossmix.families.family import GeneralizedFamily
from crossmix.runtime.arrays import Array
from crossmix.runtime.caching import cached_property
from crossmix.shards.shard import Shard

# A fit stops at this variance on the link scale. Real data reach a hundred, and beyond this a
# logistic curve is all but a step.
LARGEST_VARIANCE = 1000.0

SEPARATED_CATEGORIES = (
    "the gap between two thresholds grows without limit. That is separation: the predictors tell "
    "some categories apart perfectly, so some coefficients and thresholds have no finite estimate. "
    "Remove such a predictor, or merge categories"
)
_TOO_LARGE = f"passed {LARGEST_VARIANCE:,.0f} on the link scale, where the search stops"
_ALL_ALIKE = (
    "grows without limit, because its levels separate the response: each has only successes or "
    "only failures, or only the highest or the lowest category"
)


def _pulls(shard: Shard, layout: TermLayout, family: GeneralizedFamily, term: int) -> Array:
    """Return (2, levels): each level's sum of pulls, and its number of rows. A row's pull is +1 or
    -1 if its likelihood rises for ever as eta rises or falls, and otherwise 0."""
    codes, levels = layout.codes(shard.rows, term), layout.terms[term].levels
    return np.array(
        [np.bincount(codes, each, levels) for each in (family.pull(shard.rows.y), None)]
    )


class RunawayWatch:
    """Looks at each point of a search for estimates that have no limit."""

    def __init__(self, sample: EstimationSample, plain: PlainFit, space: VarianceSpace) -> None:
        self._sample, self._plain, self._space = sample, plain, space

    @cached_property
    def _separates_categories(self) -> bool:
        """Whether some coefficients and thresholds can grow together for ever. The test costs a fit
        without random effects, so it waits until a gap is wide."""
        return with_own_parameters(self._sample, self._plain).separation is not None

    def reason_to_stop(self, family: GeneralizedFamily, covariances: list[Array]) -> str | None:
        """Return why the fit must stop if some free variance is too large, or one of the family's
        own parameters, and otherwise None."""
        layout = self._sample.layout
        for part in self._space.matrices:
            # A row meets only one of the times of ``ar1``.
            size = np.max if self._space.autoregressions else np.sum
            if part.is_free and size(covariances[part.term].diagonal()) > LARGEST_VARIANCE:
                term = part.term % len(layout.terms)  # A series follows them, and is the lead's.
                name = layout.terms[term].name
                pulls, rows = self._sample.shards.sum(_pulls, layout, family, term)
                cause = _ALL_ALIKE if (np.abs(pulls) == rows).all() else _TOO_LARGE
                return f"the variance of {name!r} {cause}. Remove the term, or hold it with vcomp="
        if family.has_wide_gap and self._plain.separation is None and self._separates_categories:
            return SEPARATED_CATEGORIES
        return family.runaway
