"""Sorting a model's rows into shards: in memory, on disk or on a cluster.

The *lead* is the random term with the most levels, and a shard is a run of its levels with all
their rows. Throughout, shard k has the levels from ``edges[k]`` up to ``edges[k + 1]``.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from crossmix.design.design import CodedBatch, Design
from crossmix.design.evaluation.values import GROUP
from crossmix.design.learn import ModelData
from crossmix.runtime.arrays import FEW_ROWS, Array, chunks, padded
from crossmix.runtime.threads import ordered_map
from crossmix.shards.executor import LocalShards, Shards
from crossmix.shards.kernels.levels import counting_places, send
from crossmix.shards.shard import Shard
from crossmix.shards.spill import Spilled, SpilledShards, SpillFile
from crossmix.sources.interface import changed_between_readings

MIN_ROWS = 32_768  # Below this, handing a shard to a thread costs more than it saves.
MAX_ROWS = 1_000_000  # About the most rows in a shard, which bounds a task's temporary arrays.
# A shard aims at this many rows or more for each effect of the other terms. It returns a sum for
# every such effect, which must cost less than its pass over the rows.
_ROWS_PER_BLOCK_COLUMN = 8
_SUMS_PER_ROW = 4  # With many fixed columns, it aims at returning at most this many sums a row.
_FEWEST_SHARDS = 2  # However large the block, many rows are worth a second thread.
_USUAL_SHARDS = 16  # The most shards, unless ``MAX_ROWS`` calls for more.
_RUN_ROWS = 131_072  # The rows that are dealt out at once. A column of them fits in the cache.
_MOST_FILES = 32  # The most temporary files of pieces, since they are all open at once.


def make_shards(data: ModelData) -> Shards:
    """Sort the data's rows into shards, and return them.

    Data in memory stay there, and a Dask frame stays on its workers. Any other source is read
    again, and its shards go to temporary files.
    """
    edges = _edges(data)
    if data.batch is not None:
        return _in_memory(data, edges)
    split, join = partial(_split, data.design, edges), partial(_join, data.design, edges)
    if hasattr(data.source, "partitions"):
        from crossmix.shards.cluster import DaskShards

        source: Any = data.source
        shards: Shards = DaskShards.shuffle(source, split, join, len(edges) - 1)
    else:
        shards = _on_disk(data, split, join, len(edges) - 1)
    if shards.sum(_count_rows) != data.design.nobs:
        raise changed_between_readings()
    return shards


def sorted_order(data: ModelData) -> Array:
    """Return each sorted row's position among the rows used, for data that are in memory. All the
    sorts are stable, so the lead's levels alone decide it."""
    assert data.batch is not None
    key = GROUP, data.design.layout.lead.name
    codes = data.design.code(replace(data.batch, values={key: data.batch.values[key]})).values[key]
    positions = CodedBatch({key: np.arange(len(codes))}, len(codes))
    return _sorted(positions, codes, len(data.lead_counts))[1].values[key]


def with_sorted_response(shards: Shards, y: Array) -> Shards:
    """Return shards that are in memory, with a new response in their own order."""
    assert isinstance(shards, LocalShards)
    parts = np.split(y, np.cumsum([len(each.rows) for each in shards.parts[:-1]], dtype=int))
    pairs = zip(shards.parts, parts, strict=True)
    return LocalShards([replace(each, rows=replace(each.rows, y=own)) for each, own in pairs])


def _edges(data: ModelData) -> Array:
    """Return the lead's levels at which to cut the rows into shards of about equal size.

    The number of shards does not depend on the number of threads, so the results do not either.
    """
    layout = data.design.layout
    per_effect = max(_ROWS_PER_BLOCK_COLUMN, layout.raw_width // _SUMS_PER_ROW)
    worthwhile = layout.nobs // max(MIN_ROWS, per_effect * layout.block_size)
    count = min(1 << max(worthwhile.bit_length() - 1, 0), _USUAL_SHARDS)
    count = max(count, -(-layout.nobs // MAX_ROWS), min(layout.nobs // MIN_ROWS, _FEWEST_SHARDS))
    if count == 1:
        return np.array([0, len(data.lead_counts)])
    targets = np.arange(1, count, dtype=np.int64) * layout.nobs / count
    ends = np.searchsorted(np.cumsum(data.lead_counts), targets)
    return np.unique([0, *(ends + 1), len(data.lead_counts)])


def _sorted(coded: CodedBatch, codes: Array, levels: int) -> tuple[Array, CodedBatch]:
    """Return where each code's run starts once the rows are sorted by their codes, and those rows.

    Rows are sent to their places, which is three times as fast as fetching them from there.
    """
    starts = np.append(0, np.cumsum(np.bincount(codes, minlength=levels))).astype(np.int64)
    if len(codes) <= FEW_ROWS:
        return starts, coded[codes.astype(np.min_scalar_type(levels)).argsort(kind="stable")]
    places = np.empty(len(codes), np.int32 if len(codes) < 2**31 else np.int64)
    counting_places(np.require(codes, np.int32, ["C", "W"]), starts.copy(), places)
    out = _empty_like(coded)
    for key, values in coded.values.items():
        _place(values, places, out.values[key])
    return starts, out


def _empty_like(coded: CodedBatch) -> CodedBatch:
    """Return room for these rows. It is one allocation, which the system can serve with large
    pages: small ones cost as much to fault in as the rows do to sort."""
    sizes = [padded(values.nbytes) for values in coded.values.values()]
    parts = np.split(np.empty(sum(sizes), np.uint8), np.cumsum(sizes)[:-1])
    room = {
        key: part[: values.nbytes].view(values.dtype).reshape(values.shape)
        for (key, values), part in zip(coded.values.items(), parts, strict=True)
    }
    return CodedBatch(room, coded.length)


def _place(values: Array, places: Array, out: Array) -> None:
    """Write each row of ``values`` to its place in ``out``."""
    if values.ndim > 1 or values.itemsize > 8:
        out[places] = values
        return
    bits = f"u{values.itemsize}"  # Only the size of a number needs a compiled version of its own.
    source = np.ascontiguousarray(values).view(bits)
    source.flags.writeable = False
    send(source, places, out.view(bits))


def _in_memory(data: ModelData, edges: Array) -> Shards:
    """Return the shards of data that are held in memory as one batch.

    Picking each shard's rows from the whole batch would wait on memory for every number. So runs of
    rows that fit in the cache are first dealt out to the shards, and each shard is then sorted.
    """
    assert data.batch is not None
    coded, design, owners = data.design.code(data.batch), data.design, _owners(edges)
    pieces: list[Any] = [(coded,)]
    if len(edges) > 2:
        runs = [coded[part] for part in chunks(coded.length, _RUN_ROWS)]
        pieces = list(zip(*ordered_map(partial(_deal, design, owners), runs), strict=True))
    return LocalShards(list(ordered_map(partial(_join, design, edges), list(enumerate(pieces)))))


def _owners(edges: Array) -> Array:
    """Return the number of the shard that has each of the lead's levels."""
    numbers = np.arange(len(edges) - 1)
    return np.repeat(numbers.astype(np.min_scalar_type(len(edges))), np.diff(edges))


def _deal(design: Design, owners: Array, coded: CodedBatch) -> list[CodedBatch]:
    """Return the piece of these rows that belongs to each shard, in the data's own narrow types."""
    shards = owners.take(coded.of(GROUP)[design.layout.lead.name])
    if (shards[1:] >= shards[:-1]).all():
        starts = np.searchsorted(shards, np.arange(int(owners[-1]) + 2))
    else:
        starts, coded = _sorted(coded, shards, int(owners[-1]) + 1)
    return [coded[first:last] for first, last in pairwise(starts)]


def _split(design: Design, edges: Array, frame: Any) -> Sequence[CodedBatch | None]:
    """Code a frame's rows, and return the piece of them that belongs to each shard. A frame with no
    usable rows gives None for each."""
    batch = design.evaluate(frame)
    if not batch.length:
        return [None] * (len(edges) - 1)
    coded = design.code(batch)
    if any(codes.min() < 0 for codes in coded.of(GROUP).values()):
        raise changed_between_readings()
    return _deal(design, _owners(edges), coded)


def _join(design: Design, edges: Array, numbered: tuple[int, list[CodedBatch | None]]) -> Shard:
    """Make a shard from its number and its pieces, of which ``_split`` cut one from each frame."""
    number, pieces = numbered
    coded = CodedBatch.joined([piece for piece in pieces if piece is not None])
    first, levels = int(edges[number]), int(edges[number + 1] - edges[number])
    lead = coded.of(GROUP)[design.layout.lead.name].astype(np.int32) - np.int32(first)
    starts, coded = _sorted(coded, lead, levels)
    rows = design.rows(coded)  # Its views would keep all the sorted columns in memory.
    return Shard(first, starts, replace(rows, lead=rows.lead.copy(), y=rows.y.copy()))


def _on_disk(data: ModelData, split: Any, join: Any, count: int) -> Shards:
    """Read the source, write its pieces to temporary files, and join them into shards on disk.

    A file of pieces is deleted once its shards are made, often before the system has written it
    out.
    """
    files, final = [SpillFile() for _ in range(min(count, _MOST_FILES))], SpillFile()

    def store(frame: Any) -> list[Any]:
        """Write a frame's piece for each shard to a file, and return where the pieces are."""
        return [files[k * len(files) // count].store(piece) for k, piece in enumerate(split(frame))]

    waiting = dict(enumerate(zip(*data.source.map(store), strict=True)))
    files.clear()

    def make(number: int) -> Spilled:
        """Join one shard's pieces, release them, and write the shard to the final file."""
        return Spilled(join((number, [piece.fetch() for piece in waiting.pop(number)])), final)

    return SpilledShards(list(ordered_map(make, range(count))))


def _count_rows(shard: Shard) -> int:
    """Return the number of rows in the shard."""
    return len(shard.rows)
