"""A table with a row for each subject and a column for each marker."""

import hashlib
from collections.abc import Hashable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm._errors import DataWarning, InputError, counted, warn
from jaxmsm.data._values import as_numbers, as_pandas, find_label_text, without_blanks
from jaxmsm.data.genotypes._selection import Selection
from jaxmsm.data.genotypes._source import GenotypeBlock, Request, Source, variant_table


class GenotypeTable(Source):
    has_positions = False

    def __init__(
        self, given: Any, subject: Hashable, dosages_only: bool, path: Path | None = None
    ) -> None:
        self.name, self.files = str(path or "the table of markers"), (path,) if path else ()
        self.frame, self.dosages_only = self._indexed(given, subject), dosages_only
        self.spellings, self.count = [self.frame.index.tolist()], self.frame.shape[1]
        self.male = np.full(len(self.frame), np.nan)
        if self.frame.empty:
            raise InputError(f"There are no subjects or no markers in {self.name}.")

    def _indexed(self, given: Any, subject: Hashable) -> pd.DataFrame:
        frame = given.to_frame() if isinstance(given, pd.Series) else given
        if not isinstance(frame, Mapping) and not hasattr(frame, "columns"):
            raise InputError(
                "The genotypes must be the path of a file, or a DataFrame with a row for each "
                f"subject, not {type(given).__name__}."
            )
        has_index = isinstance(frame, pd.DataFrame) and not self.files
        frame = as_pandas(frame)
        names = list(frame.columns)
        place = find_label_text(subject, names)
        if place is not None and names.count(names[place]) == 1:
            return _without_copies(frame.set_index(names[place]))
        if not has_index:
            raise InputError(f"Give {self.name} one column {subject!r}, with the subjects' IDs.")
        return _without_copies(frame)

    def digest(self) -> str:
        found, everyone = hashlib.sha256(), np.arange(len(self.frame))
        found.update("\0".join(map(str, self.frame.columns)).encode())
        for low in range(0, self.frame.shape[1], 256):
            values = _as_floats(self.frame.iloc[:, low : low + 256], everyone)[0]
            found.update(np.nan_to_num(values, nan=-np.inf).tobytes())
        return found.hexdigest()

    def variants(self, selection: Selection) -> Iterator[pd.DataFrame]:
        """One table, indexed by the places of the columns."""
        if selection.region is not None:
            raise InputError(f"There are no positions in {self.name}. Use variants=, not region=.")
        names = np.array([str(name) for name in self.frame.columns.tolist()], object)
        keeps = self._keeps(selection)
        chosen = np.flatnonzero([keeps(name, None, None) for name in names])
        yield variant_table({"marker": names[chosen], "note": ""}).set_axis(chosen)

    def blocks(self, request: Request) -> Iterator[GenotypeBlock]:
        (every,) = self.variants(request.selection)
        for low in range(0, len(every), request.size):
            variants = every.iloc[low : low + request.size]
            calls = self._values(self.frame.iloc[:, variants.index], request.samples)
            yield GenotypeBlock(variants.reset_index(drop=True), calls)

    def _values(self, cells: pd.DataFrame, samples: np.ndarray) -> np.ndarray:
        values, bad = _as_floats(cells, samples)
        remedy = "Markers must be finite numbers, or blank where missing."
        if self.dosages_only and not bad.any():
            bad = (values < 0) | (values > 2)
            remedy = (
                "The calibrated test takes carriers (0 or 1) or dosages (0 to 2), blank where "
                'missing. For any other marker, use test="observed".'
            )
        if bad.any():
            marker, row = np.argwhere(bad)[0]
            raise InputError(
                f"Subject {cells.index[samples[row]]}: the marker {cells.columns[marker]} is "
                f"{cells.iat[samples[row], marker]}. {remedy}"
            )
        return values


def _without_copies(frame: pd.DataFrame) -> pd.DataFrame:
    suspects = np.flatnonzero(frame.index.duplicated(keep=False))
    if not len(suspects):
        return frame
    rows = frame.take(suspects)
    hashes = pd.util.hash_pandas_object(rows.set_axis(range(rows.shape[1]), axis=1))
    if len(copies := suspects[hashes.duplicated().to_numpy()]):
        warn(
            f"Dropped {counted(len(copies), 'row')} of markers that repeated another in every "
            f"column. The first: subject {frame.index[copies[0]]}.",
            DataWarning,
        )
    return frame.take(np.delete(np.arange(len(frame)), copies))


def _as_floats(cells: pd.DataFrame, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By marker and sample, and which are neither finite numbers nor blank."""
    if all(isinstance(kind, np.dtype) and kind.kind in "biuf" for kind in set(cells.dtypes)):
        values = cells.to_numpy().T.take(samples, axis=1).astype(float, copy=False)
        bad = np.isinf(values)
    else:
        columns = [without_blanks(column.take(samples)) for _, column in cells.items()]
        values = np.stack([as_numbers(column) for column in columns])
        bad = ~np.isfinite(values) & np.stack([column.notna() for column in columns])
    return values, bad
