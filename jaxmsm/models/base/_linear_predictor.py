"""Linear predictors: several outcomes, such as log rates, each with an intercept and a formula."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxmsm.data import Encoding, Formula, Panel, encode
from jaxmsm.inference import Affine
from jaxmsm.models.base._arguments import as_items
from jaxmsm.models.base._linear_map import LinearMap
from jaxmsm.models.base._parameters import ParameterBlock, ParameterKind, require_few_parameters

COLLINEAR = 1e-7  # share of a column's spread that the columns before it must leave unexplained
ROUNDING = 1e-14


class Basis(NamedTuple):
    """The columns of one formula, intercept first: raw = whitened @ `factor`."""

    encoding: Encoding
    names: tuple[str, ...]
    factor: Float[np.ndarray, "column column"]

    def whitened(self, raw: Float[np.ndarray, "row column"]) -> Float[np.ndarray, "row column"]:
        """By forward substitution, so that a value less its mean is exact."""
        white = np.ascontiguousarray(raw.T) - self.factor[0, 1:, None]
        for index, column in enumerate(self.factor[1:, 1:].T):
            white[index] = (white[index] - column[:index] @ white[:index]) / column[index]
        return white.T


def whiten(raw: Float[np.ndarray, "row column"]) -> tuple[np.ndarray, np.ndarray]:
    """Uncorrelated columns of mean 0 and variance 1, and the triangular `Basis.factor`.

    A column that those before it explain becomes zero, which the solver reports as unidentified.
    """
    rows, size = raw.shape
    white, factor = np.ones((size + 1, rows)), np.eye(size + 1)
    for index, column in enumerate(raw.T, start=1):
        left = column.copy()
        for _ in range(2):  # the second pass removes what rounding left
            shares = white[:index] @ left / rows
            left -= shares @ white[:index]
            factor[:index, index] += shares
        spread, scale = column.std(), np.abs(column).max()
        if left.std() > COLLINEAR * spread + ROUNDING * scale:
            factor[index, index], white[index] = left.std(), left / left.std()
        else:
            factor[index, index], white[index] = scale or 1.0, 0.0
    return white[1:].T, factor


@dataclass(frozen=True)
class Linear:
    """Outcome i uses `bases[uses[i]]`. Coefficients are all intercepts, then all effects."""

    bases: tuple[Basis, ...]
    uses: tuple[int, ...]

    @classmethod
    def of(
        cls, designs: Sequence[tuple[Encoding, tuple[str, ...], np.ndarray]], uses: Iterable[int]
    ) -> tuple["Linear", Float[np.ndarray, "row feature"]]:
        """From each distinct formula's encoding, column names and columns; also the features."""
        uses = tuple(uses)
        require_few_parameters(sum(1 + len(designs[use][1]) for use in uses), len(designs[0][2]))
        encodings, names, columns = zip(*designs, strict=True)
        white, factors = zip(*map(whiten, columns), strict=True)
        return cls(tuple(map(Basis, encodings, names, factors)), uses), np.hstack(white)

    @classmethod
    def on_rows(
        cls, formulas: Sequence[Formula], panel: Panel, rows: Int[np.ndarray, " row"]
    ) -> tuple["Linear", Float[np.ndarray, "row feature"]]:
        """For one formula per outcome, on these rows of the panel."""
        kinds = list(dict.fromkeys(formulas))
        encoded = [encode(formula, panel, rows, rows[:0]) for formula in kinds]
        return cls.of([(e, e.names, raw) for e, raw in encoded], map(kinds.index, formulas))

    def saved(self) -> dict[str, Any]:
        bases = [
            {"encoding": b.encoding.saved(), "names": list(b.names), "factor": b.factor}
            for b in self.bases
        ]
        return {"bases": bases, "uses": list(self.uses)}

    @classmethod
    def restored(cls, saved: Mapping[str, Any]) -> "Linear":
        bases = (
            Basis(Encoding.restored(b["encoding"]), tuple(b["names"]), b["factor"])
            for b in saved["bases"]
        )
        return cls(tuple(bases), tuple(saved["uses"]))

    @property
    def size(self) -> int:
        return sum(map(len, self._positions()))

    def _positions(self) -> list[Int[np.ndarray, " column"]]:
        """For each outcome, where its intercept and effects are among the coefficients."""
        sizes = [len(self.bases[use].names) for use in self.uses]
        begins = len(sizes) + np.cumsum(sizes) - sizes
        return [np.array([i, *range(begins[i], begins[i] + size)]) for i, size in enumerate(sizes)]

    def block(
        self,
        outcomes: Sequence[str],
        starts: np.ndarray,
        intercept: ParameterKind,
        effect: ParameterKind,
    ) -> ParameterBlock:
        named = zip(outcomes, self.uses, strict=True)
        effects = [f"{outcome}:{name}" for outcome, use in named for name in self.bases[use].names]
        matrix = np.zeros((len(outcomes) + len(effects),) * 2)
        for use, positions in zip(self.uses, self._positions(), strict=True):
            matrix[np.ix_(positions, positions)] = self.bases[use].factor
        kinds = (intercept,) * len(outcomes) + (effect,) * len(effects)
        starts = np.pad(starts, ((0, 0), (0, len(effects))))
        return ParameterBlock(
            (*outcomes, *effects), kinds, Affine(matrix, np.zeros(len(matrix))), starts
        )

    def function(self) -> LinearMap:
        edges = np.cumsum([1, *(len(basis.names) for basis in self.bases)])
        index = np.full((len(self.uses), edges[-1]), -1)
        for line, use, positions in zip(index, self.uses, self._positions(), strict=True):
            line[[0, *range(edges[use], edges[use + 1])]] = positions
        return LinearMap(tuple(map(tuple, index.tolist())))

    @property
    def typical(self) -> dict[str, Any]:
        """A value for each covariate. One that any formula takes as a factor gets a level."""
        encodings = [basis.encoding for basis in self.bases]
        means = {name: value for e in encodings for name, value in e.typical.items()}
        return means | {name: e.typical[name] for e in encodings for name in e.levels}

    def features(
        self, covariates: pd.DataFrame, extra: Float[np.ndarray, "row extra"] | None = None
    ) -> Float[np.ndarray, "row feature"]:
        """The features at these covariate values, with any `extra` columns."""
        more = [] if extra is None else [extra]
        return np.hstack(
            [b.whitened(np.hstack([b.encoding.on(covariates), *more])) for b in self.bases]
        )


def width_of(linear: Linear | None) -> int:
    """Its features and the intercept."""
    return 1 + sum(len(basis.names) for basis in (linear.bases if linear else ()))


def formulas_for(
    count: int, given: Any, find: Callable[[Any], Any], what: str, example: str
) -> tuple[Formula, ...]:
    """One formula per outcome, from one for all or a dict whose keys `find` turns to outcomes."""
    formulas = [Formula(given if isinstance(given, str) else "1")] * count
    if not isinstance(given, str):
        for key, text in as_items(given, what, f"{example}, or one formula"):
            for index in np.atleast_1d(find(key)):
                formulas[index] = Formula(text)
    return tuple(formulas)


def columns_of(formulas: Iterable[Formula]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for formula in formulas for name in formula.columns))


def formula_arguments(names: Iterable[str], formulas: Iterable[Formula]) -> dict[str, str]:
    return {name: f.text for name, f in zip(names, formulas, strict=True) if f.columns}
