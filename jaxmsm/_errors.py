"""The package's error and warning types, and the argument checks that every layer shares."""

import contextlib
import difflib
import importlib
import math
import numbers
import os
import sys
import warnings
from collections.abc import Collection, Iterable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float


class InputError(ValueError):
    """The data, the model or an argument cannot be used. The message says what to change.

    It is a kind of `ValueError`. A message about the data names the subject and the row.

    Examples:
        >>> import jaxmsm as jm
        >>> visits = {"id": [1, 1], "years": [0, None], "stage": [1, 2]}
        >>> try:
        ...     jm.Panel(visits, subject="id", time="years", state="stage")
        ... except jm.InputError as error:
        ...     print(error)
        Subject 1, row 1: years is missing. Times must be finite numbers or dates: correct it or
        remove the row.
    """


class DataWarning(UserWarning):
    """Some rows or subjects were left out, or the data may have been misread.

    The message says which, and how many.

    Examples:
        >>> import warnings
        >>> import jaxmsm as jm
        >>> visits = {"id": [1, 1, 1], "years": [0, 1, 1], "stage": [1, 2, 2]}
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     panel = jm.Panel(visits, subject="id", time="years", state="stage")
        >>> print(caught[0].category.__name__, caught[0].message)
        DataWarning Dropped 1 row that repeated another in every column. The first: Subject 1,
        row 2.
    """


class FitWarning(UserWarning):
    """A fit has a problem that its reader should know of. `Fit.problems` repeats it.

    Bootstraps, posteriors and tests give this warning too. The result is still returned.

    Examples:
        >>> import warnings
        >>> import jaxmsm as jm
        >>> model = jm.datasets.cohort_fit().model
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     fit = jm.fit(model, jm.datasets.cohort(), max_iterations=1)
        >>> caught[0].category.__name__, fit.status
        ('FitWarning', 'stopped')
    """


class DesignWarning(UserWarning):
    """A search for a design ended at the edge of its range, or a formula had no answer.

    Examples:
        Visits cost nothing here, so the cheapest design has as many as are allowed.

        >>> import warnings
        >>> import jaxmsm as jm
        >>> protocol = jm.Protocol(visits=2, end=3)
        >>> study = jm.Study(jm.Markov(["0->1"]), truth={"0->1": -1}, protocol=protocol)
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     design = study.cheapest("0->1", recruit_cost=1, visit_cost=0, max_visits=2)
        >>> caught[0].category.__name__, design.visits
        ('DesignWarning', 2)
    """


def warn(message: str, category: type[Warning]) -> None:
    """Warn, pointing at the first caller outside the package."""
    own = (os.path.dirname(__file__) + os.sep, contextlib.__file__)  # which wraps some functions
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(own):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def require_float64() -> None:
    if not jax.config.read("jax_enable_x64"):
        raise InputError(
            "jaxmsm computes in float64, but jax_enable_x64 has been turned off. "
            'Turn it on again with jax.config.update("jax_enable_x64", True).'
        )


def extra(module: str, name: str, purpose: str) -> Any:
    """Import an optional dependency."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs the {name} extra: {installing(name)}. ({error})"
        ) from error


def installing(name: str) -> str:
    """The advice on how to get an extra. It names the packages, so it works from any folder."""
    from importlib import metadata

    try:
        listed = [line.partition(";") for line in metadata.requires("jaxmsm") or ()]
    except metadata.PackageNotFoundError:
        return f'run pip install ".[{name}]" in the source folder of jaxmsm'
    packages = (package.strip() for package, _, marker in listed if name in marker)
    return "run pip install " + " ".join(f'"{package}"' for package in packages)


def listing(items: Iterable[Any], most: int = 12) -> str:
    """Items separated by commas, cut short after `most`."""
    texts = [str(item) for item in items]
    more = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + more


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def choices(name: Any, known: Iterable[Any]) -> str:
    """The sentence that follows a complaint about an unknown name."""
    by_lower = {str(item).lower(): item for item in known}
    if not by_lower:
        return "There are none to choose from."
    close = difflib.get_close_matches(str(name).lower(), by_lower, n=1, cutoff=0.75)
    guess = f"Did you mean {by_lower[close[0]]!r}? " if close else ""
    return f"{guess}Choose from: {listing(by_lower.values(), 20)}."


def require_known(name: Any, known: Collection[Any], noun: str) -> None:
    if name not in known:
        raise InputError(f"There is no {noun} {name!r}. {choices(name, known)}")


def finite_number(value: Any, what: str) -> float:
    scalar = value.item() if getattr(value, "shape", None) == () else value
    if not isinstance(scalar, numbers.Real) or not math.isfinite(scalar):
        raise InputError(f"{what} must be a finite number, not {value!r}.")
    return float(scalar)


def checked_seed(value: Any, what: str = "seed", bits: int = 63) -> int:
    if whole_number(value, what, 0) >= 2**bits:
        raise InputError(f"{what} must be below 2**{bits}, not {value}.")
    return int(value)


def whole_number(value: Any, what: str, least: int, most: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{what} must be a whole number, {least} or more, not {value!r}.")
    if most is not None and int(value) > most:
        raise InputError(f"{what} is {int(value):,}, and the limit is {most:,}. Ask for fewer.")
    return int(value)


def probability(value: Any, what: str, example: str = "") -> float:
    if not 0 < finite_number(value, what) < 1:
        raise InputError(f"{what} must lie between 0 and 1{example}, not {value!r}.")
    return float(value)


def confidence_level(value: Any) -> float:
    return probability(value, "level", ", such as 0.95")


def require_distribution(chances: Iterable[float], what: str) -> None:
    given = [float(chance) for chance in chances]
    if min(given, default=0) < 0 or abs(sum(given) - 1) > 1e-6:
        raise InputError(f"The probabilities {what} must be 0 or more and sum to 1, not {given}.")


def null_values(null: Any, count: int, nouns: str) -> Float[np.ndarray, " term"]:
    values = [finite_number(value, "null") for value in np.atleast_1d(null)]
    if len(values) not in (1, count):
        raise InputError(f"null must be one number, or one for each of the {count} {nouns}.")
    return np.broadcast_to(values, count)
