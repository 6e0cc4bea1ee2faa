"""The tables of a TOML file that describe a study, its grid and its analyses."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jaxmsm as jm
from jaxmsm._errors import choices
from jaxmsm.cli._config import (
    MODEL_TABLES,
    as_arguments,
    as_table,
    file_tables,
    read_family,
    read_model,
    require_keys,
)
from jaxmsm.cli._design import answers
from jaxmsm.models import Model

_READY_MADE: dict[str, Any] = {
    "illness_death_study": jm.illness_death_study,
    "case_control_study": jm.case_control_study,
}
_BESIDE = ("design", "grid", "analysis", "analyses", "replicate")
_PREDICTIONS = (
    *("rates", "rate_ratio", "sojourn", "next_state", "transition_matrix", "occupancy", "survival"),
    *("time_in_states", "life_expectancy", "expected_visits", "first_passage_time"),
    *("passage_probabilities", "steady_state"),
)


class StudyConfig(NamedTuple):
    """The questions of `design`, and the arguments of `Study.grid` and of `replicate`."""

    study: jm.Study
    design: dict[str, Any]
    grid: dict[str, Any]
    replicate: dict[str, Any]


def read_study(path: Path) -> StudyConfig:
    with file_tables(path, (*MODEL_TABLES, "study", *_READY_MADE, *_BESIDE), ()) as tables:
        design = (
            as_arguments(tables["design"], "design", answers, skip=1) if "design" in tables else {}
        )
        axes = as_table(tables.get("grid", {}), "grid")
        grid = {name: _axis(name, values) for name, values in axes.items()}
        return StudyConfig(_study(tables), design, grid, _replicate(tables))


def _study(tables: dict[str, Any]) -> jm.Study:
    for name in _READY_MADE.keys() & tables.keys():
        require_keys(tables, f"a file with [{name}]", (name, *_BESIDE), ())
        arguments = as_arguments(tables[name], name, _READY_MADE[name])
        return _READY_MADE[name](**arguments | {"visits": _visits(arguments["visits"])})
    require_keys(tables, "the file", tables, ("study",))
    arguments = as_arguments(tables["study"], "study", jm.Study, skip=1)
    protocol = as_arguments(arguments["protocol"], "study.protocol", jm.Protocol)
    population = as_table(arguments.get("population", {}), "study.population")
    changes: dict[str, Any] = {
        "protocol": jm.Protocol(**{name: _of_protocol(name, x) for name, x in protocol.items()}),
        "population": {k: _distribution(x, f"study.population.{k}") for k, x in population.items()},
    }
    if isinstance(arguments.get("initial"), dict) and "family" in arguments["initial"]:
        changes["initial"] = read_family(arguments["initial"], "study.initial")
    return jm.Study(read_model(tables), **arguments | changes)


def _of_protocol(name: str, given: Any) -> Any:
    if name == "visits":
        return _visits(given)
    return _distribution(given, name) if name == "end" else given


def _visits(given: Any) -> Any:
    if not isinstance(given, dict):
        return given
    kind = jm.VisitsByState if "gaps" in given else jm.PoissonVisits
    return kind(**as_arguments(given, "visits", kind))


def _distribution(given: Any, name: str) -> Any:
    """A family with its numbers, or a table of values and their probabilities."""
    if not isinstance(given, dict):
        return given
    if "family" in given:
        return read_family(given, name)
    try:
        return {float(value): chance for value, chance in given.items()}
    except ValueError:
        return given


def _axis(name: str, given: Any) -> Any:
    """A list of values, or a table that names them, unless that table is itself one value."""
    if isinstance(given, dict) and not given.keys() & {"mean", "gaps", "family"}:
        return {key: _of_protocol(name, value) for key, value in given.items()}
    if name in ("truth", "shapes"):
        return given
    return [_of_protocol(name, value) for value in (given if isinstance(given, list) else [given])]


def _replicate(tables: dict[str, Any]) -> dict[str, Any]:
    options = dict(as_table(tables.get("replicate", {}), "replicate"))
    require_keys(options, "[replicate]", ("variance", "lr_tests", "estimands"), ())
    if "estimands" in options:
        named = as_table(options["estimands"], "replicate.estimands")
        options["estimands"] = {
            k: _estimand(x, f"replicate.estimands.{k}") for k, x in named.items()
        }
    if "analysis" in tables:
        if tables.keys() & {"analyses", "grid"}:
            raise jm.InputError(
                "Beside [grid] or [analyses], each analysis needs a name. Write [analysis.model] "
                "as [analyses.NAME.model]."
            )
        options["analysis"] = _analysis(tables["analysis"], "analysis")
    if "analyses" in tables:
        named = as_table(tables["analyses"], "analyses")
        options["analyses"] = {k: _analysis(x, f"analyses.{k}") for k, x in named.items()}
    return options


def _analysis(tables: Any, name: str) -> Model | None:
    """An empty table stands for the study's own model."""
    require_keys(as_table(tables, name), f"[{name}]", MODEL_TABLES, ())
    return read_model(tables) if tables else None


def _estimand(table: Any, name: str) -> Callable[[Any], Any]:
    """The name of a fit's `prediction`, its arguments, and the labels of any `entry` to pick."""
    arguments = dict(as_table(table, name))
    method, entry = arguments.pop("prediction", None), arguments.pop("entry", None)
    if method not in _PREDICTIONS:
        raise jm.InputError(
            f'[{name}] needs a prediction, as in prediction = "sojourn". '
            f"{choices(method, _PREDICTIONS)}"
        )

    def estimand(fit: Any) -> Any:
        try:
            found = getattr(fit, method)(**arguments)
        except TypeError as error:
            raise jm.InputError(f"Check the arguments in [{name}]: {error}.") from None
        return found if entry is None else found[tuple(entry) if isinstance(entry, list) else entry]

    return estimand
