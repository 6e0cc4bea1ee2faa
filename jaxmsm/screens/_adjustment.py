"""The effects that a marker may have under the null hypothesis, which `adjust_for` names."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmsm._errors import DataWarning, InputError, listing, warn
from jaxmsm.models import Components, MarkerModel

# A sum of squared scores. Under it, a hazard ratio of 3 moves no statistic by 0.1 standard errors.
_LITTLE_INFORMATION = 0.01
_CONFOUNDED = 1e-7  # the share of a tested score's variance that is left
_NOTHING = "nothing"


class Adjustment(NamedTuple):
    """The components that a marker may act on besides those tested.

    Attributes:
        initial: Effects on a hidden model's state at entry. The test conditions on their scores
            even where the marker is not `allowed` them.
        others: Transitions or classes.
        chosen: Whether the user named the `others`.
    """

    initial: Components
    others: Components
    allowed: bool
    chosen: bool

    @classmethod
    def of(cls, tested: MarkerModel, adjust_for: Any, given_entry: bool) -> "Adjustment":
        initial = tested.initial_states() if given_entry else []
        if adjust_for is None:
            return cls(initial, tested.other_transitions(), True, False)
        named = tested.adjusted(adjust_for).components[len(tested.names) :]
        return cls(initial, [item for item in named if item not in initial], bool(named), True)

    @property
    def components(self) -> Components:
        """Those of a refit."""
        return self.initial + self.others if self.allowed else []

    def informative(
        self, names: tuple[str, ...], scores: Float[np.ndarray, "subject component"]
    ) -> tuple["Adjustment", list[int]]:
        """Without the components that add no information, and the columns of those that are kept.

        The scores, times the roots of their weights, are those of the tested `names`, and then of
        `initial` and `others`.
        """
        count, kept = len(names), list[int]()
        products, every = scores.T @ scores, self.initial + self.others
        whitening = np.linalg.inv(np.linalg.cholesky(products[:count, :count]))
        for column, members in enumerate(every, count):
            if (pivot := products[column, column]) < _LITTLE_INFORMATION:
                continue
            left = products - np.outer(products[column], products[column]) / pivot
            if np.linalg.eigvalsh(whitening @ left[:count, :count] @ whitening.T)[0] < _CONFOUNDED:
                self._report_confounded(names, members)
                continue
            products = left
            kept.append(column)
        found = [every[column - count] for column in kept]
        initial = [members for members in found if members in self.initial]
        return self._replace(initial=initial, others=found[len(initial) :]), kept

    def _report_confounded(self, names: tuple[str, ...], members: list[str]) -> None:
        other = "+".join(members)
        cause = f"The data cannot tell an effect on {listing(names)} from one on {other}"
        if self.chosen and members in self.others:
            raise InputError(f"{cause}. Leave {other} out of adjust_for, or out of on.")
        warn(
            f"{cause}, so the test is not adjusted for that. A hit may act on either.", DataWarning
        )


def as_text(components: Components) -> str:
    """For the column `adjusted_for`. Commas tie members, as they do on the command line."""
    return "; ".join(",".join(members) for members in components) or _NOTHING


def from_text(text: str) -> Components:
    return [] if text == _NOTHING else [item.split(",") for item in text.split("; ")]
