"""Won's chain on marker levels before and after the onset of disease, and its likelihood.

The states are the levels while healthy, then the levels once diseased. Each row of data is one cell
of a table: a number of steps, where it came from, and its state. A first row comes from an entry,
which is that of the controls or that of the cases with one time of onset.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxmsm.inference import (
    Affine,
    Quadratic,
    QuadraticFn,
    SumOfTerms,
    Terms,
    quadratic,
    weighted_sum,
)
from jaxmsm.kernels import logarithm
from jaxmsm.models.base._parameters import ODDS_RATIO, ParameterBlock, ParameterKind

_KINDS = {
    "incidence": ParameterKind("odds of onset", exponentiated=True, tested=False),
    "log_or": ODDS_RATIO,
    "initial": ParameterKind("initial odds", exponentiated=True, tested=False),
    "before": ParameterKind("odds of a move", exponentiated=True, tested=False),
    "after": ParameterKind("odds of a move", exponentiated=True, tested=False),
}
_UNROLLED = 6


def chain_labels(levels: tuple[str, ...]) -> tuple[str, ...]:
    moves = [f"{old}->{new}" for old in levels for new in levels if new != old]
    return (
        "incidence",
        *(f"{name}[{level}]" for name in ("log_or", "initial") for level in levels[1:]),
        *(f"{name}[{move}]" for name in ("before", "after") for move in moves),
    )


def chain_values(incidence: np.ndarray, initial: np.ndarray, *moves: np.ndarray) -> np.ndarray:
    """The labels' values, from probabilities. Only `incidence` need be normalised."""
    odds, others = np.log(incidence / (1 - incidence)), ~np.eye(len(initial), dtype=bool)
    logits = (np.log(matrix / np.diag(matrix)[:, None])[others] for matrix in moves)
    return np.concatenate([odds[:1], odds[1:] - odds[0], np.log(initial[1:] / initial[0]), *logits])


def chain_block(levels: tuple[str, ...], start: np.ndarray) -> ParameterBlock:
    labels = chain_labels(levels)
    kinds = tuple(_KINDS[label.partition("[")[0]] for label in labels)
    return ParameterBlock(
        labels, kinds, Affine(np.eye(len(labels)), np.zeros(len(labels))), start[None]
    )


def _powers(first: Any, step: Array, count: int) -> Array:
    """`first` times the powers of `step` from 0 to `count`."""
    _, later = lax.scan(
        lambda at, _: (at @ step,) * 2, first, length=count, unroll=count <= _UNROLLED
    )
    return jnp.concatenate([first[None], later])


class Chain(eqx.Module):
    """`longest` is the most steps between two rows."""

    levels: int = eqx.field(static=True)
    lookback: int = eqx.field(static=True)
    longest: int = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.longest + 1, 2 * self.levels + 1 + self.lookback, 2 * self.levels

    def cell(self, steps: Any, source: Any, state: Any) -> Any:
        """The `source` of a first row is the number of states plus the onset, or 0 for none."""
        return (steps * self.shape[1] + source) * self.shape[2] + state

    def matrices(
        self, coefficients: Array
    ) -> tuple[Float[Array, "state state"], Float[Array, "entry state"]]:
        """One step, and the probability of each entry and state at visit 0 within its group."""
        size = self.levels
        odds = coefficients[0] + jnp.pad(coefficients[1:size], (1, 0))
        healthy = jax.nn.softmax(jnp.pad(coefficients[size : 2 * size - 1], (1, 0)))
        index = np.full((2, size, size), -1)
        index[:, ~np.eye(size, dtype=bool)] = np.arange(2 * size * (size - 1)).reshape(2, -1)
        before, after = jax.nn.softmax(jnp.append(coefficients[2 * size - 1 :], 0.0)[index])
        stay, onset = jax.nn.sigmoid(-odds)[:, None] * before, jax.nn.sigmoid(odds)
        healthy = _powers(healthy, stay, self.lookback)
        since = _powers(jnp.eye(size), after, self.lookback)[: self.lookback][::-1]
        cases = ((healthy[:-1] * onset[None])[:, :, None] * since).sum(axis=1)
        controls = healthy[-1:] / healthy[-1].sum()
        entries = jax.scipy.linalg.block_diag(controls, cases / cases.sum())
        return jnp.block([[stay, jnp.diag(onset)], [0 * after, after]]), entries

    def table(self, coefficients: Array) -> Float[Array, "steps source state"]:
        step, entries = self.matrices(coefficients)
        return _powers(jnp.vstack([jnp.eye(len(step)), entries]), step, self.longest)

    def __call__(self, coefficients: Array, _chunk: Any = None) -> Float[Array, " cell"]:
        return logarithm(self.table(coefficients)).ravel()

    def terms(self, cell: Int[Any, " row"], subject: Int[Any, " row"]) -> Terms:
        width = int(np.prod(self.shape))
        return Terms(self, jnp.zeros(1), np.array(1), cell, subject, np.ones(len(cell)), width)

    def expected_information(
        self, lift: Affine, position: Array, exposure: Float[Array, "group origin steps"]
    ) -> Float[Array, "free free"]:
        """`exposure` counts the rows of controls and of cases, by their steps from their origin.

        Origin 0 is the entry, and origin t + 1 is a row at visit t.
        """
        step, entries = self.matrices(lift(position))
        group = np.stack([np.arange(len(entries)) == 0, np.arange(len(entries)) > 0]) * 1.0
        later = _powers(group @ entries, step, exposure.shape[1] - 2)
        from_rows = jnp.einsum("gtk,tgs->ks", exposure[:, 1:], later)
        sources = jnp.concatenate([from_rows, exposure[:, 0].T @ group], axis=1)
        counts = (sources[:, :, None] * self.table(lift(position))).ravel()
        return quadratic(lambda at: weighted_sum(self(lift(at)), counts), position).information


class ScoredChain(SumOfTerms):
    """The likelihood, with the information expected of each subject's group and visits.

    Attributes:
        rows: Terms whose cells are those of an exposure with this many `origins`.
    """

    rows: Terms
    origins: int = eqx.field(static=True)

    def expansion(self, weights: Array) -> QuadraticFn:
        observed, chain = super().expansion(weights), self.groups[0].function
        exposure = self.rows.weights(weights).reshape(2, self.origins, -1)

        def expand(position: Array) -> Quadratic:
            information = chain.expected_information(self.lift, position, exposure)
            return observed(position)._replace(information=information)

        return expand
