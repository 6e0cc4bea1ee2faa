"""How the genotypes of relatives are correlated, and which of them may share an allele.

A relationship is twice a kinship: the chance that a relative has a given copy of an allele too.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from jaxmsm._errors import InputError
from jaxmsm.data import rounded_up
from jaxmsm.data.genotypes import LEAST_KINSHIP, Request, Selection, Source

_NEAREST = 16  # earlier relatives from whom a subject may take an allele
_SWEEPS = 25
_AT_ONCE = 2**20  # entries of the working arrays
_LARGEST_FAMILY, _MOST_PAIRS = 1000, 20_000_000
_MARKERS, _MOST_READ, _COMMON = 512, 8192, 0.05


class SharingSets(NamedTuple):
    """The sets of subjects who may have one copy of an allele from a common ancestor.

    Attributes:
        members: A sparse matrix of ones, by set and subject.
        chances: That a member's copy is shared by just that set. Each subject's sum to 1.
    """

    members: Any
    chances: Float[np.ndarray, " set"]


def sharing_sets(relationships: Any) -> SharingSets:
    """By gene dropping without a pedigree.

    In order of how few relatives they have, each subject takes the allele of an earlier relative
    or a new one. The chances are the coefficients of their genotype's regression on those
    relatives', so two subjects share an allele about as often as their relationship says.
    """
    totals = relationships.sum(axis=1)
    order = np.argsort(totals, kind="stable")
    alone, related = np.split(order, [(totals == 0).sum()])
    draws = int(np.clip(rounded_up(2**15 // max(len(related), 1)), 16, 256))
    generator, own = np.random.default_rng(0), np.arange(len(related))
    source = np.tile(own[:, None], draws)
    for rows, earlier, chances in _regressions(relationships[related][:, related]):
        strata = generator.permuted(np.tile(np.arange(draws), (len(rows), 1)), axis=1)
        uniform = (strata + generator.random((len(rows), 1))) / draws
        chosen = (chances.cumsum(axis=1)[:, None] <= uniform[:, :, None]).sum(axis=2)
        source[rows] = np.take_along_axis(np.column_stack([earlier, rows]), chosen, axis=1)
    while not np.array_equal(further := np.take_along_axis(source, source, axis=0), source):
        source = further
    sets, subjects = (source * draws + np.arange(draws)).ravel(), related.repeat(draws)
    keys = np.bincount(sets, generator.uniform(1, 2, len(related)).repeat(draws))
    _, first, counts = np.unique(keys, return_index=True, return_counts=True)
    first, counts = first[keys[first] > 0], counts[keys[first] > 0]
    members = sparse.csr_array((np.ones(len(sets)), (sets, subjects)), (len(keys), len(totals)))
    singles = sparse.eye_array(len(totals), format="csr")[alone]
    every = sparse.vstack([singles, members[first]], format="csr")
    return SharingSets(every, np.concatenate([np.ones(len(alone)), counts / draws]))


def _regressions(matrix: Any) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Some subjects, their nearest earlier relatives, and the non-negative coefficients."""
    lower = sparse.tril(matrix, format="coo")
    order = np.lexsort((-lower.data, lower.row))
    counts = np.bincount(lower.row, minlength=matrix.shape[0])
    starts, counts = counts.cumsum() - counts, np.minimum(counts, _NEAREST)
    for size in np.unique(counts[counts > 0]):
        every = np.flatnonzero(counts == size)
        for rows in np.array_split(every, len(every) * size**2 // _AT_ONCE + 1):
            entries = order[starts[rows, None] + np.arange(size)]
            earlier, wanted = lower.col[entries], lower.data[entries]
            pairs = (x.ravel() for x in np.broadcast_arrays(earlier[:, None], earlier[:, :, None]))
            among, found = matrix[tuple(pairs)].reshape(-1, size, size), np.zeros(wanted.shape)
            for column in list(range(size)) * _SWEEPS:
                others = (among[:, column] * found).sum(axis=1)
                found[:, column] = np.maximum(wanted[:, column] - others, 0.0)
            yield rows, earlier, found / np.maximum(found.sum(axis=1, keepdims=True), 1.0)


def estimated_relationships(
    cluster: Int[np.ndarray, " subject"],
    source: Source,
    samples: Int[np.ndarray, " subject"],
    covariates: Float[np.ndarray, "subject column"],
) -> Any:
    """Within each cluster, from the first common markers, less their fit on white covariates.

    Two halves of the markers show how much of the estimates' spread is noise, and they are shrunk
    towards their mean by that share.
    """
    first, second = _pairs_within(cluster)
    products, squares = np.zeros((2, len(first))), np.zeros(2)
    for half, lines in enumerate(np.array_split(_common_markers(source, samples), 2)):
        left = np.ascontiguousarray(lines.T)
        left -= covariates.astype("f4") @ (covariates.T.astype("f4") @ left / len(left))
        squares[half] = np.einsum("sm,sm->s", left, left).mean()
        for part in np.array_split(np.arange(len(first)), len(first) * len(lines) // _AT_ONCE + 1):
            products[half, part] = np.einsum("pm,pm->p", left[first[part]], left[second[part]])
    found = products.sum(axis=0) / max(squares.sum(), np.finfo(float).tiny)
    if len(found):
        believed = 0.0
        if squares.all() and found.var() > 0:
            halves = (products - products.mean(axis=1, keepdims=True)) / squares[:, None]
            believed = np.clip((halves[0] * halves[1]).mean() / found.var(), 0, 1)
        found = np.minimum(found.mean() + believed * (found - found.mean()), 1.0)
    kept, shape = found >= 2 * LEAST_KINSHIP, (len(cluster), len(cluster))
    upper = sparse.csr_array((found[kept], (first[kept], second[kept])), shape)
    return (upper + upper.T).tocsr()


def _pairs_within(cluster: Int[np.ndarray, " subject"]) -> tuple[np.ndarray, np.ndarray]:
    sizes = np.bincount(cluster)
    if sizes.max() > _LARGEST_FAMILY or (sizes * (sizes - 1) // 2).sum() > _MOST_PAIRS:
        raise InputError(
            f'kinship="cluster" takes clusters as families, and the largest has {sizes.max():,} '
            f"subjects. The limits are {_LARGEST_FAMILY:,}, and {_MOST_PAIRS:,} pairs in all. Give "
            "a table of kinships. A centre or a region belongs among the covariates."
        )
    members = sparse.csr_array((np.ones(len(cluster)), (np.arange(len(cluster)), cluster)))
    pairs = sparse.triu(members @ members.T, 1, format="coo")
    return pairs.row, pairs.col


def _common_markers(source: Source, samples: np.ndarray) -> Float[np.ndarray, "marker subject"]:
    """Less their means. Where too few of the first are common, the most variable are taken."""
    lines, read = np.zeros((0, len(samples)), np.float32), 0
    spreads = np.zeros(0)
    for block in source.blocks(Request(samples, Selection(), _MARKERS // 4)):
        calls = block.calls.astype(np.float32, copy=False)
        missing = np.isnan(calls)
        calls = np.where(missing, 0, calls)
        calls -= calls.sum(axis=1, keepdims=True) / np.maximum((~missing).sum(axis=1), 1)[:, None]
        calls[missing] = 0
        spreads = np.concatenate([spreads, np.einsum("ms,ms->m", calls, calls) / len(samples)])
        kept = np.sort(np.argsort(-spreads, kind="stable")[:_MARKERS])
        lines, spreads, read = np.vstack([lines, calls])[kept], spreads[kept], read + len(calls)
        if read >= _MOST_READ or (spreads > 2 * _COMMON * (1 - _COMMON)).sum() >= 0.75 * _MARKERS:
            break
    return lines
