"""Loops and branches under `vmap`, where a few hard cases must not set the work of all.

Plain `vmap` runs both sides of a branch for every member of a batch, and repeats a loop's body for
all of them until the last has finished.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Int

State = TypeVar("State")

_NARROW = 32  # the hard cases are taken in groups of this fraction of the batch
_MANY = 4  # a loop keeps its whole width while more than this fraction of the batch is unfinished


@custom_vmap
def largest(values: Array) -> Array:
    """The maximum, also over every enclosing `vmap`.

    A loop count taken from it is the same for the whole batch, so the loop needs no masks.
    """
    return values.max()


@largest.def_vmap
def _largest_of_batch(_size: int, _batched: list[bool], values: Array) -> tuple[Array, bool]:
    return largest(values), False


def recompute_rows(
    function: Callable[..., State],
    wanted: Bool[Array, " row"],
    rows: tuple,
    found: State,
    least: int,
) -> State:
    """`found`, with `function` of `rows` in place of it in the `wanted` rows.

    Rows are along the last axis of every array, and `function` must hold no traced value. The
    wanted rows of a whole batch are gathered into groups of at least `least`, so the work follows
    their number. Forward mode only.
    """

    plain = partial(_recomputed, function, least)
    # Under `jit` the constants stay inside, where an enclosing `cond` cannot batch them.
    in_batch = custom_vmap(jax.jit(lambda *arguments: plain(*arguments)))

    @in_batch.def_vmap
    def in_larger_batch(size: int, batched: Any, *arguments: Any) -> tuple[State, Any]:
        if not any(jax.tree.leaves(batched)):  # only tangents are, where a scan dropped the rule
            return plain(*arguments), jax.tree.map(lambda _: False, arguments[2])
        whole = _broadcast(size, tuple(batched), arguments)
        merged = in_batch(*jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), whole))
        return jax.tree.map(lambda x: x.reshape(size, -1, *x.shape[1:]), merged), _all(merged)

    # A batch of tangents shares its rows, and must not be merged with them.
    recompute = jax.custom_jvp(lambda *arguments: in_batch(*arguments))
    recompute.defjvp(lambda primals, tangents: jax.jvp(plain, primals, tangents))
    alone = recompute(*jax.tree.map(lambda x: jnp.asarray(x)[None], (wanted, rows, found)))
    return jax.tree.map(lambda x: x[0], alone)


def _recomputed(
    function: Callable[..., State],
    least: int,
    wanted: Bool[Array, "member row"],
    rows: tuple,
    found: State,
) -> State:
    count, total = wanted.shape[1], wanted.size
    width = min(total, max(least, total // _NARROW))

    def all_at_once(found: State) -> State:
        new = function(*jax.tree.map(lambda x: x[0], rows))
        return jax.tree.map(partial(_choose_rows, wanted[0]), new, found)

    if width == total == count:
        return lax.cond(wanted.any(), all_at_once, lambda found: found, found)

    def recompute(state: tuple[Array, State]) -> tuple[Array, State]:
        wanted, found = state
        member, row = jnp.divmod(_first(wanted.ravel(), width), count)

        def places(array: Array) -> Any:
            """In the flat array: an index along the last axis would leave the rows outermost."""
            lines = np.arange(0, array[0].size, count).reshape(*array.shape[1:-1], 1)
            return lines + lax.expand_dims(member * array[0].size + row, range(array.ndim - 2))

        def put(array: Array, new: Array) -> Array:
            return array.ravel().at[places(array)].set(new).reshape(array.shape)

        new = function(*jax.tree.map(lambda array: array.ravel()[places(array)], rows))
        return wanted.at[member, row].set(False), jax.tree.map(put, found, new)

    return lax.while_loop(lambda state: state[0].any(), recompute, (wanted, found))[1]


def _choose_rows(wanted: Array, new: Array, old: Array) -> Array:
    return jnp.where(lax.expand_dims(wanted, range(old.ndim - 1)), new[None], old)


def compacting_while_loop(
    unfinished: Callable[[State], Array], body: Callable[[State], State], first: State
) -> State:
    """`lax.while_loop`, whose batch under `vmap` narrows to the members that are still going.

    The whole batch steps together while many are unfinished. The rest then pass through a few
    places, each of which is given to another member as soon as it is free.
    """
    first = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), first)
    functions = tuple(eqx.filter_closure_convert(f, first) for f in (unfinished, body))
    constants, static = eqx.partition(functions, eqx.is_array)

    def going(constants: Any, state: State) -> Array:
        return eqx.combine(constants, static)[0](state)

    def step(constants: Any, state: State) -> State:
        return eqx.combine(constants, static)[1](state)

    @custom_vmap
    def loop(constants: Any, state: State) -> State:
        return lax.while_loop(partial(going, constants), partial(step, constants), state)

    @loop.def_vmap
    def batch(size: int, batched: Any, constants: Any, state: State) -> tuple[State, Any]:
        axes = (jax.tree.map(lambda flag: 0 if flag else None, batched[0]), 0)
        goes, steps = jax.vmap(going, axes), jax.vmap(step, axes)
        state, width = _broadcast(size, batched[1], state), size // _NARROW

        def wide(state: State) -> State:
            moves = goes(constants, state)
            chosen = partial(_choose_members, moves)
            return jax.tree.map(chosen, steps(constants, state), state)

        def narrow(state: State) -> State:
            members = _first(goes(constants, state), width)
            own = jax.tree.map(
                lambda flag, x: jnp.asarray(x)[members] if flag else x, batched[0], constants
            )
            new = steps(own, jax.tree.map(lambda x: x[members], state))
            return jax.tree.map(lambda x, part: x.at[members].set(part), state, new)

        few = size // _MANY if width else 0
        state = lax.while_loop(lambda s: goes(constants, s).sum() > few, wide, state)
        if width:
            state = lax.while_loop(lambda s: goes(constants, s).any(), narrow, state)
        return state, _all(state)

    return loop(constants, first)


def _choose_members(wanted: Array, new: Array, old: Array) -> Array:
    return jnp.where(lax.expand_dims(wanted, range(1, old.ndim)), new, old)


def _first(wanted: Bool[Array, " item"], count: int) -> Int[Array, " chosen"]:
    """The first wanted items. If there are too few, the very first fills up."""
    place = jnp.where(wanted, jnp.cumsum(wanted) - 1, count)
    return jnp.full(count, wanted.argmax()).at[place].set(jnp.arange(len(wanted)), mode="drop")


def _broadcast(size: int, batched: Any, arrays: Any) -> Any:
    return jax.tree.map(
        lambda flag, x: x if flag else jnp.broadcast_to(x, (size, *x.shape)), batched, arrays
    )


def _all(arrays: Any) -> Any:
    return jax.tree.map(lambda _: True, arrays)
