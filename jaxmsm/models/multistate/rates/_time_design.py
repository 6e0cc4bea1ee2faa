"""Formulas whose columns change inside an interval: at cuts, or with covariates that advance."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxmsm._errors import InputError
from jaxmsm.data import MOST_CELLS, Encoding, Formula, Panel, advanced, arithmetic, encode
from jaxmsm.models.base._linear_predictor import Linear
from jaxmsm.models.base._rows import complete_rows
from jaxmsm.models.multistate.histories._histories import Histories
from jaxmsm.models.multistate.histories._segments import TimeSpans, split_at

PERIOD = "period"
Cuts = tuple[float, ...]

INSIDE = 1e-9  # of a step, by which its ends are moved in, to keep clear of a jump there
_LEVEL = re.compile(rf"(^|:){PERIOD}\[(\d+)\](?=:|$)")
_ROOT_STEPS = 60
_FAR = np.array([0, 1, 10, 1e3])  # times the range of the data, over which to look for a last jump
_SHARES = (0.0, 0.5, 1.0)  # of an interval, at which a switch is looked at


def _own(number: int, name: str) -> str:
    """The column that takes the place of a factor in one formula, if the covariates have it."""
    return f"<{number}>{name}"


def uses_period(formula: Formula, panel: Panel) -> bool:
    """A column of that name comes first."""
    return PERIOD in formula.columns and not panel.has(PERIOD)


@dataclass(frozen=True)
class TimeDesign:
    """The features of the rates at any time. Covariates are given as they are at time 0.

    Attributes:
        encodings, cuts: Those of each distinct pair of a formula and its cuts.
        by_period: Whether `period` in a formula stands for the periods between its cuts.
        settles: A time after which nothing changes; infinite if none is known.
    """

    encodings: tuple[Encoding, ...]
    cuts: tuple[Cuts, ...]
    advancing: Mapping[str, float]
    by_period: bool
    settles: float = np.inf

    @property
    def changes(self) -> Float[np.ndarray, " cut"]:
        return np.unique(np.concatenate([np.zeros(0), *self.cuts]))

    @property
    def smooth(self) -> bool:
        """Whether the rates change between the ends of `pieces`."""
        return any(encoding.formula.smooth & self.advancing.keys() for encoding in self.encodings)

    @property
    def timed_switches(self) -> list[tuple[str, Any]]:
        """The formulas' distinct switches that read an advancing covariate, with their columns."""
        switches = dict.fromkeys(x for own in self.encodings for x in own.formula.switches)
        return [(text, names) for text, names in switches if self.advancing.keys() & set(names)]

    def columns(
        self, covariates: pd.DataFrame, time: np.ndarray, within: np.ndarray
    ) -> list[Float[np.ndarray, "row column"]]:
        """Those of each formula at these times, in the periods that hold the times `within`."""
        frame, found = advanced(covariates, self.advancing, time), []
        for number, (encoding, cuts) in enumerate(zip(self.encodings, self.cuts, strict=True)):
            period = np.searchsorted(cuts, within, side="right")
            named = self.by_period and PERIOD in encoding.levels
            given = {x: frame[_own(number, x)] for x in encoding.levels if _own(number, x) in frame}
            own = encoding.on(frame.assign(**given | ({PERIOD: period + 1} if named else {})))
            added = np.arange(1, 1 + len(self.added(encoding, cuts)))
            found.append(np.hstack([own, period[:, None] == added]))
        return found

    def added(self, encoding: Encoding, cuts: Cuts) -> tuple[str, ...]:
        """The periods' own effects, unless the formula has them."""
        if self.by_period and PERIOD in map(str, encoding.formula.parsed):
            return ()
        return tuple(f"{PERIOD}{number + 2}" for number in range(len(cuts)))

    def names(self, encoding: Encoding, cuts: Cuts) -> tuple[str, ...]:
        own = (_LEVEL.sub(rf"\1{PERIOD}\2", x) if self.by_period else x for x in encoding.names)
        return (*own, *self.added(encoding, cuts))

    def pieces(self, covariates: pd.DataFrame, start: np.ndarray, end: np.ndarray) -> TimeSpans:
        """Intervals split wherever a rate jumps or has a corner."""
        spans = split_at(self.changes, start, end)
        for difference, _ in self.timed_switches:
            spans = self._split_at_zeros(difference, covariates, spans)
        return spans

    def _split_at_zeros(self, text: str, covariates: pd.DataFrame, spans: TimeSpans) -> TimeSpans:
        def value(piece: np.ndarray, time: np.ndarray) -> np.ndarray:
            own = covariates.take(spans.interval[piece])
            return arithmetic(text, advanced(own, self.advancing, time))

        shares = np.clip(_SHARES, INSIDE, 1 - INSIDE)
        times = spans.start[:, None] + shares * (spans.end - spans.start)[:, None]
        pieces = np.arange(len(times)).repeat(len(shares))
        values = value(pieces, times.ravel()).reshape(times.shape)
        signs = np.sign(values)
        piece, part = np.nonzero((signs[:, :-1] * signs[:, 1:] <= 0) & (signs[:, :-1] != 0))
        inner = (values[piece, part + 1] != 0) | (part + 2 < len(shares))
        piece, part = piece[inner], part[inner]
        ends = (x[piece, part + side] for x in (times, values) for side in (0, 1))
        zeros = _zeros(lambda which, time: value(piece[which], time), *ends)
        owner = np.append(np.arange(len(times)), piece)
        start = np.append(spans.start, zeros)
        order = np.lexsort((start, owner))
        owner, start = owner[order], start[order]
        end = np.where(np.diff(owner, append=-1) == 0, np.roll(start, -1), spans.end[owner])
        return TimeSpans(spans.interval[owner], start, end)


def _zeros(function: Any, *ends: np.ndarray) -> Float[np.ndarray, " bracket"]:
    """By the Illinois method, from two times and the values there. A line takes one step."""
    old, new, at_old, at_new = (np.array(part) for part in ends)
    small, going = 1e-12 * (np.abs(at_old) + np.abs(at_new)), np.flatnonzero(at_new != 0)
    for _ in range(_ROOT_STEPS):
        if not len(going):
            break
        a, b, at_a, at_b = (part[going] for part in (old, new, at_old, at_new))
        new[going] = b - at_b * (b - a) / (at_b - at_a)
        at_new[going] = function(going, new[going])
        crossed = at_new[going] * at_b < 0
        old[going], at_old[going] = np.where(crossed, b, a), np.where(crossed, at_b, at_a / 2)
        going = going[np.abs(at_new[going]) > small[going]]
    return new


def on_intervals(
    by_edge: Sequence[tuple[Formula, Cuts]],
    advancing: Mapping[str, float],
    h: Histories,
    begins: Int[np.ndarray, " interval"],
) -> tuple[TimeDesign, Linear, pd.DataFrame, TimeSpans, Float[np.ndarray, "piece feature"]]:
    """Build the design, its predictor, each interval's covariates and pieces, and their features.

    The features are those in the middle of each piece.
    """
    kinds = list(dict.fromkeys(by_edge))
    by_period = any(uses_period(formula, h.panel) for formula, _ in kinds)
    encodings = tuple(_encoding(*kind, advancing, h, begins) for kind in kinds)
    design = TimeDesign(encodings, tuple(cuts for _, cuts in kinds), advancing, by_period)
    covariates = _covariates(design, h, begins)
    design = replace(design, settles=_settles(design, covariates, h))
    pieces = design.pieces(covariates, h.time[begins], h.time[begins + 1])
    names = list(map(design.names, encodings, design.cuts))
    if len(pieces.start) * sum(map(len, names)) > MOST_CELLS:
        raise InputError(
            f"The cuts would split the intervals into {len(pieces.start):,} pieces, each with a "
            f"column for every period, and the limit is {MOST_CELLS:,} cells. Use fewer cuts."
        )
    middle = (pieces.start + pieces.end) / 2
    columns = design.columns(covariates.take(pieces.interval), middle, middle)
    designs = list(zip(encodings, names, columns, strict=True))
    linear, features = Linear.of(designs, map(kinds.index, by_edge))
    return design, linear, covariates, pieces, features


def _settles(design: TimeDesign, covariates: pd.DataFrame, h: Histories) -> float:
    """A time after which no rate changes, or infinity if none is known.

    One is known where only the time advances, in inequalities that read nothing else.
    """
    read = (name for _, columns in design.timed_switches for name in columns)
    if design.smooth or not all(map(h.panel.is_time, read)):
        return np.inf
    edges = h.time.min() + np.ptp(h.time) * _FAR
    pieces = design.pieces(covariates.take(np.zeros(len(edges) - 1, int)), edges[:-1], edges[1:])
    inner = pieces.start[np.diff(pieces.interval, prepend=-1) == 0]
    return float(np.max([*design.changes, *inner, h.time.max()]) + INSIDE * np.ptp(h.time))


def _origins(h: Histories, name: str, slope: float, rows: np.ndarray) -> np.ndarray:
    """What each of these rows of the histories implies for time 0. Blanks stay so."""
    values = h.panel.numbers_or_blanks(name, "advancing names")[h.rows[rows]]
    return values - slope * h.panel.row_time[h.rows[rows]]


def _encoding(
    formula: Formula, cuts: Cuts, advancing: Mapping[str, float], h: Histories, begins: np.ndarray
) -> Encoding:
    """Knots and means come from the rows, and a spline's range reaches every interval's end."""
    panel, named = h.panel, uses_period(formula, h.panel)
    if named and not cuts:
        raise InputError(
            f"The formula {formula.text!r} uses {PERIOD}, which is no column of the data. For the "
            "periods between cuts, give its transitions cuts=, such as cuts=[5]."
        )
    if named and PERIOD in formula.factors:
        raise InputError(
            f"In the formula {formula.text!r}, {PERIOD} is already a factor. Write it without C()."
        )
    columns = [name for name in formula.columns if not (named and name == PERIOD)]
    complete = complete_rows(panel, columns, h.rows[begins])
    begins, unused = begins[complete], begins[~complete]
    slopes = {name: slope for name, slope in advancing.items() if name in columns}
    origins = {name: _origins(h, name, slope, begins) for name, slope in slopes.items()}
    closing = h.last[begins + 1].copy()
    for name, slope in slopes.items():
        later = origins[name] + slope * h.time[begins + 1]
        known = np.append(origins[name] + slope * h.time[begins], later[closing])
        closing |= (later == later.max()) & (later > known.max())
        closing |= (later == later.min()) & (later < known.min())
    time = np.append(h.time[begins], h.time[begins + 1][closing])
    given: dict[str, Any] = {
        name: np.append(origins[name], origins[name][closing]) + slope * time
        for name, slope in slopes.items()
    }
    ends = begins[closing]
    if slopes and len(unused):
        further, beyond = _beyond(h, slopes, unused, given)
        time, ends = np.append(time, further), np.append(ends, begins[-1:].repeat(len(further)))
        given = {name: np.append(given[name], beyond[name]) for name in slopes}
    if named:
        period = np.searchsorted(cuts, time, side="right")
        given[PERIOD] = pd.Categorical.from_codes(period, range(1, len(cuts) + 2))
    return encode(formula, panel, h.rows[begins], h.rows[ends], given)[0]


def _beyond(
    h: Histories, slopes: Mapping[str, float], unused: np.ndarray, known: Mapping[str, np.ndarray]
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The times and values by which intervals with no use for a formula widen its known range.

    The formula is evaluated on those intervals too, so a spline has to reach them.
    """
    unused = unused[complete_rows(h.panel, list(slopes), h.rows[unused])]
    time = np.append(h.time[unused], h.time[unused + 1])
    values = {
        name: np.tile(_origins(h, name, slope, unused), 2) + slope * time
        for name, slope in slopes.items()
    }
    extreme = np.zeros(len(time), bool)
    for name, own in values.items():
        both = np.append(own, known[name])
        outside = (own < known[name].min()) | (own > known[name].max())
        extreme |= outside & np.isin(own, [both.min(), both.max()])
    return time[extreme], {name: own[extreme] for name, own in values.items()}


def _covariates(design: TimeDesign, h: Histories, begins: np.ndarray) -> pd.DataFrame:
    """An interval that has no use for a formula may have a blank, or a level that it lacks.

    Those take another row's value.
    """
    columns = {}
    for number, encoding in enumerate(design.encodings):
        own = [x for x in encoding.typical if not (design.by_period and x == PERIOD)]
        complete = complete_rows(h.panel, own, h.rows[begins])
        for name in own:
            column = h.panel.column(name).take(h.rows[begins]).reset_index(drop=True)
            if slope := design.advancing.get(name):
                column = pd.Series(_origins(h, name, slope, begins))
            columns[name] = column.fillna(other := column[complete].iloc[0])
            if name in encoding.levels and not complete.all():
                columns[_own(number, name)] = column.where(complete, other)
    return pd.DataFrame(columns, range(len(begins)))
