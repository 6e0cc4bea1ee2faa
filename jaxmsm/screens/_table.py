"""The columns of a screen's results, once every block has been tested."""

import numpy as np
import pandas as pd

from jaxmsm.kernels import log_chi_square_tail
from jaxmsm.screens._adjustment import as_text
from jaxmsm.screens._multiplicity import Ranked, p_value_columns, probability
from jaxmsm.screens._null_model import Null
from jaxmsm.screens._permutation import family_wise

_ORDER = (
    *("marker", "chromosome", "base_pair_location", "effect_allele", "other_allele"),
    *("effect_allele_frequency", "n", "statistic", "df", "p_value", "neg_log_10_p_value"),
    *("q_value", "permutation_p", "note"),
)
_LAST = ("info", "n_informative")  # which the blocks of an earlier release's checkpoint lack
_BY_COMPONENT = ("beta", "standard_error", "statistic", "p_value")


def finished(
    rows: pd.DataFrame, null: Null, ranked: Ranked, least: np.ndarray, recorded: dict[str, str]
) -> pd.DataFrame:
    """Until now the p-values were logarithms. Each of the `recorded` texts fills a column."""
    log_p = rows["p_value"].to_numpy()
    columns = {
        **p_value_columns(log_p),
        "q_value": ranked.q_values(log_p),
        "adjusted_for": pd.Series(as_text(null.adjustment.components), rows.index, object),
    }
    if "family_wise_p" in rows:
        columns["family_wise_p"] = family_wise(least, rows["family_wise_p"].to_numpy())
    for name in null.names if len(null.names) > 1 else ():
        columns |= _own_test(rows, name)
    given = {name: pd.Series(text, rows.index, object) for name, text in recorded.items()}
    rows = rows.assign(**columns, **given)
    own = (f"{kind}[{name}]" for name in null.names for kind in _BY_COMPONENT)
    order = [*_ORDER, *(name for name in own if name in rows)]
    order += [name for name in rows if name not in (*order, *_LAST, *given)]
    return rows.reindex(columns=[*order, *_LAST * (not null.source.legacy), *given])


def _own_test(rows: pd.DataFrame, name: str) -> dict[str, np.ndarray]:
    """A saved block may lack the statistic. It has no refits then, so the effect gives it."""
    wald = (rows[f"beta[{name}]"] / rows[f"standard_error[{name}]"]) ** 2
    statistic = rows.get(f"statistic[{name}]", wald).to_numpy(float)
    log_p = log_chi_square_tail(statistic, 1)
    return {f"statistic[{name}]": statistic, f"p_value[{name}]": probability(log_p)}


def published(table: pd.DataFrame) -> pd.DataFrame:
    """Without the components' statistics, which only the GWAS-SSF files need."""
    hidden = [name for name in table if name.startswith("statistic[")]
    return table.drop(columns=hidden) if hidden else table
