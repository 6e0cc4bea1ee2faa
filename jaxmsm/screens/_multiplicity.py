"""What depends on all the p-values together."""

from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.special import chdtri

from jaxmsm.screens._read_results import read_hits

SMALLEST_P = 1e-300


def probability(log_p: Float[np.ndarray, " marker"]) -> Float[np.ndarray, " marker"]:
    """It is never under `SMALLEST_P`, so that no p-value is reported as 0."""
    return np.maximum(np.exp(log_p), SMALLEST_P)


def p_value_columns(log_p: Float[np.ndarray, " marker"]) -> dict[str, np.ndarray]:
    return {"p_value": probability(log_p), "neg_log_10_p_value": np.abs(log_p) / np.log(10)}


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
    """Compute the genomic inflation factor λ of a screen.

    It is the chi-square on 1 degree of freedom that has the median p-value, divided by 0.455. A
    value well above 1 suggests confounding, as by ancestry or relatives.

    Args:
        hits: What `screen` returned: a DataFrame, or the path of its file.

    Returns:
        The factor, from the markers that have a p-value.

    Examples:
        >>> import jaxmsm as jm
        >>> fit, genotypes = jm.datasets.cohort_fit(), jm.datasets.path("genotypes.bed")
        >>> hits = jm.screen(fit, genotypes, on="1->2", min_frequency=0.05)
        >>> round(jm.genomic_inflation(hits), 2)
        1.11
    """
    p_values = read_hits(hits, ["p_value"])["p_value"]
    return float(chdtri(1, p_values.dropna().median()) / chdtri(1, 0.5))
