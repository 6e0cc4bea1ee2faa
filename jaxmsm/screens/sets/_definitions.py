"""Which variants make up each set: by their IDs, or by regions of the genome."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmsm._errors import InputError, choices
from jaxmsm._files import is_path
from jaxmsm.data import label_text
from jaxmsm.data.genotypes import Selection, chromosome_code
from jaxmsm.models import as_list
from jaxmsm.screens.sets._lists import lines_of, malformed

_REGION = re.compile(r"([^:\s]+):([\d,]{1,24})-([\d,]{1,24})")
_CHROMOSOME = re.compile(r"(?i)chr.+|\d\d?|X|Y|XY|MT?")
_POSITION = re.compile(r"[0-9]{1,18}")
_PROBED = 100  # lines that show a file's layout
_LAYOUTS = {
    "ids": "a set's name and its variants' IDs",
    "set list": "a set's name, a chromosome, a position and the variants' IDs",
    "name first": "a set's name, a chromosome, a start and an end that is not before it",
    "name last": "a chromosome, a start, an end that is not before it, and a set's name",
}
_EXAMPLE = '{"APOE": ["rs7412", "rs429358"], "LDLR": "19:11089000-11134000"}'


class Sets(NamedTuple):
    """The sets in the order given. The tables know each by its number among the `names`.

    Attributes:
        ids: A row for each `set` and `id` in it.
        regions: A row for each `set` and its `chromosome`, `start` and `end`, both included.
    """

    names: pd.Index
    ids: pd.DataFrame
    regions: pd.DataFrame

    @classmethod
    def of(cls, given: Any, only: Any = None) -> "Sets":
        """From a file, a dict, or a DataFrame with the columns of one of the two tables."""
        members: dict[str, list[str]] = {}
        for name, listed in _entries(given):
            members.setdefault(name, []).extend(listed)
        if not members:
            raise InputError(f"sets holds no set. Give a file, or a dict such as {_EXAMPLE}.")
        if only is not None:
            members = _chosen(members, only)
        ids, regions = [], []
        for number, (name, listed) in enumerate(members.items()):
            own = dict.fromkeys(listed)
            for found in filter(None, map(_REGION.fullmatch, [x for x in own if "-" in x])):
                regions.append((number, *_bounds(name, found)))
                del own[found[0]]
            ids.append(own)
        numbers = np.repeat(np.arange(len(ids)), list(map(len, ids)))
        return cls(
            pd.Index(list(members), dtype=object),
            pd.DataFrame({"set": numbers, "id": pd.Series(list(chain(*ids)), dtype=object)}),
            pd.DataFrame(regions, columns=["set", "chromosome", "start", "end"]),
        )

    def selection(self) -> Selection:
        """One that holds every set, so that a file with an index is read only there."""
        regions = self.regions
        if regions.empty and len(self.ids):
            return Selection(None, self.ids["id"].tolist())
        if self.ids.empty and regions["chromosome"].nunique() == 1:
            chromosome, start, end = regions["chromosome"][0], regions["start"], regions["end"]
            return Selection(f"{chromosome}:{start.min()}-{end.max()}")
        return Selection()


def _bounds(name: str, region: re.Match[str]) -> tuple[str, int, int]:
    start, end = (text.replace(",", "") for text in region.groups()[1:])
    if not _are_positions([start, end]) or int(start) > int(end):
        raise InputError(
            f"The set {name} has the region {region[0]}. Write one as 19:11089000-11134000, with "
            "its start first."
        )
    return chromosome_code(region[1]), int(start), int(end)


def _chosen(members: dict[str, list[str]], only: Any) -> dict[str, list[str]]:
    names = list(map(label_text, as_list(only, "only", '["APOE"]')))
    for name in names:
        if name not in members:
            raise InputError(f"only= names {name!r}, which is no set. {choices(name, members)}")
    if not names:
        raise InputError("only= is empty. Name one or more sets, or leave it out.")
    return {name: members[name] for name in names}


def _entries(given: Any) -> Iterator[tuple[str, list[str]]]:
    """Names with IDs and regions. A name may come more than once."""
    if is_path(given):
        yield from _of_file(given)
    elif isinstance(given, pd.DataFrame):
        yield from _of_table(given)
    elif isinstance(given, Mapping | pd.Series):
        for name, listed in given.items():
            several = isinstance(listed, Iterable) and not isinstance(listed, str)
            yield label_text(name), list(map(str, listed if several else [listed]))
    else:
        raise InputError(
            f"sets must be a file, or a dict such as {_EXAMPLE}, not {type(given).__name__}."
        )


def _of_table(table: pd.DataFrame) -> Iterator[tuple[str, list[str]]]:
    columns = ["set", "marker"] if "marker" in table else ["set", "chromosome", "start", "end"]
    if not set(columns) <= set(table):
        raise InputError(
            "A table of sets must have the columns set and marker, or set, chromosome, start and "
            "end. Rename its columns."
        )
    blank = table[columns].isna().any(axis=1)
    for label, name, *fields in table[columns].itertuples():
        texts = list(map(label_text, fields))
        if blank.any() or not _are_positions(texts[1:]):
            raise InputError(
                f"Row {blank.idxmax() if blank.any() else label} of the table of sets has a blank, "
                "or a position that is no whole number. Correct it, or drop it."
            )
        yield label_text(name), texts if len(texts) == 1 else ["{}:{}-{}".format(*texts)]


def _of_file(path: Any) -> Iterator[tuple[str, list[str]]]:
    """Every line must have the layout that most of the first have."""
    lines = lines_of(path)
    first = list(islice(lines, _PROBED))
    layout = Counter(_layout(line.fields) for line in first).most_common(1)[0][0] if first else ""
    offset = str(path).lower().endswith((".bed", ".bed.gz"))  # those count their starts from 0
    for line in chain(first, lines):
        if (entry := _entry(line.fields, layout, offset)) is None:
            raise malformed(path, line, _LAYOUTS[layout])
        yield entry


def _are_positions(fields: list[str]) -> bool:
    return all(map(_POSITION.fullmatch, fields))


def _layout(fields: list[str]) -> str:
    if len(fields) < 4:
        return "ids"
    first, second = (_CHROMOSOME.fullmatch(field) for field in fields[:2])
    if _are_positions(fields[2:4]) and (second or not _are_positions(fields[1:2])):
        return "name first"
    if _are_positions(fields[1:3]) and (not second or (first and _may_be_range(fields))):
        return "name last"
    return "set list" if second and ":" not in fields[1] else "ids"


def _may_be_range(fields: list[str]) -> bool:
    """And not a set list whose set has a number for a name. A BED file's fifth field is a score."""
    return not fields[3].startswith("rs") and ":" not in fields[3] and _are_positions(fields[4:5])


def _entry(fields: list[str], layout: str, offset: int) -> tuple[str, list[str]] | None:
    if layout == "ids":
        return fields[0], fields[1:]
    if layout == "set list":
        return (fields[0], fields[3:]) if len(fields) > 2 and _are_positions(fields[2:3]) else None
    if len(fields) < 4:
        return None
    name, chromosome, *ends = fields[:4] if layout == "name first" else [fields[3], *fields[:3]]
    if not _are_positions(ends) or int(ends[0]) + offset > int(ends[1]):
        return None
    return name, [f"{chromosome}:{int(ends[0]) + offset}-{ends[1]}"]
