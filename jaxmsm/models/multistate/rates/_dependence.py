"""Which entries of a traced function's result may depend on some entries of its arguments."""

from typing import Any

import numpy as np

# The answer errs on the side of dependence: any other primitive mixes all of its inputs.
_ELEMENTWISE = {
    *("abs", "add", "add_any", "and", "convert_element_type", "copy", "cos", "div", "eq", "erf"),
    *("exp", "exp2", "expm1", "ge", "gt", "integer_pow", "le", "log", "log1p", "logistic", "lt"),
    *("max", "min", "mul", "ne", "neg", "not", "or", "pow", "rsqrt", "select_n", "sign", "sin"),
    *("sqrt", "square", "sub", "tanh"),
}
_REARRANGING = {
    *("broadcast_in_dim", "concatenate", "reshape", "slice", "split", "squeeze", "stack"),
    *("transpose", "unstack"),
}
_CALLS = {"jit": "jaxpr", "pjit": "jaxpr", "custom_jvp_call": "call_jaxpr"}


def dependent(jaxpr: Any, *marked: Any) -> list[np.ndarray]:
    """For each output a mask of its entries, given a mask of the entries of each input."""
    masks = dict(zip(jaxpr.invars, marked, strict=True))

    def read(variable: Any) -> np.ndarray:
        is_literal = hasattr(variable, "val")
        return np.broadcast_to(not is_literal and masks.get(variable, False), variable.aval.shape)

    for equation in jaxpr.eqns:
        inputs = [read(variable) for variable in equation.invars]
        if any(mask.any() for mask in inputs):
            masks.update(zip(equation.outvars, _outputs(equation, inputs), strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def _outputs(equation: Any, inputs: list[np.ndarray]) -> list[Any]:
    primitive, name = equation.primitive, equation.primitive.name
    if name in _ELEMENTWISE:
        return [np.logical_or.reduce(np.broadcast_arrays(*inputs))]
    if name in _REARRANGING:
        found = primitive.bind(*inputs, **equation.params)
        return [np.asarray(part) for part in (found if primitive.multiple_results else [found])]
    if name in _CALLS:
        inner = equation.params[_CALLS[name]]
        return dependent(getattr(inner, "jaxpr", inner), *inputs)
    return [True] * len(equation.outvars)
