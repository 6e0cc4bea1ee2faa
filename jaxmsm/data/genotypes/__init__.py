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

__all__ = [
    "LEAST_KINSHIP",
    "GenotypeBlock",
    "Layout",
    "LineSizes",
    "Lines",
    "Match",
    "Request",
    "Selection",
    "Source",
    "SparseLines",
    "Unread",
    "chromosome_code",
    "genotype_paths",
    "match_subjects",
    "open_genotypes",
    "perhaps_pseudo_autosomal",
    "relationship_matrix",
    "sparse_of_packed",
    "variant_ids",
    "with_caution",
]
