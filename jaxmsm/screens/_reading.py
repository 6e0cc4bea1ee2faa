"""A screen's results, from the table or the file."""

import os
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import pandas as pd

from jaxmsm._errors import InputError


def hits_in_chunks(path: Any, columns: Collection[str]) -> Iterator[pd.DataFrame]:
    with open(os.path.expanduser(path), "rb") as file:
        yield from pd.read_csv(
            file,
            sep="\t",
            usecols=columns.__contains__,
            converters={"marker": str},
            dtype={"chromosome": str},
            compression="gzip" if str(path).lower().endswith(".gz") else None,
            chunksize=2**16,
        )


def read_hits(hits: Any, numbers: Sequence[str], optional: Sequence[str] = ()) -> pd.DataFrame:
    """The columns of `numbers`, and those of `optional` that there are."""
    wanted = {*numbers, *optional}
    try:
        if isinstance(hits, str | os.PathLike):
            hits = pd.concat(hits_in_chunks(hits, wanted))
        return pd.DataFrame(hits).filter(wanted).astype(dict.fromkeys(numbers, float))
    except (EOFError, KeyError, OSError, TypeError, ValueError) as error:
        raise InputError(
            f"hits must be the result of jm.screen, with {', '.join(numbers)}: {error}"
        ) from None
