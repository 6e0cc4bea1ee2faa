"""A table with a row for each subject, such as a file of covariates, matched to a panel."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm._errors import DataWarning, InputError, choices, counted, listing, warn
from jaxmsm._files import is_path
from jaxmsm.data._values import as_pandas, find_label_text, label_text, without_blanks
from jaxmsm.data.tables import Reading, Roles, table_from

_PLINK_IDS = ("IID", "#IID", "FID", "#FID")
_PLINK_MISSING = -9


def by_subject(
    given: Any, on: Hashable | None, subjects: pd.Index, columns: Any, missing: Any
) -> pd.DataFrame:
    """The table's columns but for its IDs, with a row for each of the `subjects` in turn."""
    names = [subjects.name, "IID"] if on is None else [on]
    names += [f"#{name}" for name in names]
    if is_path(given):
        roles = Roles([*names, *_PLINK_IDS])
        table, title = table_from(given, roles, Reading(missing=missing)), str(given)
    elif missing is not None:
        raise InputError("missing= is for a file. In a table, put NaN in place of those codes.")
    elif hasattr(given, "columns") or isinstance(given, dict):
        table, title = as_pandas(given), "the table"
    else:
        raise InputError(f"join takes a DataFrame or the path of a file, not {given!r}.")
    if find_label_text(table.index.name, names) is not None and table.index.name not in table:
        table = table.reset_index()
    headings = list(table.columns)
    places = (find_label_text(name, headings) for name in names)
    if (place := next((x for x in places if x is not None), None)) is None:
        raise InputError(
            f"There is no column {names[0]!r} in {title}. Name its column of IDs in on=. "
            f"{choices(names[0], headings)}"
        )
    rows = _rows(table, place, subjects, title)
    wanted = [x for x in headings if x != headings[place] and x not in _PLINK_IDS]
    table = table[wanted if columns is None else _chosen(columns, headings, title)]
    if not table.columns.is_unique:
        twice = table.columns[table.columns.duplicated()][0]
        raise InputError(f"There is more than one column named {twice!r} in {title}. Rename one.")
    if set(headings) & set(_PLINK_IDS) and missing is None:
        _warn_of_plink_code(table, title)
    return table.reset_index(drop=True).reindex(rows)


def _chosen(columns: Any, headings: list[Any], title: str) -> list[Any]:
    is_one = isinstance(columns, Hashable) and type(columns) is not tuple
    chosen = []
    for name in [columns] if is_one else columns:
        if (place := find_label_text(name, headings)) is None:
            raise InputError(f"There is no column {name!r} in {title}. {choices(name, headings)}")
        chosen.append(headings[place])
    return chosen


def _rows(table: pd.DataFrame, place: int, subjects: pd.Index, title: str) -> np.ndarray:
    """Each subject's row, or -1. If no ID is a subject's, FID_IID is tried."""
    wanted = pd.Index([label_text(name) for name in subjects.tolist()], dtype=object)
    column = without_blanks(table.iloc[:, place])
    if column.isna().any():
        raise InputError(
            f"In row {table.index[column.isna().argmax()]} of {title}, {column.name} is missing. "
            "Fill it in or remove the row."
        )
    ids = pd.Index([label_text(name) for name in column.tolist()], dtype=object)
    families = [table[name] for name in ("FID", "#FID") if name in table]
    if families and not wanted.isin(ids).any():
        joined = [f"{label_text(a)}_{b}" for a, b in zip(families[0], ids, strict=True)]
        ids = pd.Index(joined, dtype=object) if wanted.isin(joined).any() else ids
    if not ids.is_unique:
        twice = ids[ids.duplicated()][0]
        raise InputError(
            f"The ID {twice} is in rows {listing(table.index[ids == twice], 5)} of {title}. Keep "
            "one row for each subject."
        )
    rows = ids.get_indexer(wanted)
    if (rows < 0).all():
        raise InputError(
            f"No subject is in {title}. The panel has IDs such as {listing(wanted[:3])}, and its "
            f"{column.name} has {listing(ids[:3])}. Make them agree, leading zeros included."
        )
    if (rows < 0).any():
        warn(
            f"The new columns are blank for {counted((rows < 0).sum(), 'subject')} not in {title}: "
            f"{listing(wanted[rows < 0], 5)}.",
            DataWarning,
        )
    return rows


def _warn_of_plink_code(table: pd.DataFrame, title: str) -> None:
    if coded := [name for name, column in table.items() if (column == _PLINK_MISSING).any()]:
        warn(
            f"In {title}, {listing(coded, 5)} has the value {_PLINK_MISSING}, which PLINK takes as "
            "missing. It is kept as a number. If it is missing, write NA or give missing=[-9].",
            DataWarning,
        )
