"""The simulation of a transition model, and the efficiency bound of the linear one."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmsm._errors import InputError, counted, finite_number, listing
from jaxmsm.batch import compiled
from jaxmsm.data import Formula, encode
from jaxmsm.inference import Affine
from jaxmsm.models._arguments import as_items
from jaxmsm.models._conditional import log_normal
from jaxmsm.models._lag_rows import LagSettings
from jaxmsm.models._lags import Assembler, Lagged, LagTerms
from jaxmsm.models._parameters import find_label
from jaxmsm.models._plan import Follow, Packed, Plan, Records, Setting, Simulator
from jaxmsm.models._processes import Covariates, initial_process

_TRIAL = 2000  # subjects in the data set that scales the parameters
_LARGEST = 1e12

BySlot = Float[Array, "slot subject"]


class _Simulator(Simulator):
    """`values` gives the regression's labels and any variance.

    Attributes:
        table: The columns of the formula by profile. Those named in `drawn` are processes.
    """

    covariates: Covariates
    initial: Any
    table: Float[Any, "column profile"]
    values: Affine
    error: Float[Any, ""]
    step: Float[Any, ""]
    assembler: Any
    terms: LagTerms = eqx.field(static=True)
    drawn: tuple[str, ...] = eqx.field(static=True)
    family: str = eqx.field(static=True)
    transform: Any = eqx.field(static=True)

    def _past(self, outcomes: Array) -> Array:
        return outcomes if self.transform is None else self.transform(outcomes)

    def _back(self, values: BySlot, lag: int) -> BySlot:
        depth = min(self.terms.depth, len(values))
        return jnp.roll(values, lag, axis=0)[depth:]

    def _columns(
        self, profile: Array, columns: Mapping[str, Array], past: BySlot, noisy: BySlot
    ) -> tuple[list, list]:
        covariates = [
            columns[name] if name in self.drawn else jnp.broadcast_to(line[profile], past.shape)
            for name, line in zip(self.terms.covariates, jnp.asarray(self.table), strict=True)
        ]
        return self.terms.columns(self._back, past, covariates, noisy)

    def _predictors(self, values: Array, *data: Any) -> BySlot:
        exact, noisy = self._columns(*data)
        return values[0] + sum(b * x for b, x in zip(values[1:], exact + noisy, strict=False))

    def _outcomes(
        self, values: Array, data: tuple, first: BySlot, respond: Any, noise: Any
    ) -> BySlot:
        """`respond(predictor, noise)` gives the outcomes of one visit, after those of `first`."""
        profile, columns, true = data
        q, others = self.terms.order[0], self._predictors(values, profile, columns, 0 * true, true)

        def visit(past: Array, item: tuple[Array, Any]) -> tuple[Array, Array]:
            outcome = respond(item[0] + (values[1 : 1 + q, None] * past).sum(axis=0), item[1])
            return jnp.concatenate([self._past(outcome)[None], past])[:q], outcome

        past = self._past(jnp.pad(first, ((max(q - len(first), 0), 0), (0, 0))))[::-1][:q]
        return jnp.concatenate([first, lax.scan(visit, past, (others, noise))[1]])

    def simulate(self, key: Array, position: Array, follow: Follow) -> Records:
        seen, noisy, values = follow.attended(), self.terms.noisy, self.values(position)
        keys, depth = jax.random.split(key, 3), min(self.terms.depth, len(seen))
        columns, first = self.covariates(keys[0], follow, self.initial)
        true, shape = columns[noisy], (len(seen) - depth, seen.shape[1])
        respond, noise = _responses(self.family, keys[1], shape, values[len(self.terms.labels) :])
        outcomes = self._outcomes(
            values, (follow.profile, columns, true), first[:depth], respond, noise
        )
        reading = true + jnp.sqrt(self.error) * jax.random.normal(keys[2], true.shape)
        columns = {name: columns[name] for name in self.covariates.processes} | {
            noisy: reading,
            f"true_{noisy}": true,
        }
        time = jnp.broadcast_to(self.step * jnp.arange(len(seen))[:, None], seen.shape)
        return Records(follow.profile, time, jnp.full(seen.shape, -1), outcomes, seen, columns)

    def lagged(self, records: Records) -> Lagged:
        """Visit by visit. A visit that was not attended has a subject past the last."""
        reading, seen = records.columns[self.terms.noisy], self._back(records.seen, 0)
        exact, noisy = self._columns(
            records.profile, records.columns, self._past(records.value), reading
        )
        subjects = len(records.profile)
        return Lagged(
            self._back(records.value, 0).ravel(),
            jnp.array(exact).reshape(len(exact), seen.size),
            jnp.array(noisy).reshape(len(noisy), seen.size),
            self._back(reading, 1).ravel(),
            jnp.arange(seen.size) < subjects,
            jnp.where(seen, jnp.arange(subjects)[None], subjects).ravel(),
        )

    def pack(self, records: Records, nodes: int) -> Packed:
        seen, subjects = self._back(records.seen, 0), len(records.profile)
        order = jnp.where(seen, jnp.arange(seen.size).reshape(seen.shape), -1)
        return Packed(self.assembler(self.lagged(records), subjects, order), subjects)

    def efficient_scores(self, records: Records, position: Array) -> Float[Array, "subject free"]:
        """The complete-data score given the data, less its mean given the sufficient statistics.

        It takes the true covariate at its linear regression on those statistics, which is exact if
        it is normal. The score is quadratic in the residuals, so a few points give its mean.
        """
        truth, known, name = (
            self.values(position),
            (records.profile, records.columns),
            self.terms.noisy,
        )
        slope, variance, depth = truth[-2], truth[-1], self.terms.depth
        reading, first = records.columns[name], records.value[:depth]
        total = variance + slope**2 * self.error
        residual = records.value[depth:] - self._predictors(truth, *known, records.value, reading)
        estimate = reading.at[depth:].add(self.error * slope * residual / total)
        exact = self._columns(*known, 0 * reading, reading)[0]
        given = jnp.vstack([jnp.ones_like(reading[:1]), estimate[depth:], first, *exact]).T
        mean = (given @ jnp.linalg.lstsq(given, records.columns[f"true_{name}"].T)[0]).T

        def scores(residual: BySlot) -> Array:
            y = self._outcomes(
                truth, (*known, estimate), first, jnp.add, residual * variance / total
            )

            def loglik(values: Array) -> Array:
                left = y[depth:] - self._predictors(values, *known, y, mean)
                return log_normal(left, values[-1]).sum(axis=0)

            return jax.jacfwd(lambda at: loglik(self.values(at)))(position)

        count = len(residual)
        points = jnp.sqrt(count * total) * np.vstack([np.eye(count), -np.eye(count)])
        middle = lax.map(lambda point: scores(point[:, None] + 0 * residual), points).mean(axis=0)
        return scores(residual) - middle


def _responses(family: str, key: Array, shape: tuple[int, int], variance: Array) -> tuple[Any, Any]:
    if family == "gaussian":
        return jnp.add, jnp.sqrt(variance[0]) * jax.random.normal(key, shape)
    if family == "binomial":
        return lambda x, level: 1.0 * (level < jax.nn.sigmoid(x)), jax.random.uniform(key, shape)

    def count(predictor: Array, key: Array) -> Array:
        mean = jnp.exp(predictor)
        return jnp.where(
            mean < _LARGEST, jax.random.poisson(key, jnp.fmin(mean, _LARGEST)), jnp.inf
        )

    return count, jax.random.split(key, shape[0])


@dataclass(frozen=True)
class _LagPlan(Plan):
    own: LagSettings
    outcome: str

    @property
    def state(self) -> str:
        return self.outcome

    @property
    def has_likelihood(self) -> bool:
        return self.own.has_likelihood

    @property
    def variance(self) -> str:
        return "observed" if self.own.structural else "robust"

    def start(self, truth: np.ndarray) -> np.ndarray:
        """A path begins at the naive fit. The origin is that of a linear model's trial data."""
        return 0 * truth if self.own.family == "gaussian" else truth

    def require_bound(self, dropout_rate: float) -> None:
        own = self.own
        if (
            own.family != "gaussian"
            or own.order[1] != 1
            or own.transform
            or own.structural
            or dropout_rate
        ):
            super().require_bound(dropout_rate)


_simulate, _lagged = compiled()(_Simulator.simulate), compiled()(_Simulator.lagged)


def lag_plan(setting: Setting, own: LagSettings) -> Plan:
    covariates = Covariates.of(setting)
    terms, table = _terms(setting, own, covariates)
    if setting.visits < terms.depth:
        raise InputError(
            f"There are too few visits for order={own.order}: it needs "
            f"{counted(terms.depth, 'visit')} after time 0, and the protocol has {setting.visits}."
        )
    simulator = _Simulator(
        covariates,
        initial_process(setting.initial),
        table,
        Affine(np.zeros((0, 0)), np.zeros(0)),
        np.float64(own.error[0]),
        np.float64(own.step),
        None,
        terms,
        tuple(name for name in terms.covariates if name in covariates.processes),
        own.family,
        own.transform,
    )
    trial = _trial(setting, own, simulator) if setting.trial is None else setting.trial
    rows = jax.device_get(_lagged(simulator, trial))
    if not all(np.isfinite(field).all() for field in rows):
        raise InputError(
            "At the true values the outcomes or covariates are not finite. Counts explode when "
            'past ones enter as they are: use lag_transform="log1p".'
        )
    parameters, assembler = own.prepare(terms, rows, own.error)
    simulator = _completed(simulator, parameters.values, assembler)
    return _LagPlan(parameters, simulator, (), (), False, True, own, terms.outcome)


def _completed(simulator: _Simulator, values: Affine, assembler: Assembler) -> _Simulator:
    return jax.device_put(replace(simulator, values=values, assembler=assembler))


def _terms(
    setting: Setting, own: LagSettings, covariates: Covariates
) -> tuple[LagTerms, np.ndarray]:
    """A process must be a term on its own, since formulas are worked out before simulating."""
    if own.noisy not in (*covariates.processes, *covariates.constant):
        raise InputError(
            f"Give the true values of {own.noisy} in population=, as a distribution or a process "
            "such as jm.Autoregressive(...)."
        )
    drawn = [name for name in own.formula.columns if name in covariates.processes]
    for term in map(str, own.formula.parsed):
        if term not in drawn and (inside := set(Formula(term).columns) & set(drawn)):
            raise InputError(
                f"{listing(sorted(inside))} is a process, so it cannot be part of the term {term}. "
                "Give that term a process of its own in population=."
            )
    panel = setting._replace(profiles=setting.profiles.assign(**dict.fromkeys(drawn, 0.0))).panel()
    encoding, raw = encode(own.formula, panel, panel.first_rows(), np.zeros(0, int))
    changing = covariates.varying(setting.visits)
    varying = tuple(name in changing for name in encoding.names)
    lagged = (re.fullmatch(r"(.*)\[-1\]", str(label).strip()) for label in setting.truth)
    others = (*covariates.processes, *setting.profiles)
    outcome = next((found[1] for found in lagged if found and found[1] not in others), "y")
    return LagTerms(outcome, encoding.names, varying, own.noisy, own.order), raw.T


def _trial(setting: Setting, own: LagSettings, simulator: _Simulator) -> Records:
    if own.structural:
        raise InputError(
            "structural=True is a way to analyse a study. Pass that model as analysis=."
        )
    labels = (*simulator.terms.labels, *["variance"] * (own.family == "gaussian"))
    values = np.full(len(labels), np.nan)
    for label, value in (
        *own.constraints.fixed,
        *as_items(setting.truth, "truth", '{"intercept": -1}'),
    ):
        values[find_label(labels, label, "truth")] = finite_number(value, f"truth[{label!r}]")
    for group in own.constraints.equal:
        tied = [find_label(labels, label, "equal") for label in group]
        values[tied] = np.fmax.reduce(values[tied])
    if np.isnan(values).any():
        raise InputError(
            f"truth lacks {listing(np.array(labels)[np.isnan(values)])}. Give each its value."
        )
    if own.family == "gaussian" and values[-1] <= 0:
        raise InputError(f"The true variance must be above 0, not {values[-1]:g}.")
    profile = np.random.default_rng(0).choice(
        len(setting.drawing), _TRIAL, p=setting.drawing / setting.drawing.sum()
    )
    times = np.linspace(0, setting.horizon, setting.visits + 1)[1:, None].repeat(_TRIAL, axis=1)
    fixed = replace(simulator, values=Affine(np.zeros((len(values), 0)), values))
    key = jax.random.key(0, impl="threefry2x32")
    trial = _simulate(
        fixed, key, np.zeros(0), Follow._make((profile, times, np.full(_TRIAL, np.inf)))
    )
    y = np.asarray(trial.value[: simulator.terms.depth])
    if (
        own.family != "gaussian"
        and ((y < 0) | (y != y.round()) | ((y > 1) & (own.family == "binomial"))).any()
    ):
        raise InputError(f"initial gives outcomes that the {own.family} family cannot have.")
    return trial
