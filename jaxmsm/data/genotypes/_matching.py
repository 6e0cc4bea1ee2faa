"""The subjects of a fit, matched by ID to the samples of a source."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jaxmsm._errors import DataWarning, InputError, counted, listing, warn
from jaxmsm._files import expanded, is_path
from jaxmsm.data._values import label_text
from jaxmsm.data.genotypes._source import Source, reading, require_file
from jaxmsm.data.genotypes.formats._samples import listed_samples


class Match(NamedTuple):
    """The positions of the same people in the panel and in the source, and those with no sample."""

    subjects: Int[np.ndarray, " subject"]
    samples: Int[np.ndarray, " subject"]
    lost: tuple


def match_subjects(
    subjects: pd.Index, used: Bool[np.ndarray, " everyone"], source: Source, keep: Any = None
) -> Match:
    """For the `used` subjects, in their order. A warning names who is on one side only.

    `keep` lists the only subjects to use. Other samples are then left out without a warning.
    """
    if keep is not None:
        used = used & _kept(subjects, used, keep)
    chosen = np.flatnonzero(used)
    wanted = pd.Index([label_text(name) for name in subjects[chosen].tolist()], dtype=object)
    if not wanted.is_unique:
        raise InputError(
            f"Two subjects of the fit have the ID {wanted[wanted.duplicated()][0]} but for spaces "
            "or a decimal point, so genotypes cannot be matched to them. Correct the IDs."
        )
    if (owner := subject_numbers(wanted, source.spellings)) is None:
        raise InputError(
            f"No subject of the fit is in {source.name}. The fit has IDs such as "
            f"{listing(wanted[:3])}, and the genotypes have {listing(source.spellings[0][:3])}. "
            "Make them agree, leading zeros included."
        )
    copies = np.bincount(owner[owner >= 0], minlength=len(wanted))
    if copies.max() > 1:
        raise InputError(
            f"{source.name} has more than one sample for subject {listing(wanted[copies > 1], 5)}. "
            "Keep one, or use IDs that tell them apart (FID_IID for PLINK files)."
        )
    lost = subjects[chosen[copies == 0]]
    spare = np.array(source.spellings[0], object)[(owner < 0) & (keep is None)]
    if len(lost) or len(spare):
        warn(_losses(source.name, int(copies.sum()), lost, spare), DataWarning)
    samples = np.flatnonzero(owner >= 0)
    return Match(chosen[copies > 0], samples[np.argsort(owner[samples])], tuple(lost.tolist()))


def subject_numbers(
    subjects: pd.Index, spellings: Iterable[Iterable[Any]]
) -> Int[np.ndarray, " name"] | None:
    """Each name's subject or -1, by the first of the ways to write them that finds anybody."""
    known = {label_text(name): number for number, name in enumerate(subjects.tolist())}
    for names in spellings:
        numbers = np.array([known.get(label_text(name), -1) for name in names], int)
        if (numbers >= 0).any():
            return numbers
    return None


def _kept(subjects: pd.Index, used: np.ndarray, keep: Any) -> Bool[np.ndarray, " everyone"]:
    if is_path(keep):
        with reading(path := require_file(expanded(keep), "keep= takes a file or a list of IDs.")):
            spellings = listed_samples(path)
    elif isinstance(keep, Iterable) and not isinstance(keep, pd.DataFrame):
        spellings = [list(keep)]
    else:
        raise InputError(f"keep must be a file or a list of IDs, not {type(keep).__name__}.")
    if any(isinstance(name, bool | np.bool_) for name in spellings[0]):
        raise InputError("keep takes the IDs of the subjects to keep, not True and False.")
    numbers = subject_numbers(subjects, spellings[:2])
    kept = np.isin(np.arange(len(used)), [] if numbers is None else numbers)
    families = subject_numbers(subjects, spellings[2:])
    if families is not None and np.isin(np.arange(len(used)), families).sum() > kept.sum():
        raise InputError(
            f"The first column of {keep} holds more of the subjects' IDs than the second, which is "
            "taken as IID. Leave only the IDs in it, or head their column IID."
        )
    if not (kept & used).any():
        raise InputError(
            f"No subject of the fit is in keep. The fit has IDs such as {listing(subjects[:3])}, "
            f"and keep has {listing(spellings[0][:3]) or 'none'}. Make them agree."
        )
    return kept


def _losses(source: str, kept: int, lost: pd.Index, spare: np.ndarray) -> str:
    sentences = [f"Using {counted(kept, 'subject')}."]
    if len(lost):
        sentences.append(
            f"Left out {counted(len(lost), 'subject')} not in {source}: {listing(lost, 5)}."
        )
    if len(spare):
        sentences.append(
            f"Left out {counted(len(spare), 'sample')} not in the fit: {listing(spare, 5)}."
        )
    return " ".join(sentences)
