"""What `jaxmsm simulate` prints and writes."""

from pathlib import Path
from typing import NamedTuple

import pandas as pd

import jaxmsm as jm
from jaxmsm._files import inert, replacing
from jaxmsm.cli import _figures, _json


class Files(NamedTuple):
    out: Path | None
    summary: Path | None
    plot: Path | None


def report(runs: jm.StudyReplicates, json: bool, files: Files) -> None:
    print(_json.dumps(_json.of_replicates(runs)) if json else runs)
    if files.out is not None:
        _write(_by_replicate(runs), files.out)
    if files.summary is not None:
        _write(runs.summary().reset_index(), files.summary)
    if files.plot is not None:
        _figures.of_replicates(runs, files.plot)


def report_grid(runs: jm.GridReplicates, json: bool, files: Files) -> None:
    print(_json.dumps(_json.of_grid(runs)) if json else runs)
    if files.out is not None:
        _write(runs.estimates(), files.out)
    if files.summary is not None:
        _write(runs.summary(), files.summary)
    if files.plot is not None:
        _figures.of_grid(runs, files.plot)


def _by_replicate(runs: jm.StudyReplicates) -> pd.DataFrame:
    tables = {
        "coef:": runs._estimates.value,
        "se:": runs._estimates.se,
        "lr_p_value:": runs.lr_p_values,
    }
    parts = (table.add_prefix(prefix) for prefix, table in tables.items())
    return (
        pd.concat([runs.status, runs.loglik, *parts], axis=1).rename_axis("replicate").reset_index()
    )


def _write(table: pd.DataFrame, path: Path) -> None:
    texts = {name: column.map(inert) for name, column in table.items() if column.dtype.kind == "O"}
    with replacing(path) as partial:
        table.assign(**texts).rename(columns=inert).to_csv(partial, index=False)
