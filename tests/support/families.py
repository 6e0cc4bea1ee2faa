"""Pedigrees, their kinships by the usual recursion, and markers dropped through them."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from tests.support import illness

_FOUNDER = (-1, -1)
# Each family's members, by their parents, and how many of the first are not in the cohort.
SHAPES = {
    "single": ([_FOUNDER], 0),
    "pair": ([_FOUNDER] * 2 + [(0, 1)] * 2, 2),
    "sibship": ([_FOUNDER] * 2 + [(0, 1)] * 4, 2),
    "extended": ([_FOUNDER] * 4 + [(0, 1)] * 3 + [(4, 2)] * 3 + [(5, 3)] * 2, 0),
}


class Pedigree(NamedTuple):
    """`seen` are the people in the cohort, whose IDs count them from 0."""

    parents: np.ndarray
    depth: np.ndarray
    seen: np.ndarray
    family: np.ndarray
    kinship: pd.DataFrame

    @classmethod
    def of(cls, **counts):
        parents, seen, family, pairs = [], [], [], []
        for shape, count in counts.items():
            members, absent = SHAPES[shape]
            kinship = np.triu(_kinship(members)[absent:, absent:], 1)
            first, second = np.nonzero(kinship)
            for _ in range(count):
                start, known = len(parents), len(seen)
                parents += [pair if pair[0] < 0 else np.add(pair, start) for pair in members]
                seen += range(start + absent, len(parents))
                family += [start] * (len(seen) - known)
                pairs += zip(first + known, second + known, kinship[first, second], strict=True)
        parents, depth = np.array(parents), np.zeros(len(parents), int)
        for _ in range(3):
            depth = np.where(parents[:, 0] < 0, 0, 1 + depth[parents].max(axis=1))
        table = pd.DataFrame(pairs, columns=["id1", "id2", "kinship"])
        return cls(parents, depth, np.array(seen), np.array(family), table)

    @property
    def alleles(self):
        return 2 * int((self.depth == 0).sum())

    def descent(self, rng):
        """Which of the founders' alleles each subject has, at one locus."""
        labels = np.zeros((len(self.depth), 2), int)
        labels[self.depth == 0] = np.arange(self.alleles).reshape(-1, 2)
        for depth in range(1, self.depth.max() + 1):
            parents = self.parents[self.depth == depth]
            labels[self.depth == depth] = labels[parents, rng.integers(0, 2, parents.shape)]
        return labels[self.seen]

    def markers(self, rng, frequency, count):
        """By subject and marker."""
        founders = (rng.random((count, self.alleles)) < frequency).astype(np.uint8)
        calls = [own[self.descent(rng)].sum(axis=1, dtype=np.uint8) for own in founders]
        return pd.DataFrame(np.transpose(calls)).add_prefix("m")

    def rows(self, rng, spread=1.5, level=0.0, effects=0.0):
        """Visits, with a polygenic log hazard ratio of falling ill that has this SD and mean."""
        loci = (rng.normal(size=self.alleles)[self.descent(rng)].sum(axis=1) for _ in range(32))
        frame = illness.rows(rng, np.outer(spread * sum(loci) / 8 + level + effects, [1, 0, 0]))
        return frame.assign(family=self.family[frame["id"]])


def _kinship(members):
    found = np.eye(len(members)) / 2
    for child, (father, mother) in enumerate(members):
        if father >= 0:
            found[child, :child] = found[:child, child] = found[[father, mother], :child].mean(0)
    return found
