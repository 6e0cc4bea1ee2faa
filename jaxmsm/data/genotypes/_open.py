"""The source that a table or a file's name calls for."""

import os
from collections.abc import Hashable
from pathlib import Path
from typing import Any

from jaxmsm._errors import InputError
from jaxmsm._files import expanded, is_path
from jaxmsm.data.genotypes._several import Several, genotype_paths
from jaxmsm.data.genotypes._source import Source, require_file
from jaxmsm.data.genotypes.formats._bed import Bed
from jaxmsm.data.genotypes.formats._bgen import Bgen
from jaxmsm.data.genotypes.formats._pgen import Pgen
from jaxmsm.data.genotypes.formats._table import GenotypeTable
from jaxmsm.data.genotypes.formats._vcf import Vcf
from jaxmsm.data.tables import Reading, Roles, table_from

_FORMATS: dict[str, Any] = {".bed": Bed, ".pgen": Pgen, ".bgen": Bgen}
_FORMATS |= dict.fromkeys((".vcf", ".vcf.gz", ".vcf.bgz", ".bcf"), Vcf)


def open_genotypes(
    given: Any,
    subject: Hashable,
    dosages_only: bool,
    *,
    sample: str | os.PathLike[str] | None = None,
) -> Source:
    """Open a genotype file, several as one, or a table of markers.

    Args:
        subject: The panel's column of IDs, which a table may share.
        dosages_only: Whether the values of a table must lie between 0 and 2.
        sample: For a BGEN file, its .sample file, if that is not the one of the same name.
    """
    paths = genotype_paths(given)
    if sample is not None and not is_path(sample):
        raise InputError(f"sample must be the path of a .sample file, not {sample!r}.")
    if sample is not None and (paths is None or any(x.suffix.lower() != ".bgen" for x in paths)):
        raise InputError(
            "sample= names the .sample file of a BGEN file. Leave it out for other genotypes, and "
            "give sex= if they do not say who is male."
        )
    if paths is None:
        return GenotypeTable(given, subject, dosages_only)
    parts = (_opened(path, subject, dosages_only, sample) for path in paths)
    return next(parts) if len(paths) == 1 else Several(parts)


def _opened(path: Path, subject: Hashable, dosages_only: bool, sample: Any) -> Source:
    if sample is not None:
        return Bgen(path, require_file(expanded(sample)))
    for ending, source in _FORMATS.items():
        if path.name.lower().endswith(ending):
            return source(path)
    if path.suffix.lower() in (".bim", ".fam", ".pvar", ".psam", ".sample", ".ped", ".map"):
        raise InputError(f"Name the .bed, .pgen or .bgen file itself, not {path}.")
    for whole in (Path(f"{path}{ending}") for ending in _FORMATS if not path.exists()):
        if whole.is_file():
            raise InputError(f"There is no file {path}. Give its whole name, as in {whole}.")
    return GenotypeTable(
        table_from(path, Roles((subject,)), Reading()), subject, dosages_only, path
    )
