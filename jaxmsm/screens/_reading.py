"""A screen's results, from the table or the file."""

import os
from collections.abc import Sequence
from typing import Any

import pandas as pd

from jaxmsm._errors import InputError


def read_hits(hits: Any, numbers: Sequence[str], optional: Sequence[str] = ()) -> pd.DataFrame:
    """The columns of `numbers`, and those of `optional` that there are."""
    wanted = {*numbers, *optional}
    try:
        if isinstance(hits, str | os.PathLike):
            with open(os.path.expanduser(hits), "rb") as file:
                hits = pd.read_csv(
                    file,
                    sep="\t",
                    usecols=wanted.__contains__,
                    dtype={"chromosome": "category"},
                    compression="gzip" if str(hits).lower().endswith(".gz") else None,
                )
        return pd.DataFrame(hits).filter(wanted).astype(dict.fromkeys(numbers, float))
    except (EOFError, KeyError, OSError, TypeError, ValueError) as error:
        raise InputError(
            f"hits must be the result of jm.screen, with {', '.join(numbers)}: {error}"
        ) from None
