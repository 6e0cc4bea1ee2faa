"""The source that a table or a file's name calls for."""

import os
from collections.abc import Hashable
from pathlib import Path
from typing import Any

from jaxmsm._errors import InputError
from jaxmsm.data.genotypes._bgen import Bgen
from jaxmsm.data.genotypes._plink import Bed, Pgen
from jaxmsm.data.genotypes._source import Source, require_file
from jaxmsm.data.genotypes._table import Table
from jaxmsm.data.genotypes._vcf import Vcf
from jaxmsm.data.tables import Reading, Roles, table_from

_FORMATS: dict[str, Any] = {".bed": Bed, ".pgen": Pgen, ".bgen": Bgen}
_FORMATS |= dict.fromkeys((".vcf", ".vcf.gz", ".vcf.bgz", ".bcf"), Vcf)


def open_genotypes(given: Any, subject: Hashable, dosages_only: bool) -> Source:
    """`subject` is the panel's column. With `dosages_only`, a table must lie between 0 and 2."""
    if not isinstance(given, str | os.PathLike):
        return Table(given, subject, dosages_only)
    path = Path(given).expanduser()
    for ending, source in _FORMATS.items():
        if path.name.lower().endswith(ending):
            return source(require_file(path))
    if path.suffix.lower() in (".bim", ".fam", ".pvar", ".psam", ".sample", ".ped", ".map"):
        raise InputError(f"Name the .bed, .pgen or .bgen file itself, not {path}.")
    return Table(table_from(path, Roles((subject,)), Reading()), subject, dosages_only, path)
