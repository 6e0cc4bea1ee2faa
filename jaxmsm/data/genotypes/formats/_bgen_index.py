"""The .bgi file of a BGEN file, which is an SQLite database of its variants."""

import re
import sqlite3
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from jaxmsm._errors import DataWarning, warn
from jaxmsm.data.genotypes._selection import Selection
from jaxmsm.data.genotypes._source import is_newer

_RSID = re.compile(r"rs\d+")
_LAST = 2**32  # no position is beyond it


def indexed_variants(path: Path, selection: Selection) -> list[tuple[int, int]] | None:
    """The offset and position of each variant that may be selected, in the order of the file.

    It is None where the whole file must be read: there is no index, or an ID that it lacks may be
    a variant's other ID, which it does not hold.
    """
    index = Path(f"{path}.bgi")
    if selection.everything or not index.exists():
        return None
    try:
        with closing(sqlite3.connect(f"{index.absolute().as_uri()}?mode=ro", uri=True)) as base:
            base.execute("PRAGMA trusted_schema = OFF")
            if _is_current(base, path, index):
                return _chosen(base, selection)
        reason = "it was made from another version of the file"
    except sqlite3.Error as error:
        reason = str(error)
    warn(
        f"{index} is not used, so the whole BGEN file is read: {reason}. Make it again, with "
        "bgenix -index -clobber.",
        DataWarning,
    )
    return None


def _is_current(base: sqlite3.Connection, path: Path, index: Path) -> bool:
    """bgenix records the file's size and first bytes. Without those, the dates must show it."""
    tables = {name for (name,) in base.execute("SELECT name FROM sqlite_master WHERE type='table'")}
    if "Variant" not in tables:
        raise sqlite3.DatabaseError("it has no table of variants")
    query = "SELECT file_size, first_1000_bytes FROM Metadata"
    size, start = ("Metadata" in tables and base.execute(query).fetchone()) or (None, None)
    if not size or not isinstance(start, bytes):
        return is_newer(index, path)
    with open(path, "rb") as file:
        return size == path.stat().st_size and file.read(len(start)) == start


def _chromosomes(base: sqlite3.Connection) -> Iterator[str]:
    """One step through the index for each."""
    (name,) = base.execute("SELECT MIN(chromosome) FROM Variant").fetchone()
    while name is not None:
        yield name
        query = "SELECT MIN(chromosome) FROM Variant WHERE chromosome > ?"
        (name,) = base.execute(query, [name]).fetchone()


def _chosen(base: sqlite3.Connection, selection: Selection) -> list[tuple[int, int]] | None:
    query = (
        "SELECT file_start_position, position, rsid FROM Variant "
        "WHERE chromosome = ? AND position BETWEEN ? AND ?"
    )
    found, unnamed, unseen = [], [], set(selection.names or ())
    for chromosome in _chromosomes(base):
        if selection.covers(str(chromosome)):
            bounds = (chromosome, selection.start, min(selection.end, _LAST))
            for offset, position, name in base.execute(query, bounds):
                asked = selection.asked(str(name))
                if asked or selection.names is None:
                    found.append((offset, position))
                    unseen.difference_update(asked)
                elif not str(name).startswith("rs"):  # its other ID may be the rsID
                    unnamed.append((offset, position))
    return sorted(found + unnamed * bool(unseen)) if all(map(_RSID.fullmatch, unseen)) else None
