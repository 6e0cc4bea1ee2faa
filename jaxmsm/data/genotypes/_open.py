"""The source that a table or a file's name calls for."""

import os
from collections.abc import Hashable
from typing import Any

from jaxmsm._errors import InputError
from jaxmsm._files import expanded
from jaxmsm.data.genotypes._source import Source, require_file
from jaxmsm.data.genotypes.formats._bgen import Bgen
from jaxmsm.data.genotypes.formats._plink import Bed, Pgen
from jaxmsm.data.genotypes.formats._table import Table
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
    """Open a genotype file, or a table of markers.

    Args:
        subject: The panel's column of IDs, which a table may share.
        dosages_only: Whether the values of a table must lie between 0 and 2.
        sample: For a BGEN file, its .sample file, if that is not the one of the same name.
    """
    path = expanded(given) if isinstance(given, str | os.PathLike) else None
    if sample is not None:
        if not isinstance(sample, str | os.PathLike):
            raise InputError(f"sample must be the path of a .sample file, not {sample!r}.")
        if path is None or path.suffix.lower() != ".bgen":
            raise InputError(
                "sample= names the .sample file of a BGEN file. Leave it out for other genotypes, "
                "and give sex= if they do not say who is male."
            )
        return Bgen(require_file(path), require_file(expanded(sample)))
    if path is None:
        return Table(given, subject, dosages_only)
    for ending, source in _FORMATS.items():
        if path.name.lower().endswith(ending):
            return source(require_file(path))
    if path.suffix.lower() in (".bim", ".fam", ".pvar", ".psam", ".sample", ".ped", ".map"):
        raise InputError(f"Name the .bed, .pgen or .bgen file itself, not {path}.")
    return Table(table_from(path, Roles((subject,)), Reading()), subject, dosages_only, path)
