"""Genotype files and tables of markers, as blocks of dosages for the subjects of a fit."""

from jaxmsm.data.genotypes._kinship import LEAST_KINSHIP, relationship_matrix
from jaxmsm.data.genotypes._lines import Layout, Lines, SparseLines, sparse_of_packed
from jaxmsm.data.genotypes._matching import Match, match_subjects
from jaxmsm.data.genotypes._open import open_genotypes
from jaxmsm.data.genotypes._selection import Selection, chromosome_code, variant_ids
from jaxmsm.data.genotypes._several import genotype_paths
from jaxmsm.data.genotypes._sex import perhaps_pseudo_autosomal
from jaxmsm.data.genotypes._source import (
    GenotypeBlock,
    LineSizes,
    Request,
    Source,
    Unread,
    with_caution,
)
