"""The subjects behind a likelihood, with their weights and clusters."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxmsm._serialisation import digest
from jaxmsm.batch import tuning
from jaxmsm.data import Panel, capacity, padded


class SampleSummary(NamedTuple):
    """What is said of a sample without its subjects. `size` is for the BIC.

    `n_clusters` is None unless the panel has clusters, or the model has groups.
    """

    n_subjects: int
    n_rows: int
    size: float
    fingerprint: str
    n_clusters: int | None = None


@dataclass(frozen=True)
class Sample:
    """The subjects behind a likelihood. Arrays follow `Panel.subjects`, padded with zero weights.

    Attributes:
        weights: 0 for subjects who add nothing to the likelihood.
        cluster: Each subject's cluster; their own number if the panel has none.
        fingerprint: Equal for two samples whose likelihoods can be compared.
        people_in_tables: If the "subjects" are cells of tables of counts, the people behind them.
        weights_column: The name of the panel's column of weights.
        groups: The name of each subject's group, if the likelihood ties subjects together. Each
            cluster holds whole groups.
    """

    subjects: pd.Index
    weights: Float[np.ndarray, " subject"]
    cluster: Int[np.ndarray, " subject"]
    clustered: bool
    n_rows: int
    fingerprint: str
    people_in_tables: float | None = None
    weights_column: Any = None
    groups: pd.Index | None = None

    @classmethod
    def of(
        cls, panel: Panel, rows: Int[np.ndarray, " row"], outcome: np.ndarray, use: Any
    ) -> "Sample":
        """`outcome` holds, for each of the rows used, numbers that stand for what was seen."""
        subject = panel.row_subject[rows]
        weights = panel.subject_weight * (np.bincount(subject, minlength=panel.n_subjects) > 0)
        room = capacity(panel.n_subjects, 32 * max(tuning().least_chunks, 8), (use, "subjects"))
        parts = (np.diff(subject) > 0, panel.row_time[rows], weights[subject], outcome)
        return cls(
            panel.subjects,
            padded(weights, room),
            padded(panel.subject_cluster, room),
            panel.cluster is not None,
            int((weights[subject] > 0).sum()),
            digest(*parts),
            weights_column=panel.weights,
        )

    def in_groups(self, group: Int[np.ndarray, " subject"], names: pd.Index) -> "Sample":
        """For subjects who share random effects. Clusters that share a group become one."""
        from scipy.sparse import coo_array, csgraph

        size, used = len(self.weights), np.flatnonzero(self.used)
        links = (np.ones(len(used)), (self.cluster[used], size + group[used]))
        joined = csgraph.connected_components(coo_array(links, (size + group.max() + 1,) * 2))[1]
        return replace(self, cluster=joined[self.cluster].astype(int), groups=names[group])

    @property
    def grouped(self) -> bool:
        return self.groups is not None

    @property
    def used(self) -> Bool[np.ndarray, " subject"]:
        return self.weights > 0

    @property
    def sample_summary(self) -> SampleSummary:
        count = int(self.used.sum())
        size = self.people_in_tables or (self.weights.sum() if self.whole_weights else count)
        clusters = self.n_clusters if self.clustered or self.grouped else None
        return SampleSummary(count, self.n_rows, float(size), self.fingerprint, clusters)

    @property
    def n_clusters(self) -> int:
        return int(np.count_nonzero(np.bincount(self.cluster[self.used])))

    @property
    def whole_weights(self) -> bool:
        return bool((self.weights == np.round(self.weights)).all())
