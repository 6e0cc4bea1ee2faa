"""The rows of a panel that have all the lags that a transition model needs, and its errors."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jaxmsm._errors import DataWarning, InputError, counted, listing, warn
from jaxmsm.data import Formula, Panel, encode
from jaxmsm.models.transition_glm._conditional_score import Errors
from jaxmsm.models.transition_glm._regression import Lagged, LagSettings, LagTerms

_ROUNDING = 1e-6  # of a time, in steps
_FEW_SOURCES = 10


def _outcomes(panel: Panel, own: LagSettings) -> tuple[np.ndarray, np.ndarray]:
    """The outcomes as they are, and as they enter later rows."""
    y = panel.numbers_or_blanks(panel.state, "state= names")
    if own.family == "binomial":
        panel.flags(panel.state, "state= names", "A binomial outcome must be 0 or 1.")
    if own.family == "poisson":
        remedy = "A poisson outcome must be a whole number, 0 or more."
        panel.refuse((y < 0) | (y > np.floor(y)), panel.state, remedy)
    if own.transform is None:
        return y, y
    try:
        past = np.asarray(own.transform(jnp.asarray(y)), dtype=float).reshape(y.shape)
    except (TypeError, ValueError) as error:
        raise InputError(f"lag_transform must act on each entry of an array: {error}") from error
    remedy = 'lag_transform is not finite there. For counts, use "log1p".'
    panel.refuse(~np.isnan(y) & ~np.isfinite(past), panel.state, remedy)
    return y, np.where(np.isnan(y), np.nan, past)


def run_lengths(panel: Panel, step: float) -> Int[np.ndarray, " row"]:
    """The consecutive visits just before each row."""
    later = np.diff(panel.row_subject, prepend=-1) == 0
    steps = np.diff(panel.row_time, prepend=0.0) / step
    panel.refuse(
        later & ((np.abs(steps - steps.round()) > _ROUNDING) | (steps < 0.5)),
        panel.time,
        f"A subject's rows must be a whole number of steps of {step:g} apart. Number the visits, "
        "or give their spacing as step=.",
    )
    rows = np.arange(panel.n_rows)
    return rows - np.maximum.accumulate(np.where(later & (steps < 1.5), 0, rows))


def _covariates(
    panel: Panel, formula: Formula
) -> tuple[tuple[str, ...], np.ndarray, tuple[bool, ...]]:
    """The formula's columns, NaN where data are missing, and which of them vary in a subject."""
    panel.admit(formula)
    complete = (panel.subject_weight > 0)[panel.row_subject]
    for name in formula.columns:
        complete &= panel.column(name).notna().to_numpy()
    rows = np.flatnonzero(complete)
    if not len(rows):
        raise InputError(f"No row has all of {listing(formula.columns)} and a weight above 0.")
    encoding, raw = encode(formula, panel, rows, rows[:0])
    values = np.full((raw.shape[1], panel.n_rows), np.nan)
    values[:, rows] = raw.T
    changes = np.diff(raw, axis=0)[np.diff(panel.row_subject[rows]) == 0]
    varying = (np.abs(changes) > 1e-12 * np.abs(raw).max(axis=0)).any(axis=0)
    return encoding.names, values, tuple(varying.tolist())


def read_lags(panel: Panel, own: LagSettings) -> tuple[LagTerms, Int[np.ndarray, " row"], Lagged]:
    """A gap begins a new run of visits, whose first rows serve only as lags."""
    if panel.state in (own.noisy, *own.formula.columns):
        raise InputError(
            f"{panel.state} is the outcome, so it cannot be a covariate. Its lags enter by order=."
        )
    (y, past), w = _outcomes(panel, own), panel.numbers_or_blanks(own.noisy, "noisy= names")
    names, covariates, varying = _covariates(panel, own.formula)
    terms = LagTerms(str(panel.state), names, varying, own.noisy, own.order)
    weighted = (panel.subject_weight > 0)[panel.row_subject]
    deep = (run_lengths(panel, own.step) >= terms.depth) & weighted
    exact, noisy = terms.columns(np.roll, past, covariates, w) if deep.any() else ([], [w])
    previous = np.roll(w, 1) if own.structural else w
    complete = deep & ~np.isnan([y, previous, *exact, *noisy]).any(axis=0)
    if deep.any() and not complete.any():
        read = (panel.state, own.noisy, *own.formula.columns)
        raise InputError(
            "Every row has a missing value, or one among its lags, in "
            f"{listing(name for name in read if panel.column(name).isna().any())}. Fill them in: "
            "a covariate that never changes goes on all of a subject's rows."
        )
    if not complete.any():
        raise InputError(
            f"There are too few visits for order={own.order}: no subject has "
            f"{counted(terms.depth + 1, 'visit')} in a row, step={own.step:g} apart. "
            "Lower the order, or check step=."
        )
    _warn_of_losses(panel, own, deep, complete)
    rows = np.flatnonzero(complete)
    opens = np.diff(rows, prepend=-2) != 1
    exact_rows, noisy_rows = (np.reshape(x, (-1, panel.n_rows))[:, rows] for x in (exact, noisy))
    lagged = Lagged(y[rows], exact_rows, noisy_rows, previous[rows], opens, panel.row_subject[rows])
    return terms, rows, lagged


def _warn_of_losses(
    panel: Panel,
    own: LagSettings,
    deep: Bool[np.ndarray, " row"],
    complete: Bool[np.ndarray, " row"],
) -> None:
    notes, dropped = [], deep & ~complete
    if dropped.any():
        notes.append(
            f"Dropped {counted(dropped.sum(), 'row')} with a missing value, or one among its lags. "
            f"The first: {panel.where(int(dropped.argmax()))}."
        )
    short = (np.bincount(panel.row_subject, complete) == 0) & (panel.subject_weight > 0)
    if short.any():
        use = ", except to estimate the error variance" * own.estimated
        notes.append(
            f"Left out {counted(short.sum(), 'subject')} with too few consecutive visits{use}: "
            f"{listing(panel.subjects[short], 5)}."
        )
    if notes:
        warn(" ".join(notes), DataWarning)


def read_errors(panel: Panel, own: LagSettings) -> Errors | None:
    """Each row's variance among its readings, or its squared error, if the model has such."""
    if not own.estimated:
        return None
    w = panel.numbers_or_blanks(own.noisy, "noisy= names")
    if own.validation is not None:
        square = (w - panel.numbers_or_blanks(own.validation, "validation= names")) ** 2
        df = 1.0 * ~np.isnan(square)
    else:
        others = (panel.numbers_or_blanks(name, "replicates= names") for name in own.replicates)
        readings = pd.DataFrame(np.column_stack([w, *others]))
        square, df = readings.var(axis=1).to_numpy(), readings.count(axis=1).to_numpy() - 1.0
    weights = panel.subject_weight[panel.row_subject]
    rows = np.flatnonzero((df > 0) & (weights > 0))
    sources = len(np.unique(panel.subject_cluster[panel.row_subject[rows]]))
    unit = "subject" if panel.cluster is None else "cluster"
    scale = np.average(square[rows], weights=(df * weights)[rows]) if sources > 1 else 0.0
    if not scale > 0:
        raise InputError(
            f"The error variance needs two or more {unit}s in which {own.noisy} and "
            f"{listing(own.replicates or [own.validation])} are given and differ."
        )
    if sources < _FEW_SOURCES:
        warn(
            f"The error variance comes from {counted(sources, unit)}, so its standard error can be "
            "far too small. Estimate it apart, and give error_variance= and error_variance_se=.",
            DataWarning,
        )
    return Errors(square[rows] / scale, df[rows], panel.row_subject[rows], np.float64(scale))
