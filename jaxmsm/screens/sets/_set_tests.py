"""The burden test, SKAT and ACAT-V, for all the sets of a block at once.

Each is a function of the set's terms: its weighted variants, of which the ultra-rare make one.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse
from scipy.special import ndtri_exp

from jaxmsm.kernels import log_cauchy_combination, log_quadratic_form_tail
from jaxmsm.screens.sets._efficient_score import EfficientScore, Scored
from jaxmsm.screens.sets._minor_alleles import with_values

MOST_TERMS = 10_000  # in SKAT, whose matrix of them then takes 800 MB
_CARRIED = 0.5  # the dosage from which a subject counts as a carrier
_PADDING = 8  # sets whose terms fill as many blocks of this size are decomposed together
_DENSE = 0.05  # the share of entries beyond which a dense product is quicker
_AT_ONCE = 2**22  # entries of that product's factors
_ROUNDING = 1e-10  # of an eigenvalue, beside the largest


class SetTerms(NamedTuple):
    """A sparse matrix by term and subject, and the set of each term, in ascending order."""

    rows: Any
    sets: Int[np.ndarray, " term"]
    n_sets: int

    @classmethod
    def of(
        cls,
        dosages: Any,
        sets: Int[np.ndarray, " member"],
        variants: Int[np.ndarray, " member"],
        weights: Float[np.ndarray, " member"],
        collapsed: Bool[np.ndarray, " member"],
        count: int,
    ) -> "SetTerms":
        """In a set's collapsed term, a carrier of several variants has the largest of them."""
        keys = sets * (len(sets) + 1) + np.where(collapsed, 0, 1 + np.arange(len(sets)))
        _, first, term = np.unique(keys, return_index=True, return_inverse=True)
        rows = (
            sparse.csr_array((weights, (term, variants)), (len(first), dosages.shape[0])) @ dosages
        )
        own = (term[collapsed], weights[collapsed], rows.shape)
        surplus = _surplus(dosages[variants[collapsed]], *own)
        return cls(rows - surplus if surplus.nnz else rows, sets[first], count)

    def burdens(self) -> Any:
        """The sum of each set's terms."""
        terms = np.arange(len(self.sets))
        shape = (self.n_sets, len(terms))
        return sparse.csr_array((np.ones(len(terms)), (self.sets, terms)), shape) @ self.rows


def _surplus(dosages: Any, terms: np.ndarray, weights: np.ndarray, shape: tuple[int, int]) -> Any:
    """By term and subject, the weighted dosages that a carrier has besides their largest."""
    entries = np.flatnonzero(dosages.data >= _CARRIED)
    member = np.searchsorted(dosages.indptr, entries, "right") - 1
    term, subject = terms[member], dosages.indices[entries]
    values, cells = weights[member] * dosages.data[entries], term * shape[1] + subject
    order = np.lexsort((-values, cells))
    lesser = order[1:][np.diff(cells[order]) == 0]
    return sparse.csr_array((values[lesser], (term[lesser], subject[lesser])), shape)


class SetResults(NamedTuple):
    """Log p-values by set, and the burden's approximate effects. NaN marks what was not tested."""

    burden: Float[np.ndarray, " set"]
    skat: Float[np.ndarray, " set"]
    acat: Float[np.ndarray, " set"]
    beta: Float[np.ndarray, "effect set"]
    se: Float[np.ndarray, "effect set"]


def combined(log_p: Float[np.ndarray, "test set"]) -> Float[np.ndarray, " set"]:
    """Cauchy's combination of each set's tests, with equal weights."""
    tests, count = np.shape(log_p)
    sets = np.tile(np.arange(count), tests)
    return log_cauchy_combination(np.ravel(log_p), np.ones(len(sets)), sets, count)


def single_tests(
    scores: list[EfficientScore], effects: int, rows: Any
) -> tuple[Float[np.ndarray, " row"], Float[np.ndarray, "effect row"], np.ndarray]:
    """The log p-value of each row, and its effects with their standard errors."""
    scored = [score(rows) for score in scores]
    estimates = [score.effects(own) for score, own in zip(scores[:effects], scored, strict=False)]
    beta, se = np.swapaxes(estimates, 0, 1)
    return combined(np.array([own.log_p for own in scored])), beta, se


def set_tests(
    scores: list[EfficientScore], effects: int, terms: SetTerms, burdens: Any
) -> SetResults:
    """The first of the scores are those of the `effects` alone."""
    skat, acat = [], []
    for score in scores:
        scored = score(terms.rows)
        skat.append(_skat(score, scored, terms))
        acat.append(log_cauchy_combination(scored.log_p, scored.variance, terms.sets, terms.n_sets))
    burden, beta, se = single_tests(scores, effects, burdens)
    return SetResults(burden, combined(np.array(skat)), combined(np.array(acat)), beta, se)


def _skat(score: EfficientScore, scored: Scored, terms: SetTerms) -> Float[np.ndarray, " set"]:
    """Each term's squared z-score is replaced by the chi-square that has its corrected p-value."""
    squares = np.nan_to_num(scored.variance * ndtri_exp(scored.log_p - np.log(2)) ** 2)
    statistic = np.bincount(terms.sets, squares, terms.n_sets)
    values, owners = [np.zeros(0)], [np.zeros(0, int)]
    for sets, covariances in _covariances(score, scored, terms):
        every = np.linalg.eigvalsh(covariances)
        kept = every > _ROUNDING * every[:, -1:]
        values.append(every[kept])
        owners.append(sets.repeat(kept.sum(axis=1)))
    return log_quadratic_form_tail(statistic, np.concatenate(values), np.concatenate(owners))


def _covariances(
    score: EfficientScore, scored: Scored, terms: SetTerms
) -> Iterator[tuple[Int[np.ndarray, " set"], Float[np.ndarray, "set term term"]]]:
    """Those of the terms' scores, for some sets at a time, padded with zeros."""
    sizes = np.bincount(terms.sets, minlength=terms.n_sets)
    starts, widths = sizes.cumsum() - sizes, -(-sizes // _PADDING) * _PADDING
    rows = with_values(terms.rows, terms.rows.data * np.sqrt(score.variances)[terms.rows.indices])
    for width in np.unique(widths[(sizes > 0) & (sizes <= MOST_TERMS)]):
        sets = np.flatnonzero(widths == width)
        real = np.arange(width) < sizes[sets, None]
        index = (starts[sets, None] + np.arange(width)) * real
        owners, places = np.nonzero(real)
        found = _products(rows[index[real]], owners, places, width)
        fitted = scored.coefficients[index] @ scored.products[index].swapaxes(1, 2)
        found -= fitted
        found -= fitted.swapaxes(1, 2)
        tested = real & np.isfinite(scored.variance[index])
        found *= tested[:, None] & tested[:, :, None]
        yield sets, found


def _products(
    rows: Any, sets: Int[np.ndarray, " term"], places: Int[np.ndarray, " term"], width: int
) -> Float[np.ndarray, "set term term"]:
    """The sums of products of the rows within each set, at their places in it."""
    found, subjects = np.zeros((sets[-1] + 1, width, width)), rows.shape[1]
    if rows.nnz > _DENSE * len(sets) * subjects:
        for number, square in enumerate(found):
            own = rows[slice(*np.searchsorted(sets, [number, number + 1]))]
            size, step = own.shape[0], _AT_ONCE // width
            for low in range(0, subjects, step):
                dense = (own if step >= subjects else own[:, low : low + step]).toarray()
                square[:size, :size] += dense @ dense.T
        return found
    # Giving each subject a column for each set keeps the rows of different sets apart.
    columns = rows.tocsc()
    edges = np.append(np.diff(sets[columns.indices], prepend=-1) != 0, True)
    edges[columns.indptr] = True
    starts = np.flatnonzero(edges)
    apart = sparse.csc_array((columns.data, columns.indices, starts), (len(sets), len(starts) - 1))
    product = (apart.tocsr() @ apart.T).tocoo()
    found[sets[product.row], places[product.row], places[product.col]] = product.data
    return found
