"""The one pytree of a multistate model's arrays, from which every objective is made."""

from dataclasses import replace
from typing import Any, Self

import equinox as eqx
import numpy as np

from jaxmsm.inference import LatentSum, Objective, SumOfTerms, Terms
from jaxmsm.models.multistate.histories._transition_structure import TransitionStructure
from jaxmsm.models.multistate.likelihood._coefficients import CoefficientMap
from jaxmsm.models.multistate.likelihood._emission_model import EmissionModel
from jaxmsm.models.multistate.likelihood._intensity import RateFunction
from jaxmsm.models.multistate.likelihood._marginal_sum import ConditionedMarginalSum, MarginalSum
from jaxmsm.models.multistate.likelihood._mixture_sum import (
    ClassSum,
    ConditionedClassSum,
    Membership,
)
from jaxmsm.models.multistate.likelihood._random_effect_arrays import RandomArrays


class ModelArrays(eqx.Module):
    """Everything but the position and the outcomes.

    Attributes:
        coefficients: With a line for each class; one, and no `prior`, if the model is no mixture.
        conditioned: Whether each subject's terms include their being alive at entry, with a
            negative multiple.
    """

    space: TransitionStructure = eqx.field(static=True)
    rates: RateFunction
    coefficients: CoefficientMap
    emission_model: EmissionModel | None
    prior: Membership | None
    conditioned: bool = eqx.field(static=True)
    random: RandomArrays | None

    @property
    def selects_effects(self) -> bool:
        """Whether being alive at entry tells of a random effect. It does not of a whole group's."""
        return self.conditioned and self.random is not None and not self.random.shared

    def objective(self, groups: tuple[Terms, ...], subjects: int) -> Objective:
        if self.prior is not None:
            classes = ConditionedClassSum if self.conditioned else ClassSum
            return classes(self.coefficients, groups, self.prior)
        if self.random is not None:
            marginal = ConditionedMarginalSum if self.selects_effects else MarginalSum
            return marginal(self.coefficients.of_class(0), groups, self.random)
        kind = SumOfTerms if self.emission_model is None or self.conditioned else LatentSum
        return kind(self.coefficients.of_class(0), groups, subjects)

    def for_subjects(self, subjects: Any, size: int) -> Self:
        """With the covariates of membership, or the groups, of these subjects, padded to `size`."""
        if self.random is not None:
            return replace(self, random=self.random.for_subjects(subjects, size))
        if self.prior is None:
            return self
        features = self.prior.features[subjects]
        if size > len(features):
            features = np.pad(features, ((0, size - len(features)), (0, 0)))
        return replace(self, prior=replace(self.prior, features=features))
