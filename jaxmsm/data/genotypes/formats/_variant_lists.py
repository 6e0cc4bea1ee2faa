"""PLINK's lists of variants, .bim and .pvar, which are read a part at a time."""

import csv
import gzip
import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm._errors import extra
from jaxmsm._files import DamageError
from jaxmsm.data.genotypes._source import MULTI_ALLELIC, reading, variant_name, variant_table

_LINES = 16384  # held at once
_FIELDS = ("#CHROM", "ID", "POS", "ALT", "REF")


def _opened(path: Path) -> Any:
    with open(path, "rb") as file:
        magic = file.read(4)
    if magic == b"\x28\xb5\x2f\xfd":
        library = extra("zstandard", "genetics", "A .pvar.zst file")
        stream = library.ZstdDecompressor().stream_reader(path.open("rb"), read_across_frames=True)
        return io.BufferedReader(stream)
    return gzip.open(path) if magic.startswith(b"\x1f\x8b") else open(path, "rb")


def count_variants(path: Path) -> int:
    with reading(path), _opened(path) as lines:
        return sum(not (line.isspace() or line.startswith(b"#")) for line in lines)


def variant_tables(path: Path, may_be_multi_allelic: bool) -> Iterator[pd.DataFrame]:
    """Consecutive tables, indexed by position in the file, which must list a variant."""
    with reading(path), _opened(path) as file:
        heading: list[str] = []
        while file.peek(1).startswith(b"#"):
            heading = file.readline().decode(errors="replace").split()
        named = heading[:1] == ["#CHROM"]
        if named and not set(_FIELDS) <= set(heading):
            raise DamageError("its heading lacks one of POS, ID, REF and ALT")
        columns = [heading.index(name) for name in _FIELDS] if named else None
        with pd.read_csv(
            file,
            sep=r"\s+",
            header=None,
            usecols=columns,
            dtype=object,
            na_filter=False,
            quoting=csv.QUOTE_NONE,
            chunksize=_LINES,
            encoding_errors="replace",
        ) as chunks:
            for lines in chunks:
                yield _table(lines[columns or _bim_columns(lines)], may_be_multi_allelic)


def _bim_columns(lines: pd.DataFrame) -> list[int]:
    """The column of centimorgans may be absent."""
    if lines.shape[1] not in (5, 6) or (lines.iloc[:, -1].to_numpy() == "").any():
        raise DamageError("a line does not have the six fields of a .bim file")
    return [0, 1, *lines.columns[-3:]]


def _table(lines: pd.DataFrame, may_be_multi_allelic: bool) -> pd.DataFrame:
    chromosome, name, position, effect, other = lines.to_numpy().T
    if (effect == "").any() or (other == "").any():
        raise DamageError("a line lacks its alleles")
    table = {
        "marker": list(map(variant_name, name, chromosome, position, effect, other)),
        "chromosome": chromosome,
        "base_pair_location": position.astype(np.int64),
        "effect_allele": effect,
        "other_allele": other,
        "note": [MULTI_ALLELIC * ("," in x) for x in effect] if may_be_multi_allelic else "",
    }
    return variant_table(table).set_axis(lines.index)
