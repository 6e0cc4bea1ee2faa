"""Users' own functions and parameter pytrees."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from jaxmsm._errors import InputError
from jaxmsm.data import Panel
from jaxmsm.inference import Affine
from jaxmsm.models.base._arguments import as_list
from jaxmsm.models.base._parameters import ParameterBlock, ParameterKind, require_few_parameters
from jaxmsm.models.base._traced_function import TracedFunction

PARAMETER = ParameterKind("parameter", exponentiated=False, tested=True)


@dataclass(frozen=True, eq=False)
class StaticById:
    """Any object as a static value under `jit`, equal only to itself."""

    value: Any

    def __eq__(self, other: object) -> bool:
        return isinstance(other, StaticById) and other.value is self.value

    def __hash__(self) -> int:
        return id(self.value)


def user_function(function: Any, what: str, signature: str) -> StaticById:
    if not callable(function):
        raise InputError(f"{what} must be a function of {signature}, not {function!r}.")
    return StaticById(function)


@dataclass(frozen=True)
class Tree:
    """The structure of a parameter pytree: a shape for each free leaf, and the other leaves."""

    structure: Any
    leaves: tuple[tuple[int, ...] | StaticById, ...]

    def __call__(self, vector: Float[Array, " label"]) -> Any:
        leaves, used = [], 0
        for leaf in self.leaves:
            if isinstance(leaf, StaticById):
                leaves.append(leaf.value)
            else:
                leaves.append(vector[used : used + math.prod(leaf)].reshape(leaf))
                used += math.prod(leaf)
        return self.structure.unflatten(leaves)


@dataclass(frozen=True)
class Params:
    """A pytree as labelled values. Only Python numbers and arrays of floats are free."""

    tree: Tree
    labels: tuple[str, ...]
    values: tuple[float, ...]

    @classmethod
    def of(cls, params: Any) -> "Params":
        with_paths, structure = jax.tree.flatten_with_path(params)
        require_few_parameters(sum(np.size(leaf) for _, leaf in with_paths if _is_free(leaf)))
        leaves: list[tuple[int, ...] | StaticById] = []
        labels, values = [], []
        for path, leaf in with_paths:
            if not _is_free(leaf):
                leaves.append(StaticById(leaf))
                continue
            leaves.append(np.shape(leaf))
            for index, value in np.ndenumerate(np.asarray(leaf, dtype=float)):
                labels.append(_label(path, index))
                values.append(float(value))
                if not math.isfinite(value):
                    raise InputError(f"params has {value} at {labels[-1]}. Give it a finite value.")
        if not labels:
            raise InputError(
                'params holds no floats to fit. Give starting values such as {"slope": 0.0}.'
            )
        return cls(Tree(structure, tuple(leaves)), tuple(labels), tuple(values))

    def unflatten(self, values: Any = None) -> Any:
        if isinstance(values, pd.Series | dict):
            if absent := [label for label in self.labels if label not in values]:
                raise InputError(
                    f"The values lack {absent[0]!r}. Pass every label, as in fit.coef."
                )
            values = [values[label] for label in self.labels]
        vector = jnp.asarray(self.values if values is None else values, dtype=float)
        if vector.shape != (len(self.labels),):
            raise InputError(
                f"params has {len(self.labels)} values, not an array of shape {vector.shape}."
            )
        return self.tree(vector)

    def block(self, scaling: Float[np.ndarray, "label label"], suffix: str = "") -> ParameterBlock:
        """With `scaling @ values` as the coefficients."""
        labels = tuple(label + suffix for label in self.labels)
        affine = Affine(scaling, np.zeros(len(labels)))
        return ParameterBlock(
            labels, (PARAMETER,) * len(labels), affine, affine(np.array(self.values))[None]
        )

    @property
    def magnitudes(self) -> Float[np.ndarray, " label"]:
        """The size of a large change in each value, where nothing better is known."""
        return np.maximum(np.abs(self.values), 1.0)


def _is_free(leaf: Any) -> bool:
    if hasattr(leaf, "dtype"):
        return bool(jnp.issubdtype(leaf.dtype, jnp.floating))
    return isinstance(leaf, int | float) and not isinstance(leaf, bool)


def _label(path: Sequence[Any], index: tuple[int, ...]) -> str:
    parts = (
        f"[{key.idx}]"
        if hasattr(key, "idx")
        else f".{getattr(key, 'name', getattr(key, 'key', key))}"
        for key in path
    )
    text = "".join(parts) + (f"[{','.join(map(str, index))}]" if index else "")
    return text[1:] if text.startswith(".") else f"params{text}"


def column_names(columns: Any) -> tuple[str, ...]:
    return tuple(dict.fromkeys(as_list(columns, "columns", '["age"]')))


def numeric_columns(
    panel: Panel, columns: Sequence[Any], rows: Int[np.ndarray, " row"]
) -> Float[np.ndarray, "row column"]:
    remedy = "A function of your own takes finite numbers: code the column as such."
    return np.column_stack(
        [np.zeros((len(rows), 0)), *(panel.numbers(c, rows, remedy) for c in columns)]
    )


def traced(
    function: Callable[..., Any], what: str, columns: Sequence[Any], *examples: Any, **how: bool
) -> TracedFunction:
    """With the usual mistakes of a user's function explained."""
    try:
        return TracedFunction(function, *examples, **how)
    except KeyError as error:
        raise InputError(
            f"{what} looked up {error}, which it was not given. Its columns are {list(columns)}: "
            "add to columns=, or check the keys of params."
        ) from error
    except TypeError as error:
        raise InputError(
            f"{what} must be a pure JAX function of the documented arguments: use jax.numpy in "
            "place of numpy or math, and jnp.where in place of if. It failed with: "
            f"{str(error).splitlines()[0]}"
        ) from error
