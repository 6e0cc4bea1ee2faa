"""A user's function as a static value that is equal to another if it computes the same.

Running a cell of a notebook again makes a new function, which should not compile again. Changing a
value that it captures leaves it the same function, which must. So it is known by its jaxpr.
"""

import enum
import hashlib
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmsm._errors import InputError

_PLAIN = (type(None), bool, int, float, complex, str, bytes, enum.Enum, np.dtype)
_WITH_RULES = ("custom_jvp_call", "custom_vjp_call")


class TracedFunction:
    """`function` as it was when it was traced on arguments like the `examples`.

    If it is `differentiated`, in its first argument, its rules for derivatives count too.
    """

    def __init__(
        self, function: Callable[..., Any], *examples: Any, differentiated: bool = True
    ) -> None:
        self._given = (function, jax.eval_shape(lambda *x: x, *examples), differentiated)
        closed, shapes = _traced(function, self._given[1])
        self.jaxpr = closed.jaxpr
        self._results: Any = jax.tree.structure(shapes)
        self._constants = [x.copy() if isinstance(x, np.ndarray) else x for x in closed.consts]
        self._jaxprs = _JaxprDigest(closed)
        if differentiated and self._jaxprs.has_rules:
            self._jaxprs.add(_traced(jax.hessian(self._total), self._given[1])[0])

    def __call__(self, *arguments: Any) -> Any:
        leaves = jax.tree.leaves(arguments)
        return self._results.unflatten(jax.core.eval_jaxpr(self.jaxpr, self._constants, *leaves))

    def _total(self, *arguments: Any) -> Any:
        return jnp.sum(self(*arguments))

    @cached_property
    def _identity(self) -> str:
        return self._jaxprs.digest.hexdigest() + str(self._results)

    @property
    def digest(self) -> str | None:
        """Equal in every process; None if it holds an object that is known only by its address."""
        return None if self._jaxprs.objects else self._identity

    def __eq__(self, other: object) -> bool:
        return isinstance(other, TracedFunction) and other._identity == self._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker traces the function again, with the values that it captures by then."""
        if self.digest and _traced_again(*self._given) != self:
            raise InputError(
                "A value that your function reads has changed since the model was fitted or the "
                "study was made, so workers would compute something else. Fit or make it again."
            )
        return _traced_again, self._given


def _traced_again(function: Any, examples: tuple, differentiated: bool) -> TracedFunction:
    return TracedFunction(function, *examples, differentiated=differentiated)


def _is_plain(like: Any) -> bool:
    return not jnp.issubdtype(like.dtype, jax.dtypes.prng_key)


def _traced(function: Callable[..., Any], examples: tuple) -> tuple[Any, Any]:
    """Through a new function, since JAX remembers the trace of one that it has seen."""
    return jax.make_jaxpr(lambda *arguments: function(*arguments), return_shape=True)(*examples)


class _JaxprDigest:
    """A digest of jaxprs, with every constant in full, which their printed form leaves out.

    `objects` are those that count by their address. They are kept, so that none is used again.
    """

    def __init__(self, closed: Any) -> None:
        self.digest, self.objects, self.has_rules = hashlib.sha256(), list[Any](), False
        self.add(closed)

    def add(self, closed: Any) -> None:
        for token in self._of(closed):
            self.digest.update(f"{token!r};".encode())

    def _of(self, value: Any, is_rule: bool = False) -> Iterator[Any]:
        if isinstance(value, _PLAIN):
            yield value
        elif hasattr(value, "eqns"):
            yield from self._of(getattr(value, "consts", []))
            yield from self._of_jaxpr(getattr(value, "jaxpr", value))
        elif isinstance(value, tuple | list):
            yield len(value)
            for item in value:
                yield from self._of(item, is_rule)
        elif hasattr(value, "__array__") and not isinstance(value, type):
            array = np.asarray(value if _is_plain(value) else jax.random.key_data(value))
            yield value.dtype, array.shape, hashlib.sha256(array.tobytes()).digest()
        elif not (is_rule and _is_code(value)):
            yield self._name(value)

    def _of_jaxpr(self, jaxpr: Any) -> Iterator[Any]:
        numbers: dict[Any, int] = {}

        def of_variables(variables: Any) -> Iterator[Any]:
            yield len(variables)
            for variable in variables:
                yield str(variable.aval)
                if hasattr(variable, "val"):
                    yield from self._of(np.asarray(variable.val))
                else:
                    yield numbers.setdefault(variable, len(numbers))

        yield from of_variables([*jaxpr.constvars, *jaxpr.invars])
        for equation in jaxpr.eqns:
            yield equation.primitive.name
            is_rule = equation.primitive.name in _WITH_RULES
            self.has_rules |= is_rule
            for name, value in sorted(equation.params.items()):
                yield name
                yield from self._of(value, is_rule) if name != "name" else ()
            yield from of_variables([*equation.invars, *equation.outvars])
        yield from of_variables(jaxpr.outvars)

    def _name(self, value: Any) -> Any:
        """JAX's own functions and settings are known by name."""
        module = getattr(value, "__module__", None) or type(value).__module__
        name = getattr(value, "__qualname__", None) or repr(value)
        is_own = module.startswith(("jax.", "jaxlib.", "numpy"))
        if is_own and name and "<" not in name.partition("(")[0] and " at 0x" not in name:
            return module, name
        self.objects.append(value)
        return id(value)


def _is_code(value: Any) -> bool:
    return callable(value) or hasattr(value, "call_wrapped")
