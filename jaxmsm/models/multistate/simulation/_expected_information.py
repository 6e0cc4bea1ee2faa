"""The exact expected information of a schedule of visits, from every history of readings.

A node stands for the histories so far that leave the same filter over the true states. It holds
their probability times that filter, and times its derivatives. Scores of successive observations
are uncorrelated, so the information is a sum over nodes of Σ ∇p ∇p'/p for what is seen next: a
reading at the next visit, or a death or dropout before it, at Gauss-Legendre times. The
Kullback-Leibler divergence to other parameters is a sum over the same nodes.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmsm.batch import compiled
from jaxmsm.data import padded
from jaxmsm.inference import with_jacobian
from jaxmsm.kernels import transition_matrices
from jaxmsm.models.base._study_model import ExactInformation
from jaxmsm.models.multistate.likelihood._intensity import bounded
from jaxmsm.models.multistate.simulation._history_sums import LogRatios, ScoreProducts
from jaxmsm.models.multistate.simulation._population import PopulationModel

# Nodes taken at once, and room for all of them. Each size is one compiled program.
_SIZES = ((8, 2**11), (256, 2**14), (1024, 2**18 + 2**15))
BATCH_SIZE = 16  # profiles under one vmap, where the tree is small

_Carry = tuple[Array, ExactInformation]  # the nodes, and the sums so far


class PathTree(NamedTuple):
    """Level k holds the nodes after k visits, from chunk `bounds[k]` up to `bounds[k + 1]`.

    Attributes:
        child: The node that each reading leads to; past the last if the history ends there.
    """

    bounds: Int[Any, " level"]
    child: Int[Any, "chunk member reading"]


def _living(population: PopulationModel) -> Int[np.ndarray, " reading"]:
    return np.flatnonzero(~population.space.is_death)


def grow(
    population: PopulationModel,
    sources: Bool[np.ndarray, "recorded state"],
    visits: int,
    levels: int,
    most: int,
) -> PathTree | None:
    """The tree for this many visits, padded to `levels`, unless it has more than `most` nodes.

    Level 0 has a node for each state. Histories that leave one state possible share a node.
    """
    latent, size = population.space.latent, population.space.latent.graph.size
    alive, emissions = ~population.space.is_death[latent.parent], population.emission_model
    readings = sources[_living(population)][:, latent.parent] & alive
    goes_on = (readings & ~latent.graph.absorbing).any(axis=1)
    starts = np.asarray(population.initial if emissions is None else emissions.initial) > 0
    supports = np.diag(starts[latent.parent] & (latent.phase == 0))
    children = []
    for _ in range(visits):
        after = (supports @ latent.graph.reach)[:, None] & readings & goes_on[:, None]
        counts = after.sum(axis=2)
        child = np.where(counts == 1, after.argmax(axis=2), -1)
        child[counts > 1] = size + np.arange((counts > 1).sum())
        children.append(child)
        supports = np.vstack([np.diag(after[counts == 1].any(axis=0)), after[counts > 1]])
        if sum(map(len, children)) + len(supports) > min(most, _SIZES[-1][1]):
            return None
    children.append(np.full((len(supports), len(readings)), -1))
    for width, room in _SIZES:
        bounds = np.cumsum([0, *(-(-len(level) // width) for level in children)])
        if bounds[-1] * width <= room:
            table = np.full((room, len(readings)), room, np.int32)
            for level, low, high in zip(children, bounds * width, bounds[1:] * width, strict=False):
                table[low : low + len(level)] = np.where(level < 0, room, high + level)
            return PathTree(padded(bounds, levels + 1), table.reshape(-1, width, len(readings)))
    return None


class InformationInputs(NamedTuple):
    """What stays the same as the visit times vary. `cuts` are where the rates may jump."""

    population: PopulationModel
    position: Float[Any, " free"]
    profiles: Int[Any, " profile"]
    weights: Float[Any, " profile"]
    tree: PathTree
    visits: int
    dropout_rate: float
    cuts: Float[Any, " cut"]


@compiled("points", "slopes")
def information(
    given: InformationInputs, times: Float[Array, " time"], *, points: int, slopes: bool
) -> Any:
    """`times` are the visits, then copies of the end. `points` is the quadrature's order."""
    total = partial(_total, given, ScoreProducts(given.position), points)
    return with_jacobian(total, times) if slopes else total(times)


@compiled("points", "slopes")
def divergence(
    given: InformationInputs, times: Array, other: Array, *, points: int, slopes: bool
) -> tuple[Float[Array, ""], Array]:
    """The divergence, and its gradient: in the times for `slopes`, and else in `other`."""

    def total(times: Array, other: Array) -> Array:
        return _total(given, LogRatios(jnp.stack([given.position, other])), points, times)[0]

    if slopes:
        return with_jacobian(lambda times: total(times, other), times)
    return with_jacobian(partial(total, times), other)


def _total(
    given: InformationInputs, sums: ScoreProducts | LogRatios, points: int, times: Array
) -> ExactInformation:
    edges, count = jnp.append(0.0, times), len(given.profiles)
    batch_size = 1 if given.tree.child.shape[1] > _SIZES[0][0] else min(count, BATCH_SIZE)
    of_profile = partial(_of_profile, given, sums, edges, points)
    each = lax.map(of_profile, given.profiles, batch_size=batch_size)
    return jax.tree.map(lambda part: jnp.tensordot(given.weights, part, 1), each)


def _of_profile(
    given: InformationInputs,
    sums: ScoreProducts | LogRatios,
    edges: Array,
    points: int,
    profile: Array,
) -> ExactInformation:
    population, tree, rate = given.population, given.tree, given.dropout_rate
    initial, readings = sums.stacked(partial(_constants, population, profile))
    chunks, width, _ = tree.child.shape
    size = initial.shape[1]
    roots = sums.certain(jnp.diag(initial[0] * ~population.rates.graph.absorbing))
    nodes = jnp.zeros((chunks * width, len(initial), size)).at[:size].set(roots)

    def level(index: Array, state: _Carry) -> _Carry:
        start, end, last = edges[index], edges[index + 1], index == given.visits
        times, lengths = _quadrature(start, end, given.cuts, points)
        moved, exits = sums.stacked(
            partial(_interval, population, profile, start, jnp.append(times, end))
        )
        staying = jnp.append(lengths * jnp.exp(-rate * times), 0.0)
        followed = jnp.exp(-rate * end)
        alive = (rate * staying).at[-1].set(followed * last)
        exit_weights = jnp.concatenate([alive, jnp.tile(staying, len(population.space.deaths))])

        def visit(chunk: Array, state: _Carry) -> _Carry:
            nodes, so_far = state
            here = jnp.moveaxis(lax.dynamic_slice_in_dim(nodes, chunk * width, width), 0, -1)
            arrived = sums.product(here, moved)
            chances = sums.product(arrived, readings)
            gain = sums.gain(sums.product(here, exits), exit_weights)
            gain += sums.gain(chances, jnp.full(chances.shape[1], followed * ~last))
            children = sums.children(arrived, readings, chances).transpose(3, 2, 0, 1)
            nodes = nodes.at[tree.child[chunk]].add(children, mode="drop")
            visits = followed * ~last * chances[0].sum()
            return nodes, ExactInformation(so_far.information + gain, so_far.visits + visits)

        return lax.fori_loop(tree.bounds[index], tree.bounds[index + 1], visit, state)

    first = ExactInformation(sums.gain(initial[..., None], jnp.ones(size)), jnp.zeros(()))
    return lax.fori_loop(0, given.visits + 1, level, (nodes, first))[1]


def _quadrature(start: Array, end: Array, cuts: Array, points: int) -> tuple[Array, Array]:
    unit, weights = np.polynomial.legendre.leggauss(points)
    edges = jnp.concatenate([start[None], bounded(cuts, start[None], end[None])[:, 0], end[None]])
    half = jnp.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (unit[None] + 1)).ravel(), (half * weights[None]).ravel()


def _constants(
    population: PopulationModel, profile: Array, position: Array
) -> tuple[Array, Float[Array, "state reading"]]:
    """The initial probabilities, and the chance of each reading in each latent state."""
    coefficients, latent = population.first_class(position), population.space.latent
    codes = jnp.asarray(_living(population))
    initial = population.initial_probabilities(coefficients, profile[None])[latent.parent, 0]
    initial *= latent.phase == 0
    first, emissions = jnp.zeros(codes.shape, bool), population.emission_model
    profiles, values = jnp.full(codes.shape, profile), jnp.zeros(codes.shape)
    allowed, inputs = population.observe(profiles, codes, values, first)
    chances = jnp.exp(emissions(coefficients, inputs)) if emissions and inputs else 1.0
    return initial, jnp.where(allowed[latent.parent], chances, 0.0)


def _interval(
    population: PopulationModel,
    profile: Array,
    start: Array,
    times: Float[Array, " time"],
    position: Array,
) -> tuple[Float[Array, "state state"], Float[Array, "state exit"]]:
    """The matrix to the last time; and to each time, survival and each death's density."""
    graph, latent = population.rates.graph, population.space.latent
    profiles, starts = jnp.full(times.shape, profile), jnp.full(times.shape, start)
    log_rates, gaps = population.log_rates(position, profiles, starts, times)
    hazards = (jnp.exp(log_rates) * gaps[None]).reshape(len(log_rates), -1)
    matrices = transition_matrices(graph, hazards).reshape(graph.size, graph.size, *gaps.shape)
    segments = matrices.transpose(2, 3, 0, 1)
    moved = lax.scan(lambda so_far, segment: (so_far @ segment, None), segments[0], segments[1:])[0]
    dead = population.space.is_death[latent.parent]
    death_rates = graph.matrix(jnp.exp(log_rates[:, -1]))[:, np.flatnonzero(dead)]
    deaths = jnp.einsum("tab,bdt->adt", moved, death_rates)
    alive = (moved @ (~dead).astype(float)).T
    return moved[-1], jnp.concatenate([alive[:, None], deaths], axis=1).reshape(graph.size, -1)
