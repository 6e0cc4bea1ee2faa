"""Chains of the no-U-turn sampler, in coordinates in which the posterior is about N(0, I)."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmsm._errors import extra
from jaxmsm.batch import compiled, map_batched
from jaxmsm.fitting.posterior._prior import Prior
from jaxmsm.inference import Affine, Objective
from jaxmsm.kernels import random_key

MOST_DOUBLINGS = 10  # of a trajectory, as blackjax has it
_FIRST_STEP = 0.5


def blackjax() -> Any:
    return extra("blackjax", "bayes", "Sampling from the posterior")


class Target(eqx.Module):
    """`whitening` gives the position at the sampler's coordinates."""

    objective: Objective
    weights: Float[Any, " subject"]
    prior: Prior
    whitening: Affine

    def log_density(self) -> Any:
        """As a function whose first derivative is the objective's own gradient."""
        gradient = self.objective.gradient(self.weights)

        @jax.jit  # traced once, wherever the sampler calls it
        def density(coordinates: Array) -> Array:
            position = self.whitening(coordinates)
            loglik, slope = gradient(here := lax.stop_gradient(position))
            value = loglik + slope @ (position - here) + self.prior(position)
            return jnp.where(jnp.isnan(value), -jnp.inf, value)

        return density


class Chains(NamedTuple):
    """The draws after the warm-up, in the sampler's coordinates, and what the sampler met."""

    coordinates: Float[Any, "*chain draw free"]
    log_density: Float[Any, "*chain draw"]
    energy: Float[Any, "*chain draw"]
    diverging: Bool[Any, "*chain draw"]
    steps: Int[Any, "*chain draw"]


@compiled("draws", "warmup", "batch_size", "version", hot=True)
def run_chains(
    target: Target,
    seed: Array,
    numbers: Int[Array, " chain"],
    acceptance: Array,
    *,
    draws: int,
    warmup: int,
    batch_size: int,
    version: str,
) -> Chains:
    """The `version` of blackjax is a part of the program's name in the cache."""
    library, density, size = blackjax(), target.log_density(), len(target.whitening.offset)
    tuner = library.window_adaptation(
        library.nuts, density, initial_step_size=_FIRST_STEP, target_acceptance_rate=acceptance
    )

    def chain(number: Array) -> Chains:
        keys = jax.random.split(random_key(seed, number), 2 + draws)
        (state, tuned), _ = tuner.run(keys[0], jax.random.normal(keys[1], (size,)), warmup)
        sampler = library.nuts(density, **tuned)

        def step(state: Any, key: Array) -> tuple[Any, Chains]:
            state, info = sampler.step(key, state)
            met = (info.energy, info.is_divergent, info.num_integration_steps)
            return state, Chains(state.position, state.logdensity, *met)

        return lax.scan(step, state, keys[2:])[1]

    return map_batched(chain, numbers, batch_size)
