"""A functional's mean over profiles of covariates and over classes, inside a compiled program."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmsm.kernels import barrier
from jaxmsm.models.multistate.likelihood._coefficients import CoefficientMap
from jaxmsm.models.multistate.likelihood._emission_model import initial_logits
from jaxmsm.models.multistate.likelihood._intensity import RateFunction
from jaxmsm.models.multistate.likelihood._mixture_sum import Membership
from jaxmsm.models.multistate.likelihood._random_effect_arrays import shifted
from jaxmsm.models.multistate.prediction._functionals import RatePath
from jaxmsm.models.multistate.prediction._given_effects import EffectNodes

Origin = Callable[[Array], tuple[Float[Array, " class"], Float[Array, "class start state"]]]
"""A pytree that gives one subject's probabilities of each class, and of each state within it."""


class ProfileBlocks(NamedTuple):
    """Profiles side by side in the lanes of blocks, each with segments of its own.

    `ends` counts the segments up to each time asked about, and then up to the last entry. The
    features of the classes, and any of the states at entry, are by time and lane too.
    """

    features: Float[Any, "*block feature segment lane"]
    gaps: Float[Any, "*block segment lane"]
    ends: Int[Any, "*block time lane"]
    shares: Float[Any, "*block lane"]
    of_classes: Float[Any, "*block time_or_1 feature lane"]
    of_entry: Any


class EntryStates(NamedTuple):
    """The states in which subjects can enter, and the first phase of each."""

    allowed: Bool[Any, " reported"]
    phases: Float[Any, "reported state"]

    def probabilities(self, initial: Array, features: Array) -> Float[Array, "state lane"]:
        logits = initial_logits(initial, features)
        return self.phases.T @ jax.nn.softmax(logits, axis=0, where=self.allowed[:, None])


class Averaged(eqx.Module):
    """Only the first `used` blocks count.

    If it is `conditional`, the functional's last column is the probability of the condition. Any
    `effects` take the place of classes.
    """

    functional: Callable[[RatePath], Array]
    rates: RateFunction
    coefficients: CoefficientMap
    blocks: ProfileBlocks
    used: Int[Any, ""]
    start: Float[Any, "start state"]
    prior: Membership | None
    origin: Origin | None
    entry: EntryStates | None
    conditional: bool = eqx.field(static=True)
    effects: Callable[[Array], EffectNodes] | None = None

    def __call__(self, position: Array) -> Array:
        coefficients, count = self.coefficients(position), self.coefficients.n_classes
        posterior, starts = jnp.ones(1), jnp.broadcast_to(self.start, (count, *self.start.shape))
        if self.origin is not None:
            posterior, starts = self.origin(position)

        if self.effects is not None:
            posterior, shifts, given = self.effects(position)
            coefficients, count = shifted(coefficients, shifts), len(shifts)
            starts = starts.repeat(count, axis=0) if given is None else given

        def of_class(block: ProfileBlocks, index: Array) -> Array:
            own, (size, lanes) = coefficients.of_class(index), block.gaps.shape
            group = index if self.effects is None else 0 * index
            log_rates = self.rates(own, block.features.reshape(len(block.features), size * lanes))
            entry = self.entry and jax.vmap(self.entry.probabilities, (None, 0))(
                own.initial, block.of_entry
            )
            rates = barrier(jnp.exp(log_rates).reshape(-1, size, lanes))
            start = starts[index][:, :, None] * jnp.ones((1, 1, lanes))
            ends, entered = block.ends[:-1], block.ends[-1]
            return self.functional(
                RatePath(self.rates.graph, rates, block.gaps, ends, start, group, entry, entered)
            )

        def shares(features: Array) -> Float[Array, "class lane"]:
            return jnp.exp(replace(cast(Membership, self.prior), features=features.T)(position))

        @jax.jit  # traced once, for its shape and for the loop
        def of_block(index: Array) -> Array:
            block = jax.tree.map(lambda array: array[index], self.blocks)
            if count == 1:
                found = of_class(block, jnp.zeros((), int))
            else:
                each = lax.map(lambda group: of_class(block, group), jnp.arange(count))
                classes = posterior[:, None, None]
                if self.origin is None and self.effects is None:
                    classes = jax.vmap(shares, out_axes=1)(block.of_classes)
                found = (each * lax.expand_dims(classes, range(2, each.ndim - 1))).sum(axis=0)
            if self.conditional:
                found = found[:, :-1] / found[:, -1:]
            return found @ block.shares

        if len(self.blocks.shares) == 1:
            return of_block(jnp.zeros((), int))
        zeros = jnp.zeros(of_block.eval_shape(self.used).shape)
        return lax.fori_loop(0 * self.used, self.used, lambda k, sums: sums + of_block(k), zeros)
