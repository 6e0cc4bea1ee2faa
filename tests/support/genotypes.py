"""Null markers drawn quickly, and a writer of .bed files that shares no code with the reader."""

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtri

_LEVELS = 2**16
MISSING = 3


def draw(rng, frequency, markers, missing=0.0):
    """Calls by marker and subject, from one or more patterns of frequencies by subject."""
    frequency = np.atleast_2d(frequency)
    one, two = (
        np.round(share * (1 - missing) * _LEVELS).clip(0, _LEVELS - 1).astype(np.uint16)
        for share in (1 - (1 - frequency) ** 2, frequency**2)
    )
    rounds = -(-markers // len(frequency))
    u = rng.integers(0, _LEVELS, (rounds, *frequency.shape), dtype=np.uint16)
    calls = (u < one).view(np.uint8) + (u < two).view(np.uint8)
    if missing:
        calls += np.uint8(MISSING) * (u >= round((1 - missing) * _LEVELS)).view(np.uint8)
    return calls.reshape(-1, frequency.shape[1])[:markers]


def imputed(rng, frequency, shape, separation=4.0):
    """Posterior mean dosages, when each allele shows through normal noise."""
    carriers = round(frequency * _LEVELS)
    signal = np.concatenate(
        [
            ndtri((np.arange(count) + 0.5) / count) + shift
            for count, shift in ((carriers, separation), (_LEVELS - carriers, 0.0))
        ]
    )
    posterior = expit(logit(frequency) + separation * (signal - separation / 2))
    first, second = (posterior[rng.integers(0, _LEVELS, shape, dtype=np.uint16)] for _ in range(2))
    return first + second


def as_table(calls, subjects):
    names = [f"rs{number}" for number in range(len(calls))]
    return pd.DataFrame(np.where(calls == MISSING, np.nan, calls).T, subjects, names)


def write_bed(path, blocks, subjects, chromosomes="1", male=False):
    """`blocks` are calls by marker and subject. Variants are rs0, rs1, ... and count allele G."""
    count = 0
    with open(path, "wb") as file:
        file.write(b"\x6c\x1b\x01")
        for calls in blocks:
            codes = np.pad(
                np.uint8(0b01001011) >> (calls + calls) & 3, ((0, 0), (0, -len(subjects) % 4))
            )
            words = codes.view("<u4")
            file.write((words | words >> 6 | words >> 12 | words >> 18).astype(np.uint8).tobytes())
            count += len(calls)
    places = enumerate(np.broadcast_to(chromosomes, count).tolist())
    lines = (f"{name}\trs{i}\t0\t{5_000_000 + 10 * i}\tG\tA\n" for i, name in places)
    path.with_suffix(".bim").write_text("".join(lines))
    sexes = zip(subjects, np.broadcast_to(male, len(subjects)), strict=True)
    path.with_suffix(".fam").write_text("".join(f"0 {who} 0 0 {2 - m} -9\n" for who, m in sexes))
    return path
