"""TOML files, whose keys are the names of the Python arguments."""

import inspect
import tomllib
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from functools import reduce
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import jaxmsm as jm
from jaxmsm._errors import choices, finite_number
from jaxmsm._files import expanded, unreadable
from jaxmsm.models import Model

_STEPWISE: dict[str, Any] = {"case_control": jm.CaseControl, "transition_glm": jm.TransitionGLM}
MODEL_TABLES = ("model", "hidden", "mixture", "random_effects", *_STEPWISE)


def _uniform(low: float, high: float) -> Any:
    from scipy.stats import uniform

    return uniform(finite_number(low, "low"), finite_number(high, "high") - low)


_FAMILIES: dict[str, Any] = {
    "normal": jm.Normal,
    "poisson": jm.Poisson,
    "bernoulli": jm.Bernoulli,
    "binomial": jm.Binomial,
    "lognormal": jm.LogNormal,
    "exponential": jm.Exponential,
    "gamma": jm.Gamma,
    "weibull": jm.Weibull,
    "negative_binomial": jm.NegativeBinomial,
    "beta": jm.Beta,
    "beta_binomial": jm.BetaBinomial,
    "student_t": jm.StudentT,
    "truncated_normal": jm.TruncatedNormal,
    "categorical": jm.Categorical,
    "uniform": _uniform,
    "exactly": jm.Exactly,
    "autoregressive": jm.Autoregressive,
}


class FitConfig(NamedTuple):
    data: dict[str, Any]
    model: Model
    fit: dict[str, Any]
    screen: dict[str, Any]
    sample: dict[str, Any] | None

    def panel(self, visits: Path, covariates: Iterable[Path]) -> jm.Panel:
        return reduce(jm.Panel.join, covariates, jm.read_panel(visits, **self.data))


@contextmanager
def file_tables(
    path: Path, known: Collection[str], required: Collection[str]
) -> Iterator[dict[str, Any]]:
    """The file's tables. An error in using them names the file."""
    tables = _read(path)
    try:
        require_keys(tables, "the file", known, required)
        yield tables
    except jm.InputError as error:
        raise jm.InputError(f"{path}: {error}") from None


def read_fit(path: Path) -> FitConfig:
    with file_tables(path, ("data", *MODEL_TABLES, "fit", "screen", "sample"), ("data",)) as tables:
        sampling = tables.get("sample")
        return FitConfig(
            as_arguments(tables["data"], "data", jm.read_panel, skip=1),
            read_model(tables),
            as_arguments(tables.get("fit", {}), "fit", jm.fit, skip=2),
            _screen_arguments(tables.get("screen", {})),
            None if sampling is None else as_arguments(sampling, "sample", jm.Fit.sample, skip=1),
        )


def _screen_arguments(table: Any) -> dict[str, Any]:
    """Those of either screen, since a flag may name the sets."""
    every = (list(inspect.signature(x).parameters)[2:] for x in (jm.screen, jm.screen_sets))
    known = [x for x in dict.fromkeys(chain(*every)) if x not in ("on", "out", "executor")]
    require_keys(as_table(table, "screen"), "[screen]", known, ())
    return table


def read_family(table: Any, name: str) -> Any:
    arguments = dict(as_table(table, name))
    family = str(arguments.pop("family", "")).lower()
    if family not in _FAMILIES:
        raise jm.InputError(
            f'[{name}] needs a family, as in {{ family = "normal" }}. {choices(family, _FAMILIES)}'
        )
    return _FAMILIES[family](**as_arguments(arguments, name, _FAMILIES[family]))


def as_table(table: Any, name: str) -> dict[str, Any]:
    if not isinstance(table, dict):
        raise jm.InputError(f"{name} must be a table, opened by the line [{name}].")
    return table


def read_model(tables: dict[str, Any]) -> Model:
    """[model], inside any [hidden], inside any [mixture] or [random_effects]. Or one alone."""
    for name in _STEPWISE.keys() & tables.keys():
        others = [table for table in tables if table not in MODEL_TABLES]
        require_keys(tables, f"a model with [{name}]", [name, *others], ())
        return _STEPWISE[name](**as_arguments(tables[name], name, _STEPWISE[name]))
    require_keys(tables, "the file", tables, ("model",))
    model: Any = jm.Markov(**as_arguments(tables["model"], "model", jm.Markov))
    if "hidden" in tables:
        arguments = dict(as_arguments(tables["hidden"], "hidden", jm.Hidden, skip=1))
        model = jm.Hidden(model, _emissions(arguments.pop("emissions")), **arguments)
    for name, wrapper in (("mixture", jm.Mixture), ("random_effects", jm.RandomEffects)):
        if name in tables:
            model = wrapper(model, **as_arguments(tables[name], name, wrapper, skip=1))
    return model


def _emissions(table: Any) -> Any:
    """The arguments of a `Misclassification`, or a table for each state that names its family."""
    name = "hidden.emissions"
    if (
        not isinstance(table, dict)
        or "errors" in table
        or not any(isinstance(v, dict) for v in table.values())
    ):
        return jm.Misclassification(**as_arguments(table, name, jm.Misclassification))
    return {state: _of_state(given, f"{name}.{state}") for state, given in table.items()}


def _of_state(table: Any, name: str) -> Any:
    """One family, or a table of them by outcome."""
    if all(isinstance(value, dict) for value in as_table(table, name).values()):
        return {
            outcome: read_family(given, f"{name}.{outcome}") for outcome, given in table.items()
        }
    return read_family(table, name)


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


def as_arguments(
    table: Any, name: str, function: Callable[..., Any], skip: int = 0
) -> dict[str, Any]:
    """A table checked against the parameters of `function` after the first `skip`."""
    parameters = list(inspect.signature(function).parameters.values())[skip:]
    required = [p.name for p in parameters if p.default is p.empty]
    require_keys(as_table(table, name), f"[{name}]", [p.name for p in parameters], required)
    return table


def require_keys(
    table: dict[str, Any], where: str, known: Collection[str], required: Collection[str]
) -> None:
    for key in table:
        if key not in known:
            raise jm.InputError(f"{where} has the unknown key {key!r}. {choices(key, known)}")
    for key in required:
        if key not in table:
            raise jm.InputError(f"{where} lacks {key!r}. Add it.")
