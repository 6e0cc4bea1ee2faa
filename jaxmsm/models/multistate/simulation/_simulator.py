"""The ways in which a multistate study packs its data sets, and the choice among them.

One program should serve every size, seed and truth. So what depends on those is data, as far as
a CPU can skip the padding that this takes.
"""

from dataclasses import replace
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmsm.data import rounded_up
from jaxmsm.kernels import Graph, likely_tail
from jaxmsm.models.base._study_model import (
    Blocks,
    Demands,
    FollowUp,
    PackedObjective,
    Packing,
    SimulatedData,
    SimulatedPaths,
    Simulator,
)
from jaxmsm.models.multistate.simulation._interval_pooling import (
    Pieces,
    pooled_intervals,
    possible_pairs,
)
from jaxmsm.models.multistate.simulation._pack_simulated import (
    has_single_segments,
    pack_in_blocks,
    pack_whole,
    pooled_exits,
    segments_in_interval,
)
from jaxmsm.models.multistate.simulation._paths import followed, whole_paths
from jaxmsm.models.multistate.simulation._population import PopulationModel
from jaxmsm.models.multistate.simulation._records import recorded

_NODES = 8  # which fill a vector of a CPU
_EXIT_NODES = 10
_LIKELY_ERROR = 1e-7  # of pooling, at the true rates; estimates can be larger
_FIRST_ERROR = 1e-4  # the same, where a miss needs no new program; actual errors are far smaller
_ALWAYS_POOLED, _MOST_POOLED = 1024, 4096  # terms; between these, no more than there are subjects
_MOST_PIECES, _MOST_TERMS = 32, 8192
_LEAST_WARP, _MOST_WARP = 0.01, 30.0
_LATER_WARPS = (10.0, 1e3)  # for the replicates whose estimated rates are far higher than the truth
_CROWD = 25  # subjects for each node and profile, with fewer of whom few histories are alike
_BLOCK = 512  # subjects
_LEAST_VISITS = 12  # that a block has room for; whole data sets pay more for them, and get half
_LEAST_ROWS = 2**16


class MultistateSimulator(Simulator):
    """As a packer, it pools intervals on `pieces` or appends them to so many `rows`, if given.

    `pool_exits` switches the pooling of sequences, which `nodes` allow, on and off.
    """

    population: PopulationModel
    pieces: Pieces | None = None
    pool_exits: Bool[Any, ""] = np.True_
    rows: int = eqx.field(static=True, default=0)

    def simulate(self, key: Array, position: Array, follow: FollowUp) -> SimulatedData:
        return recorded(*followed(self.population, key, position, follow))

    def paths(self, key: Array, position: Array, follow: FollowUp, room: int) -> SimulatedPaths:
        return whole_paths(self.population, key, position, follow, room)

    def pack(self, records: SimulatedData, nodes: int) -> PackedObjective:
        return self.pack_blocks(Blocks.whole(records), nodes)

    def pack_blocks(self, data: Blocks, nodes: int) -> PackedObjective:
        if self.pieces is not None:
            return pooled_intervals(self.population, data, nodes, self.pieces)
        if self.rows:
            return pack_in_blocks(self.population, data, self.rows)
        if nodes:
            return pooled_exits(self.population, data, nodes, self.pool_exits)
        return pack_whole(self.population, data.draw(0))


def packings(
    simulator: MultistateSimulator, demands: Demands, longest: float, rates: np.ndarray | None
) -> list[Packing]:
    """`rates` are by edge and profile, or None for a model that cannot pool."""
    population, subjects = simulator.population, demands.subjects
    if population.random is not None:  # a subject who is only padding would count in a group
        return [Packing(simulator, 0, subjects)]
    if demands.by_subject or population.segments.changing or segments_in_interval(population) > 1:
        rates = None
    whole = _whole(simulator, demands)
    if not has_single_segments(population):
        crowd = _CROWD * _EXIT_NODES * population.segments.profiles
        if rates is None or not population.space.deaths or whole.width < crowd:
            return [whole]
        norm = longest * highest_exit_rate(population.rates.graph, rates)
        smooth = subjects >= crowd and subjects * likely_tail(norm, _EXIT_NODES) <= _LIKELY_ERROR
        choices = (replace(simulator, pool_exits=np.bool_(on)) for on in {smooth: 0, False: 0})
        return [replace(whole, packer=packer, nodes=_EXIT_NODES) for packer in choices]
    block = plain = whole
    if demands.in_blocks and population.prior is None and not demands.by_subject:
        block = Packing(simulator, 0, _BLOCK, _doubled(_LEAST_VISITS, demands.visits))
        plain = replace(block, packer=replace(simulator, rows=_rows(block, demands)))
    ladder = [] if rates is None else _pieces(population, demands, longest, rates)
    pooled = (replace(block, packer=replace(simulator, pieces=x), nodes=_NODES) for x in ladder)
    return [*pooled, plain]


def _doubled(least: int, need: int) -> int:
    return least * rounded_up(max(-(-need // least), 1))


def _whole(simulator: MultistateSimulator, demands: Demands) -> Packing:
    if not demands.may_pad:
        return Packing(simulator, 0, demands.subjects)
    visits = _doubled(_LEAST_VISITS // 2, demands.visits)
    return Packing(simulator, 0, _doubled(_BLOCK, demands.subjects), visits)


def _rows(block: Packing, demands: Demands) -> int:
    """The last block is written with all of its padding."""
    need = (demands.subjects + _BLOCK) * (demands.visits + 1) + _BLOCK * ((block.visits or 0) + 1)
    return _doubled(_LEAST_ROWS, need)


def _pieces(
    population: PopulationModel, demands: Demands, longest: float, rates: np.ndarray
) -> list[Pieces]:
    """The fewest pieces that suit the true rates, then finer ones; none if pooling cannot help."""
    graph = population.rates.graph
    terms = population.segments.profiles * len(possible_pairs(population)) * _NODES
    if terms > np.clip(demands.subjects, _ALWAYS_POOLED, _MOST_POOLED):
        return []
    room = min(_MOST_TERMS // terms, _MOST_PIECES)
    error = _FIRST_ERROR if demands.may_pad else _LIKELY_ERROR

    def needed(warp: float) -> int:
        # On the warped scale, the nearest singularity is π/4 from the real line.
        tails = (likely_tail(4 * np.log1p(warp) / count, _NODES) for count in range(1, room + 1))
        return 1 + sum(bool(demands.subjects * tail > error) for tail in tails)

    warp = max(longest * highest_exit_rate(graph, rates) / np.pi, _LEAST_WARP)
    if needed(warp) > room:
        return []
    warp = max(warp, min(longest * _detour_rate(graph, rates), _MOST_WARP))
    count = min(needed(warp), room)
    finer = [(2 * warp, 2 * count)] * (2 * count < room)
    later = [*finer, *((max(high, warp), room) for high in _LATER_WARPS)] * demands.may_pad
    return [
        Pieces(np.float64(longest), np.float64(w), np.int64(k), room if later else count)
        for w, k in [(warp, count), *later]
    ]


def highest_exit_rate(graph: Graph, rates: Float[np.ndarray, "edge profile"]) -> float:
    return float((np.eye(graph.size)[:, graph.sources] @ rates).max())


def _detour_rate(graph: Graph, rates: Float[np.ndarray, "edge profile"]) -> float:
    """One over the shortest gap at which a detour is as likely as the direct way to some state.

    The log-likelihood is singular about that far before a gap of 0, as when few die while well.
    It is found in NumPy, since `Graph.rate_matrix` would compile for each number of profiles.
    """
    matrix = np.zeros((rates.shape[1], graph.size, graph.size))
    matrix[:, graph.sources, graph.targets] = rates.T
    matrix -= matrix.sum(axis=2, keepdims=True) * np.eye(graph.size)
    power, found = matrix, 0.0
    for jumps in range(1, graph.size):
        direct, power = power, power @ matrix
        nearest = (graph.distance == jumps) & (direct > 0)
        found = (power[nearest] / direct[nearest] / jumps).max(initial=found)
    return found
