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
    lines = _fields(path)
    headers = [line for line in lines if line[0] in ("#FID", "#IID")]
    names = [name.lstrip("#").upper() for name in headers[-1]] if headers else _FAM_COLUMNS
    rows = [line for line in lines if not line[0].startswith("#")]
    _require_fields(path, rows, len(names))
    columns = {
        name: [row[names.index(name)] for row in rows]
        for name in ("FID", "IID", "SEX")
        if name in names
    }
    spellings = [columns["IID"]]
    if "FID" in columns:
        spellings.append([f"{a}_{b}" for a, b in zip(columns["FID"], columns["IID"], strict=True)])
    return Samples(spellings, male_by_code(columns.get("SEX", [""] * len(rows))))


def oxford_samples(path: Path, count: int) -> Samples:
    """A .sample file has two lines of headings, then a line for each of `count` samples."""
    lines = _fields(path)
    if len(rows := lines[2:]) != count:
        raise InputError(
            f"{path} lists {len(rows):,} samples below its two lines of headings, and its BGEN "
            f"file has {count:,}. Use the .sample file that was made with it."
        )
    names = [heading.lower() for heading in lines[0]]
    sex = names.index("sex") if "sex" in names else None
    paired = names[1:2] == ["id_2"]
    _require_fields(path, rows, max(sex or 0, paired) + 1)
    male = male_by_code("" if sex is None else row[sex] for row in rows)
    firsts = [row[0] for row in rows]
    if not paired:
        return Samples(joined_spellings(firsts), male)
    return Samples([[row[1] for row in rows], [f"{row[0]}_{row[1]}" for row in rows], firsts], male)


def listed_samples(path: Path) -> list[list[str]]:
    """The spellings of a list such as plink2 --keep takes: an ID on each line, or FID and IID."""
    lines = _fields(path)
    heading = [name.lstrip("#").upper() for name in lines[0]] if lines else []
    rows = lines[1:] if "IID" in heading else lines
    if heading[:1] == ["IID"] or len(heading) < 2:
        return [[row[0] for row in rows]]
    _require_fields(path, rows, 2)
    return [[row[1] for row in rows], [f"{row[0]}_{row[1]}" for row in rows]]


def _fields(path: Path) -> list[list[str]]:
    """Of each line that is not blank. Text that is not UTF-8 is taken as Latin-1."""
    try:
        text = path.read_text("utf-8-sig")
    except UnicodeDecodeError:
        text = path.read_text("latin-1")
    return [line.split() for line in text.splitlines() if line.strip()]


def _require_fields(path: Path, rows: list[list[str]], needed: int) -> None:
    for row in rows:
        if len(row) < needed:
            raise InputError(
                f"{path} has a line with {len(row)} fields where {needed} are needed: "
                f"{' '.join(row)[:60]!r}. Export the files again."
            )
