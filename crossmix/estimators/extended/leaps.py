"""Speeding up the traits' iteration by Aitken's extrapolation.

A shift of one side's traits is nearly made up for by the other side's intercepts. So alternating
between the two creeps along that direction, by steps that shrink at a steady rate.
"""

from dataclasses import replace

import numpy as np

from crossmix.estimators.extended.parts import Traits
from crossmix.runtime.arrays import TINY, Array

_STEADY = 0.97  # Two steps point the same way if the cosine of their angle is above this.
_LONGEST = 25.0  # A leap is at most this many steps long, since the way may bend.
# Nor does it move any trait by more than this share of its size. One that overshoots may be lost.
_LARGEST_SHARE = 0.15


class Leaper:
    """Watches the traits after each iteration. A call changes the trail of their means."""

    def __init__(self) -> None:
        self._trail: list[list[Array]] = []

    def __call__(self, traits: list[Traits]) -> list[Traits]:
        """Return the traits where their steps would end, if the last two were steady. Otherwise
        return them as they are."""
        means = [side for each in traits for side in each.means]
        shapes = [side.shape for side in means]
        self._trail = [
            *(old for old in self._trail[-2:] if [e.shape for e in old] == shapes),
            means,
        ]
        if len(self._trail) < 3:
            return traits
        units = [np.sqrt(prior) for each in traits for prior in each.priors]
        lines = [
            np.concatenate([(a / b).ravel() for a, b in zip(own, units, strict=True)])
            for own in self._trail
        ]
        first, second = np.diff(lines, axis=0)
        if first @ second <= _STEADY * np.sqrt((first @ first) * (second @ second)):
            return traits
        rate = min(second @ second / (first @ second + TINY), _LONGEST / (1 + _LONGEST))
        pairs = [(new, new - old) for new, old in zip(means, self._trail[1], strict=True)]
        shares = [np.sqrt((step**2).sum(0) / ((new**2).sum(0) + TINY)) for new, step in pairs]
        length = min(rate / (1 - rate), _LARGEST_SHARE / (np.hstack(shares).max() + TINY))
        moved = iter([new + length * step for new, step in pairs])
        self._trail = []
        return [replace(each, means=[next(moved), next(moved)]) for each in traits]
