"""Runs side by side in lanes, with a step in one period in every lane; and loops over the steps."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmsm._tuning import tuning
from jaxmsm.kernels._batching import largest
from jaxmsm.kernels._graph import PathMask
from jaxmsm.kernels._uniformisation import barrier

ByStep = Float[Array, "step edge lane"]
Count = Int[Array, ""] | None


class Steps(NamedTuple):
    """A step follows `path_mask` for `gap`, then stays if it may, or jumps on an `event` edge.

    It must end in a state that is `seen`. A lane that has no segment at a step stays, with no gap.
    """

    path_mask: PathMask
    gap: Float[Any, "step lane"]
    stay: Bool[Any, "step lane"]
    event: Bool[Any, "step edge lane"]
    seen: Bool[Any, "step state lane"]


class PeriodRuns(NamedTuple):
    """Runs from the states in `start`. The steps after the first `used` are padding.

    `period` never falls from one step to the next.
    """

    start: Bool[Any, "state lane"]
    steps: Steps
    period: Int[Any, " step"]
    used: Int[Any, ""]


def steps_to_take(runs: PeriodRuns) -> Count:
    """The steps to take, or None for all. A platform that takes chunks together does not count."""
    return None if tuning().chunks_together else largest(jnp.asarray(runs.used))


def at_step(arrays: Any, index: Array) -> Any:
    line = partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
    return jax.tree.map(lambda array: line(array, index), arrays)


def one_step(arrays: Any) -> Any:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), arrays)


def map_steps(function: Callable[..., Any], inputs: tuple, count: Count) -> Any:
    if count is None:
        return jax.vmap(function)(*inputs)
    return scan_steps(lambda _, step: (None, function(*step)), None, inputs, count)[1]


def scan_steps(
    function: Callable[[Any, Any], tuple],
    first: Any,
    inputs: Any,
    count: Count,
    reverse: bool = False,
) -> tuple[Any, Any]:
    """`lax.scan` over the first `count` steps, with zeros for the outputs of the rest."""
    if count is None:
        return lax.scan(function, first, inputs, reverse=reverse)
    traced, height = jax.jit(function), len(jax.tree.leaves(inputs)[0])

    def advance(done: Array, state: tuple) -> tuple:
        index = count - 1 - done if reverse else done
        carried, outputs = barrier(traced(state[0], barrier(at_step(inputs, index))))
        put = partial(lax.dynamic_update_index_in_dim, axis=0, allow_negative_indices=False)
        return carried, jax.tree.map(lambda old, new: put(old, new, index), state[1], outputs)

    shapes = traced.eval_shape(first, one_step(inputs))[1]
    zeros = jax.tree.map(lambda x: jnp.zeros((height, *x.shape), x.dtype), shapes)
    return lax.fori_loop(0, count, advance, (first, zeros))
