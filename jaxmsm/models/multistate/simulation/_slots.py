"""Operations on arrays by slot and subject, in forms that XLA fuses and vectorises."""

from collections.abc import Callable
from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, Shaped

_FEW = 16  # entries or slots, up to which an operation is written out


def looked_up(table: Shaped[np.ndarray, " entry"], index: Int[Array, "..."]) -> Array:
    """`table[index]` for an index in range. A table of integers takes the type of the index."""
    table = table.astype(index.dtype) if table.dtype.kind == "i" else table
    if table.dtype.kind == "i" and np.array_equal(table, np.arange(len(table))):
        return index
    values, counts = np.unique(table, return_counts=True)
    usual = values[counts.argmax()]
    if len(table) - counts.max() > _FEW:
        return jnp.asarray(table).at[index].get(mode="clip")
    found = jnp.full(index.shape, usual)
    for entry in np.flatnonzero(table != usual).tolist():
        found = jnp.where(index == entry, table[entry], found)
    return found


def over_slots(
    operation: Callable[[Array, Array], Array], values: Shaped[Array, "slot subject"]
) -> Shaped[Array, " subject"]:
    """Each subject's values, combined in order."""
    if len(values) <= _FEW:
        return reduce(operation, jnp.unstack(values))
    return lax.fori_loop(1, len(values), lambda slot, x: operation(x, values[slot]), values[0])
