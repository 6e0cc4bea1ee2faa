"""Finding the sets' variants in the files, and handing them out in blocks of whole sets."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxmsm._errors import InputError
from jaxmsm.data.genotypes import GenotypeBlock, Source, Unread, chromosome_code, variant_ids
from jaxmsm.screens.sets._definitions import Sets
from jaxmsm.screens.sets._minor_alleles import MinorAlleles

_MOST_MEMBERS = 100_000


def find_members(sets: Sets, source: Source, tables: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """A row for each `set` and `variant` in it, which counts the tables' rows, with its `id`.

    That is the ID by which the set lists it, or in a region its name in the file.
    """
    if len(sets.regions) and not source.has_positions:
        raise InputError(f"There are no positions in {source.name}. List the sets' variants by ID.")
    codes, ids = pd.factorize(sets.ids["id"])
    regions = dict(iter(sets.regions.groupby("chromosome")))
    named, placed, start = [np.zeros((2, 0), int)], [], 0
    for table in tables:
        markers = table["marker"].to_numpy(object)
        rows, code = _matching(markers, ids)
        named.append(np.stack([start + rows, code]))
        for numbers, rows in _within(table, regions):
            placed.append(_table(numbers, start + rows, markers[rows]))
        start += len(table)
    variants, code = np.hstack(named)
    listed = pd.DataFrame({"code": codes, "set": sets.ids["set"]})
    found = listed.merge(pd.DataFrame({"code": code, "variant": variants}), on="code")
    by_id = _table(found["set"], found["variant"], ids.to_numpy(object)[found["code"]])
    members = pd.concat([by_id, *placed]).drop_duplicates(["set", "variant"])
    sizes = np.bincount(members["set"], minlength=1)
    if sizes.max() > _MOST_MEMBERS:
        raise InputError(
            f"The set {sets.names[sizes.argmax()]} has {sizes.max():,} variants, and the limit is "
            f"{_MOST_MEMBERS:,}. Check its region, or split it."
        )
    return members.sort_values(["set", "variant"], ignore_index=True)


def _table(sets: Any, variants: Any, ids: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame({"set": sets, "variant": variants, "id": pd.Series(ids, dtype=object)})


def _matching(markers: np.ndarray, ids: pd.Index) -> tuple[np.ndarray, np.ndarray]:
    """The rows that have one of the IDs, and its number. A marker may list several."""
    several = (row for row, name in enumerate(markers) if ";" in name or "," in name)
    others = [(row, name) for row in several for name in variant_ids(markers[row])[1:]]
    rows = np.array([*range(len(markers)), *(row for row, _ in others)], int)
    found = ids.get_indexer(pd.Index([*markers, *(name for _, name in others)], dtype=ids.dtype))
    return rows[found >= 0], found[found >= 0]


def _within(
    table: pd.DataFrame, regions: dict[Any, pd.DataFrame]
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each chromosome, the sets and the rows that lie in their regions."""
    for name, rows in table.groupby("chromosome").indices.items() if regions else ():
        code = chromosome_code(str(name))
        for own in (regions[x] for x in {code, code.replace("XY", "X")} if x in regions):
            positions = table["base_pair_location"].to_numpy(int)[rows]
            order = np.argsort(positions, kind="stable")
            low = np.searchsorted(positions[order], own["start"])
            counts = np.searchsorted(positions[order], own["end"], "right") - low
            places = np.arange(counts.sum()) + (low - counts.cumsum() + counts).repeat(counts)
            yield own["set"].to_numpy().repeat(counts), rows[order[places]]


class SetBlock(NamedTuple):
    """Whole sets. The `variant` of their `members` counts those of the `pieces`, in order."""

    members: pd.DataFrame
    pieces: list[Unread | MinorAlleles]


class _Held(NamedTuple):
    """Variants that have been listed, with their numbers, and the last block that needs any."""

    numbers: Int[np.ndarray, " variant"]
    piece: Unread | MinorAlleles
    last: int


def set_blocks(
    members: pd.DataFrame,
    listed: Iterable[GenotypeBlock | Unread],
    size: int,
    reduce: Callable[[GenotypeBlock], MinorAlleles],
) -> Iterator[SetBlock]:
    """Of about `size` members, as soon as those have been listed.

    Where listing a variant also reads it, only its carriers are held, until its last set is done.
    """
    ends = members.groupby("set")["variant"].agg(["max", "size"]).sort_values("max", kind="stable")
    number = members["set"].map((ends["size"].cumsum() - ends["size"]) // size)
    last_needed = number.groupby(members["variant"]).max()
    coming, held = _needed(listed, last_needed, reduce), list[_Held]()
    reached = -1
    for block, own in members.groupby(number):
        wanted, variant = np.unique(own["variant"], return_inverse=True)
        while reached < wanted[-1]:
            held.append(next(coming))
            reached = held[-1].numbers[-1]
        pieces = []
        for numbers, piece, _ in held:
            low, high = np.searchsorted(wanted, [numbers[0], numbers[-1] + 1])
            if high > low:
                pieces.append(piece.take(np.searchsorted(numbers, wanted[low:high])))
        held = [item for item in held if item.last > block]
        yield SetBlock(own.assign(variant=variant), pieces)


def _needed(
    listed: Iterable[GenotypeBlock | Unread],
    last_needed: pd.Series,
    reduce: Callable[[GenotypeBlock], MinorAlleles],
) -> Iterator[_Held]:
    needed, last, start = last_needed.index.to_numpy(), last_needed.to_numpy(), 0
    for block in listed:
        low, high = np.searchsorted(needed, [start, start + len(block.variants)])
        if high > low:
            part = block.take(needed[low:high] - start)
            piece = part if isinstance(part, Unread) else reduce(part)
            yield _Held(needed[low:high], piece, last[low:high].max())
        start += len(block.variants)
    raise InputError("The genotypes changed while they were being read. Run the screen again.")
