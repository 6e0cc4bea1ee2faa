"""Checks on the shapes of models' arguments, which come from people and from TOML files."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import islice, pairwise
from typing import Any

from jaxmsm._errors import InputError, choices, finite_number
from jaxmsm.data import MOST_CUTS, label_text


def as_list(value: Any, what: str, example: str, most: int | None = None) -> list[Any]:
    """A list of the items; None is empty, and a lone label or number is a list of one."""
    if value is None:
        return []
    if isinstance(value, Mapping):
        raise InputError(f"{what} must be a list such as {example}, not {value!r}.")
    if (
        isinstance(value, str)
        or not isinstance(value, Iterable)
        or getattr(value, "shape", None) == ()
    ):
        return [value]
    items = list(islice(value, None if most is None else most + 1))
    if most is not None and len(items) > most:
        raise InputError(f"{what} has more values than the limit of {most:,}. Give fewer.")
    return sorted(items, key=str) if isinstance(value, set | frozenset) else items


def increasing(value: Any, what: str) -> tuple[float, ...]:
    listed = as_list(value, what, "[5, 10]", MOST_CUTS)
    numbers = [finite_number(x, f"Each of {what}") for x in listed]
    if any(later <= earlier for earlier, later in pairwise(numbers)):
        raise InputError(f"{what} must increase, with none repeated, not {numbers}.")
    return tuple(numbers)


def slopes_of(advancing: Any) -> dict[str, float]:
    """Each column's change in a unit of time, from a name, a list of them, or a dict."""
    if isinstance(advancing, Mapping):
        slopes = {k: finite_number(v, f"advancing[{k!r}]") for k, v in advancing.items()}
    else:
        names = as_list(advancing, "advancing", '["age"]')
        slopes = {name if isinstance(name, str) else None: 1.0 for name in names}
    if not all(isinstance(name, str) for name in slopes):
        raise InputError(
            'advancing takes the name of a column, a list of them, or slopes such as {"age10": '
            f"0.1}}, not {advancing!r}."
        )
    return slopes


def as_items(value: Any, what: str, example: str) -> list[tuple[Any, Any]]:
    if value is None:
        return []
    if not hasattr(value, "items"):
        raise InputError(f"{what} must be a dict such as {example}, not {value!r}.")
    return list(value.items())


def find_name(name: Any, known: Sequence[str], what: str, noun: str) -> int:
    """Its position among the `known` names of a `noun`. `what` is the argument that gave it."""
    if label_text(name) not in known:
        raise InputError(f"{what} names {name!r}, which is no {noun}. {choices(name, known)}")
    return known.index(label_text(name))
