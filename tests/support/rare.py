"""Cohorts with a chosen share of events, and the rare variants of genes in them."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

import jaxmsm as jm
from tests.support import illness
from tests.support.families import Pedigree


class Cohort(NamedTuple):
    """Illness depends on x, on ancestry and on a polygenic score. A fifth of families are apart."""

    pedigree: Pedigree
    apart: np.ndarray
    log_ratios: np.ndarray
    people: pd.DataFrame

    @classmethod
    def of(cls, rng, level, **families):
        pedigree = Pedigree.of(**families)
        apart = (rng.random(len(pedigree.depth)) < 0.2)[pedigree.family]
        loci = (rng.normal(size=pedigree.alleles)[pedigree.descent(rng)].sum(1) for _ in range(32))
        people = pd.DataFrame({"x": rng.normal(size=len(apart)), "apart": apart * 1})
        own = level + 0.4 * people["x"].to_numpy() + 0.5 * apart + sum(loci) / 8
        return cls(pedigree, apart, np.outer(own, [1, 0, 0]), people)

    def fit(self, rng, effects=0.0, **options):
        """`effects` are more log hazard ratios, by subject and edge."""
        rows = illness.rows(rng, self.log_ratios + effects).join(self.people, on="id")
        panel = jm.Panel(rows, subject="id", time="time", state="state", **options)
        covariates = {"1->2": "x + apart"}
        return jm.fit(jm.Markov(illness.EDGES, deaths=[3], covariates=covariates), panel)

    def variants(self, rng, count, most=0.01):
        """A sparse matrix by variant and subject, at one locus.

        The number of founders' copies is log-uniform, up to the frequency `most`. A fifth of the
        variants arose on some of the haplotypes of the one before, and a tenth are found only in
        the families that are apart.
        """
        labels, alleles = self.pedigree.descent(rng), self.pedigree.alleles
        subjects = np.arange(len(labels)).repeat(2)
        shape = (alleles, len(labels))
        passed = sparse.csr_array((np.ones(labels.size), (labels.ravel(), subjects)), shape)
        copies = ((most * alleles) ** rng.random(count)).astype(int)
        owner, kind, theirs = np.arange(count).repeat(copies), rng.random(count), labels[self.apart]
        everywhere, apart = (
            rng.integers(0, alleles, len(owner)),
            rng.choice(theirs.ravel(), len(owner)),
        )
        chosen = np.where(kind[owner] < 0.1, apart, everywhere)
        place = np.arange(len(owner)) - (copies.cumsum() - copies)[owner]
        nested = (kind[owner] > 0.8) & (owner > 0) & (place < copies[owner - 1])
        chosen[nested] = chosen[(np.arange(len(owner)) - copies[owner - 1])[nested]]
        founders = sparse.csr_array((np.ones(len(owner), bool), (owner, chosen)), (count, alleles))
        return founders.astype(float) @ passed


def as_table(variants):
    """By subject, with the columns v0, v1, ..."""
    return pd.DataFrame(variants.toarray().T).add_prefix("v")


def consecutive(count, size):
    return {f"g{k}": [f"v{k * size + j}" for j in range(size)] for k in range(count)}


def binary(subjects, genes, share):
    """A fit of illness by one visit, who was ill, and ten variants a gene. One in four acts."""
    rng = np.random.default_rng(0)
    frequency = 0.009 * 0.02 ** rng.random(10 * genes)
    calls = (rng.random((2, subjects, 10 * genes)) < frequency).sum(axis=0)
    own = calls @ (rng.random(10 * genes) * 1.5 * (np.arange(10 * genes) // 10 % 4 == 0))
    ill = rng.random(subjects) < 1 - (1 - share) ** (np.exp(own) / np.exp(own).mean())
    rows = pd.DataFrame({"id": np.arange(subjects).repeat(2), "time": [0, 1] * subjects})
    rows["state"] = rows["time"] * ill.repeat(2)
    fit = jm.fit(jm.Markov(["0->1"]), jm.Panel(rows, subject="id", time="time", state="state"))
    return fit, ill, pd.DataFrame(calls).add_prefix("v")
