"""Compiling each job for each card, and saying what a call would do."""

import tempfile
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from benchmarks.gpu import hlo, model, trips
from benchmarks.gpu.capture import first_call
from benchmarks.gpu.cards import H100, Card, compile_for
from benchmarks.gpu.environment import BUILD
from benchmarks.gpu.jobs import JOBS, SHORT, Inputs, Job
from jaxmsm._tuning import ACCELERATOR, tuned

FOLDER = BUILD / "gpu"
_CROWDED = 32  # atomic additions to one place
_SLOWEST = 40  # kernels in the file of details


class Modelled(NamedTuple):
    """One call on one card, with a last wait for its results. Memory is in bytes."""

    card: Card
    items: int
    memory: int
    allowed: int
    steps: list[model.Step]

    @property
    def seconds(self) -> float:
        return model.WAIT + sum(step.seconds(self.card) for step in self.steps)

    @property
    def waits(self) -> float:
        return 1 + sum(step.waits for step in self.steps)

    @property
    def control_flow(self) -> list[model.Step]:
        return [step for step in self.steps if step.work is None]

    def total(self, field: str) -> float:
        return sum(step.runs * getattr(step.work, field) for step in self.steps if step.work)


def run(names: Iterable[str], cards: list[Card], simulated: bool) -> Iterator[tuple[str, Modelled]]:
    """Prints each job's figures, writes the H100's files, and gives the first card's call."""
    print(model.ASSUMPTIONS, flush=True)
    FOLDER.mkdir(parents=True, exist_ok=True)
    for name in names:
        with tempfile.TemporaryDirectory() as scratch, tuned(ACCELERATOR):
            job = JOBS[name](Inputs(Path(scratch), simulated))
            calls = list(_modelled(name, job, cards))
        print(f"\n{name}: {job.title}\n{_table(job, calls)}\n{_notes(job, calls[0])}", flush=True)
        yield name, calls[0]


def _modelled(name: str, job: Job, cards: list[Card]) -> Iterator[Modelled]:
    counts = trips.Counts()
    for card in cards:
        call = first_call(job.run, job.program, card)
        compiled = compile_for(card, trips.named(call.jaxpr), call.arrays)
        text, memory = compiled.as_text(), compiled.memory_analysis()
        module = hlo.parse(text)
        if not counts and any(step.assumed for step in model.steps(module, counts)):
            small = first_call(job.small, job.program, card) if job.small else call
            counts = trips.counted(small.jaxpr, small.arrays)
        used = memory.temp_size_in_bytes + memory.argument_size_in_bytes
        used += memory.output_size_in_bytes - memory.alias_size_in_bytes
        steps = model.steps(module, counts)
        found = Modelled(card, job.items(call.outputs), used, call.allowed, steps)
        if card == H100:
            (FOLDER / f"{name}.hlo").write_text(text)
            (FOLDER / f"{name}.txt").write_text(_details(found))
        yield found


def _column(job: Job, call: Modelled) -> dict[str, str]:
    overhead = model.WAIT + sum(step.overhead() for step in call.steps)
    libraries = sum(step.runs for step in call.steps if step.library and step.loops)
    return {
        "": call.card.name,
        f"{job.unit} in a call": f"{call.items:,}",
        "memory, MB": f"{call.memory / 1e6:,.0f}",
        "memory allowed to a call, MB": f"{call.allowed / 1e6:,.0f}",
        "kernels launched": f"{sum(step.launches for step in call.steps):,.0f}",
        "loops and branches that wait": f"{len(call.control_flow)}",
        "host waits": f"{call.waits:,.0f}",
        "library calls inside loops": f"{libraries:,.0f}",
        "bytes moved, MB": f"{call.total('bytes') / 1e6:,.0f}",
        "float64 operations, millions": f"{call.total('float64') / 1e6:,.0f}",
        "other operations, millions": f"{call.total('other') / 1e6:,.0f}",
        "atomic additions, millions": f"{call.total('atomics') / 1e6:,.1f}",
        "modelled time, ms": f"{call.seconds * 1e3:,.2f}",
        "modelled share of launches and waits": f"{overhead / call.seconds:.0%}",
        f"modelled {job.unit} a second": f"{call.items / call.seconds:,.0f}",
    }


def _table(job: Job, calls: list[Modelled]) -> str:
    columns = [_column(job, call) for call in calls]
    return "\n".join(
        f"    {row:<38}" + "".join(f"{column[row]:>12}" for column in columns) for row in columns[0]
    )


def _notes(job: Job, call: Modelled) -> str:
    notes = [f"Not in the model: {job.omitted}."]
    if call.control_flow:
        size = f"{SHORT} {job.unit}" if job.small else "this call"
        notes.append(f"Trips and branches were counted in a run of {size} on the CPU.")
    if assumed := [_place(step) for step in call.steps if step.assumed]:
        notes.append(f"Assumed to make one trip, or to take any branch: {', '.join(assumed)}.")
    libraries = Counter[str]()
    for step in call.steps:
        if step.library and step.loops and step.runs:
            libraries[f"{step.library} in {_place(step)}"] += step.runs
    notes += [f"Library: {runs:,.0f} calls of {what}." for what, runs in libraries.items()]
    scatters = (step.work for step in call.steps if step.work and step.work.atomics and step.runs)
    if (crowd := max((work.atomics / work.slots for work in scatters), default=0)) >= _CROWDED:
        notes.append(
            f"Atomic additions contend: in one kernel {crowd:,.0f} to a place, on average."
        )
    return "\n".join(f"    {note}" for note in notes)


def _place(step: model.Step) -> str:
    return " > ".join(step.site) or "the top level"


def _details(call: Modelled) -> str:
    lines = [model.ASSUMPTIONS, "", "Loops and branches, by module and line: arrivals, host waits"]
    for step in call.control_flow:
        lines.append(
            f"{step.runs:9.1f} {step.waits:9.1f}  {step.instruction.opcode} {_place(step)}"
        )
    places = Counter[str]()
    for step in call.steps:
        places[_place(step)] += step.seconds(call.card)
    lines += ["", "Modelled ms in each, without those inside it"]
    lines += [
        f"{seconds * 1e3:9.2f}  {place}" for place, seconds in places.most_common() if seconds
    ]
    lines += [
        "",
        "The slowest kernels: modelled ms, launches, and for one launch MB and millions of float64",
        "operations, of other operations and of atomic additions",
    ]
    kernels = (step for step in call.steps if step.work)
    for step in sorted(kernels, key=lambda step: -step.seconds(call.card))[:_SLOWEST]:
        sizes = "".join(f"{size / 1e6:9.1f}" for size in step.work[:4])
        kind, shape = step.instruction.arrays[0]
        source = "/".join(step.instruction.find(r'op_name="(.*?)"').split("/")[-2:])
        lines.append(
            f"{step.seconds(call.card) * 1e3:9.2f}{step.runs:8.1f}{sizes}  "
            f"{step.instruction.name} {kind}{shape} {source}"
        )
    return "\n".join(lines) + "\n"
