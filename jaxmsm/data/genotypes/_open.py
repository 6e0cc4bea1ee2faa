"""The source that a table or a file's name calls for."""

import os
from collections.abc import Hashable
from pathlib import Path
from typing import Any

from jaxmsm._errors import InputError, listing
from jaxmsm.data._read import read_table
from jaxmsm.data.genotypes._bgen import Bgen
from jaxmsm.data.genotypes._plink import Bed, Pgen
from jaxmsm.data.genotypes._source import Source, require_file
from jaxmsm.data.genotypes._table import Table
from jaxmsm.data.genotypes._vcf import Vcf

_FORMATS: dict[str, Any] = {".bed": Bed, ".pgen": Pgen, ".bgen": Bgen}
_FORMATS |= dict.fromkeys((".vcf", ".vcf.gz", ".vcf.bgz", ".bcf"), Vcf)


def open_genotypes(given: Any, subject: Hashable, dosages_only: bool) -> Source:
    """`subject` is the panel's column. With `dosages_only`, a table must lie between 0 and 2."""
    if not isinstance(given, str | os.PathLike):
        return Table(given, subject, dosages_only)
    path = Path(given).expanduser()
    if path.name.lower().endswith(".csv"):
        return Table(read_table(path, (subject,), ()), subject, dosages_only, path)
    for ending, source in _FORMATS.items():
        if path.name.lower().endswith(ending):
            return source(require_file(path))
    endings = listing([*_FORMATS, ".csv"])
    raise InputError(f"Cannot tell the format of {path}. Name a file that ends in {endings}.")
