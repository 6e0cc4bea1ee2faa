"""Stopping a public call where it would run a compiled program."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple
from unittest import mock

import jax

from benchmarks.gpu.cards import Card
from jaxmsm import batch
from jaxmsm._tuning import ACCELERATOR, tuned


class Call(NamedTuple):
    """A program as a function of its arrays alone, with those arrays.

    Attributes:
        outputs: The shapes of the program's results, in their pytree.
        allowed: The bytes that the package means one call to stay within.
    """

    jaxpr: Any
    arrays: list[Any]
    outputs: Any
    allowed: int


class _Reached(BaseException):
    pass


@contextmanager
def _replaced(original: Any, replacement: Any) -> Iterator[None]:
    """In every module of the package that has imported it."""
    with ExitStack() as stack:
        for module in [m for name, m in sys.modules.items() if name.startswith("jaxmsm")]:
            for name in [name for name, value in vars(module).items() if value is original]:
                stack.enter_context(mock.patch.object(module, name, replacement))
        yield


def first_call(run: Callable[[], Any], program: Any, card: Card) -> Call:
    """Of a `compiled` program by `run`, in the sizes that it would choose on this card."""

    def stop(*arguments: Any, **static: Any) -> None:
        raise _Reached(arguments, static)

    with tuned(ACCELERATOR), _replaced(batch.device_memory, lambda: card.usable_memory):
        try:
            with _replaced(program, stop):
                run()
        except _Reached as reached:
            arguments, static = reached.args
        else:
            raise RuntimeError(f"The job no longer calls {program.__name__}. Update jobs.py.")
        arrays, tree = jax.tree.flatten(arguments)

        def flat(*arrays: Any) -> Any:
            return program.__wrapped__(*tree.unflatten(arrays), **static)

        jaxpr, outputs = jax.make_jaxpr(flat, return_shape=True)(*arrays)
        return Call(jaxpr, arrays, outputs, batch.call_budget(None))
