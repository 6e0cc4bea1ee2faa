"""The columns that `condition=` and `interaction=` add to a test."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxmsm._errors import InputError, listing
from jaxmsm.data import Panel, as_numbers, label_text
from jaxmsm.data.genotypes import Request, Selection, Source
from jaxmsm.screens._read_results import listed_variants

_MOST_VARIANTS = 64
_MOST_LEVELS = 6


def conditioning_dosages(
    source: Source, samples: Int[np.ndarray, " subject"], condition: Any
) -> pd.DataFrame:
    """A column for each variant, less its mean, which missing calls take."""
    named = None if condition is None else listed_variants(condition)
    if named is None or (isinstance(named, list | tuple) and not named):
        return pd.DataFrame(index=range(len(samples)))
    selection, names, lines = Selection(None, named), [], []
    if len(selection.names or ()) > _MOST_VARIANTS:
        raise InputError(f"condition names more variants than the limit of {_MOST_VARIANTS}.")
    for block in source.blocks(Request(samples, selection, _MOST_VARIANTS)):
        for row, line in zip(block.variants.itertuples(), block.calls.astype(float), strict=True):
            called = line[~np.isnan(line)]
            if row.note or not len(called) or np.ptp(called) == 0:
                raise InputError(
                    f"Cannot condition on {row.marker}: {row.note or 'it does not vary'}. Leave it "
                    "out of condition=."
                )
            names.append(row.marker)
            lines.append(np.nan_to_num(line - called.mean()))
    try:
        selection.report(source.name, strict=True)
    except InputError as error:
        raise InputError(f"In condition=, {error}") from None
    return pd.DataFrame(np.transpose(lines), columns=names)


def modifier_columns(
    panel: Panel, name: Any, subjects: Int[np.ndarray, " subject"]
) -> pd.DataFrame:
    """A column at each subject's first row, or a factor's indicators, less their means."""
    if name is None:
        return pd.DataFrame(index=range(len(subjects)))
    if not isinstance(name, str | int):
        raise InputError(
            f'interaction names one column of the panel, such as "smoke", not {name!r}.'
        )
    column, rows = panel.column(name, "interaction= names"), panel.first_rows()[subjects]
    used = np.isin(np.arange(panel.n_rows), rows)
    remedy = "interaction= needs it on each subject's first row. Fill it in, or use keep=."
    panel.refuse(used & column.isna().to_numpy(), name, remedy)
    first = column.take(rows).reset_index(drop=True)
    if first.nunique() < 2:
        raise InputError(f"{name} is the same for every subject, so it has no interaction to test.")
    if first.dtype != "category" and (~np.isnan(as_numbers(first))).mean() > 0.5:
        table = pd.DataFrame({name: panel.numbers(name, rows, "It must be a finite number.")})
    else:
        levels = pd.Categorical(first).remove_unused_categories()
        if len(levels.categories) > _MOST_LEVELS:
            raise InputError(
                f"{name} has the levels {listing(levels.categories, 8)}, and the limit for "
                f"interaction= is {_MOST_LEVELS}. Merge some."
            )
        table = pd.get_dummies(levels, drop_first=True, dtype=float)
        table.columns = [f"{name}[{label_text(level)}]" for level in table]
    return table - table.mean()
