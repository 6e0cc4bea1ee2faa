"""Tests of genes beside the screen of their variants, their memory, and R's SKAT as a peer."""

import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import jaxmsm as jm
from benchmarks import peer
from benchmarks.speed import screens
from benchmarks.timing import agree, duration, in_new_process, peak_memory, timed
from tests.support import genotypes, rare

SUBJECTS, _AT_ONCE = 20_000, 1000
_FILES = ((20_000, 0.001, ".bed"), (2000, 0.001, ".pgen"), (1000, 0.02, ".bed"))


def exome(folder: str, subjects: pd.Index, variants: int, size: int, missing: float) -> Path:
    """A .bed file with genes.txt beside it. Minor allele counts are log-uniform, up to 1%."""
    rng, count = np.random.default_rng(4), len(subjects)

    def blocks() -> Iterator[np.ndarray]:
        for _ in range(variants // _AT_ONCE):
            calls = np.zeros((_AT_ONCE, count), np.uint8)
            rows = np.arange(_AT_ONCE).repeat(((0.02 * count) ** rng.random(_AT_ONCE)).astype(int))
            calls[rows, rng.integers(0, count, len(rows))] = 1
            calls.flat[rng.integers(0, calls.size, int(missing * calls.size))] = genotypes.MISSING
            yield calls

    genes = (",".join(f"rs{k}" for k in range(x, x + size)) for x in range(0, variants, size))
    lines = (f"gene{number} 1 {number + 1} {listed}\n" for number, listed in enumerate(genes))
    Path(folder, "genes.txt").write_text("".join(lines))
    return genotypes.write_bed(Path(folder, "exome.bed"), blocks(), subjects)


def _beside_markers(title: str, fit: jm.Fit, path: Path) -> None:
    options = {"on": "0->1", "out": path.with_suffix(".tsv"), "progress": False}
    single = timed(lambda: jm.screen(fit, path, **options), 1)
    genes = timed(lambda: jm.screen_sets(fit, path, sets=path.with_name("genes.txt"), **options), 1)
    rejected = (pd.read_csv(genes.result, sep="\t")["burden_p"] < 0.05).mean()
    ratio = genes.warm / single.warm
    print(
        f"{title}, in {SUBJECTS:,} subjects, to TSV\n"
        f"    single markers: {duration(single.warm)}; genes: {duration(genes.warm)}, after "
        f"{genes.compile:.1f} s of compiling\n"
        f"    {ratio:.2f} times as long (target 3: {'met' if ratio <= 3 else 'MISSED'}); "
        f"{agree('the share of burden p-values under 0.05, and 0.05', rejected - 0.05, 0.02)}",
        flush=True,
    )


def speed() -> None:
    fit, people = screens.cohort(SUBJECTS, 10)
    for genes, missing, kind in _FILES:
        with tempfile.TemporaryDirectory() as folder:
            path = exome(folder, people.index, 50 * genes, 50, missing)
            if kind == ".pgen":
                stem = str(path.with_suffix(""))
                command = ["plink2", "--bfile", stem, "--make-pgen", "--out", stem]
                subprocess.run(command, check=True, capture_output=True)
            title = f"{genes:,} genes of 50 variants, {missing:.1%} missing, from {kind}"
            _beside_markers(title, fit, path.with_suffix(kind))


def _peak(path: Path) -> float:
    fit, out = screens.cohort(SUBJECTS, 2)[0], path.with_suffix(".tsv")
    jm.screen_sets(fit, path, on="0->1", sets=path.with_name("genes.txt"), out=out, progress=False)
    return peak_memory()


def memory() -> None:
    print(
        f"The memory of a screen of genes in {SUBJECTS:,} subjects, in a new process with its fit"
    )
    names = pd.RangeIndex(SUBJECTS).map("s{}".format)
    for variants, size in ((20_000, 50), (200_000, 50), (20_000, 5000)):
        with tempfile.TemporaryDirectory() as folder:
            peak = in_new_process(_peak, exome(folder, names, variants, size, 0.001))
        print(
            f"    {variants // size:,} genes of {size:,} variants: {peak / 1e6:,.0f} MB", flush=True
        )


_SKAT = """
calls <- as.matrix(read.csv(commandArgs(TRUE)[1])); y <- calls[, 1]; calls <- calls[, -1]
null <- SKAT::SKAT_Null_Model(y ~ 1, out_type = "D", Adjustment = FALSE)
for (low in seq(1, ncol(calls), 10)) {
  z <- calls[, low:(low + 9)]
  tests <- list(SKAT::SKAT(z, null, r.corr = 1), SKAT::SKAT(z, null),
                SKAT::SKATBinary_Robust(z, null, method = "Burden"),
                SKAT::SKATBinary_Robust(z, null, method = "SKAT"))
  cat(format(sapply(tests, function(x) x$p.value), digits = 10), "\\n")
}
"""


def r_skat(ill: np.ndarray, table: pd.DataFrame) -> pd.DataFrame:
    """The p-values of each ten variants from R's package, without its correction and with it."""
    with tempfile.TemporaryDirectory() as folder:
        pd.DataFrame({"y": ill * 1}).join(table).to_csv(path := Path(folder, "z.csv"), index=False)
        Path(folder, "skat.R").write_text(_SKAT)
        printed = peer.rscript(str(Path(folder, "skat.R")), str(path))
    columns = pd.MultiIndex.from_product([["plain", "robust"], ["burden_p", "skat_p"]])
    return pd.DataFrame(np.array(printed.split(), float).reshape(-1, 4), columns=columns)


def beside_skat(genes: int = 100) -> None:
    """It needs R's SKAT package, as from conda-forge's r-skat."""
    print(f"-log10 p beside R's SKAT, for {genes} genes of 10 variants in 10,000 subjects")
    for share in (0.3, 0.02):
        fit, ill, table = rare.binary(10_000, genes, share)
        ours = jm.screen_sets(
            fit, table, on="0->1", sets=rare.consecutive(genes, 10), progress=False
        )
        for (kind, test), theirs in (-np.log10(r_skat(ill, table))).items():
            own = -np.log10(ours[test])
            print(
                f"    {ill.mean():.0%} ill, {test} beside the {kind} test: correlation "
                f"{own.corr(theirs):.3f}, median difference {(own - theirs).abs().median():.3f}, "
                f"largest {own.max():.1f} and {theirs.max():.1f}"
            )
