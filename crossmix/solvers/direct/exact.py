"""What the two exact factorizations share: all that follows from entries of S^-1.

The symbols S, L, W and M, and the lead A and the block B, are defined in ``solvers.system``. Here N
includes L, so that N = Z_A'W Z_B L.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from crossmix.exceptions import DataError
from crossmix.runtime.arrays import Array, symmetric
from crossmix.shards import per_level
from crossmix.shards.shard import Shard
from crossmix.solvers.interface import BlockSolution, Traces
from crossmix.solvers.system import PenalizedSystem, lead_posterior, retention


def not_positive_definite() -> DataError:
    """Return the error for an S that is not positive definite to working precision."""
    return DataError(
        "The random effects' variances are too large, beside the residual's, to factorize. "
        "Check whether the groups determine the response."
    )


class BlockInverse(ABC):
    """S^-1, at least where S is not zero. Its methods are tasks."""

    @abstractmethod
    def lead_forms(self, shard: Shard) -> Array:
        """Return the diagonal block of N S^-1 N' for each level of the lead."""

    @abstractmethod
    def row_variances(self, shard: Shard) -> Array:
        """Return the variance of each row's random part, given y and beta.

        It is a'M a + (z - N'M a)' S^-1 (z - N'M a), where a is the row of Z_A and z that of Z_B L.
        """

    def _between(self, shard: Shard, sides: Array) -> Array:
        """Return C N S^-1 N'C' for each level of the lead, where C is its matrix in ``sides``."""
        halves = per_level.times(sides, self.lead_forms(shard))
        return per_level.times(halves, per_level.transposed(sides))

    def lead_trace(self, shard: Shard) -> Array:
        """Return the shard's part of what the block takes from the lead's traces.

        That is the sum over levels of U N S^-1 N'U', where U is the lead's ``retention``.
        """
        return self._between(shard, retention(shard)).sum(axis=0)

    def lead_covariances(self, shard: Shard) -> list[Array]:
        """Return each lead level's covariance given y and beta, in a list so that shards join."""
        covariance, gain = lead_posterior(shard)
        return [covariance + self._between(shard, gain)]


class ExactFactorization(ABC):
    """A ``Factorization`` without tolerances or Monte Carlo errors."""

    has_logdet = True
    system: PenalizedSystem
    _logdet: float

    @property
    @abstractmethod
    def inverse(self) -> BlockInverse:
        """The entries of S^-1."""

    @abstractmethod
    def diagonal_blocks(self) -> list[Array]:
        """Return the diagonal blocks of S^-1, as (levels, width, width) for each block term."""

    def polish(self, solved: BlockSolution) -> Array:
        return solved.solution

    def traces(self, tol: float) -> Traces:
        system = self.system
        if not system.size:
            return Traces([symmetric(system.lead_trace)[None]])
        traces = [system.lead_trace - system.shards.sum(self.inverse.lead_trace)]
        for root, part in zip(system.inverse_roots, self.diagonal_blocks(), strict=True):
            traces.append(root.T @ (np.eye(len(root)) - part).sum(axis=0) @ root)
        return Traces([symmetric(trace)[None] for trace in traces])

    def unsampled_traces(self) -> Traces:
        return self.traces(0.0)

    def logdet(self) -> tuple[float, float]:
        return self._logdet, 0.0

    def level_covariances(self) -> list[Array]:
        lead = np.concatenate(self.system.shards.sum(self.inverse.lead_covariances))
        return [lead, *map(per_level.congruent, self.system.roots, self.diagonal_blocks())]

    def row_variances(self) -> Callable[[Shard], Array]:
        return self.inverse.row_variances
