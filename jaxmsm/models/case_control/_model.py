"""The case-control design with a short follow-up, of Won, Wu, Lee and Lu."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, cast

import jax
import numpy as np
from jaxtyping import Int

from jaxmsm._errors import DataWarning, InputError, listing, warn, whole_number
from jaxmsm.data import PadPolicy, Panel, label_text, padded, positions_within, renumbered
from jaxmsm.inference import Objective, SumOfTerms, Terms
from jaxmsm.models.base._arguments import as_list, increasing
from jaxmsm.models.base._capabilities import Predictor
from jaxmsm.models.base._model import BoundModel, Model
from jaxmsm.models.base._parameters import Constraints, Parameters
from jaxmsm.models.base._sample import Sample
from jaxmsm.models.base._study_context import StudyContext
from jaxmsm.models.base._study_model import StudyModel
from jaxmsm.models.case_control._data import (
    CountPanel,
    OnsetRows,
    count_panel,
    read_levels,
    read_visits,
)
from jaxmsm.models.case_control._likelihood import Chain, ScoredChain, chain_block, chain_values
from jaxmsm.models.case_control._study_model import case_control_study_model

_MOST_LOOKBACK = 200


@dataclass(frozen=True, init=False, repr=False)
class CaseControl(Model):
    """The model of Won, Wu, Lee and Lu for a case-control study with a short follow-up.

    Cases with known times of onset, and controls, have a marker read at a few evenly spaced visits.
    The panel's state is the marker's level, and its time is the visit, from 0. A Markov chain
    carries the levels back to a time when everyone was healthy, which gives the marker's
    prospective odds ratio.

    All probabilities are for one step between visits. The label `incidence` is the logit of onset
    at the reference level, and `log_or[1]` is the log odds ratio of level 1. `initial[1]` is that
    level's logit at the start of the lookback. `before[0->1]` and `after[0->1]` are the logits of a
    move against staying, while healthy and once diseased.

    Args:
        lookback: The number of steps before visit 0 at which everyone was healthy; 0 for a cohort.
        onset: The column with each case's step of onset, from 1 to `lookback`, which is visit 0. It
            is blank for controls.
        diseased: The column that is 1 on the rows where the subject has the disease.
        levels: The marker's levels, with the reference first. By default numbers are sorted.
        cuts: Values at which to cut a continuous marker into the levels 0, 1 and so on. A value at
            a cut goes with those above it.
        descending: With `cuts`, whether level 0 has the highest values.
        change_at_onset: The model assumes that the level does not change on the step of onset. With
            "error" such a change is refused. With "ignore" the onset counts at the earlier level.
        equal: Lists of labels that share one value.
        fixed: A dict of labels and the values to hold them at, on the scale of `fit.coef`.

    Examples:
        >>> import jaxmsm as jm
        >>> fit = jm.fit(jm.CaseControl(lookback=5), jm.datasets.case_control())
        >>> round(float(fit.coef["log_or[1]"]), 2)
        0.87
    """

    discrete_time = True
    outcome = "a marker and a disease"
    capabilities = frozenset({"study"})
    lookback: int
    onset: str
    diseased: str
    levels: tuple[str, ...] | None
    cuts: tuple[float, ...]
    descending: bool
    change_at_onset: str
    constraints: Constraints

    def __init__(
        self,
        lookback: int,
        *,
        onset: str = "onset",
        diseased: str = "diseased",
        levels: Iterable[Any] | None = None,
        cuts: Iterable[float] | None = None,
        descending: bool = False,
        change_at_onset: str = "error",
        equal: Iterable[Iterable[str]] | None = None,
        fixed: Mapping[str, float] | None = None,
    ) -> None:
        names = tuple(map(label_text, as_list(levels, "levels", '["low", "high"]')))
        edges = increasing(cuts, "cuts")
        if whole_number(lookback, "lookback", 0) > _MOST_LOOKBACK:
            raise InputError(f"lookback counts steps between visits, up to {_MOST_LOOKBACK}.")
        if levels is not None and (
            len(set(names)) < max(len(names), 2) or (edges and len(names) != len(edges) + 1)
        ):
            raise InputError(
                f"levels must be two or more different labels, one more than any cuts, not "
                f"{levels!r}."
            )
        if descending not in (False, bool(edges)):
            raise InputError("descending=True is for cuts=. Otherwise give the order in levels=.")
        if change_at_onset not in ("error", "ignore"):
            raise InputError(
                f'change_at_onset must be "error" or "ignore", not {change_at_onset!r}.'
            )
        vars(self).update(
            lookback=int(lookback),
            onset=onset,
            diseased=diseased,
            levels=names or None,
            cuts=edges,
            descending=bool(descending),
            change_at_onset=change_at_onset,
            constraints=Constraints.of(equal, fixed),
        )

    def arguments(self) -> dict[str, Any]:
        own = {name: value for name, value in vars(self).items() if name != "constraints"}
        own |= {"levels": self.levels and list(self.levels), "cuts": list(self.cuts)}
        return own | self.constraints.arguments()

    def count_panel(self, *, controls: Any, cases: Any = None, transitions: Any = None) -> Panel:
        """Make a panel to fit from tables of counts, such as those in a paper.

        Args:
            controls: The number of controls at each level at visit 0.
            cases: The numbers of cases, by level at visit 0 (rows) and step of onset (columns).
            transitions: Everyone's moves between consecutive visits, from rows to columns. The
                states are the levels while healthy, and then the levels once diseased.

        Returns:
            A panel whose subjects are the cells of the tables, weighted by their counts. Its fit
            has no robust variance.

        Examples:
            >>> import jaxmsm as jm
            >>> model = jm.CaseControl(lookback=2)
            >>> panel = model.count_panel(controls=[60, 40], cases=[[20, 15], [35, 30]])
            >>> print(panel.frame[["cell", "level", "count"]].to_string(index=False))
                   cell  level  count
            cases[0][0]      0   20.0
            cases[0][1]      0   15.0
            cases[1][0]      1   35.0
            cases[1][1]      1   30.0
            controls[0]      0   60.0
            controls[1]      1   40.0
        """
        if self.cuts:
            raise InputError("Counts are by level, so the model must have no cuts=.")
        tables = {"controls": controls, "cases": cases, "transitions": transitions}
        return count_panel(tables, self.lookback, self.onset, self.diseased, self.levels)

    def read(self, panel: Panel) -> tuple[OnsetRows, tuple[str, ...]]:
        """The checked rows, and the levels."""
        level, levels = read_levels(panel, self.levels, self.cuts, self.descending)
        return read_visits(panel, level, self.onset, self.diseased, self.lookback), levels

    def bind(self, panel: Panel) -> BoundModel:
        visits, levels = self.read(panel)
        size, changed = len(levels), visits.moves_at_onset
        if self.change_at_onset == "error":
            panel.refuse(
                np.isin(np.arange(panel.n_rows), visits.rows[changed]),
                panel.state,
                "The level changes on the step of onset, which the model rules out. Correct it, or "
                'pass change_at_onset="ignore".',
            )
        state = visits.level + size * visits.diseased
        source = np.where(visits.first, 2 * size + visits.onset, np.roll(state, 1))
        chain = Chain(size, self.lookback, max(int(visits.steps.max()), 1))
        cells = chain.cell(visits.steps, source, np.where(changed, source + size, state))
        weights = panel.subject_weight[visits.subject] * ~visits.given
        start = _start(np.bincount(cells, weights, np.prod(chain.shape)).reshape(chain.shape), size)
        _warn_of_gaps(visits, levels, weights > 0)
        sample = Sample.of(panel, visits.rows, cells, chain)
        if isinstance(panel, CountPanel):
            people = float(panel.subject_weight[~panel.moves].sum())
            sample = replace(sample, people_in_tables=people)
        parameters = Parameters.of(chain_block(levels, start), self.constraints)
        return _BoundCaseControl(parameters, sample, Predictor(), chain, panel, visits, cells)

    def for_study(self, initial: Any) -> Model:
        if initial is not None or self.cuts:
            raise InputError(
                "A study of a CaseControl model simulates levels, from the initial[...] of its "
                "truth. Leave out initial= and cuts=."
            )
        return self

    def plan(self, setting: StudyContext) -> StudyModel:
        setting.require_constant_covariates()
        ratios = sum(str(label).strip().startswith("log_or[") for label in setting.truth)
        levels = self.levels or tuple(map(str, range(max(ratios, 1) + 1)))
        block = chain_block(levels, np.zeros(2 * len(levels) ** 2 - 1))
        parameters = Parameters.of(block, self.constraints)
        return case_control_study_model(
            setting, parameters, levels, self.lookback, self.onset, self.diseased
        )


def _warn_of_gaps(visits: OnsetRows, levels: tuple[str, ...], counted: np.ndarray) -> None:
    if len(unseen := np.delete(levels, visits.level[counted])):
        warn(
            f"Nobody is seen at level {listing(unseen)}. It would act as a hidden state in the "
            "lookback and change the other odds ratios, so take it out of levels= or cuts=.",
            DataWarning,
        )
    if (visits.onset > 0)[counted & visits.first].all():
        warn("There are no controls, whom the odds ratios need. Their onset is blank.", DataWarning)
    if visits.time.min() > 0:
        warn(
            "No row is at time 0, so everyone is taken to have missed the visit at which the "
            "lookback ends. If that is wrong, number the visits from 0.",
            DataWarning,
        )


def _start(counts: np.ndarray, size: int) -> np.ndarray:
    """A start from the cells' counts, as if each move took one step. Half a count avoids zeros."""
    cells = counts.sum(axis=0) / min(1.0, counts[counts > 0].mean())
    healthy, diseased = cells[:size], cells[size : 2 * size, size:]
    controls = cells[2 * size, :size] + 0.5
    cases = cells[2 * size + 1 :, size:].sum(axis=0) + healthy[:, size:].sum(axis=1) + 0.5
    ratios = cases / cases.sum() / (controls / controls.sum())
    odds = ratios * (healthy[:, size:].sum() + 0.5) / (healthy[:, :size].sum() + 10)
    return chain_values(odds / (1 + odds), controls, healthy[:, :size] + 0.5, diseased + 0.5)


@dataclass(frozen=True)
class _BoundCaseControl(BoundModel):
    chain: Chain
    data: Panel
    visits: OnsetRows
    cells: Int[np.ndarray, " row"]

    def restricted(self, subjects: np.ndarray, size: int, room: PadPolicy) -> Objective:
        number = renumbered(subjects, self.data.n_subjects, size)
        subject = number[self.visits.subject]
        rows = (subject < size) & ~self.visits.given
        length = room(int(rows.sum()), 4096, (self.chain, "rows"))
        terms = self.chain.terms(
            padded(self.cells[rows], length), padded(subject[rows], length, size)
        )
        return SumOfTerms(self.parameters.lift, (terms,), size)

    def fisher_objective(self) -> Objective:
        v, multiple = self.visits, np.ones(len(self.cells))
        subject, case, steps = v.subject, v.onset > 0, v.steps
        origin = ~v.first * (v.time - steps + 1)
        if isinstance(self.data, CountPanel):  # everyone is taken to have had the same follow-up
            entries, count = ~self.data.moves[subject], int(np.ceil(self.data.visits)) + 1
            subject, case = subject[entries].repeat(count), case[entries].repeat(count)
            origin = positions_within(np.full(entries.sum(), count))
            steps, multiple = np.minimum(origin, 1), np.minimum(self.data.visits + 1 - origin, 1.0)
        shape = (2, max(int(origin.max()) + 1, 2), self.chain.shape[0])
        cell = np.ravel_multi_index((case * 1, origin, steps), shape)
        rows = Terms(None, np.zeros(1), np.array(1), cell, subject, multiple, int(np.prod(shape)))
        groups, size = cast(SumOfTerms, self.objective).groups, len(self.sample.weights)
        return jax.device_put(ScoredChain(self.parameters.lift, groups, size, rows, shape[1]))

    def explain(self, values: Mapping[str, float], lacking: Collection[str]) -> dict[str, str]:
        case = self.visits.onset[self.sample.used[self.visits.subject]] > 0
        if "incidence" not in lacking or self.visits.converts.any() or case.all() == case.any():
            return {}
        return {
            "incidence": "No control fell ill in follow-up, so the incidence is at its boundary of "
            "0 and has no standard error. The odds ratios do not need it."
        }
