"""Models as plain data, for saved files. Only the classes listed here are built from one."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax

from jaxmsm._errors import InputError
from jaxmsm.models._subject_likelihood import SubjectLikelihood
from jaxmsm.models.base._model import Model
from jaxmsm.models.case_control._model import CaseControl
from jaxmsm.models.multistate._mixture import Mixture
from jaxmsm.models.multistate._random_effects import RandomEffects
from jaxmsm.models.multistate.hidden import _emissions, _families
from jaxmsm.models.multistate.hidden._hidden import Hidden
from jaxmsm.models.multistate.hidden._misclassification import Misclassification
from jaxmsm.models.multistate.rates._custom import Custom
from jaxmsm.models.multistate.rates._markov import Markov
from jaxmsm.models.transition_glm._model import TransitionGLM

_CLASSES: dict[str, Any] = {  # by the names that files give them
    "Bernoulli": _emissions.Bernoulli,
    "Beta": _families.Beta,
    "BetaBinomial": _families.BetaBinomial,
    "Binomial": _emissions.Binomial,
    "CaseControl": CaseControl,
    "Categorical": _families.Categorical,
    "Custom": Custom,
    "Density": _emissions.Density,
    "Exactly": _emissions.Exactly,
    "Exponential": _families.Exponential,
    "Gamma": _families.Gamma,
    "Hidden": Hidden,
    "LogNormal": _families.LogNormal,
    "Markov": Markov,
    "Misclassification": Misclassification,
    "Mixture": Mixture,
    "NegativeBinomial": _families.NegativeBinomial,
    "Normal": _emissions.Normal,
    "Poisson": _emissions.Poisson,
    "RandomEffects": RandomEffects,
    "StudentT": _families.StudentT,
    "SubjectLikelihood": SubjectLikelihood,
    "TransitionGLM": TransitionGLM,
    "TruncatedNormal": _families.TruncatedNormal,
    "Weibull": _families.Weibull,
}
_NAMES = {kind: name for name, kind in _CLASSES.items()}
_CLASS, _OWN = "<class>", "<own>"


def described(value: Any) -> Any:
    """Functions, and objects such as Equinox modules, leave only a mark."""
    if type(value) in _NAMES:
        return {_CLASS: _NAMES[type(value)]} | described(value.arguments())
    if type(value) is dict:
        return {key: described(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(described, value))
    if isinstance(value, str | int | float | None) or hasattr(value, "dtype"):
        return value
    return {_OWN: "function" if callable(value) and jax.tree.leaves(value) == [value] else "object"}


def restored(description: Any, function: Any, model: Any) -> Model:
    """`function` takes the place of each that was left out, or `model` that of the whole."""
    if model is not None:
        if function is not None or outline(model) != _outline(description):
            raise InputError(
                "model= must be the model that was fitted, and goes without function=. That was a "
                f"{description[_CLASS]} with {_outline(description)}."
            )
        return model
    needs = list(_left_out(description))
    kinds = [kind for _, kind in needs]
    if kinds != ["function"] * (function is not None):
        if not needs:
            raise InputError("The fit has no function of your own. Leave out function=.")
        raise InputError(
            f"A file holds no code, so the fit lacks its {' and '.join(dict(needs))}. Pass "
            + ("that function as function=, or " if kinds == ["function"] else "")
            + "the model that you fitted as model=."
        )
    return _built(description, function)


def _left_out(value: Any, name: str = "") -> Iterator[tuple[str, str]]:
    """Each argument that a description lacks, and whether it is a function or an object."""
    if isinstance(value, dict) and _OWN in value:
        yield name, value[_OWN]
    elif isinstance(value, dict):
        for key, item in value.items():
            yield from _left_out(item, key if _CLASS in value else name)
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _left_out(item, name)


def _built(value: Any, function: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(_built(item, function) for item in value)
    if not isinstance(value, Mapping):
        return value
    if _OWN in value:
        return function
    arguments = {key: _built(item, function) for key, item in value.items() if key != _CLASS}
    return _CLASSES[value[_CLASS]](**arguments) if _CLASS in value else arguments


def outline(model: Any) -> Any:
    """What tells one model from another, but for its functions."""
    return _outline(described(model))


def has_functions(*values: Any) -> bool:
    return any(_left_out(described(values)))


def _outline(value: Any) -> Any:
    """Without starting values, nor the arguments that were left empty."""
    if not isinstance(value, Mapping):
        return value
    if _CLASS not in value:
        return {key: _outline(item) for key, item in value.items()}
    return {key: _outline(item) for key, item in value.items() if key != "params" and item}
