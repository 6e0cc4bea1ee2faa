"""The table of a fit's parameters, as a DataFrame, as text and as HTML."""

import html
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
from scipy.special import ndtr, stdtr, stdtrit

from jaxmsm.fitting.prediction._limits import normal_quantile
from jaxmsm.models import ParameterKind


def table(
    coef: pd.Series,
    se: pd.Series,
    kinds: Sequence[ParameterKind],
    notes: list[str],
    level: float,
    df: pd.Series | None = None,
) -> pd.DataFrame:
    """From the normal distribution, or with `df` from Student's."""
    half = se * (normal_quantile(level) if df is None else stdtrit(df, (1 + level) / 2))
    z = (coef / se).where([kind.tested for kind in kinds])
    exponentiated = [kind.exponentiated for kind in kinds]
    with np.errstate(over="ignore"):
        estimate, lower, upper = (
            x.mask(exponentiated, np.exp(x)) for x in (coef, coef - half, coef + half)
        )
    return pd.DataFrame(
        {
            "kind": [kind.name for kind in kinds],
            "estimate": estimate,
            "lower": lower,
            "upper": upper,
            "coef": coef,
            "se": se,
            "z": z,
            "p_value": 2 * (ndtr(-z.abs()) if df is None else stdtr(df, -z.abs())),
            "note": notes,
        }
    )


def _sections(summary: pd.DataFrame) -> Iterable[pd.DataFrame]:
    """A table of text for each kind of parameter, without its empty columns."""
    for kind, rows in summary.groupby("kind", sort=False):
        numbers = rows[["estimate", "lower", "upper", "coef", "se"]]
        cells = numbers.map(lambda value: "" if np.isnan(value) else f"{value:#.4g}".rstrip("."))
        cells.columns = [kind, "95% lower", "95% upper", "coef", "se"]
        cells["p"] = [
            "" if np.isnan(p) else f"{p:.2g}" if p > 0 else "<1e-300" for p in rows["p_value"]
        ]
        if "fmi" in rows:
            cells["fmi"] = ["" if np.isnan(share) else f"{share:.2f}" for share in rows["fmi"]]
        cells["note"] = rows["note"]
        yield cells.loc[:, (cells != "").any()].rename_axis(None)


def as_text(heading: Sequence[str], summary: pd.DataFrame, problems: Sequence[str]) -> str:
    tables = (section.to_string(col_space=10) for section in _sections(summary))
    return "\n\n".join(["\n".join(heading), *tables, *(f"Problem: {text}" for text in problems)])


def as_html(heading: Sequence[str], summary: pd.DataFrame, problems: Sequence[str]) -> str:
    lines = "<br>".join(map(html.escape, heading))
    tables = "".join(section.to_html(escape=True, border=0) for section in _sections(summary))
    notes = "".join(f"<p><strong>Problem:</strong> {html.escape(text)}</p>" for text in problems)
    # The classes keep a notebook from typesetting labels that contain dollar signs.
    return f'<div class="tex2jax_ignore mathjax_ignore"><p>{lines}</p>{tables}{notes}</div>'
