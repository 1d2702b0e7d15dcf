"""The covariance structures on offer. A new one is a new file, and an entry here."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from crossmix.design.structures.autoregressive import Autoregressive
from crossmix.design.structures.compound import CompoundSymmetry
from crossmix.design.structures.diagonal import Diagonal
from crossmix.design.structures.equal import EqualVariances
from crossmix.design.structures.full import Full
from crossmix.design.structures.structure import CovarianceStructure

STRUCTURES: list[type[CovarianceStructure]] = [
    Full,
    Diagonal,
    CompoundSymmetry,
    Autoregressive,
    EqualVariances,
]


def by_keyword() -> dict[str, type[CovarianceStructure]]:
    """Return the structures that a formula selects by name."""
    return {each.keyword: each for each in STRUCTURES if each.keyword}


def from_pattern(
    blocks: Sequence[tuple[int, ...]], zeros: Sequence[tuple[int, int]]
) -> list[CovarianceStructure]:
    """Return the structures that a formula's bars stand for, from the correlated blocks and the
    pairs within them that are uncorrelated."""
    found: list[CovarianceStructure] = [
        Full(block, tuple(pair for pair in zeros if pair[0] in block))
        for block in blocks
        if len(block) > 1
    ]
    alone = tuple(block[0] for block in blocks if len(block) == 1)
    return [Diagonal(alone), *found] if alone else found


def dump_structures(structures: Iterable[CovarianceStructure]) -> dict[str, list[Any]]:
    """Return the part of a group's entry in a saved fit that describes its covariance."""
    saved: dict[str, list[Any]] = {"blocks": [], "uncorrelated": []}
    for structure in structures:
        for key, items in structure.saved().items():
            saved.setdefault(key, []).extend(items)
    return saved | {"blocks": sorted(saved["blocks"])}


def _fields(saved: Mapping[str, Any]) -> dict[str, Any]:
    return {name: tuple(values) for name, values in saved.items() if name != "keyword"}


def load_structures(saved: Mapping[str, Any]) -> tuple[CovarianceStructure, ...]:
    """Undo ``dump_structures``. Format 1 has no list of uncorrelated pairs."""
    named = [by_keyword()[each["keyword"]](**_fields(each)) for each in saved.get("structures", ())]
    taken = {column for each in named for column in each.columns}
    blocks = [tuple(block) for block in saved["blocks"] if block[0] not in taken]
    return *from_pattern(blocks, [(a, b) for a, b in saved.get("uncorrelated", ())]), *named
