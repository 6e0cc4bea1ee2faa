"""The files of a screen: its own table, and one in strict GWAS-SSF for each component."""

import gzip
import pickle
import re
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import chain
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from jaxmsm._errors import DataWarning, InputError, counted, warn
from jaxmsm._files import expanded, inert, is_path, replacing, require_writable
from jaxmsm.data.genotypes import chromosome_code
from jaxmsm.kernels import log_chi_square_tail
from jaxmsm.screens._multiplicity import p_value_columns
from jaxmsm.screens._table import published

_UNSAFE = re.compile(r'["\t\n\r]|\0[=+\-@][^\0]')
_CHROMOSOMES = {str(x): x for x in range(1, 23)} | {"X": 23, "XY": 23, "Y": 24, "MT": 25}
_MERGED_ROWS = 2**14
_BASES = "[ACGTacgt]+"


def named_files(*arguments: Any) -> list[Path]:
    """Those of the arguments that are paths, and so must not be written over."""
    return [Path(item) for item in arguments if is_path(item)]


class Output:
    """Checked when it is made, and written once every marker has been tested."""

    def __init__(self, out: Any, components: Sequence[str], inputs: Sequence[Path]) -> None:
        try:
            self.path = expanded(out)
        except TypeError:
            raise InputError(f'out must be a path such as "hits.tsv", not {out!r}.') from None
        self.strict = {name: self._beside(name, components) for name in components}
        for path in (self.path, *self.strict.values()):
            require_writable(path, inputs)

    def _beside(self, component: str, components: Sequence[str]) -> Path:
        """hits.tsv.gz gives hits.1_2.ssf.tsv.gz for the component 1->2."""
        names = [re.sub(r"\W+", "_", name).strip("_")[:80] for name in components]
        index = components.index(component)
        clash = len({name.lower() for name in names}) < len(names)
        stem, packed = re.fullmatch(r"(?is)(.*?)(?:\.tsv|\.txt)?(\.gz)?", self.path.name).groups("")  # type: ignore[union-attr]
        return self.path.with_name(
            f"{stem}.{names[index]}{f'_{index + 1}' * clash}.ssf.tsv{packed}"
        )

    def write(self, tables: Iterable[pd.DataFrame]) -> Path:
        omitted = 0
        with ExitStack() as stack:
            main, *others = (
                stack.enter_context(_opened(path)) for path in (self.path, *self.strict.values())
            )
            for number, table in enumerate(tables):
                main.write(_text(published(table), number == 0, "NA"))
                if others:
                    rows = _fit_for_strict(table)
                    omitted += table["statistic"].count() - len(rows)
                    for file, name in zip(others, self.strict, strict=True):
                        file.write(_text(_strict(rows, name), number == 0, "#NA"))
        if omitted:
            warn(
                f"Left {counted(omitted, 'tested variant')} out of the GWAS-SSF files, which take "
                f"only human chromosomes and alleles of A, C, G and T. {self.path} has them all.",
                DataWarning,
            )
        return self.path


class _Spool:
    """Tables held in a file that has no name, so that only this process can have written it."""

    def __init__(self, file: Any) -> None:
        self.file, self.count = file, 0

    def append(self, table: pd.DataFrame) -> None:
        pickle.dump(table, self.file)
        self.count += 1

    def __iter__(self) -> Iterator[pd.DataFrame]:
        self.file.seek(0)
        return (pickle.load(self.file) for _ in range(self.count))


def merged(tables: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    """Neighbours with the same columns, since a table costs time however few rows it has."""
    run, rows = list[pd.DataFrame](), 0
    for table in tables:
        if run and (rows >= _MERGED_ROWS or not table.columns.equals(run[0].columns)):
            yield pd.concat(run, ignore_index=True)
            run, rows = [], 0
        run.append(table)
        rows += len(table)
    yield pd.concat(run, ignore_index=True)


@contextmanager
def spooled(output: Output | None) -> Iterator[Any]:
    """A place for the blocks' tables until all are tested: a list, or a file beside the output."""
    if output is None:
        yield []
        return
    try:
        with tempfile.TemporaryFile(dir=output.path.parent) as file:
            yield _Spool(file)
    except OSError as error:
        raise InputError(f"Cannot write beside {output.path}: {error.strerror}.") from None


@contextmanager
def _opened(path: Path) -> Iterator[IO[bytes] | gzip.GzipFile]:
    with replacing(path) as partial, open(partial, "wb") as file:
        if path.suffix.lower() != ".gz":
            yield file
            return
        with gzip.GzipFile("", "wb", 4, file, mtime=0) as packed:
            yield packed


def _text(table: pd.DataFrame, heading: bool, missing: str) -> bytes:
    """Several times faster than pandas' own writer."""
    columns = [_cells(column, missing) for _, column in table.items()]
    lines = chain(
        [_cells(table.columns.to_series(), missing)] * heading, zip(*columns, strict=True)
    )
    return "\n".join([*map("\t".join, lines), ""]).encode()


def _cells(column: pd.Series, missing: str) -> list[str]:
    absent = column.isna().to_numpy()
    if absent.all():
        return [missing] * len(column)
    if column.dtype.kind == "f":
        cells = ("%.10g " * len(column) % tuple(column.tolist())).split()
    else:
        cells = list(map(str, column.tolist()))
    if column.dtype.kind == "O" and _UNSAFE.search("\0" + "\0".join(cells)):
        cells = list(map(_as_text, cells))
    for row in np.flatnonzero(absent):
        cells[row] = missing
    return cells


def _as_text(cell: str) -> str:
    cell = inert(cell)
    return '"' + cell.replace('"', '""') + '"' if re.search(r'["\t\n\r]', cell) else cell


def _fit_for_strict(table: pd.DataFrame) -> pd.DataFrame:
    rows = table[table["statistic"].notna()]
    chromosome = rows["chromosome"].map(lambda name: _CHROMOSOMES.get(chromosome_code(name), 0))
    valid = (chromosome > 0) & (rows["base_pair_location"] > 0)
    for allele in ("effect_allele", "other_allele"):
        valid &= rows[allele].str.fullmatch(_BASES)
    return rows.assign(chromosome=chromosome)[valid & rows["effect_allele_frequency"].notna()]


def _strict(rows: pd.DataFrame, component: str) -> pd.DataFrame:
    """The p-value is the component's own."""
    beta, se = (rows[f"{name}[{component}]"] for name in ("beta", "standard_error"))
    statistic = rows.get(f"statistic[{component}]", rows["statistic"])
    log_p = log_chi_square_tail(statistic.to_numpy(), 1)
    return rows[["chromosome", "base_pair_location", "effect_allele", "other_allele"]].assign(
        beta=beta,
        standard_error=se,
        effect_allele_frequency=rows["effect_allele_frequency"],
        **p_value_columns(log_p),
        rsid=rows["marker"].where(rows["marker"].str.fullmatch(r"rs\d+")),
        n=rows["n"],
    )
