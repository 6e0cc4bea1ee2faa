"""A transition model's settings and its regression on lags, for panels and simulated data."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmsm._errors import InputError
from jaxmsm.data import Formula
from jaxmsm.inference import Affine, Objective
from jaxmsm.models.base._linear_predictor import whiten
from jaxmsm.models.base._parameters import Constraints, ParameterBlock, ParameterKind, Parameters
from jaxmsm.models.transition_glm._conditional_score import Conditional, Errors, Regression
from jaxmsm.models.transition_glm._kalman import Structural

_RATIOS = {"gaussian": "coefficient", "binomial": "odds ratio", "poisson": "rate ratio"}
_BASELINES = {"gaussian": "coefficient", "binomial": "odds", "poisson": "rate"}
_VARIANCE = ParameterKind("variance", exponentiated=False, tested=False)
_OF_COVARIATE = ParameterKind("true covariate", exponentiated=False, tested=False)


class LagSettings(NamedTuple):
    """The arguments of a `TransitionGLM`. `error` is the error variance and its standard error."""

    formula: Formula
    noisy: str
    error: tuple[float, float]
    family: str
    order: tuple[int, int]
    transform: Any
    step: float
    replicates: tuple[str, ...]
    validation: str | None
    score: str
    structural: bool
    constraints: Constraints

    @property
    def estimated(self) -> bool:
        return bool(self.replicates) or self.validation is not None

    @property
    def has_likelihood(self) -> bool:
        return self.structural or not (self.estimated or self.error[0])

    def require_signal(self, error: float, readings: np.ndarray) -> None:
        if 0 < error >= readings.var(ddof=min(len(readings) - 1, 1)):
            raise InputError(
                f"The error variance, {error:.4g}, is at or above the variance of {self.noisy} "
                f"itself, {readings.var():.4g}, which would leave nothing of its true values. "
                "error_variance must be a smaller variance, in that column's units squared."
            )


def lag_label(name: Any, lag: int) -> str:
    return f"{name}[-{lag}]" if lag else str(name)


class Lagged(NamedTuple):
    """The rows that have all their lags, in NumPy or JAX.

    Attributes:
        previous: The noisy covariate one visit back. Only the structural model reads it.
        opens: Whether the row before is not among these.
    """

    outcome: Float[Any, " row"]
    exact: Float[Any, "exact row"]
    noisy: Float[Any, "lag row"]
    previous: Float[Any, " row"]
    opens: Bool[Any, " row"]
    subject: Int[Any, " row"]


class LagTerms(NamedTuple):
    """The names of a model's columns, and which covariates change from visit to visit."""

    outcome: str
    covariates: tuple[str, ...]
    varying: tuple[bool, ...]
    noisy: str
    order: tuple[int, int]

    @property
    def depth(self) -> int:
        """The visits that a row needs before it."""
        return max(self.order[0], self.order[1] - 1)

    @property
    def covariate_lags(self) -> list[tuple[int, int]]:
        return [
            (j, lag)
            for j, varies in enumerate(self.varying)
            for lag in range(self.order[1] if varies else 1)
        ]

    @property
    def exact_labels(self) -> list[str]:
        own = [lag_label(self.outcome, lag + 1) for lag in range(self.order[0])]
        return own + [lag_label(self.covariates[j], lag) for j, lag in self.covariate_lags]

    @property
    def labels(self) -> list[str]:
        noisy = [lag_label(self.noisy, lag) for lag in range(self.order[1])]
        return ["intercept", *self.exact_labels, *noisy]

    def beyond(self, order: tuple[int, int]) -> list[str]:
        """The labels that a model of this lower order lacks."""
        return [label for label in self.labels if label not in self._replace(order=order).labels]

    def columns(
        self, back: Callable[[Any, int], Any], past: Any, covariates: Any, noisy: Any
    ) -> tuple[list, list]:
        """The exact and the noisy columns. `back(values, lag)` gives values `lag` visits back."""
        exact = [back(past, lag + 1) for lag in range(self.order[0])]
        exact += [back(covariates[j], lag) for j, lag in self.covariate_lags]
        return exact, [back(noisy, lag) for lag in range(self.order[1])]


class Assembler(eqx.Module):
    """Makes the objective of some lagged rows.

    Attributes:
        centres: The means of the exact and noisy columns, which `lift` takes to be removed.
        opening, later: For the structural model, the columns of [1, exact, previous] that the
            true covariate depends on.
    """

    lift: Affine
    centres: Float[Any, " column"]
    error: Float[Any, ""]
    error_se: Float[Any, ""]
    family: str = eqx.field(static=True)
    linear: bool = eqx.field(static=True)
    opening: tuple[int, ...] = eqx.field(static=True)
    later: tuple[int, ...] = eqx.field(static=True)

    def __call__(
        self, rows: Lagged, subjects: int, order: Any, errors: Errors | None = None
    ) -> Objective:
        count = len(rows.exact)
        exact = rows.exact - self.centres[:count, None]
        if not self.opening:
            noisy = rows.noisy - self.centres[count:, None]
            regression = Regression(rows.outcome, exact, noisy, rows.subject)
            return Conditional(
                self.lift,
                regression,
                self.error,
                self.error_se,
                errors,
                self.family,
                self.linear,
                subjects,
            )
        columns = jnp.vstack([jnp.ones_like(rows.noisy), rows.exact, rows.previous])
        own = count + 3
        return Structural(
            self.lift,
            Regression(rows.outcome, exact, rows.noisy, rows.subject),
            self.error,
            columns[np.array(self.opening)],
            columns[np.array(self.later)],
            rows.opens,
            order,
            (own, own + len(self.opening) + 1),
        )


def _least_squares(
    labels: list[str], kinds: list[ParameterKind], raw: np.ndarray, target: np.ndarray
) -> tuple[ParameterBlock, float]:
    """A least-squares start, in units of the residuals' standard deviation, and their variance."""
    white, factor = whiten(raw.T)
    white = np.column_stack([np.ones(len(target)), white])
    start = target @ white / len(target)
    variance = float(np.mean((target - white @ start) ** 2))
    variance = variance if variance > 1e-20 * np.mean(target**2) else 1.0
    scale = np.sqrt(variance)
    scaling = Affine(factor / scale, 0 * start)
    return ParameterBlock(tuple(labels), tuple(kinds), scaling, start[None] / scale), variance


def _single(label: str, kind: ParameterKind, start: float, unit: float) -> ParameterBlock:
    return ParameterBlock(
        (label,), (kind,), Affine(np.array([[1 / unit]]), np.zeros(1)), np.array([[start / unit]])
    )


def _regression(terms: LagTerms, family: str, rows: Lagged) -> list[ParameterBlock]:
    raw, exponentiated = np.vstack([rows.exact, rows.noisy]), family != "gaussian"
    kinds = [ParameterKind(_BASELINES[family], exponentiated, tested=not exponentiated)]
    kinds += [ParameterKind(_RATIOS[family], exponentiated, tested=True)] * len(raw)
    if not exponentiated:
        block, variance = _least_squares(terms.labels, kinds, raw, rows.outcome)
        return [block, _single("variance", _VARIANCE, variance, 2 * variance)]
    mean = (rows.outcome.sum() + 0.5) / (len(rows.outcome) + 1)
    start = np.zeros((1, 1 + len(raw)))
    start[0, 0] = np.log(mean / (1 - mean) if family == "binomial" else mean)
    scaling = Affine(whiten(raw.T)[1], 0 * start[0])
    return [ParameterBlock(tuple(terms.labels), tuple(kinds), scaling, start)]


def _autoregression(
    terms: LagTerms, rows: Lagged, error: float
) -> tuple[list[ParameterBlock], list[tuple[int, ...]]]:
    """A run's first value may depend on all that came before it, and later ones on covariates."""
    columns = np.vstack([rows.exact, rows.previous])
    names = [*terms.exact_labels, lag_label(terms.noisy, 1)]
    blocks, chosen = [], []
    for prefix, among, skipped in (("first", rows.opens, 0), ("next", ~rows.opens, terms.order[0])):
        candidates = np.arange(skipped, len(columns))
        varies = whiten(columns[candidates][:, among].T)[0].any(axis=0)
        always = (candidates == candidates[-1]) & (prefix == "next")  # the previous value
        kept, name = candidates[varies | always], f"{prefix}[{terms.noisy}]"
        labels = [name, *(f"{name}:{names[j]}" for j in kept)]
        block, variance = _least_squares(
            labels, [_OF_COVARIATE] * len(labels), columns[kept][:, among], rows.noisy[0][among]
        )
        start = np.log(max(variance - error, variance / 10))
        blocks += [block, _single(f"log_variance[{prefix}]", _OF_COVARIATE, start, 1.0)]
        chosen.append((0, *(kept + 1).tolist()))
    return blocks, [chosen[0], chosen[1][:-1]]


def prepare(
    own: LagSettings, terms: LagTerms, rows: Lagged, error: tuple[float, float]
) -> tuple[Parameters, Assembler]:
    """Scale the parameters to these rows. `error` is the error variance or its start, and an SE."""
    if own.structural and (rows.opens.all() or not terms.depth):
        raise InputError(
            "structural=True needs q of 1 or more, and subjects with two consecutive visits after "
            "their first q."
        )
    blocks = _regression(terms, own.family, rows)
    chosen: list[tuple[int, ...]] = [(), ()]
    centres = np.vstack([rows.exact, rows.noisy]).mean(axis=1)
    if own.estimated:
        blocks.append(_single("error_variance", _VARIANCE, error[0], error[0]))
    if own.structural:
        more, chosen = _autoregression(terms, rows, error[0])
        blocks, centres[-1] = blocks + more, 0.0
    parameters = Parameters.of(ParameterBlock.join(*blocks), own.constraints)
    centring = np.eye(len(parameters.labels))
    centring[0, 1 : 1 + len(centres)] = centres
    lift = Affine(*(centring @ part for part in parameters.values))
    variance, se = map(np.float64, error)
    linear = own.score == "linear"
    return parameters, Assembler(lift, centres, variance, se, own.family, linear, *chosen)
