"""A model of the time of one call. None of its constants was measured on a card."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

from benchmarks.gpu import hlo
from benchmarks.gpu.cards import Card
from benchmarks.gpu.trips import Counts, Site, site_of

LAUNCH, WAIT = 5e-6, 20e-6
BANDWIDTH_SHARE, FLOPS_SHARE = 0.7, 0.5
ATOMICS = 5e10  # a second
SOLVER_CALL, SOLVER_ENTRY = 100e-6, 1e-8
ASSUMPTIONS = f"""\
Times are a model. Nothing ran on a GPU, and these constants are assumed:
    a kernel takes {LAUNCH * 1e6:g} µs to launch, and then the longest of its bytes at \
{BANDWIDTH_SHARE:.0%} of the card's bandwidth,
    its float64 or its other operations at {FLOPS_SHARE:.0%} of the peak float64 rate without \
tensor cores,
    and its atomic additions at {ATOMICS:.0e} a second;
    a division or root is {hlo.OPERATIONS["divide"]} operations, and an exponential or logarithm \
{hlo.OPERATIONS["log"]};
    the host waits {WAIT * 1e6:g} µs at each branch, at each test of a loop whose length \
depends on the data,
    and for the results;
    a call of cuSOLVER takes a wait, {SOLVER_CALL * 1e6:g} µs, and {SOLVER_ENTRY * 1e9:g} ns for \
each entry of its matrices.
Loops repeat, and branches are taken, as in a run of the same program on the CPU.
Left out: the host's own work, transfers, contention between atomic additions, caches, registers,
kernels too narrow to fill the card, CUDA graphs, and the overlap of two calls in flight."""


class Step(NamedTuple):
    """An instruction that launches a kernel or makes the host wait, `runs` times in a call.

    Attributes:
        loops: The enclosing loops whose length depends on the data.
        work: None for a loop or a branch.
        assumed: Whether the run on the CPU had no such loop or branch, or never reached it.
    """

    instruction: hlo.Instruction
    site: Site
    loops: int
    runs: float
    waits: float
    work: hlo.Work | None = None
    assumed: bool = False

    @property
    def library(self) -> str:
        return self.instruction.find(r'custom_call_target="(.*?)"')

    @property
    def launches(self) -> float:
        return 0 if self.work is None else self.runs

    def overhead(self) -> float:
        return LAUNCH * self.launches + WAIT * self.waits

    def seconds(self, card: Card) -> float:
        if self.work is None:
            return self.overhead()
        busy = max(
            self.work.bytes / (BANDWIDTH_SHARE * card.bandwidth),
            max(self.work.float64, self.work.other) / (FLOPS_SHARE * card.flops),
            self.work.atomics / ATOMICS,
        )
        if _is_solver(self.instruction):
            busy += SOLVER_CALL + SOLVER_ENTRY * math.prod(self.instruction.arrays[0][1])
        return self.overhead() + self.runs * busy


def _is_solver(instruction: hlo.Instruction) -> bool:
    return "solver" in instruction.find(r'custom_call_target="(.*?)"')


def steps(module: dict[str, hlo.Computation], counts: Counts) -> list[Step]:
    """A loop with no counts is taken to make one trip, and such branches to be equally likely."""

    def walk(name: str, runs: float, outer: Site, loops: int) -> Iterator[Step]:
        for x in module[name].instructions:
            site = site_of(x.find(r'op_name="(.*?)"'))
            arrivals = counts[site, None]
            assumed = runs > 0 and not arrivals
            if x.opcode == "while":
                if known := x.find(r'"known_trip_count":\{"n":"(\d+)"'):
                    yield from walk(_called(x, "body"), runs * int(known), outer, loops)
                    continue
                trips = counts[site, 0] / arrivals if arrivals else 1
                yield Step(x, site, loops, runs, runs * (trips + 1), assumed=assumed)
                yield from walk(_called(x, "condition"), runs * (trips + 1), site, loops + 1)
                yield from walk(_called(x, "body"), runs * trips, site, loops + 1)
            elif x.opcode == "conditional":
                yield Step(x, site, loops, runs, runs, assumed=assumed)
                for index, branch in enumerate(branches := _branches(x)):
                    share = counts[site, index] / arrivals if arrivals else 1 / len(branches)
                    yield from walk(branch, runs * share, site, loops)
            elif x.opcode in ("call", "async-start"):
                yield from walk(_called(x, "(?:to_apply|calls)"), runs, outer, loops)
            elif x.opcode not in hlo.ALIASES and not x.opcode.endswith("-done"):
                yield Step(x, outer, loops, runs, runs * _is_solver(x), hlo.work(x, module))

    return list(walk("ENTRY", 1, (), 0))


def _called(instruction: hlo.Instruction, role: str) -> str:
    return instruction.find(rf"\b{role}=%([\w.-]+)")


def _branches(conditional: hlo.Instruction) -> list[str]:
    if listed := conditional.find(r"branch_computations=\{(.*?)\}"):
        return re.findall(r"%([\w.-]+)", listed)
    return [_called(conditional, f"{side}_computation") for side in ("false", "true")]
