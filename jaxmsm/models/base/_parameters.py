"""Parameters under three names: users' labels, a model's coefficients, and the solver's position.

Labelled values are in the user's units, with covariates at zero. Coefficients belong to centred and
scaled covariates. The position is an orthonormal coordinate system, with its origin at the default
start, for the coefficients that `equal` and `fixed` leave free. All three are affine in each other.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Bool, Float, Int

from jaxmsm._errors import InputError, choices, finite_number, listing
from jaxmsm.data import MOST_PARAMETERS
from jaxmsm.inference import Affine
from jaxmsm.models.base._arguments import as_items, as_list

STARTS = 4  # of a model whose likelihood can have several maxima
_ALWAYS = 300  # parameters allowed however few the rows


class ParameterKind(NamedTuple):
    """How to report a parameter: its name, once `exponentiated`, and whether to test it for 0."""

    name: str
    exponentiated: bool
    tested: bool


ODDS_RATIO = ParameterKind("odds ratio", exponentiated=True, tested=True)
RANDOM_SD = ParameterKind("SD of a random effect", exponentiated=True, tested=False)
RANDOM_CORRELATION = ParameterKind("atanh of a correlation", exponentiated=False, tested=False)


def require_few_parameters(count: int, rows: int = 10 * MOST_PARAMETERS) -> None:
    """Called before any matrix of that order is made."""
    if count > (limit := min(max(rows // 3, _ALWAYS), MOST_PARAMETERS)):
        raise InputError(
            f"The model has {count:,} parameters, and the limit here is {limit:,}. Look for a "
            "factor with many levels, give formulas to fewer transitions, or use smaller params."
        )


class ParameterBlock(NamedTuple):
    """Labelled parameters, their map to coefficients, and coefficients to start from."""

    labels: tuple[str, ...]
    kinds: tuple[ParameterKind, ...]
    to_coefficients: Affine
    starts: Float[np.ndarray, "start coefficient"]

    @classmethod
    def constant(cls, coefficients: np.ndarray) -> "ParameterBlock":
        constant = Affine(np.zeros((len(coefficients), 0)), coefficients)
        return cls((), (), constant, coefficients[None])

    @classmethod
    def join(cls, *blocks: "ParameterBlock") -> "ParameterBlock":
        """The blocks one after another. One with few starts goes through them again."""
        require_few_parameters(sum(len(block.labels) for block in blocks))
        count = max(len(block.starts) for block in blocks)
        matrices, offsets = zip(*(block.to_coefficients for block in blocks), strict=True)
        return cls(
            tuple(label for block in blocks for label in block.labels),
            tuple(kind for block in blocks for kind in block.kinds),
            Affine(scipy.linalg.block_diag(*matrices), np.concatenate(offsets)),
            np.hstack([block.starts[np.arange(count) % len(block.starts)] for block in blocks]),
        )

    @property
    def size(self) -> int:
        return self.starts.shape[1]


@dataclass(frozen=True)
class Constraints:
    equal: tuple[tuple[str, ...], ...]
    fixed: tuple[tuple[str, float], ...]

    @classmethod
    def of(cls, equal: Any, fixed: Any) -> "Constraints":
        example = '[["1->2:sex", "2->3:sex"]]'
        groups = [
            tuple(map(str, as_list(g, "equal", example))) for g in as_list(equal, "equal", example)
        ]
        if any(len(group) < 2 for group in groups):
            raise InputError(
                f"equal takes lists of two or more labels, such as {example}, not {equal!r}."
            )
        values = as_items(fixed, "fixed", '{"2->4": -3.0}')
        return cls(
            tuple(groups), tuple((str(k), finite_number(v, f"fixed[{k!r}]")) for k, v in values)
        )

    def __add__(self, other: "Constraints") -> "Constraints":
        return Constraints(self.equal + other.equal, self.fixed + other.fixed)

    def arguments(self) -> dict[str, Any]:
        return {"equal": [list(group) for group in self.equal], "fixed": dict(self.fixed)}


def _matches(labels: Sequence[str], label: Any) -> list[int]:
    if label in labels:
        return [labels.index(label)]
    squeezed = "".join(str(label).split())
    return [i for i, known in enumerate(labels) if "".join(known.split()) == squeezed]


def find_label(labels: Sequence[str], label: Any, what: str) -> int:
    """The position of a label, whatever its spacing."""
    if len(matches := _matches(labels, label)) != 1:
        raise InputError(f"{what} names {label!r}, which is no parameter. {choices(label, labels)}")
    return matches[0]


@dataclass(frozen=True)
class Parameters:
    """The labels of a bound model, and the maps from the solver's position.

    Attributes:
        slot: For each label its free parameter, or -1 if it is fixed.
        values: From the position to the value of every label.
        lift: From the position to the model's coefficients.
        scaling: From a change in the free parameters to the change in position.
        starts: Positions to start from. The first is the origin.
    """

    labels: tuple[str, ...]
    kinds: tuple[ParameterKind, ...]
    slot: Int[np.ndarray, " label"]
    values: Affine
    lift: Affine
    scaling: Float[np.ndarray, "free free"]
    starts: Float[np.ndarray, "start free"]

    @classmethod
    def of(cls, block: ParameterBlock, constraints: Constraints) -> "Parameters":
        _require_distinct(block.labels)
        slot, held = _resolve(block.labels, constraints)
        spread = (slot[:, None] == np.arange(slot.max(initial=-1) + 1)).astype(float)
        basis, scaling = np.linalg.qr(block.to_coefficients.matrix @ spread)
        base = block.to_coefficients(held)
        origin = basis.T @ (block.starts[0] - base)
        to_values = spread @ np.linalg.inv(scaling)
        values = Affine(to_values, held + to_values @ origin)
        lift = Affine(basis, base + basis @ origin)
        starts = (block.starts - block.starts[:1]) @ basis
        return cls(block.labels, block.kinds, slot, values, lift, scaling, starts)

    def saved(self) -> dict[str, Any]:
        return {
            "labels": list(self.labels),
            "kinds": [[kind.name, kind.exponentiated, kind.tested] for kind in self.kinds],
            "slot": self.slot,
            "values": self.values.saved(),
            "lift": self.lift.saved(),
            "scaling": self.scaling,
            "starts": self.starts,
        }

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> "Parameters":
        return cls(
            tuple(saved["labels"]),
            tuple(ParameterKind(*kind) for kind in saved["kinds"]),
            saved["slot"],
            Affine.restored(saved["values"]),
            Affine.restored(saved["lift"]),
            saved["scaling"],
            saved["starts"],
        )

    def into(self, other: "Parameters") -> Affine:
        """From this position to the one at which another binding's labels have the same values."""
        matrix, offset = (part[self.free] for part in self.values)
        return Affine(
            other.scaling @ matrix, other.scaling @ (offset - other.values.offset[other.free])
        )

    @property
    def fixed(self) -> Bool[np.ndarray, " label"]:
        return self.slot < 0

    @property
    def free(self) -> Int[np.ndarray, " free"]:
        """The position of the first label of each free parameter."""
        slots, first = np.unique(self.slot, return_index=True)
        return first[slots >= 0]

    @property
    def free_labels(self) -> list[str]:
        return [self.labels[index] for index in self.free]

    def has(self, label: Any) -> bool:
        return bool(_matches(self.labels, label))

    def find(self, label: Any, what: str) -> int:
        return find_label(self.labels, label, what)

    def position(
        self, values: Mapping[str, float] | None, what: str = "start"
    ) -> Float[np.ndarray, " free"]:
        """The position at which the given labels have these values, and the rest their defaults."""
        change: dict[int, float] = {}
        for label, value in as_items(values, what, '{"1->2": -2.0}'):
            index = self.find(label, what)
            moved = finite_number(value, f"{what}[{label!r}]") - self.values.offset[index]
            if self.fixed[index] and moved != 0:
                raise InputError(
                    f"{what} gives {label!r} another value than fixed does. Leave it out."
                )
            if not self.fixed[index] and change.setdefault(self.slot[index], moved) != moved:
                raise InputError(f"{what} gives {label!r} another value than a label equal to it.")
        return self.scaling @ np.array([change.get(slot, 0.0) for slot in range(len(self.scaling))])


def _require_distinct(labels: tuple[str, ...]) -> None:
    if len(set(labels)) < len(labels):
        repeated = sorted({label for label in labels if labels.count(label) > 1})
        raise InputError(
            f"Two parameters would have the same label: {listing(repeated)}. Rename the column or "
            "state behind one of them."
        )


def _resolve(
    labels: tuple[str, ...], constraints: Constraints
) -> tuple[Int[np.ndarray, " label"], Float[np.ndarray, " label"]]:
    """Each label's free parameter or -1, and its fixed value or 0."""
    group = np.arange(len(labels))
    for names in constraints.equal:
        joined = group[[find_label(labels, name, "equal") for name in names]]
        group[np.isin(group, joined)] = joined.min()
    held = np.full(len(labels), np.nan)
    for name, value in constraints.fixed:
        members = group == group[find_label(labels, name, "fixed")]
        if (np.isfinite(held[members]) & (held[members] != value)).any():
            tied = listing(np.array(labels)[members])
            raise InputError(
                f"{tied} are equal, but fixed at different values. Fix one of them only."
            )
        held[members] = value
    free = np.isnan(held)
    slot = np.full(len(labels), -1)
    slot[free] = np.unique(group[free], return_inverse=True)[1]
    return slot, np.nan_to_num(held)
