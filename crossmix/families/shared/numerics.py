"""Small numerical helpers that several families share."""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import special

from crossmix.runtime.arrays import Array

# ``safe_exp`` clips here, so a mean, its square and their sums stay finite.
_LARGEST_EXPONENT = 200.0
SAFE_EXPONENT = 300.0  # The kernels' bound on an exponent. The exp of twice this is still finite.
# The pairs of nodes that give ``node_count`` its accuracy grow along this line in the variance.
_BASE_PAIRS, _PAIRS_PER_VARIANCE = 3.5, 2.5
_MOST_PAIRS = 100  # This bounds the cost at huge variances, where the accuracy is then lower.
# ``node_count`` is meant for a logistic curve. Other curves ask it for this multiple of the
# variance plus this margin, which gives them more nodes.
_NODE_VARIANCE_MULTIPLE, _NODE_VARIANCE_MARGIN = 3, 1


@cache
def normal_nodes(count: int) -> tuple[Array, Array]:
    """Return Gauss-Hermite nodes and weights for a standard normal. Callers share the arrays."""
    nodes, weights = special.roots_hermitenorm(count)
    return nodes, weights / weights.sum()


def node_count(variance: float) -> int:
    """Return enough nodes to average a logistic over a normal of this variance, to about 1e-5."""
    return 2 * int(min(_BASE_PAIRS + _PAIRS_PER_VARIANCE * variance, _MOST_PAIRS))


def averaging_nodes(variances: Array) -> tuple[Array, Array]:
    """Return standard normal nodes and weights that average any link's curve at these variances."""
    widest = _NODE_VARIANCE_MULTIPLE * variances.max(initial=0) + _NODE_VARIANCE_MARGIN
    return normal_nodes(node_count(widest))


def by_whole_numbers(function: Callable[[Array], Array], counts: Array) -> Array:
    """Return a function of each count, computed once for each value where that saves time."""
    if (most := counts.max(initial=0)) >= len(counts):
        return function(np.rint(counts))
    return function(np.arange(most + 2.0)).take((counts + 0.5).astype(np.intp))


def safe_exp(values: Array) -> Array:
    """Return exp(values), kept away from zero and from overflow."""
    return np.exp(np.clip(values, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))
