"""What depends on all the p-values together."""

import os
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import chdtri

from jaxmsm._errors import InputError

SMALLEST_P = 1e-300


def probability(log_p: Float[np.ndarray, " marker"]) -> Float[np.ndarray, " marker"]:
    """Never 0: its logarithm goes on where this stops."""
    return np.maximum(np.exp(log_p), SMALLEST_P)


class Ranked:
    """The p-values of a screen in order, with their Benjamini-Hochberg q-values."""

    def __init__(self, log_p: Float[np.ndarray, " marker"]) -> None:
        self.log_p = np.sort(log_p[~np.isnan(log_p)])
        count = len(self.log_p)
        adjusted = self.log_p + np.log(count / np.arange(1, count + 1))
        self._log_q = np.append(np.minimum.accumulate(adjusted[::-1])[::-1], np.nan)

    def q_values(self, log_p: Float[np.ndarray, " marker"]) -> Float[np.ndarray, " marker"]:
        return probability(self._log_q[np.searchsorted(self.log_p, log_p)])


def genomic_inflation(hits: Any) -> float:
    """The median p-value as a chi-square on 1 degree of freedom, over that of 0.5.

    `hits` is what `screen` returned: a DataFrame, or the path of its file.
    """
    try:
        if isinstance(hits, str | os.PathLike):
            with open(os.path.expanduser(hits), "rb") as file:
                packed = "gzip" if str(hits).lower().endswith(".gz") else None
                hits = pd.read_csv(file, sep="\t", usecols=["p_value"], compression=packed)
        p_values = hits["p_value"].astype(float)
    except (IndexError, KeyError, OSError, TypeError, ValueError) as error:
        raise InputError(f"genomic_inflation takes the result of jm.screen: {error}") from None
    return float(chdtri(1, p_values.dropna().median()) / chdtri(1, 0.5))
