"""Files that list the samples of a genotype file: .fam, .psam, .sample, and lists of IDs."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmsm._errors import InputError
from jaxmsm.data.genotypes._sex import male_by_code

_FAM_COLUMNS = ("FID", "IID", "PAT", "MAT", "SEX")


class Samples(NamedTuple):
    """Their IDs and who is male, as `Source` holds them."""

    spellings: list[list[str]]
    male: Float[np.ndarray, " sample"]


def joined_spellings(names: list[str]) -> list[list[str]]:
    """For formats with one ID, in which PLINK joins the family's and the individual's with _."""

    def individual(name: str) -> str:
        half = name[: len(name) // 2]
        return half if name == f"{half}_{half}" else name.partition("_")[2] or name

    return [names, [individual(name) for name in names]]


def plink_samples(path: Path) -> Samples:
    """A .psam file's last line that starts with # names its columns. A .fam file has none."""
    lines = _lines(path)
    headers = [line.split() for line in lines if line.startswith(("#FID", "#IID"))]
    names = [name.lstrip("#").upper() for name in headers[-1]] if headers else _FAM_COLUMNS
    rows = [line for line in lines if not line.startswith("#")]
    columns = dict(zip(names, _columns(path, rows, len(names)), strict=True))
    spellings = [columns["IID"]]
    if "FID" in names:
        spellings.append(_joined(columns["FID"], columns["IID"]))
    return Samples(spellings, male_by_code(columns.get("SEX", [""] * len(rows))))


def oxford_samples(path: Path, count: int) -> Samples:
    """A .sample file has two lines of headings, then a line for each of `count` samples."""
    lines = _lines(path)
    if len(rows := lines[2:]) != count:
        raise InputError(
            f"{path} lists {len(rows):,} samples below its two lines of headings, and its BGEN "
            f"file has {count:,}. Use the .sample file that was made with it."
        )
    names = lines[0].lower().split()
    sex = names.index("sex") if "sex" in names else None
    paired = names[1:2] == ["id_2"]
    columns = _columns(path, rows, max(sex or 0, paired) + 1)
    male = male_by_code([""] * count if sex is None else columns[sex])
    if not paired:
        return Samples(joined_spellings(columns[0]), male)
    return Samples([columns[1], _joined(*columns[:2]), columns[0]], male)


def listed_samples(path: Path) -> list[list[str]]:
    """The spellings of a list such as plink2 --keep takes: an ID on each line, or FID and IID.

    The second kind has the IIDs, then FID_IID, then the FIDs.
    """
    lines = _lines(path)
    heading = lines[0].lstrip("#").upper().split() if lines else []
    rows = lines[1:] if "IID" in heading else lines
    if heading[:1] == ["IID"] or len(heading) < 2:
        return _columns(path, rows, 1)
    families, names = _columns(path, rows, 2)
    return [names, _joined(families, names), families]


def _joined(families: list[str], names: list[str]) -> list[str]:
    return [f"{family}_{name}" for family, name in zip(families, names, strict=True)]


def _lines(path: Path) -> list[str]:
    """Those that are not blank. Text that is not UTF-8 is taken as Latin-1."""
    try:
        text = path.read_text("utf-8-sig")
    except UnicodeDecodeError:
        text = path.read_text("latin-1")
    return list(filter(None, map(str.strip, text.splitlines())))


def _columns(path: Path, lines: list[str], needed: int) -> list[list[str]]:
    """The first so many. A list for each line would set off Python's slow collection of garbage."""
    counts = np.array([len(line.split()) for line in lines], int)
    for short in np.flatnonzero(counts < needed)[:1]:
        raise InputError(
            f"{path} has a line with {counts[short]} fields where {needed} are needed: "
            f"{' '.join(lines[short].split())[:60]!r}. Export the files again."
        )
    fields, starts = np.array(" ".join(lines).split(), object), counts.cumsum() - counts
    return [fields[starts + place].tolist() for place in range(needed)]
