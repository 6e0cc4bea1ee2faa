"""A forecast for one subject, who may be new to the fit."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array

from jaxmsm._errors import DataWarning, InputError, finite_number, listing, warn
from jaxmsm.data import (
    MOST_TIMES,
    NEW_SUBJECT,
    as_pandas,
    find_label_text,
    label_text,
    with_new_subject,
)
from jaxmsm.fitting._state import Fitted
from jaxmsm.inference import Affine
from jaxmsm.models import BoundModel, Estimand, Model, PredictionCovariates, as_items, as_list

_TIME = "Each time, counted from the subject's time 0,"


def _moved(function: Callable[[Array], Any], into: Affine, position: Array) -> Any:
    """A function of another binding's position, as one of the fit's padded position."""
    return function(into(position[: into.matrix.shape[1]]))


def subject_forecast(
    model: Model, fitted: Fitted, subject: Any, times: Any
) -> Callable[[PredictionCovariates], Estimand]:
    bound = fitted.bound
    if isinstance(subject, Mapping) or hasattr(subject, "columns"):
        bound, subject = _with_rows(model, bound, as_pandas(subject)), NEW_SUBJECT
        bound = bound.adapted(fitted.parameters.into(bound.parameters)(fitted.solution.position))
    found = np.flatnonzero(
        [label_text(name) == label_text(subject) for name in bound.sample.subjects]
    )
    latest = bound.filtered_state(int(found[0])) if len(found) else None
    panel, own, other = bound.panel, fitted.parameters, bound.parameters
    rows = np.flatnonzero(np.isin(panel.row_subject, found[:1]))
    columns = (*panel.state_columns, *fitted.predictor.typical)
    blank = listing(name for name in columns if panel.column(name).take(rows).isna().any())
    if latest is None:
        raise InputError(
            f"The fit used no rows of subject {subject}{f', who lacks {blank}' * bool(blank)}. "
            "Give an ID from the panel, or a table of the subject's complete rows."
        )
    if subject is NEW_SUBJECT and len(latest.rows) < len(rows):
        warn("Some of the new subject's rows have missing values, and are not used.", DataWarning)
    elif not panel.row_blank[rows[rows > latest.rows[-1]]].all():
        warn(
            f"The forecast leaves out the rows of subject {subject} after time {latest.time:g}, "
            f"for want of {blank or 'a value'}. Give it a table of their complete rows.",
            DataWarning,
        )
    predictor, origin = fitted.predictor, Partial(_moved, latest.filter, own.into(other))
    known = {name: panel.column(name).take(latest.rows).dropna() for name in predictor.typical}

    listed = [finite_number(t, _TIME) for t in as_list(times, "times", "[1, 5]", MOST_TIMES)]

    def build(scope: PredictionCovariates) -> Estimand:
        given = dict(as_items(scope.at, "at", '{"dose": 2}'))
        if scope.population is not None or "class" in given:
            raise InputError("A forecast is for one subject, so it takes no population or class.")
        if min(listed, default=latest.time) < latest.time:
            raise InputError(
                f"The subject's last visit is at time {latest.time:g}, and a forecast is for then "
                "or later. Times count from the panel's time 0."
            )
        last = {name: values.tolist()[-1] for name, values in known.items() if len(values)}
        if scope.path is not None:
            in_path = list(as_pandas(scope.path))
            last = {k: v for k, v in last.items() if find_label_text(k, in_path) is None}
        if unknown := [name for name in known if not len(known[name]) and name not in given]:
            warn(
                f"The subject has no value of {listing(unknown)}, so the forecast is at the mean, "
                "or the reference level. Give theirs in at=.",
                DataWarning,
            )
        return predictor.predict(
            lambda ask: ask.occupancy(listed, latest.time, None),
            scope._replace(at=last | given),
            origin,
        )

    return build


def _with_rows(model: Model, bound: BoundModel, rows: Any) -> BoundModel:
    """Bound again with the new rows added, since alone they could not scale the parameters."""
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        again = model.bind(with_new_subject(bound.panel, rows))
        # A state that is seen twice makes an interval.
        if len(rows) == 1 and again.filtered_state(0) is None:
            again = model.bind(with_new_subject(bound.panel, rows, copies=2))
    for label in set(again.parameters.labels) - set(bound.parameters.labels):
        raise InputError(f"The new rows need the parameter {label}, which the fit lacks.")
    return again
