"""Likelihood-ratio tests within each replicate, by fitting it again under each null."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import chdtrc

from jaxmsm._errors import InputError, finite_number
from jaxmsm.models import StudyModel, as_list
from jaxmsm.studies._power import PlannedTest, joint_label


class Hypothesis(NamedTuple):
    """The hypothesis that all of these labels have the `null` value."""

    labels: tuple[str, ...]
    null: float


class Restrictions(NamedTuple):
    """Where each fit begins, and the projection on the directions in which it may move.

    The first fit has no restriction.
    """

    start: Float[Any, "fit free"]
    free: Float[Any, "fit free free"]


def hypotheses(given: Any) -> list[Hypothesis]:
    """Read a list of labels, in which an inner list is one joint test, or a dict of null values."""
    example = '["1->2:x", ["1->2:x", "2->3:x"]]'
    is_dict = isinstance(given, Mapping)
    pairs = given.items() if is_dict else ((x, 0.0) for x in as_list(given, "lr_tests", example))
    found = (
        Hypothesis(tuple(as_list(labels, "lr_tests", example)), finite_number(null, "Each null"))
        for labels, null in pairs
    )
    return list(dict.fromkeys(found))


class LikelihoodRatios(NamedTuple):
    """The tests that one analysis can make: those whose labels are all free in it."""

    tests: dict[Hypothesis, PlannedTest]
    labels: list[str]

    @classmethod
    def of(
        cls, asked: Sequence[Hypothesis], plan: StudyModel, start: np.ndarray
    ) -> "LikelihoodRatios":
        tests, parameters = {}, plan.parameters
        for hypothesis in asked if plan.has_likelihood else ():
            with suppress(InputError):
                tests[hypothesis] = PlannedTest.of(parameters, start, *hypothesis, 0.05, "lr")
        return cls(tests, [joint_label(parameters, own.labels) for own in tests])

    @property
    def nulls(self) -> dict[str, float]:
        return {label: own.null for label, own in zip(self.labels, self.tests, strict=True)}

    def restrictions(self, start: np.ndarray) -> Restrictions | None:
        if not self.tests:
            return None
        starts, free = [start], [np.eye(len(start))]
        for test in self.tests.values():
            inverse = np.linalg.pinv(test.gradients)
            starts.append(start - inverse @ test.effect)
            free.append(free[0] - inverse @ test.gradients)
        return Restrictions(np.array(starts), np.array(free))

    def p_values(self, statistics: Float[np.ndarray, "replicate test"]) -> pd.DataFrame:
        df = np.array([len(test.labels) for test in self.tests.values()])
        return pd.DataFrame(chdtrc(df, statistics), columns=pd.Index(self.labels, name="label"))
