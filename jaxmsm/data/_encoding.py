"""A formula and a panel to columns of numbers, and the same encoding again for new values."""

import math
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Factor
from jaxtyping import Float, Int

from jaxmsm._errors import DataWarning, InputError, choices, counted, listing, warn
from jaxmsm.data._dates import holds_dates
from jaxmsm.data._formula import MATH, Formula, Part, as_written
from jaxmsm.data._limits import MOST_CELLS, MOST_COLUMNS, MOST_LEVELS
from jaxmsm.data._padding import renumbered
from jaxmsm.data._panel import Panel
from jaxmsm.data._values import as_numbers, finite_numbers, folded, label_codes, label_text

_CONTEXT = {name: getattr(np, name) for name in MATH}
_QUANTITY = re.compile(r"\(?[-+]?[$€£]? ?\d[\d.,' ]*(%|[$€£]|[^\W\d]+(/\w+)?)?\)?")
_REASONS = {  # by a sign of each in the library's own message
    "extend beyond": "some values lie beyond the range of a bs() spline, where it is not defined. "
    "Give it wider bounds or extrapolation='clip', or use cr(), and fit again.",
    r"'r?(and|or)_'|for [&|]": "& and | join conditions, each in parentheses. For a column of 0 "
    "and 1, write (flag == 1).",
}
_TREATMENT_MARK = re.compile(r"\[T\.")


@dataclass(frozen=True)
class Encoding:
    """How a formula was turned into columns, the intercept left out.

    Attributes:
        names: The columns' names, such as `sex:age` or `diagnosis[IHD]`.
        levels: The levels of each factor, of which the first is the reference by default.
        typical: For each covariate its mean, or its reference level.
    """

    formula: Formula
    names: tuple[str, ...]
    levels: Mapping[str, tuple[Any, ...]]
    typical: Mapping[str, Any]
    spec: Any

    def on(self, covariates: pd.DataFrame) -> Float[np.ndarray, "row column"]:
        """The columns for other values of the covariates."""
        if not self.formula.columns:
            return np.zeros((len(covariates), 0))
        frame = self._frame(covariates)
        try:
            matrix = _evaluate(self.formula, self.spec, frame)[0]
        except InputError:
            self._require_within_splines(frame)
            raise
        for row in np.flatnonzero(~np.isfinite(matrix).all(axis=1))[:1]:
            values = frame.iloc[row].to_dict()
            raise InputError(f"The formula {self.formula.text!r} is not finite at {values}.")
        return matrix

    def _require_within_splines(self, frame: pd.DataFrame) -> None:
        for key, state in self.spec.transform_state.items():
            if not key.startswith("bs(") or re.search(r"extrapolation|(scale|center)\(", key):
                continue
            call, name = as_written(key, self.formula.columns)
            low, high = state["lower_bound"], state["upper_bound"]
            inner = Formula(f"I({name})")
            values = _evaluate(inner, inner.parsed, frame)[0]
            if values.min() < low or values.max() > high:
                reached = values.max() if values.max() > high else values.min()
                raise InputError(
                    f"The spline {call} was fitted for {name} from {low:.6g} to {high:.6g}, and "
                    f"{name} reaches {reached:.6g} here, where it is not defined. Stay within that "
                    "range, or change the formula and fit again: "
                    f"cr({name}, df=3, constraints='center') goes on as a straight line, and "
                    f"{call[:-1]}, extrapolation='clip') keeps its last value."
                ) from None

    def saved(self) -> dict[str, Any]:
        """With the columns at the typical values, by which a later reading can check itself."""
        coded = {} if self.spec is None else self.spec.encoder_state
        return {
            "formula": self.formula.text,
            "names": list(self.names),
            "levels": {name: [*map(_plain, levels)] for name, levels in self.levels.items()},
            "typical": {name: _plain(value) for name, value in self.typical.items()},
            "transforms": {} if self.spec is None else self.spec.transform_state,
            "categories": {
                k: [*map(_plain, v["categories"])]
                for k, (_, v) in coded.items()
                if "categories" in v
            },
            "check": self._at_typical()[0],
        }

    @classmethod
    def restored(cls, saved: Mapping[str, Any]) -> "Encoding":
        formula, kind = Formula(saved["formula"]), Factor.Kind.CATEGORICAL
        coded = {name: (kind, {"categories": v}) for name, v in saved["categories"].items()}
        spec = ModelSpec(formula.parsed, transform_state=saved["transforms"], encoder_state=coded)
        levels = {name: tuple(values) for name, values in saved["levels"].items()}
        encoding = cls(formula, tuple(saved["names"]), levels, saved["typical"], spec)
        found, spec = encoding._at_typical()
        if not np.allclose(found, saved["check"], 1e-9, 1e-12, equal_nan=True):
            raise InputError(f"The formula {formula.text!r} no longer gives the columns it did.")
        return replace(encoding, spec=spec)

    def _at_typical(self) -> tuple[np.ndarray, Any]:
        if not self.formula.columns:
            return np.zeros((1, 0)), None
        return _evaluate(self.formula, self.spec, self._frame(pd.DataFrame([self.typical])))

    def _frame(self, covariates: pd.DataFrame) -> pd.DataFrame:
        return pd.DataFrame({name: self._cells(name, covariates[name]) for name in self.typical})

    def _cells(self, name: str, column: pd.Series) -> Any:
        if name not in self.levels:
            return finite_numbers(column, name)
        levels, (codes, texts) = list(map(label_text, self.levels[name])), label_codes(column)
        for text in {*texts, *[""] * bool((codes < 0).any())} - {*levels}:
            raise InputError(f"The factor {name} has no level {text!r}. {choices(text, levels)}")
        return pd.Categorical.from_codes(
            np.array([*map(levels.index, texts)])[codes], self.levels[name]
        )


def arithmetic(text: str, frame: pd.DataFrame) -> Float[np.ndarray, " row"]:
    """The values of an expression in these columns, which is checked as a formula is."""
    formula = _expression(text)
    columns = pd.DataFrame({name: as_numbers(frame[name]) for name in formula.columns})
    return _evaluate(formula, formula.parsed, columns)[0][:, 0]


@lru_cache(256)
def _expression(text: str) -> Formula:
    return Formula(f"I({text})")


def _plain(level: Any) -> Any:
    """Levels match by their text, so one such as an interval is saved as that."""
    return level if isinstance(level, str | int | float | np.generic) else str(level)


def encode(
    formula: Formula,
    panel: Panel,
    rows: Int[np.ndarray, " row"],
    extra: Int[np.ndarray, " other"],
    given: Mapping[str, Any] | None = None,
) -> tuple[Encoding, Float[np.ndarray, "row column"]]:
    """The columns of `formula` on `rows`, which have no missing value.

    The `extra` rows also count towards knots and means, where they are complete, but add no level.
    Columns that are `given`, for both kinds of row, take the place of the panel's.
    """
    if not formula.columns:
        return Encoding(formula, (), {}, {}, None), np.zeros((len(rows), 0))
    given, both = given or {}, np.concatenate([rows, extra])
    panel.admit(formula, given)
    frame = pd.DataFrame(
        {
            name: given[name]
            if name in given
            else _covariate(formula, panel, name, both, len(rows))
            for name in formula.columns
        }
    )
    complete = np.ones(len(both), bool)
    complete[len(rows) :] = frame.iloc[len(rows) :].notna().all(axis=1)
    frame = frame[complete]
    _require_few_columns(formula, frame)
    shaping = panel.shaping(both[complete])
    matrix, spec = _evaluate(formula, formula.parsed, frame[shaping])
    if not shaping.all():
        matrix = _evaluate(formula, spec, frame)[0]
    matrix = matrix[: len(rows)]
    names = tuple(_TREATMENT_MARK.sub("[", name) for name in spec.column_names[1:])
    _require_finite(panel, rows, names, matrix, frame)
    levels = {n: tuple(c.cat.categories) for n, c in frame.items() if c.dtype == "category"}
    weights = panel.subject_weight[panel.row_subject[both[complete]]]
    typical = {
        n: _reference(n, levels[n], names) if n in levels else float(np.average(c, weights=weights))
        for n, c in frame.items()
    }
    return Encoding(formula, names, levels, typical, spec), matrix


def _reference(name: str, levels: tuple[Any, ...], columns: tuple[str, ...]) -> Any:
    """The one level that has no column of its own, which contrasts can choose; else the first."""
    factor = rf"(^|:)({re.escape(name)}|C\(`?{re.escape(name)}`?[,)][^:]*)"
    lacking = [
        level
        for level in levels
        if not any(re.search(factor + re.escape(f"[{level}]"), column) for column in columns)
    ]
    return lacking[0] if len(lacking) == 1 else levels[0]


def _covariate(formula: Formula, panel: Panel, name: str, rows: np.ndarray, used: int) -> Any:
    """Floats, or a factor with the levels of the first `used` rows."""
    column = panel.column(name)
    if column.dtype.kind in "mM" or (
        column.dtype.kind == "O" and name not in formula.factors and holds_dates(column)
    ):
        raise InputError(
            f"The covariate {name!r} holds dates or durations. Convert it to a number."
        )
    if name not in formula.factors and _is_numeric(panel, name, column):
        values = as_numbers(column)
        infinite = panel.row_mask(rows[:used]) & np.isinf(values)
        panel.refuse(infinite, name, "Covariates must be finite.")
        return np.where(np.isinf(values[rows]), np.nan, values[rows])
    codes, levels = pd.factorize(column.take(rows), sort=True)
    seen = np.unique(codes[:used])
    if len(seen) < 2:
        raise InputError(
            f"The factor {name} has the one level {levels[seen[0]]!r} in the rows used, so it has "
            f"no effect to estimate. Remove it from the formula {formula.text!r}."
        )
    _check_levels(panel, name, levels[seen].tolist(), name in formula.factors)
    kept = [int(v) if isinstance(v, float) and v.is_integer() else v for v in levels[seen].tolist()]
    return pd.Categorical.from_codes(renumbered(seen, len(levels) + 1, -1)[codes], kept)


def _check_levels(panel: Panel, name: str, levels: list[Any], declared: bool) -> None:
    if len(levels) > MOST_LEVELS or panel.singles_out(len(levels)):
        raise InputError(
            f"The factor {name} has {len(levels):,} levels for "
            f"{counted(panel.n_subjects, 'subject')}, such as {listing(levels[:3])}. Take an ID "
            "out of the formula, give a measurement as plain numbers, or merge levels: the limit "
            f"is {MOST_LEVELS}."
        )
    spellings: dict[str, Any] = {}
    for level in [] if declared or panel.column(name).dtype == "category" else levels:
        if (other := spellings.setdefault(folded(level), level)) != level:
            warn(
                f"The factor {name} has the levels {other!r} and {level!r}. If they are one, "
                f"correct the data; if not, write C({name}) to say so.",
                DataWarning,
            )
            return


def _require_few_columns(formula: Formula, frame: pd.DataFrame) -> None:
    def width(part: Part) -> int:
        coded = [n for n in part.columns if part.coded or frame[n].dtype == "category"]
        return part.width * math.prod(frame[name].nunique() for name in coded)

    count = sum(math.prod(map(width, parts)) for parts in formula.terms)
    if count > MOST_COLUMNS or count * len(frame) > MOST_CELLS:
        raise InputError(
            f"The formula {formula.text!r} would make about {count:,} columns of {len(frame):,} "
            f"rows. The limits are {MOST_COLUMNS:,} columns and {MOST_CELLS:,} cells: use fewer "
            "levels, knots or interactions."
        )


def _is_numeric(panel: Panel, name: str, column: pd.Series) -> bool:
    """Numbers among text, or with their units, are a mistake, and never become a factor."""
    if pd.api.types.is_numeric_dtype(column) or column.dtype == "category":
        return column.dtype != "category"
    present = column.notna().to_numpy()
    text = present & np.isnan(as_numbers(column))
    if (text == present).all():
        values = column.dropna().unique().tolist()
        if 2 * sum(bool(_QUANTITY.fullmatch(str(value))) for value in values) <= len(values):
            return False
    remedy = f"Write the column as plain numbers, or for a factor write C({name}) in the formula."
    panel.refuse(text, name, remedy)
    return True


def _evaluate(formula: Formula, spec: Any, frame: pd.DataFrame) -> tuple[np.ndarray, Any]:
    try:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            warnings.simplefilter("error", DataMismatchWarning)  # levels= that leave some out
            matrix = spec.get_model_matrix(
                frame, context=_CONTEXT, output="numpy", na_action="ignore"
            )
        return np.asarray(matrix, dtype=float)[:, 1:], matrix.model_spec
    except (DataMismatchWarning, FormulaicError, TypeError, ValueError) as error:
        known = (reason for sign, reason in _REASONS.items() if re.search(sign, str(error)))
        reason = next(known, error)
        raise InputError(f"Cannot evaluate the formula {formula.text!r}: {reason}") from None


def _require_finite(
    panel: Panel, rows: np.ndarray, names: tuple[str, ...], matrix: np.ndarray, frame: pd.DataFrame
) -> None:
    for row, column in np.argwhere(~np.isfinite(matrix))[:1]:
        zeros = (x for x in frame if f"log({x})" in names[column] and frame[x].iloc[row] == 0)
        advice = "".join(
            f" The log of 0 is undefined: count {name} from an earlier origin, or write "
            f"log({name} + 0.01) with a constant that is small beside its values."
            for name in zeros
        )
        raise InputError(
            f"{panel.where(rows[row])}: {names[column]} is {matrix[row, column]}."
            + (advice or " Correct the value or change the formula.")
        )
