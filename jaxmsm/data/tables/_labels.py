"""The value labels of Stata and SPSS, as factors."""

import pandas as pd

from jaxmsm._errors import DataWarning, listing, warn
from jaxmsm.data._values import STATE_CODES, label_text
from jaxmsm.data.tables._cells import Roles, marked

VALUE_LABELS = "value_labels"  # in a table's attrs: by column, the label of each code


def labelled(table: pd.DataFrame, roles: Roles, wanted: bool) -> pd.DataFrame:
    """A column whose every value has a label becomes a factor, in the order of its codes."""
    labels, table.attrs = table.attrs.get(VALUE_LABELS, {}) if wanted else {}, {}
    plain = table.columns[marked(table.columns, [*roles.identifiers, *roles.numbers])]
    states = table.columns[marked(table.columns, roles.labels)]
    for name in table.columns.intersection(labels).difference(plain):
        codes = sorted(table[name].dropna().unique().tolist())
        own = {code: labels[name][code] for code in codes if code in labels[name]}
        if len(set(own.values())) == len(codes):
            table[name] = pd.Categorical(table[name].map(own), list(own.values()))
            if name in states:
                by_label = {label_text(v): label_text(k) for k, v in own.items()}
                table.attrs.setdefault(STATE_CODES, {}).update(by_label)
        elif own:
            shown = listing(f"{label_text(code)} = {text}" for code, text in own.items())
            warn(
                f"{name} is read as numbers, since only some have labels of their own ({shown}). "
                "If those stand for missing values, list them in missing=.",
                DataWarning,
            )
    return table
