"""The rows that a model uses, each with the set of states that the subject may be in."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmsm._errors import DataWarning, counted, warn
from jaxmsm.data import PANEL, Panel
from jaxmsm.kernels import Graph
from jaxmsm.models.multistate.histories._transition_structure import PhaseExpansion


@dataclass(frozen=True)
class Histories:
    """Rows in panel order.

    Attributes:
        rows: Their positions in the panel.
        code: For each row, its line of `members`.
        members: For each code, the states that the subject may be in.
        obstype: How the interval that ends on each row was observed.
        resumes: The rows from which a history goes on after an interval that is left out.
        unread: The rows that count for their time, although their state cannot be read.
        noisy: In a hidden model, the rows whose reading has a density.
        spread: For a study that has no data yet, the scale of a measurement. Else None.
        origins: The rows that stand for `initial_time`, each before a subject's first row. They
            record nothing, and have that row's position in the panel.
        alive: With those, the states in which a subject can enter the data.
    """

    panel: Panel
    graph: Graph
    rows: Int[np.ndarray, " row"]
    code: Int[np.ndarray, " row"]
    members: Bool[np.ndarray, "code state"]
    obstype: Int[np.ndarray, " row"]
    resumes: Bool[np.ndarray, " row"] | None = None
    unread: Bool[np.ndarray, " row"] | None = None
    noisy: Bool[np.ndarray, " row"] | None = None
    spread: float | None = None
    origins: Bool[np.ndarray, " row"] | None = None
    initial_time: float | None = None
    alive: Bool[np.ndarray, " state"] | None = None

    @classmethod
    def planned(cls, panel: Panel, graph: Graph, spread: float) -> "Histories":
        """Every row of the panel, as a visit that says nothing."""
        rows, members = np.arange(panel.n_rows), np.ones((1, graph.size), bool)
        return cls(panel, graph, rows, 0 * rows, members, np.full(len(rows), PANEL), spread=spread)

    def only(self, chosen: np.ndarray) -> "Histories":
        """With the rows that this mask or these positions choose."""
        fields = ("rows", "code", "obstype", "resumes", "unread", "noisy", "origins")
        arrays = {name: getattr(self, name) for name in fields}
        return replace(self, **{k: v[chosen] for k, v in arrays.items() if v is not None})

    @cached_property
    def subject(self) -> Int[np.ndarray, " row"]:
        return self.panel.row_subject[self.rows]

    @cached_property
    def time(self) -> Float[np.ndarray, " row"]:
        times = self.panel.row_time[self.rows]
        return (
            times if self.origins is None else np.where(self.origins, self.initial_time or 0, times)
        )

    @cached_property
    def recorded(self) -> Bool[np.ndarray, " row"]:
        """The rows of the panel itself."""
        return np.ones(len(self.rows), bool) if self.origins is None else ~self.origins

    @cached_property
    def first_recorded(self) -> Bool[np.ndarray, " row"]:
        return self.entry if self.origins is None else np.roll(self.origins, 1)

    @cached_property
    def entry(self) -> Bool[np.ndarray, " row"]:
        """Each subject's first row."""
        return np.diff(self.subject, prepend=-1) != 0

    @cached_property
    def first(self) -> Bool[np.ndarray, " row"]:
        """The rows on which no interval ends."""
        return self.entry if self.resumes is None else self.entry | self.resumes

    @cached_property
    def last(self) -> Bool[np.ndarray, " row"]:
        """The rows on which no interval begins."""
        return np.roll(self.first, -1)

    @cached_property
    def blank(self) -> Bool[np.ndarray, " row"]:
        return np.zeros(len(self.rows), bool) if self.unread is None else self.unread

    @cached_property
    def has_density(self) -> Bool[np.ndarray, " row"]:
        return ~self.blank if self.noisy is None else self.noisy & ~self.blank

    @cached_property
    def absorbed(self) -> Bool[np.ndarray, " row"]:
        """Where every state that is possible is one that is never left."""
        return (self.members.any(axis=1) & ~(self.members @ ~self.graph.absorbing))[self.code]

    @cached_property
    def certain(self) -> Bool[np.ndarray, " row"]:
        """Where one state only is possible, so that what came before no longer matters."""
        return (self.members.sum(axis=1) == 1)[self.code]

    @cached_property
    def how(self) -> Int[np.ndarray, " row"]:
        """`obstype`, except that nothing can happen in no time."""
        return np.where(np.diff(self.time, prepend=np.nan) == 0, PANEL, self.obstype)

    def since(self, time: float | None, initial: np.ndarray, deaths: np.ndarray) -> "Histories":
        """From a time at which everyone was in an `initial` state, if there is one.

        Without `deaths`, people are kept out by the absorbing states in which nobody enters.
        """
        if time is None:
            return self
        early = self.panel.row_mask(self.rows[self.time < time])
        remedy = f"That is before initial_time={time:g}. Make that earlier, or remove these rows."
        self.panel.refuse(early, self.panel.time, remedy)
        entered = self.members[self.code[self.entry & self.absorbed]].any(axis=0)
        alive = ~deaths if deaths.any() else ~self.graph.absorbing | entered
        if entered.any() and not deaths.any():
            rows = self.rows[self.entry & self.absorbed]
            warn(
                f"The first row of {counted(len(rows), 'subject')} is in a state that is never "
                "left, so that state is taken to keep nobody out of the data. If it is death, "
                "remove them, or late entry is not allowed for. The first: "
                f"{self.panel.where(rows[0])}.",
                DataWarning,
            )
        index = np.arange(len(self.rows)).repeat(1 + self.entry)
        h, origins = self.only(index), np.diff(index, append=-1) == 0
        return replace(
            h,
            code=np.where(origins, len(h.members), h.code),
            members=np.vstack([h.members, initial]),
            obstype=np.where(self.entry[index], PANEL, h.obstype),
            resumes=None,
            unread=h.blank | origins,
            origins=origins,
            initial_time=time,
            alive=alive,
        )

    def entering_alive(self) -> "Histories":
        """With no way to be dead at the first row after `initial_time`."""
        if self.alive is None:
            return self
        code = self.code + len(self.members) * self.first_recorded
        return replace(
            self, code=code, members=np.vstack([self.members, self.members & self.alive])
        )

    def in_phases(self, latent: PhaseExpansion, initial: Bool[np.ndarray, " state"]) -> "Histories":
        """The same over latent states. Subjects begin in phase 1 of an `initial` state."""
        members, alive = self.members[:, latent.parent], self.alive
        h = replace(self, graph=latent.graph, alive=None if alive is None else alive[latent.parent])
        entered = members & initial[latent.parent] & (latent.phase == 0)
        if (entered == members).all():
            return replace(h, members=members)
        code = self.code + len(members) * self.first
        return replace(h, code=code, members=np.vstack([members, entered]))
