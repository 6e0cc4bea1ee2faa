"""What is known of each variant beforehand: its category, the masks that take it, its weight."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmsm._errors import DataWarning, InputError, counted, finite_number, listing, warn
from jaxmsm._files import is_path
from jaxmsm.data import as_numbers, label_text
from jaxmsm.models import as_list
from jaxmsm.screens.sets._lists import lines_of, malformed

UNANNOTATED = "NULL"  # regenie's category for a variant that the annotations leave out
_MASKS = '{"lof": ["LoF"], "coding": ["LoF", "missense"]}'


class Annotations(NamedTuple):
    """The categories of the variants, and the masks that take them.

    Attributes:
        table: Each variant's `id`, `annotation` and `domain`, and from a file its set's `name`.
        masks: By name, the categories that each takes.
    """

    table: pd.DataFrame
    masks: dict[str, list[str]]

    @classmethod
    def of(cls, annotations: Any, masks: Any, weights: Any) -> "Annotations | None":
        if annotations is None and masks is None:
            return None
        if annotations is None or masks is None:
            raise InputError(
                "annotations= gives each variant a category, and masks= says which categories to "
                f"test together, as in {_MASKS}. Give both."
            )
        table = _of_file(annotations, weights) if is_path(annotations) else _of_dict(annotations)
        named = dict(_masks(masks))
        known = {*table["annotation"].unique(), UNANNOTATED}
        used = dict.fromkeys(category for categories in named.values() for category in categories)
        if unknown := [category for category in used if category not in known]:
            message = (
                f"No variant has the annotation {listing(unknown)}, which masks= names. They have "
                f"{listing(sorted(known))}."
            )
            if len(unknown) == len(used):
                raise InputError(f"{message} Make the two agree.")
            warn(message, DataWarning)
        if not named:
            raise InputError(f"masks holds no mask. Give a file, or a dict such as {_MASKS}.")
        return cls(table, named)

    def added_to(self, members: pd.DataFrame, names: pd.Index) -> pd.DataFrame:
        """The members of the sets with their `annotation` and `domain`."""
        table = self.table
        if "name" in table:
            table = table.drop(columns="name").assign(set=names.get_indexer(table["name"]))
        found = members.merge(table, "left", ["set", "id"] if "set" in table else "id")
        if len(found) and found["annotation"].isna().all():
            warn(
                "No variant of the sets has an annotation. Check that annotations= has the same "
                f"IDs, such as {members['id'].iloc[0]}, and the same names of sets.",
                DataWarning,
            )
        texts = {"annotation": UNANNOTATED, "domain": ""}
        return found.assign(**{k: found[k].where(found[k].notna(), x) for k, x in texts.items()})


def _of_dict(given: Any) -> pd.DataFrame:
    if not isinstance(given, Mapping | pd.Series):
        raise InputError(
            'annotations must be a file, or a dict such as {"rs1": "LoF"}, not '
            f"{type(given).__name__}."
        )
    rows = [(str(name), label_text(x), "") for name, x in given.items() if pd.notna(x)]
    return _one_each(pd.DataFrame(rows, columns=["id", "annotation", "domain"], dtype=object))


def _of_file(path: Any, weights: Any) -> pd.DataFrame:
    """regenie's: a variant, its set, perhaps a domain, and a category; then perhaps a weight."""
    rows, width, weighted = [], 0, False
    for line in lines_of(path):
        fields = line.fields
        if not width:
            width, weighted = len(fields), len(fields) > 3 and _is_number(fields[-1])
        if len(fields) != width or width - weighted not in (3, 4):
            expected = "a variant, its set, perhaps a domain, and its category"
            raise malformed(path, line, f"{expected}, in as many fields as the other lines")
        *key, category = fields[: width - weighted]
        rows.append((*key[:2], category, "".join(key[2:])))
    if weighted and not (is_path(weights) and str(weights) == str(path)):
        warn(
            f"The numbers in the last column of {path} are not used. If they are weights, name the "
            "file in weights= too.",
            DataWarning,
        )
    columns = ["id", "name", "annotation", "domain"]
    return _one_each(pd.DataFrame(rows, columns=columns, dtype=object))


def _is_number(text: str) -> bool:
    return not np.isnan(as_numbers(pd.Series([text]))[0])


def _one_each(table: pd.DataFrame) -> pd.DataFrame:
    table = table.drop_duplicates()
    repeated = table[table.duplicated(table.columns[:-2])]
    if len(repeated):
        where = f" in the set {repeated['name'].iloc[0]}" if "name" in table else ""
        raise InputError(
            f"The variant {repeated['id'].iloc[0]} has two annotations{where}. Keep one, such as "
            "the more severe."
        )
    return table


def _masks(given: Any) -> Iterator[tuple[str, list[str]]]:
    if isinstance(given, Mapping):
        for name, listed in given.items():
            if not (categories := as_list(listed, "Each of masks", '["LoF", "missense"]')):
                raise InputError(f"The mask {name} has no category. Give it one, or leave it out.")
            yield label_text(name), list(map(label_text, categories))
    elif is_path(given):
        seen = set()
        for line in lines_of(given):
            name, *categories = line.fields
            if not categories or name in seen:
                raise malformed(given, line, "the name of a new mask, and its categories")
            seen.add(name)
            yield name, categories
    else:
        raise InputError(f"masks must be a file, or a dict such as {_MASKS}.")


class Weights(NamedTuple):
    """A variant's weight is its `own` times the kernel of a beta density at its frequency."""

    shapes: tuple[float, float]
    own: pd.Series | None

    @classmethod
    def of(cls, given: Any) -> "Weights":
        if isinstance(given, list | tuple) and len(given) == 2:
            a, b = (finite_number(x, "Each shape in weights=") for x in given)
            if min(a, b) > 0:
                return cls((a, b), None)
        elif is_path(given):
            return cls((1.0, 1.0), _checked(_listed_weights(given)))
        elif isinstance(given, Mapping | pd.Series):
            return cls((1.0, 1.0), _checked(pd.Series(given, dtype=object).rename(index=str)))
        raise InputError(
            "weights must be the two positive shapes of a beta density, such as (1, 25), or a "
            "file or a dict with a weight for each variant."
        )

    def added_to(self, members: pd.DataFrame) -> pd.DataFrame:
        """The members of the sets with their own `weight`."""
        if self.own is None:
            return members.assign(weight=1.0)
        found = self.own.reindex(members["id"]).to_numpy()
        if len(lacking := members["id"][np.isnan(found)].unique()):
            raise InputError(
                f"weights= has none for {counted(len(lacking), 'variant')} of the sets: "
                f"{listing(lacking, 5)}. Give each a weight, which may be 0 to leave it out."
            )
        return members.assign(weight=found)


def _listed_weights(path: Any) -> pd.Series:
    """Each line has a variant first and its weight last."""
    lines = list(lines_of(path))
    values = as_numbers(pd.Series([x.fields[-1] if len(x.fields) > 1 else "" for x in lines]))
    for place in np.flatnonzero(~np.isfinite(values) | (values < 0))[:1]:
        raise malformed(path, lines[place], "a variant, and last a weight of 0 or more")
    return pd.Series(values, pd.Index([line.fields[0] for line in lines], dtype=object))


def _checked(given: pd.Series) -> pd.Series:
    values = pd.Series(as_numbers(given), given.index)
    if len(bad := given[~np.isfinite(values.to_numpy()) | (values.to_numpy() < 0)]):
        raise InputError(
            f"The variant {bad.index[0]} has the weight {bad.iloc[0]}. Give a number, 0 or more."
        )
    once = values[~values.index.duplicated()]
    if len(differing := values[values.to_numpy() != once.reindex(values.index).to_numpy()]):
        raise InputError(f"The variant {differing.index[0]} has two weights. Keep one.")
    return once
