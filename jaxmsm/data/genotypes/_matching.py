"""The subjects of a fit, matched by ID to the samples of a source."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jaxmsm._errors import DataWarning, InputError, counted, listing, warn
from jaxmsm.data._values import label_text
from jaxmsm.data.genotypes._source import Source


class Match(NamedTuple):
    """The positions of the same people in the panel and in the source, and those with no sample."""

    subjects: Int[np.ndarray, " subject"]
    samples: Int[np.ndarray, " subject"]
    lost: tuple


def match_subjects(
    subjects: pd.Index, used: Bool[np.ndarray, " everyone"], source: Source
) -> Match:
    """For the `used` subjects, in their order. A warning names who is on one side only."""
    chosen = np.flatnonzero(used)
    wanted = pd.Index([label_text(name) for name in subjects[chosen].tolist()], dtype=object)
    if not wanted.is_unique:
        raise InputError(
            f"Two subjects of the fit have the ID {wanted[wanted.duplicated()][0]} but for spaces "
            "or a decimal point, so genotypes cannot be matched to them. Correct the IDs."
        )
    for names in source.spellings:
        owner = wanted.get_indexer(pd.Index([label_text(name) for name in names], dtype=object))
        if (owner >= 0).any():
            break
    else:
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
    lost, spare = subjects[chosen[copies == 0]], np.array(names, object)[owner < 0]
    if len(lost) or len(spare):
        warn(_losses(source.name, int(copies.sum()), lost, spare), DataWarning)
    samples = np.flatnonzero(owner >= 0)
    return Match(chosen[copies > 0], samples[np.argsort(owner[samples])], tuple(lost.tolist()))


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
