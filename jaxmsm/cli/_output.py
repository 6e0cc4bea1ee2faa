"""Files that the commands write."""

from pathlib import Path

import pandas as pd

import jaxmsm as jm
from jaxmsm._files import replacing


def write_replicates(runs: jm.Replicates, path: Path) -> None:
    """The prefixes also keep a spreadsheet from reading a label as a formula."""
    table = pd.concat(
        [runs.status, runs.loglik, runs.coef.add_prefix("coef:"), runs.se.add_prefix("se:")], axis=1
    )
    with replacing(path) as partial:
        table.to_csv(partial)
