"""The report of `jaxmsm screen`, from the file that it wrote."""

from pathlib import Path
from typing import Any

import pandas as pd

import jaxmsm as jm
from jaxmsm.screens import hits_in_chunks

_SHOWN = 10
_OF_SETS = ["set", "mask", "max_frequency", "n_variants", "burden_p", "skat_p", "acat_p"]
_COLUMNS = [*_OF_SETS, "marker", "statistic", "p_value", "neg_log_10_p_value", "q_value"]


def overview(path: Path) -> dict[str, Any]:
    best, p_values, adjusted = [], [], None
    for chunk in hits_in_chunks(path, [*_COLUMNS, "adjusted_for"]):
        adjusted = chunk.pop("adjusted_for").iloc[0]
        best.append(chunk.dropna(subset="p_value").nlargest(_SHOWN, "neg_log_10_p_value"))
        p_values.append(chunk[["p_value"]])
    every = pd.concat(p_values)
    return {
        "out": str(path),
        "sets" if "burden_p" in best[0] else "markers": len(every),
        "tested": int(every["p_value"].count()),
        "adjusted_for": adjusted,
        "genomic_inflation": jm.genomic_inflation(every),
        "top": pd.concat(best).nlargest(_SHOWN, "neg_log_10_p_value").to_dict("records"),
    }


def as_text(report: dict[str, Any]) -> str:
    kind = "sets" if "sets" in report else "markers"
    heading = f"Tested {report['tested']:,} of {report[kind]:,} {kind}, and wrote {report['out']}."
    if not report["tested"]:
        return f"{heading} Its notes say why."
    table = pd.DataFrame(report["top"]).to_string(index=False, float_format="{:.4g}".format)
    inflation = f"Genomic inflation: {report['genomic_inflation']:.3f}"
    if "refitted" in report:
        inflation += f"\nRefitted {report['refitted']:,}, and wrote {report['refit']}."
    return f"{heading}\n{inflation}\n\n{table}\n\nAdjusted for effects on: {report['adjusted_for']}"
