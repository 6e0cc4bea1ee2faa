"""TOML files, whose keys are the names of the Python arguments."""

import inspect
import tomllib
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import jaxmsm as jm
from jaxmsm._errors import choices
from jaxmsm._files import expanded, unreadable
from jaxmsm.cli._design import answers
from jaxmsm.models import Model

_STEPWISE: dict[str, Any] = {"case_control": jm.CaseControl, "transition_glm": jm.TransitionGLM}
_MODEL = ("model", "hidden", "mixture", *_STEPWISE)
_READY_MADE: dict[str, Any] = {
    "illness_death_study": jm.illness_death_study,
    "case_control_study": jm.case_control_study,
}
_FAMILIES: dict[str, Any] = {
    "normal": jm.Normal,
    "poisson": jm.Poisson,
    "bernoulli": jm.Bernoulli,
    "exactly": jm.Exactly,
    "autoregressive": jm.Autoregressive,
}


class FitConfig(NamedTuple):
    data: dict[str, Any]
    model: Model
    fit: dict[str, Any]
    screen: dict[str, Any]


class StudyConfig(NamedTuple):
    """`design` holds the questions to answer, and `analysis` another model to fit."""

    study: jm.Study
    design: dict[str, Any]
    analysis: Model | None


@contextmanager
def _tables(
    path: Path, known: Collection[str], required: Collection[str]
) -> Iterator[dict[str, Any]]:
    """The file's tables. An error in using them names the file."""
    tables = _read(path)
    try:
        _require_keys(tables, "the file", known, required)
        yield tables
    except jm.InputError as error:
        raise jm.InputError(f"{path}: {error}") from None


def read_fit(path: Path) -> FitConfig:
    with _tables(path, ("data", *_MODEL, "fit", "screen"), ("data",)) as tables:
        return FitConfig(
            _arguments(tables["data"], "data", jm.read_panel, skip=1),
            _model(tables),
            _arguments(tables.get("fit", {}), "fit", jm.fit, skip=2),
            _arguments(
                tables.get("screen", {}),
                "screen",
                jm.screen,
                skip=2,
                given=("on", "out", "executor"),
            ),
        )


def read_study(path: Path) -> StudyConfig:
    with _tables(path, (*_MODEL, "study", *_READY_MADE, "design", "analysis"), ()) as tables:
        design = (
            _arguments(tables["design"], "design", answers, skip=1) if "design" in tables else {}
        )
        analysis = None
        if "analysis" in tables:
            _require_keys(_table(tables["analysis"], "analysis"), "[analysis]", _MODEL, ())
            analysis = _model(tables["analysis"])
        return StudyConfig(_study(tables), design, analysis)


def _study(tables: dict[str, Any]) -> jm.Study:
    for name in _READY_MADE.keys() & tables.keys():
        _require_keys(tables, f"a file with [{name}]", (name, "design", "analysis"), ())
        arguments = _arguments(tables[name], name, _READY_MADE[name])
        return _READY_MADE[name](**arguments | {"visits": _visits(arguments["visits"])})
    _require_keys(tables, "the file", tables, ("study",))
    arguments = _arguments(tables["study"], "study", jm.Study, skip=1)
    protocol = _arguments(arguments["protocol"], "study.protocol", jm.Protocol)
    population = _table(arguments.get("population", {}), "study.population")
    changes: dict[str, Any] = {
        "protocol": jm.Protocol(**protocol | {"visits": _visits(protocol["visits"])}),
        "population": {name: _distribution(name, given) for name, given in population.items()},
    }
    if isinstance(arguments.get("initial"), dict) and "family" in arguments["initial"]:
        changes["initial"] = _family(arguments["initial"], "study.initial")
    return jm.Study(_model(tables), **arguments | changes)


def _visits(given: Any) -> Any:
    return (
        jm.PoissonVisits(**_arguments(given, "visits", jm.PoissonVisits))
        if isinstance(given, dict)
        else given
    )


def _distribution(name: str, given: Any) -> Any:
    """A family with its numbers, or a table of values and their probabilities."""
    if not isinstance(given, dict):
        return given
    if "family" in given:
        return _family(given, f"study.population.{name}")
    try:
        return {float(value): chance for value, chance in given.items()}
    except ValueError:
        return given


def _family(table: Any, name: str) -> Any:
    arguments = dict(_table(table, name))
    family = str(arguments.pop("family", "")).lower()
    if family not in _FAMILIES:
        raise jm.InputError(
            f'[{name}] needs a family, as in {{ family = "normal" }}. {choices(family, _FAMILIES)}'
        )
    return _FAMILIES[family](**_arguments(arguments, name, _FAMILIES[family]))


def _table(table: Any, name: str) -> dict[str, Any]:
    if not isinstance(table, dict):
        raise jm.InputError(f"{name} must be a table, opened by the line [{name}].")
    return table


def _model(tables: dict[str, Any]) -> Model:
    """[model], inside [hidden] if there is one, inside [mixture] if there is one. Or one alone."""
    for name in _STEPWISE.keys() & tables.keys():
        others = [table for table in tables if table not in _MODEL]
        _require_keys(tables, f"a model with [{name}]", [name, *others], ())
        return _STEPWISE[name](**_arguments(tables[name], name, _STEPWISE[name]))
    _require_keys(tables, "the file", tables, ("model",))
    model: Any = jm.Markov(**_arguments(tables["model"], "model", jm.Markov))
    if "hidden" in tables:
        arguments = dict(_arguments(tables["hidden"], "hidden", jm.Hidden, skip=1))
        model = jm.Hidden(model, _emissions(arguments.pop("emissions")), **arguments)
    if "mixture" in tables:
        model = jm.Mixture(model, **_arguments(tables["mixture"], "mixture", jm.Mixture, skip=1))
    return model


def _emissions(table: Any) -> Any:
    """The arguments of a `Misclassification`, or a table for each state that names its family."""
    name = "hidden.emissions"
    if (
        not isinstance(table, dict)
        or "errors" in table
        or not any(isinstance(v, dict) for v in table.values())
    ):
        return jm.Misclassification(**_arguments(table, name, jm.Misclassification))
    return {state: _family(given, f"{name}.{state}") for state, given in table.items()}


def _read(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(expanded(path).read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise unreadable(path, error) from None
    except UnicodeDecodeError:
        raise jm.InputError(f"{path} is not UTF-8 text. Save it as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise jm.InputError(
            f"{path} is not valid TOML: {error}. The model file comes first, and keys such as "
            '"1->2" need quotes.'
        ) from None


def _arguments(
    table: Any, name: str, function: Callable[..., Any], skip: int = 0, given: Collection[str] = ()
) -> dict[str, Any]:
    """A table checked against the parameters of `function` after the first `skip`.

    Those `given` come from the command line instead.
    """
    every = list(inspect.signature(function).parameters.values())
    parameters = [p for p in every[skip:] if p.name not in given]
    required = [p.name for p in parameters if p.default is p.empty]
    _require_keys(_table(table, name), f"[{name}]", [p.name for p in parameters], required)
    return table


def _require_keys(
    table: dict[str, Any], where: str, known: Collection[str], required: Collection[str]
) -> None:
    for key in table:
        if key not in known:
            raise jm.InputError(f"{where} has the unknown key {key!r}. {choices(key, known)}")
    for key in required:
        if key not in table:
            raise jm.InputError(f"{where} lacks {key!r}. Add it.")
