"""Markers tested jointly."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxmsm._errors import InputError, listing
from jaxmsm.data import rounded_up
from jaxmsm.data.genotypes import GenotypeBlock, Selection, variant_ids
from jaxmsm.kernels import log_chi_square_tail
from jaxmsm.models import as_list, whiten
from jaxmsm.screens._read_results import listed_variants
from jaxmsm.screens._scan import Scan, Scanned, tested
from jaxmsm.screens.refitting._follow_up import NOT_RETESTED, needs_retest
from jaxmsm.screens.score_tests._calibrated import FEW_COPIES

Groups = dict[str, list[str]]
_MOST_MEMBERS = 64


def selection_of(region: Any, variants: Any, groups: Any) -> tuple[Selection, Groups | None]:
    if groups is None:
        return Selection(region, listed_variants(variants)), None
    if region is not None or variants is not None:
        raise InputError("groups names the variants to read. Leave out region= and variants=.")
    named = named_groups(groups)
    return Selection(None, [member for members in named.values() for member in members]), named


def named_groups(given: Any) -> Groups:
    """From a dict of lists of markers, or a list of such lists."""
    example = '{"HLA-B": ["B7", "B8"]}'
    items = (
        given.items()
        if isinstance(given, Mapping)
        else [(None, x) for x in as_list(given, "groups", example)]
    )
    groups: Groups = {}
    for name, listed in items:
        members = list(dict.fromkeys(map(str, as_list(listed, "Each of groups", '["B7", "B8"]'))))
        name = "+".join(members) if name is None else str(name)
        if not 0 < len(members) <= _MOST_MEMBERS or name in groups:
            raise InputError(
                f"The group {name!r} must be named once and have 1 to {_MOST_MEMBERS} markers, as "
                f"in {example}."
            )
        groups[name] = members
    if not groups:
        raise InputError(f"groups is empty. Give one such as {example}, or leave it out.")
    return groups


def gathered(
    blocks: Iterable[GenotypeBlock], groups: Groups
) -> Iterator[tuple[str, GenotypeBlock]]:
    """Each group once its last member has been read. A member is held no longer than that."""
    waiting: dict[str, list[str]] = {}
    for name, members in groups.items():
        for member in members:
            waiting.setdefault(member, []).append(name)
    found: dict[str, dict[str, GenotypeBlock]] = {}
    asked = set(waiting)
    for block in blocks:
        ids = enumerate(map(variant_ids, block.variants["marker"]))
        for place, member in ((n, x) for n, own in ids for x in own if x in asked):
            if member not in waiting:
                raise InputError(f"Two variants have the ID {member}. Give each its own.")
            one = block.take([place])
            for name in waiting.pop(member):
                found.setdefault(name, {})[member] = one
                if len(found[name]) == len(groups[name]):
                    parts = found.pop(name)
                    yield name, _joined([parts[member] for member in groups[name]])


def _joined(parts: list[GenotypeBlock]) -> GenotypeBlock:
    variants, calls, masks = zip(*parts, strict=True)
    haploid = None if any(mask is None for mask in masks) else masks[0]
    table = pd.concat(variants, ignore_index=True).fillna({"caution": ""})
    return GenotypeBlock(table, np.concatenate(calls), haploid)


def _independent(dosages: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The members with their missing calls imputed, and which add to those before them."""
    called = ~np.isnan(dosages)
    means = np.nansum(dosages, axis=1, dtype=float) / np.maximum(called.sum(axis=1), 1)
    filled = np.where(called, dosages, means[:, None])
    return filled, whiten(filled.T)[0].std(axis=0) > 0


def scan_group(scan: Scan, name: str, block: GenotypeBlock, size: int) -> Scanned:
    """The joint statistic shrinks as the sum of its members' own does under their correction.

    If a member acts strongly on an adjusted transition, it comes from refits with them all.
    """
    singles = scan(block, size, refit=False)
    rows = singles.rows
    # An observed variance can be indefinite for one member and not for the group.
    indefinite = (rows["note"] == scan.singular) & (scan.kind == "observed")
    usable = np.array(rows["statistic"].notna() | indefinite)
    filled, adds = _independent(block.calls[usable])
    usable[usable] = adds
    count, notes = int(usable.sum()), _left_out(rows[~usable])
    if "caution" in block.variants:
        flagged = block.variants[usable].query("caution != ''")
        notes += [f"{row.caution} for {row.marker}" for row in flagged.head(5).itertuples()]
    dosages = np.pad(block.calls[usable], ((0, rounded_up(count, 2) - count), (0, 0)))[:, None]
    plain = statistic = np.nan
    df = count * len(scan.null.names)
    if count:
        test, columns = scan.prepared(block.haploid)
        plain = statistic = jax.device_get(tested(test, columns, dosages, chunk=1))[1].statistic[0]
        if (own := np.nansum(singles.plain[usable])) > 0:
            statistic *= rows["statistic"][usable].sum() / own
        notes += [scan.singular] if np.isnan(plain) else _cautions(filled[adds])
        log_p = log_chi_square_tail(np.array([statistic]), df)
        adjusted = singles.adjusted[usable].min(keepdims=True)
        if scan.second is not None and needs_retest(log_p, adjusted)[0]:
            members = dosages[: rounded_up(count), 0]
            again = scan.second(lambda _: members, np.ones(1, bool), block.haploid).statistic[0]
            if np.isnan(again):
                notes.append(NOT_RETESTED)
            else:
                plain = statistic = again
    row = _place(rows).assign(
        marker=name,
        n=rows["n"][usable].min() if count else 0,
        n_informative=rows["n_informative"][usable].min() if count else 0,
        info=rows["info"][usable].min(),
        statistic=statistic,
        df=df,
        note="; ".join(notes),
    )
    return Scanned(row, np.array([plain]), dosages, block.haploid, np.zeros(1))


def _place(rows: pd.DataFrame) -> pd.DataFrame:
    """A row that is blank but for where the members begin, if they share a chromosome."""
    first = rows.sort_values("base_pair_location").iloc[:1]
    placed = first.columns.isin(["chromosome", "base_pair_location"])
    return first.where(placed[None] & (rows["chromosome"].nunique(dropna=False) == 1))


def _left_out(rows: pd.DataFrame) -> list[str]:
    reasons = rows["note"].where(rows["statistic"].isna(), "repeats others")
    members = [f"{marker} ({why})" for marker, why in zip(rows["marker"], reasons, strict=True)]
    return [f"left out: {listing(members, 5)}"] if members else []


def _cautions(filled: np.ndarray) -> list[str]:
    """A contrast of common markers can be rare, and then has a tail that no correction reached."""
    centred, least = filled - filled.mean(axis=1, keepdims=True), FEW_COPIES // 2
    if np.diag(np.linalg.inv(centred @ centred.T)).max() * least <= 1:
        return []
    return [f"caution: a member differs from the rest by under {least} alleles"]
