"""The axes of a grid: what each one varies, its values, and how a table shows them."""

import numbers
from collections.abc import Mapping
from dataclasses import fields
from typing import Any, NamedTuple

from jaxmsm._errors import InputError, choices, finite_number, whole_number
from jaxmsm.data import MOST_SCENARIOS
from jaxmsm.models import as_items, as_list
from jaxmsm.studies._prepared import PreparedStudy
from jaxmsm.studies._protocol import Protocol

PROTOCOL = tuple(field.name for field in fields(Protocol))
# A label of a user's own model may be the name of another column of the tables.
_COLUMNS = ("n", *PROTOCOL, "analysis", "label", "replicate", "status", "power", "truth", "mean")
_COLUMNS += ("estimate", "se", "lower", "upper", "z", "bias", "coverage", "rejection", "mse")


class Axis(NamedTuple):
    """`values` has each value under what its `column` shows for it.

    They go to the `argument` of that name, or to its entry for a `key`.
    """

    column: str
    argument: str
    key: str | None
    values: dict[Any, Any]


def axes_of(
    prepared: PreparedStudy, n: Any, truth: Any, shapes: Any, protocol: Mapping[str, Any]
) -> list[Axis]:
    for name in protocol.keys() - set(PROTOCOL):
        hint = choices(name, ["n", "truth", "shapes", *PROTOCOL])
        raise InputError(f"A study has no axis {name!r}. {hint}")
    if n is None:
        raise InputError("A grid needs its sample sizes, as in n=[200, 500].")
    sizes = [whole_number(size, "Each n", 1) for size in _listed(n, "n")]
    axes = [Axis("n", "n", None, _by_shown(sizes, "n"))]
    states = prepared.plan.states.names if prepared.plan.states else ()
    axes += [Axis(name, name, None, _of_protocol(x, name, states)) for name, x in protocol.items()]
    parameters = prepared.plan.parameters
    for given, values in as_items(truth, "truth", '{"1->2:x": [0, -0.3]}'):
        label = parameters.labels[parameters.find(given, "truth")]
        column = f"truth[{label}]" if label in _COLUMNS else label
        axes.append(Axis(column, "truth", label, _numbers(values, f"truth[{label!r}]")))
    for edge, values in as_items(shapes, "shapes", '{"1->2": [1, 1.5]}'):
        axes.append(Axis(f"shape[{edge}]", "shapes", edge, _numbers(values, f"shapes[{edge!r}]")))
    return axes


def _listed(given: Any, what: str) -> list[Any]:
    return [None] if given is None else as_list(given, what, "[1, 2]", MOST_SCENARIOS)


def _numbers(given: Any, what: str) -> dict[Any, Any]:
    return _by_shown([finite_number(x, f"Each of {what}") for x in _listed(given, what)], what)


def _of_protocol(given: Any, what: str, states: tuple[str, ...]) -> dict[Any, Any]:
    """A dict gives the values names."""
    if not isinstance(given, Mapping):
        return _by_shown(_listed(given, what), what)
    if not given or not all(isinstance(name, str) and name not in states for name in given):
        raise InputError(
            f"In a grid, a dict for {what} gives each value a name, as in {{'low': ..., 'high': "
            "...}. For one value that is itself a dict, put it in a list."
        )
    return dict(given)


def _by_shown(values: list[Any], what: str) -> dict[Any, Any]:
    found = {_shown(value): value for value in values}
    if len(found) < max(len(values), 1):
        raise InputError(f"{what} must have one or more values, with none repeated.")
    return found


def _shown(value: Any) -> Any:
    if isinstance(value, numbers.Real | str):
        return value
    if hasattr(value, "dist"):  # a frozen distribution of SciPy's
        given = [*map(str, value.args), *(f"{k}={v}" for k, v in value.kwds.items())]
        return f"{value.dist.name}({', '.join(given)})"
    return str(value.tolist() if hasattr(value, "tolist") else value)
