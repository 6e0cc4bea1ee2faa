"""Genotype files and tables of markers, as blocks of dosages for the subjects of a fit."""

from jaxmsm.data.genotypes._matching import Match, match_subjects
from jaxmsm.data.genotypes._open import open_genotypes
from jaxmsm.data.genotypes._selection import Selection, chromosome_code, variant_ids
from jaxmsm.data.genotypes._sex import perhaps_pseudo_autosomal
from jaxmsm.data.genotypes._source import GenotypeBlock, Request, Source, Unread, require_file

__all__ = [
    "GenotypeBlock",
    "Match",
    "Request",
    "Selection",
    "Source",
    "Unread",
    "chromosome_code",
    "match_subjects",
    "open_genotypes",
    "perhaps_pseudo_autosomal",
    "require_file",
    "variant_ids",
]
