"""The file of a fit. What it holds is stated in docs/saving.md, and is kept for good."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxmsm._errors import DataWarning, InputError, counted, require_float64, warn
from jaxmsm._files import require_writable, saved_path
from jaxmsm._serialisation import by_field, keyed, read_json, write_json
from jaxmsm.data import Panel
from jaxmsm.fitting._likelihood import bind_pilot, require_panel
from jaxmsm.fitting._state import Data, Fitted, value_of
from jaxmsm.fitting.solving._variance_choice import estimator_for
from jaxmsm.inference import STATUSES, Affine, Problem, Solution
from jaxmsm.models import Model, Parameters, SampleSummary, described, restored

_FORMAT, _VERSION = "jaxmsm fit", 2
_OTHER_STEPS = 0.05  # in the log-likelihood, since steps of integration are chosen afresh
# The file's keys, with the fields that hold them. A field may be renamed, and a key may not.
_SAMPLE = {
    "n_subjects": "n_subjects",
    "n_rows": "n_rows",
    "size": "size",
    "fingerprint": "fingerprint",
}
_SOLUTION = {
    "position": "position",
    "loglik": "loglik",
    "iterations": "iterations",
    "root": "cov_factor",
    "doubt": "flat_factor",
    "drift": "divergence",
    "aliased": "aliased",
}


def write(given: Any, fields: Mapping[str, Any], estimates: Mapping[str, Any]) -> None:
    """`fields` are the fit's. `estimates` are for other programs, and are not read back."""
    path, fitted = saved_path(given), fields["_fitted"]
    require_writable(path, ())
    content = {
        "model": described(fields["model"]),
        **estimates,
        "status": fitted.status,
        "problems": list(fields["_problems"]),
        "variance": fields["variance"],
        "maxima": list(fields["maxima"]),
        "history": fields["history"],
        "sample": keyed(fitted.sample_summary, _SAMPLE),
        "clusters": fitted.sample_summary.n_clusters,
        "weights": fitted.weights,
        "has_likelihood": fitted.has_likelihood,
        "objective": _objective(fitted),
        "parameters": fitted.parameters.saved(),
        "penalty": fitted.penalty.saved(),
        "solution": keyed(fitted.solution, _SOLUTION),
        "covariance": fitted.covariance,
        "predictor": fitted.predictor.saved(fitted.position),
    }
    write_json(path, _FORMAT, _VERSION, content)


def _objective(fitted: Fitted) -> float:
    """Its value at the estimates, by which the data are known again."""
    if fitted.objective is not None:
        return fitted.objective
    problem = fitted.problem
    return float(value_of(problem.objective, fitted.solution.position, problem.weights))


def read(given: Any, panel: Panel | None, function: Any, model: Any) -> dict[str, Any]:
    """The fields of a `Fit`."""
    require_float64()
    with read_json(saved_path(given), _FORMAT, _VERSION) as saved:
        model = restored(saved["model"], function, model)
        status: Any = STATUSES.index(saved["status"])
        solution = Solution(**by_field(saved["solution"], _SOLUTION), status=status)
        fitted = Fitted(
            Parameters.restored(saved["parameters"]),
            model.predictor(saved["predictor"], np.asarray(solution.position)),
            SampleSummary(**by_field(saved["sample"], _SAMPLE), n_clusters=saved.get("clusters")),
            saved["has_likelihood"],
            saved["variance"] == "robust",
            Affine.restored(saved["penalty"]),
            solution,
            saved["covariance"],
            None,
            saved.get("weights"),
            saved["objective"],
        )
        holds_time = "in_time" not in saved["predictor"].get("schedule", ())
        fields = {name: saved[name] for name in ("variance", "history")}
        fields |= {"maxima": tuple(saved["maxima"]), "_problems": tuple(saved["problems"])}
    if panel is not None:
        panel = require_panel(panel).holding_time() if holds_time else panel
        fitted = _with_data(fitted, model, panel, fields["variance"])
    return fields | {"model": model, "_fitted": fitted}


def _with_data(saved: Fitted, model: Model, panel: Panel, variance: str) -> Fitted:
    """The saved solution, in the coordinates that this release gives the model on these data."""
    try:
        return _rebound(saved, model, panel, variance)
    except InputError as error:
        try:
            complete = require_panel(panel).dropping_incomplete_rows()
            fitted = _rebound(saved, model, complete, variance)
        except InputError:
            raise error from None
    warn(
        "This fit was made by dropping every row with a missing value, which can change what the "
        "other rows mean, and it opens with those same rows. To correct it, refit with "
        "jm.fit(fit.model, panel).",
        DataWarning,
    )
    return fitted


def _rebound(saved: Fitted, model: Model, panel: Panel, variance: str) -> Fitted:
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # as when it was fitted
        bound = bind_pilot(model, panel)
    own, summary = bound.parameters, saved.sample_summary
    if own.labels != saved.parameters.labels or bound.sample.sample_summary[:2] != summary[:2]:
        raise _other_data(summary)
    forth, back, old = saved.parameters.into(own), own.into(saved.parameters), saved.solution
    if all(map(np.array_equal, own.values, saved.parameters.values)):  # spare them the rounding
        forth = back = Affine(np.eye(len(own.scaling)), np.zeros(len(own.scaling)))
    turned = {
        name: forth.matrix @ getattr(old, name)
        for name in ("cov_factor", "flat_factor", "divergence")
    }
    solution = old._replace(position=forth(old.position), **turned)
    slack = _OTHER_STEPS if bound.adaptive else 1e-6
    bound = bound.adapted(np.asarray(solution.position))
    penalty = Affine(saved.penalty.matrix @ back.matrix, saved.penalty(back.offset))
    problem = Problem(bound.objective, bound.sample.weights, penalty, np.eye(len(own.scaling)))
    data = Data(bound, problem, estimator_for(variance, bound))
    fitted = Fitted.of(data, solution, forth.matrix @ saved.covariance @ forth.matrix.T)
    if not np.isclose(_objective(fitted), _objective(saved), 1e-10, slack, equal_nan=True):
        raise _other_data(summary)
    return fitted


def _other_data(sample_summary: SampleSummary) -> InputError:
    return InputError(
        f"The fit was to other data, of {counted(sample_summary.n_subjects, 'subject')} and "
        f"{counted(sample_summary.n_rows, 'usable row')}, or with another function. Pass the "
        "panel that was fitted, or refit with jm.fit(fit.model, panel)."
    )
