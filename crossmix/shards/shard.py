"""A shard: a run of the lead's levels with all their rows, and what was computed from them.

The lead, A, is the random term with the most levels, and the block, B, is all the others. Z_A and
Z_B are their model matrices, W holds the weights, and N = Z_A'W Z_B. The shrinkage M and the
covariance V are defined in ``solvers.system``. *Panels* hold a matrix with a row for each effect in
the block, eight columns to a panel: see ``to_panels``.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from crossmix.design.rows import Rows, TermLayout
from crossmix.runtime.arrays import FEW_ROWS, LANES, Array, aligned_zeros
from crossmix.shards.kernels import diagonal, sweeps

# From this many rows, a shard gets kernels with unrolled loops. Each takes a second to compile.
_WORTH_SPECIALISING = 10_000
_WORTH_ONE_SLOPE = 100_000  # From this many, so does the usual model with slopes.
# The most columns that those take, of the lead and of the block.
_UNROLLED_WIDTH, _UNROLLED_SLOTS = 3, 4
_TILE_LEVELS = 64  # The levels that a sweep handles at once, which bounds its scratch space.
_ROWS_FOR_PAIRS = 3  # From this many rows a level, ``sweeps.sweep_pair`` is the faster.
_NO_BLOCKS = np.empty((0, 0, 0))  # Tells a kernel that an input is absent, or an output unwanted.


def _nothing() -> Any:
    """Return a dataclass field whose default is an empty array."""
    return field(default_factory=lambda: np.empty(0))


@dataclass(frozen=True, eq=False)
class Shard:
    """The rows of some consecutive levels of the lead, sorted by level, and results for them.

    A shard is never changed: a task derives a new one that shares the old one's arrays. A field is
    empty until some task has computed it.
    """

    first: int  # The first of its levels.
    starts: Array  # (levels + 1,) where each level's rows start
    rows: Rows
    weights: Array = _nothing()  # (rows,) of the least squares problem; empty for ones
    response: Array = _nothing()  # (rows,) likewise
    predictor: Array = _nothing()  # (rows,) where a generalized model was last linearised
    # (levels, width, width): what the least squares problem adds to the lead's covariance in each
    # level. It is needed because a likelihood that is not normal carries less information about
    # a level's mean than the rows' working weights imply.
    excess: Array = _nothing()
    lead_gram: Array = _nothing()  # (levels, width, width) Z'WZ
    lead_sums: Array = _nothing()  # (levels, width, padded raw columns): see ``shards.lead_sums``
    cross: Array = _nothing()  # (levels, width, block size) N, only if it is small, or has a series
    lead_covariance: Array = _nothing()  # (width, width), which the shrinkage is for
    shrinkage: Array = _nothing()  # (levels, width, width)
    scores: Array = _nothing()  # (levels, width, 1) Z'V^-1 (y - X beta)
    effects: Array = _nothing()  # (levels, width, 1)
    # The latest steps of expectation propagation. Each is a pair: the rows' sites, and the new
    # sites that were proposed from them.
    trail: tuple[Any, ...] = ()

    def __sizeof__(self) -> int:
        """Lets Dask see that a shard is costly to move."""
        return self.rows.fixed.dense.nbytes + self.rows.index.nbytes + 2 * self.rows.y.nbytes

    @property
    def levels(self) -> int:
        """The number of the lead's levels in this shard."""
        return len(self.starts) - 1

    @property
    def width(self) -> int:
        """The number of the lead's columns, and so of effects for each level."""
        return self.rows.lead_value.shape[1]

    @property
    def lead(self) -> Array:
        """Each row's level, counted within the shard."""
        return self.rows.lead - np.int32(self.first)

    def run(self, levels: slice) -> "Shard":
        """Return some consecutive levels as a shard, with just what a sweep needs."""
        starts = self.starts[levels.start : levels.stop + 1]
        rows = slice(starts[0], starts[-1])
        return Shard(
            self.first + levels.start,
            starts - starts[0],
            self.rows[rows],
            weights=self.weights[rows],
            cross=self.cross[levels],
            shrinkage=self.shrinkage[levels],
        )

    def lead_index(self) -> Array:
        """Return the (rows, width) columns of Z_A that each row fills, counted within the shard."""
        if self.width == 1:
            return self.lead.reshape(-1, 1)
        return (self.lead * self.width)[:, None] + np.arange(self.width, dtype=np.int32)

    def _kernel_arguments(self, slots: Array | None = None) -> tuple[Any, ...]:
        """Return the first nine arguments of ``sweeps.sweep`` and ``diagonal.level_information``.

        Their types choose among six compiled versions. Four are for a few columns, with or without
        slopes in the lead and in the block. One is for two columns in each, and one for any model.
        None stands for all slots.
        """
        rows = self.rows
        used: Any = np.arange(rows.index.shape[1]) if slots is None else slots
        columns: Any = np.empty(self.width)
        lead_value: Any = rows.lead_value
        value: Any = rows.value
        is_few = self.width <= _UNROLLED_WIDTH and len(used) <= _UNROLLED_SLOTS
        if len(rows) >= _WORTH_ONE_SLOPE and self.width == len(used) == 2 and len(value):
            columns, used = (0, 0), tuple(used.tolist())
        elif len(rows) >= _WORTH_SPECIALISING and is_few:
            columns = (0,) * (_UNROLLED_WIDTH if len(lead_value) else 1)
            lead_value, value = (each if len(each) else None for each in (lead_value, value))
            used = (*used.tolist(), *[-1] * (_UNROLLED_SLOTS - len(used)))
        sparse_rows = lead_value, rows.index, value, self.weights
        return columns, used, self.starts, rows.lead, *sparse_rows, self.shrinkage

    def level_information(self, layout: TermLayout, slots: Array | None = None) -> Array:
        """Return the stacked diagonal blocks of Z_B'W Z_B - N'M N, for the terms in these slots."""
        out = np.zeros((layout.block_size, layout.block_width))
        cells = np.zeros((layout.block_size, self.width))
        if (slot := self._paired_slot(slots)) is not None:
            rows = self.starts, self.rows.index, self.weights
            diagonal.pair_information(slot, *rows, self.shrinkage, cells, out)
            return out
        scratch = cells, np.empty(self.width), np.empty(self.rows.index.shape[1])
        diagonal.level_information(
            *self._kernel_arguments(slots), slot_ranges(layout), scratch, out
        )
        return out

    def _paired_slot(self, slots: Array | None) -> int | None:
        """Return the only one of these slots, if the kernels for a pair of intercepts suit it."""
        rows = self.rows
        used = range(rows.index.shape[1]) if slots is None else slots
        is_pair = len(used) == 1 and not len(rows.lead_value) and not len(rows.value)
        return int(used[0]) if is_pair and len(rows) >= _ROWS_FOR_PAIRS * self.levels else None

    def sweep(self, panels: Array, with_own: bool, slots: Array | None = None) -> Array:
        """Return -N'M N b for the panels b, plus Z_B'W Z_B b if ``with_own``, as panels. Terms
        outside the given ``slots`` are left out."""
        out = aligned_zeros(*panels.shape)
        self._run(panels, with_own, _NO_BLOCKS, _NO_BLOCKS, out, slots)
        return out

    def absorb(self, sums: Array, size: int) -> Array:
        """Return N'M sums as panels, where the block has ``size`` effects.

        ``sums`` has the shape (levels, width, columns), with the columns padded by ``pad_columns``.
        """
        if len(self.cross):
            return to_panels(self._lines.T @ (self.shrinkage @ sums).reshape(-1, sums.shape[2]))
        out = aligned_zeros(sums.shape[2] // LANES, size, LANES)
        self._run(np.empty((len(out), 0, 0)), False, sums, _NO_BLOCKS, out)
        return out

    def unexplained(self, panels: Array, sums: Array | None = None) -> Array:
        """Return sums - N b for the panels b, with the shape (levels, width, padded columns).

        ``sums`` is overwritten by the result. If it is not given, it counts as zero.
        """
        left = np.zeros((self.levels, self.width, len(panels) * LANES)) if sums is None else sums
        if len(self.cross):
            left -= (self._lines @ from_panels(panels, left.shape[2])).reshape(left.shape)
        else:
            self._run(panels, False, left, left, np.empty((len(panels), 0, 0)))
        return left

    @property
    def _lines(self) -> Array:
        """A small model's N, with a line for each of the lead's effects."""
        return self.cross.reshape(self.levels * self.width, self.cross.shape[2])

    def _run(
        self,
        panels: Array,
        with_own: bool,
        sums: Array,
        left: Array,
        out: Array,
        slots: Array | None = None,
    ) -> None:
        """Run ``sweeps.sweep`` on each panel, which overwrites ``left`` and adds to ``out``."""
        rows, arguments = self.rows, (*self._kernel_arguments(slots), sums)
        if not with_own and (slot := self._paired_slot(slots)) is not None:
            arguments = slot, self.starts, rows.index, self.weights, self.shrinkage, sums
            for panel in range(len(panels)):
                sweeps.sweep_pair(*arguments, panel * LANES, panels[panel], left, out[panel])
            return
        tile = aligned_zeros(2 * self.width * _TILE_LEVELS, LANES)
        for panel in range(len(panels) if rows.index.shape[1] else 0):
            sweeps.sweep(*arguments, panel * LANES, panels[panel], with_own, tile, left, out[panel])

    def cells(self, index: Array, values: Array, size: int) -> sparse.csr_array:
        """Return a sparse (levels, size) table of the values' sums by the lead's level and index.

        ``index`` and ``values`` both have the shape (rows, slots).
        """
        starts = self.starts * index.shape[1]
        starts = starts.astype(np.int32) if starts[-1] < 2**31 else starts
        table = sparse.csr_array((values.flatten(), index.flatten(), starts), (self.levels, size))
        table.sum_duplicates()
        return table

    def level_sums(self, values: Array) -> Array:
        """Return the sum of the rows' values within each level."""
        return np.add.reduceat(values, self.starts[:-1], axis=0)

    def for_rows(self, values: Array) -> Array:
        """Return each level's value, repeated for each of its rows."""
        return np.repeat(values, np.diff(self.starts), axis=0)

    def random_part(self, layout: TermLayout, block_effects: Array) -> Array:
        """Return Z u for each row, from the shard's effects of the lead and those of the block."""
        lead = self.for_rows(self.effects[:, :, 0])
        out = lead[:, 0] if layout.lead.is_intercept else (lead * self.rows.lead_value).sum(axis=1)
        return self.add_block_part(out, block_effects)

    def add_block_part(self, out: Array, block_effects: Array) -> Array:
        """Add the effects of all terms but the lead to ``out``, in place, and return it."""
        index, value = self.rows.index, self.rows.value
        if len(out) <= FEW_ROWS:
            out += (block_effects.take(index) * (value if len(value) else 1.0)).sum(axis=1)
        else:
            sweeps.add_product(index, value, block_effects.ravel(), out)
        return out


def to_panels(block: Array) -> Array:
    """Copy a (size, columns) matrix into panels of shape (panels, size, 8), padded with zeros.

    The kernels work on one panel at a time, so that it can stay in the cache.
    """
    panels = aligned_zeros(max(-(-block.shape[1] // LANES), 1), len(block), LANES)
    for number, panel in enumerate(panels):
        part = block[:, number * LANES : (number + 1) * LANES]
        panel[:, : part.shape[1]] = part
    return panels


def from_panels(panels: Array | list[Array], columns: int) -> Array:
    """Return the first ``columns`` columns of the panels as a matrix. This undoes ``to_panels``."""
    return (panels[0] if len(panels) == 1 else np.hstack(list(panels)))[:, :columns]


def slot_ranges(layout: TermLayout) -> Array:
    """Return the first and the last-plus-one slot of each slot's term, with the shape (slots, 2).

    A row has one *slot* for each column of each block term.
    """
    ranges = [(own.start, own.stop) for own in layout.slots for _ in range(own.start, own.stop)]
    return np.array(ranges, np.intp).reshape(len(ranges), 2)
