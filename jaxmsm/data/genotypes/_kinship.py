"""Tables of pairs of relatives, as a sparse matrix of relationships between subjects."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy import sparse

from jaxmsm._errors import DataWarning, InputError, listing, warn
from jaxmsm._files import expanded, is_path
from jaxmsm.data._values import as_numbers, as_pandas, label_text
from jaxmsm.data.genotypes._matching import subject_numbers
from jaxmsm.data.genotypes._source import reading, require_file
from jaxmsm.data.genotypes.formats._samples import listed_samples

LEAST_KINSHIP = 2**-5.5  # the usual line between relatives of the fourth and fifth degrees
_MOST_KINSHIP = 0.6  # identical twins have 0.5, and an estimate or inbreeding can add to it
_DISAGREE = 0.05
_ROWS = 2**18  # read at once
_FORMS = (
    "KING's or plink2's .kin0 file, GCTA's .grm.sp file, a DataFrame with the columns id1, id2 "
    'and kinship, or "cluster"'
)


class _Pairs(NamedTuple):
    """Rows of a table. `names` has each way to write their IDs: the firsts, then the seconds."""

    names: list[np.ndarray]
    kinship: Float[np.ndarray, " pair"]


def relationship_matrix(given: Any, subjects: pd.Index, chosen: Int[np.ndarray, " subject"]) -> Any:
    """Twice the kinship of each pair of the `chosen` subjects, with zeros on the diagonal."""
    rows = []
    for item in _tables(given):
        name = str(item) if is_path(item) else "the kinship table"
        rows += [_matched(_pairs(item, name), name, subjects)]
    pairs = pd.concat(rows).groupby(["low", "high"])["kinship"].agg(["min", "max"]).reset_index()
    for row in pairs[pairs["max"] - pairs["min"] > _DISAGREE].head(1).itertuples():
        raise InputError(
            f"Subjects {subjects[row.low]} and {subjects[row.high]} have two kinships, "
            f"{row.min:g} and {row.max:g}. Keep one."
        )
    shape = (len(subjects), len(subjects))
    upper = sparse.csr_array((pairs["min"] + pairs["max"], (pairs["low"], pairs["high"])), shape)
    matrix = (upper + upper.T).tocsr()[chosen][:, chosen]
    if not matrix.nnz:
        warn(
            "No two of the subjects are relatives in kinship=, so it changes nothing.", DataWarning
        )
    return matrix


def _tables(given: Any) -> list[Any]:
    """KING lists the pairs within families apart, in a .kin file beside its .kin0 file."""
    tables = list(given) if isinstance(given, list | tuple) and given else [given]
    paths = [expanded(item) for item in tables if is_path(item)]
    within = (path.with_suffix(".kin") for path in paths if path.suffix == ".kin0")
    return tables + [path for path in within if path.exists() and path not in paths]


def _pairs(given: Any, name: str) -> _Pairs:
    """Those of a file are only its relatives, but for its first rows, which show its IDs."""
    if not is_path(given):
        if not hasattr(given, "columns") and not isinstance(given, dict):
            raise InputError(f"kinship must be {_FORMS}, not {type(given).__name__}.")
        return _of_table(as_pandas(given), name)
    path = expanded(given)
    if not path.exists() and Path(f"{path}.grm.sp").exists():
        path = Path(f"{path}.grm.sp")
    with reading(require_file(path, f"kinship= takes {_FORMS}.")):
        if path.name.endswith(".grm.sp"):
            return _of_gcta(path)
        commas = ".csv" in path.suffixes
        options = {"sep": "," if commas else r"\s+", "dtype": object, "na_filter": False}
        parts = []
        with pd.read_csv(path, chunksize=_ROWS, **options) as chunks:
            for number, table in enumerate(chunks):
                names, kinship = _of_table(
                    table.set_axis(np.arange(len(table)) + number * _ROWS + 2), name
                )
                kept = (kinship >= LEAST_KINSHIP) | (number == 0)
                parts.append(_Pairs([ids[:, kept] for ids in names], kinship[kept]))
    spellings = [np.hstack(ids) for ids in zip(*(part.names for part in parts), strict=True)]
    return _Pairs(spellings, np.concatenate([part.kinship for part in parts]))


def _of_table(table: pd.DataFrame, name: str) -> _Pairs:
    columns = {
        str(heading).strip('#" \ufeff').lower().replace("iid", "id"): column
        for heading, column in table.items()
    }
    if not {"id1", "id2", "kinship"} <= columns.keys():
        raise InputError(
            f"The columns of {name} are {listing(table.columns)}. It needs id1, id2 and kinship: "
            f"kinship= takes {_FORMS}."
        )
    names = [np.array([columns["id1"], columns["id2"]], object)]
    for row in np.flatnonzero(pd.isna(names[0]).any(axis=0))[:1]:
        raise InputError(f"In row {table.index[row]} of {name}, an ID is missing. Remove the row.")
    families = [columns.get(f"fid{side}", columns.get("fid")) for side in (1, 2)]
    if all(family is not None for family in families):
        names.append(np.array(families, str).astype(object) + "_" + names[0].astype(str))
    kinship = as_numbers(columns["kinship"])
    alone = names[-1][0] == names[-1][1]
    if alone.any() and np.median(kinship[alone]) > 0.75:
        raise InputError(
            f"In {name} subjects have a kinship of {np.median(kinship[alone]):.2g} with "
            "themselves, where it is 0.5. If these are coefficients of relationship, halve them."
        )
    # KING's estimate for two strangers has no lower bound, but is seldom under -1.
    low = (kinship < -1) & ((kinship < -1).sum() > len(kinship) / 2)
    for row in np.flatnonzero(~alone & (low | ~(kinship <= _MOST_KINSHIP)))[:1]:
        raise InputError(
            f"In row {table.index[row]} of {name}, {names[0][0, row]} and {names[0][1, row]} have "
            f"a kinship of {columns['kinship'].iloc[row]}, which cannot be one. Siblings have "
            "0.25 and identical twins 0.5. Halve coefficients of relationship, and remove rows "
            "that have no estimate."
        )
    return _Pairs(names, kinship)


def _of_gcta(path: Path) -> _Pairs:
    """Its rows hold two places in the .grm.id file, counted from 0, and twice the kinship."""
    listed = require_file(path.with_suffix(".id"), f"It must lie beside {path.name}.")
    spellings = [np.array(names, object) for names in listed_samples(listed)[:2]]
    table = pd.read_csv(path, sep=r"\s+", header=None, names=["first", "second", "value"])
    places = table[["first", "second"]].to_numpy().T
    if places.dtype.kind != "i" or places.min() < 0 or places.max() >= len(spellings[0]):
        raise InputError(
            f"The first two columns of {path} must count the {len(spellings[0]):,} lines of "
            f"{listed.name} from 0. Use the two files that GCTA made together."
        )
    ids = dict(zip(("id1", "id2"), spellings[-1][places], strict=True))
    halved = pd.DataFrame(ids | {"kinship": as_numbers(table["value"]) / 2}, table.index + 1)
    return _Pairs([names[places] for names in spellings], _of_table(halved, str(path)).kinship)


def _matched(pairs: _Pairs, name: str, subjects: pd.Index) -> pd.DataFrame:
    """The pairs of relatives who are both subjects, by their numbers."""
    numbers = subject_numbers(subjects, (names.ravel() for names in pairs.names))
    if numbers is None and len(pairs.kinship):
        raise InputError(
            f"No ID in {name} is that of a subject. The fit has IDs such as "
            f"{listing(subjects[:3])}, and it has "
            f"{listing(map(label_text, pairs.names[0][0, :3]))}. Make them agree, leading zeros "
            "included."
        )
    low, high = np.sort((np.zeros(0, int) if numbers is None else numbers).reshape(2, -1), axis=0)
    table = pd.DataFrame({"low": low, "high": high, "kinship": pairs.kinship})
    return table[(low >= 0) & (low < high) & (pairs.kinship >= LEAST_KINSHIP)]
