"""A screen's results, from the table or the file."""

import os
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from jaxmsm._errors import InputError, listing
from jaxmsm._files import expanded, is_path
from jaxmsm.models import Components
from jaxmsm.screens._adjustment import from_text

_RECORDED = ("condition", "interaction", "kinship", "keep")


def hits_in_chunks(path: Any, columns: Collection[str]) -> Iterator[pd.DataFrame]:
    with open(os.path.expanduser(path), "rb") as file:
        yield from pd.read_csv(
            file,
            sep="\t",
            usecols=columns.__contains__,
            converters={"marker": str, "set": str, "mask": str},
            dtype=dict.fromkeys(("chromosome", *_RECORDED), str),
            compression="gzip" if str(path).lower().endswith(".gz") else None,
            chunksize=2**16,
        )


def read_hits(hits: Any, numbers: Sequence[str], optional: Sequence[str] = ()) -> pd.DataFrame:
    """The columns of `numbers`, and those of `optional` that there are."""
    wanted = {*numbers, *optional}
    try:
        if is_path(hits):
            hits = pd.concat(hits_in_chunks(hits, wanted))
        return pd.DataFrame(hits).filter(wanted).astype(dict.fromkeys(numbers, float))
    except (EOFError, KeyError, OSError, TypeError, ValueError) as error:
        raise InputError(
            f"hits must be the result of jm.screen, with {', '.join(numbers)}: {error}"
        ) from None


def listed_variants(variants: Any) -> Any:
    """As `Selection` takes them. A screen's table or file stands for its markers."""
    if isinstance(variants, str) and variants.startswith("~/"):
        variants = Path(variants)
    if (table := _hits_table(variants)) is None:
        return variants
    if "marker" not in table:
        raise InputError("A table in variants= must have the column marker, as a screen's has.")
    return table["marker"]


def screened_as(variants: Any) -> tuple[list[str], Components] | None:
    """The components that a screen tested and those it adjusted for, if these are its rows."""
    known = getattr(variants, "attrs", {})
    if "adjust_for" in known and "on" in known:
        return ["+".join(members) for members in known["on"]], known["adjust_for"]
    if (table := _hits_table(variants)) is None or "adjusted_for" not in table or table.empty:
        return None
    if table["adjusted_for"].nunique(dropna=False) > 1:
        raise InputError(
            "The rows in variants= come from screens with different adjustments. Refit each "
            "screen's apart, or give adjust_for=."
        )
    tested = [name[5:-1] for name in map(str, table) if name.startswith("beta[")]
    if "interaction" in table:
        tested = [name.partition(f":{table['interaction'].iloc[0]}")[0] for name in tested]
    return tested, from_text(str(table["adjusted_for"].iloc[0]))


def screened_with(variants: Any) -> dict[str, str]:
    """What a screen recorded of its options, if these are its rows."""
    if (table := _hits_table(variants)) is None or "adjusted_for" not in table or table.empty:
        known = getattr(variants, "attrs", {})
        return {name: known[name] for name in _RECORDED if name in known and "on" in known}
    given = table.filter(_RECORDED).drop_duplicates()
    if len(given) > 1 and len(given.columns):
        raise InputError(
            f"The rows in variants= come from screens that differ in {listing(given.columns)}. "
            "Refit each screen's apart."
        )
    return {name: str(column.iloc[0]) for name, column in given.dropna(axis=1).items()}


def _hits_table(variants: Any) -> pd.DataFrame | None:
    """None unless it is a DataFrame, or the path of a file that begins as a screen's does."""
    if not isinstance(variants, os.PathLike) or not os.path.isfile(expanded(variants)):
        return variants if isinstance(variants, pd.DataFrame) else None
    try:
        heading = pd.read_csv(expanded(variants), sep="\t", nrows=0).columns
    except (EOFError, OSError, ValueError):
        return None
    if not {"marker", "p_value"} <= set(heading):
        return None
    wanted = [x for x in heading if x.startswith(("marker", "beta[", "adjusted_for", *_RECORDED))]
    return read_hits(variants, [], wanted)
