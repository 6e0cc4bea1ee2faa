"""Permutation p-values. Permutation b depends only on the seed, the strata and b."""

from collections.abc import Generator
from contextlib import closing
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from jaxmsm._errors import InputError, whole_number
from jaxmsm.batch import call_budget, compiled, stream_blocks, tuning
from jaxmsm.data import MOST_PERMUTATIONS, distinct, label_text
from jaxmsm.kernels import log_chi_square_tail
from jaxmsm.models import as_list
from jaxmsm.screens._null_model import Null
from jaxmsm.screens._scan import Scan, Scanned
from jaxmsm.screens.score_tests._score_test import ScoreTest
from jaxmsm.screens.score_tests._sums import Columns, Counts, Sums, imputed, products

MOST_MARKERS = 256  # in a block
_BATCH_ROWS = 2**16  # subjects times permutations in a batch
_ALWAYS_ROOM = 2**28  # bytes, however small the budget
_TIED = 1 - 1e-9  # a statistic this near the observed one equals it but for rounding


@compiled()
def _markers(dosages: Array, columns: Columns) -> tuple[Array, Array, Array, Counts]:
    """What no permutation changes."""
    filled, counts = imputed(dosages, columns)
    pairs = products(filled)
    return filled, pairs, pairs @ columns.weights, counts


@compiled(hot=True, large_products=True)
def permuted(
    test: ScoreTest,
    columns: Columns,
    markers: tuple[Array, Array, Array, Counts],
    orders: Int[Array, "permutation subject"],
) -> Float[Array, "permutation marker"]:
    """The outcomes are moved in place of the markers, so that a batch is one matrix product."""
    filled, pairs, gram, counts = markers
    count, width = len(orders), filled.shape[1]

    def times(left: Array, right: Array) -> Array:
        moved = right.at[orders.T].get(mode="promise_in_bounds")
        found = jnp.einsum("...ms,spc->...cmp", left, moved)
        return found.reshape(*found.shape[:-2], width * count)

    gram, counts = jax.tree.map(lambda array: jnp.repeat(array, count, axis=-1), (gram, counts))
    sums = Sums(times(filled, columns.linear), times(pairs, columns.quadratic), gram, counts)
    return test(sums).statistic.reshape(width, count).T


def check_permutations(permutations: Any, strata: Any, stop_after: Any, memory: int | None) -> None:
    """Each block in flight holds a number for each permutation, unless they stop early."""
    if stop_after is not None:
        whole_number(stop_after, "stop_after", 1, MOST_PERMUTATIONS)
    count = whole_number(permutations, "permutations", 0, MOST_PERMUTATIONS)
    if not count and not (strata is stop_after is None):
        raise InputError("strata and stop_after are for permutations. Add permutations=1000, say.")
    threads = tuning().threads
    need, room = 8 * count * (2 * threads + 4), threads * call_budget(memory)
    if stop_after is None and need > max(room // 2, _ALWAYS_ROOM):
        raise InputError(
            f"family_wise_p needs about {need / 1e9:,.1f} GB for {count:,} permutations, which is "
            "over a quarter of the memory. Ask for fewer, or add stop_after=20, which keeps only "
            "each marker's own count."
        )


class Permutations:
    """A permutation with no statistic, its variance being indefinite, exceeds nothing.

    A test that is given the state at entry permutes within those states, as well as the `strata`.
    `threads` share a block's permutations; by default one for each core.
    """

    def __init__(
        self,
        null: Null,
        count: int,
        strata: Any,
        seed: int,
        stop_after: int | None,
        threads: int | None,
    ) -> None:
        if (null.copies != 1).any():
            raise InputError(
                "The weights count copies of subjects, who cannot be permuted as one. Repeat "
                "their rows under new IDs, or if they are sampling weights, fit with "
                'variance="robust".'
            )
        self.count, self.seed, self.stop_after = count, whole_number(seed, "seed", 0), stop_after
        self.strata = _strata(null, strata)
        self._within = distinct([self.strata, null.entry]) if null.entry.any() else self.strata
        self.batch = int(np.clip(_BATCH_ROWS // len(self.strata), 4, 256))
        self.threads = threads

    def _orders(
        self, tables: list[np.ndarray], batch: int
    ) -> Int[np.ndarray, "permutation subject"]:
        generator = np.random.default_rng([self.seed, batch])
        orders = np.empty((self.batch, len(self.strata)), np.int32)
        for table in tables:
            orders[:, table] = generator.permuted(np.tile(table, (self.batch, 1, 1)), axis=2)
        return orders

    def _statistics(
        self, scan: Scan, block: Scanned, chosen: np.ndarray, first: int
    ) -> Generator[np.ndarray, None, None]:
        """Of the chosen markers, batch by batch from the `first`."""
        test, columns = scan.prepared(block.haploid)
        tables = _by_size(
            self._within if block.haploid is None else 2 * self._within + block.haploid
        )
        width = 1 if len(block.dosages) > 1 else _width(len(chosen))
        markers = _markers(jax.device_put(block.dosages[:, np.resize(chosen, width)]), columns)
        batches, most = -(-self.count // self.batch), tuning().permutation_batches
        room = most * _BATCH_ROWS // (self.batch * len(self.strata))
        together = int(np.clip(room, 1, min(most, batches)))

        def work(batch: int) -> np.ndarray:
            orders = np.concatenate([self._orders(tables, batch + k) for k in range(together)])
            found = jax.device_get(permuted(test, columns, markers, jax.device_put(orders)))
            return found[: self.count - batch * self.batch, : len(chosen)]

        return stream_blocks(work, range(first, batches, together), self.threads)

    def __call__(self, scan: Scan, block: Scanned) -> tuple[pd.DataFrame, np.ndarray]:
        """The block's rows with the test's columns, and each permutation's least log p-value."""
        largest = np.full(self.count if self.stop_after is None else 0, np.nan)
        df, limit = block.rows["df"].to_numpy(), self.stop_after or np.inf
        exceeded, used = np.zeros((2, len(df)), int)
        running, done = np.flatnonzero(~np.isnan(block.plain)), 0
        while len(running) and done < self.count:
            with closing(self._statistics(scan, block, running, done // self.batch)) as batches:
                for found in batches:
                    hits = found >= _TIED * block.plain[running]
                    counted = exceeded[running] + hits.cumsum(axis=0) - hits < limit
                    exceeded[running] += (hits & counted).sum(axis=0)
                    used[running] += counted.sum(axis=0)
                    part = largest[done : done + len(found)]
                    part[:] = np.fmax.reduce(found[: len(part)], axis=1)
                    done, left = done + len(found), running[exceeded[running] < limit]
                    if 4 * _width(len(left)) <= _width(len(running)) or not len(left):
                        running = left
                        break
        columns = {
            "permutation_p": np.where(used > 0, (1 + exceeded) / (1 + used), np.nan),
            "permutations": used,
        }
        if self.stop_after is None:
            columns["family_wise_p"] = log_chi_square_tail(_TIED * block.plain, df)
        for part in np.array_split(largest, len(largest) // _BATCH_ROWS + 1):
            part[:] = log_chi_square_tail(part, df[0])
        return block.rows.assign(**columns), largest


def family_wise(least: Float[np.ndarray, " permutation"], log_p: np.ndarray) -> np.ndarray:
    """From the sorted least log p-values of all blocks, and what `family_wise_p` held till then."""
    count = np.searchsorted(least, log_p, side="right")
    return np.where(np.isnan(log_p), np.nan, (1 + count) / (1 + len(least)))


def _width(markers: int) -> int:
    return 8 if markers <= 8 else 32 * -(-markers // 32)


def _by_size(strata: np.ndarray) -> list[Int[np.ndarray, "stratum subject"]]:
    """The subjects of all the strata of one size, as a table for each size."""
    sizes = np.bincount(strata)[strata]
    order = np.lexsort((strata, sizes))
    return [
        order[sizes[order] == size].reshape(-1, size).astype(np.int32) for size in np.unique(sizes)
    ]


def _strata(null: Null, given: Any) -> Int[np.ndarray, " subject"]:
    """From columns of the panel, at each subject's first row, or a Series indexed by subject."""
    panel, subjects = null.extension.panel, null.match.subjects
    if isinstance(given, pd.Series):
        by_id = dict(zip(map(label_text, given.index), given, strict=True))
        columns = [pd.Series([by_id.get(label_text(who)) for who in panel.subjects[subjects]])]
    else:
        names = as_list(given, "strata", '["sex"]')
        if not all(isinstance(name, str | int) for name in names) or len(names) >= len(subjects):
            raise InputError("strata takes names of the panel's columns, or a Series by subject.")
        first = panel.first_rows()[subjects]
        columns = [panel.column(name, "strata names").take(first) for name in names]
    for column in columns:
        if column.isna().any():
            raise InputError(
                f"Subject {panel.subjects[subjects[column.isna().argmax()]]} has no stratum"
                f"{f' in {column.name}' if column.name else ''}. Give everyone one."
            )
    strata = distinct([np.zeros(len(subjects)), *(column.to_numpy() for column in columns)])
    if 2 * (np.bincount(strata) == 1).sum() > len(strata):
        raise InputError(
            "Most subjects are alone in their stratum, so could not be permuted. Cut a continuous "
            "column into a few levels."
        )
    return strata
