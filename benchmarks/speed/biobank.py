"""Screens from each format beside plink2, with relatives, and as the cohort grows."""

import subprocess
import tempfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import deflate
import numpy as np
import pandas as pd
import pgenlib

import jaxmsm as jm
from benchmarks.speed import screens
from benchmarks.timing import agree, duration, report, timed
from jaxmsm.batch import stream_blocks
from tests.support import genotypes
from tests.support.families import Pedigree

SUBJECTS, VARIANTS, DOSAGES = 20_000, 50_000, 20_000


def _convert(path: Path, *options: str) -> None:
    source = {".bed": "--bfile", ".pgen": "--pfile"}[path.suffix]
    stem = str(path.with_suffix(""))
    subprocess.run(
        ["plink2", source, stem, "--out", stem, *options], check=True, capture_output=True
    )


def _screened(fit: jm.Fit, path: Path, repeats: int = 3, **options: Any) -> Any:
    out = path.with_suffix(".tsv")
    return timed(
        lambda: jm.screen(fit, path, on="0->1", out=out, progress=False, **options), repeats
    )


def _beside_plink(
    title: str, fit: jm.Fit, path: Path, people: pd.DataFrame, target: float
) -> float:
    ours, (seconds, theirs) = _screened(fit, path), screens.plink(path, people, repeats=1)
    likeness = pd.read_csv(ours.result, sep="\t")["statistic"].corr(theirs["Z_STAT"] ** 2)
    check = agree("the statistics' correlation and 1", 1 - likeness, 0.05)
    report(f"{title}, {SUBJECTS:,} subjects, to TSV", "plink2 --glm", seconds, ours, target, check)
    return ours.warm


def _against(title: str, seconds: float, base: float, target: float) -> None:
    verdict = "met" if seconds <= target * base else "MISSED"
    print(
        f"    {title}: {duration(seconds)} against {duration(base)}, {seconds / base:.2f} times as "
        f"long (target {target:g}: {verdict})",
        flush=True,
    )


def imputed_pgen(path: Path, subjects: pd.Index, variants: int) -> Path:
    """Frequencies are even from 1% to 50%, and r² is about 0.9."""
    rng = np.random.default_rng(2)
    with pgenlib.PgenWriter(
        bytes(path), len(subjects), variant_ct=variants, nonref_flags=False, dosage_present=True
    ) as writer:
        for frequency in rng.uniform(0.01, 0.5, variants // 100):
            writer.append_dosages_batch(genotypes.imputed(rng, frequency, (100, len(subjects))))
    lines = (f"1\t{1000 + 10 * i}\trs{i}\tA\tG\n" for i in range(variants))
    path.with_suffix(".pvar").write_text("#CHROM\tPOS\tID\tREF\tALT\n" + "".join(lines))
    path.with_suffix(".psam").write_text("#IID\tSEX\n" + "".join(f"{x}\t2\n" for x in subjects))
    return path


def _decompression(path: Path, decompress: Callable[[bytes, int], Any]) -> float:
    """Of every variant's probabilities, from memory, on all cores."""
    from bgen import BgenReader

    content, blocks = path.read_bytes(), []
    with BgenReader(path, delay_parsing=True) as reader:
        for v in reader:
            texts = (v.varid, v.rsid, v.chrom, *v.alleles)
            blocks.append(content[v.fileoffset + 28 + sum(map(len, texts)) : v.next_variant_offset])

    def work(part: list[bytes]) -> int:
        return sum(len(decompress(block, 10 + 3 * SUBJECTS)) for block in part)

    parts = [blocks[low : low + 256] for low in range(0, len(blocks), 256)]
    return timed(lambda: sum(stream_blocks(work, parts)), 3).warm


def formats() -> None:
    fit, people = screens.cohort(SUBJECTS, 2)
    with tempfile.TemporaryDirectory() as folder:
        bed = screens.bed(folder, people.index, VARIANTS, next(iter(screens.SPECTRA)))
        plain = _beside_plink(f"{VARIANTS:,} variants from .bed", fit, bed, people, 8)
        _convert(bed, "--make-pgen")
        _against("Hard calls from .pgen", _screened(fit, bed.with_suffix(".pgen")).warm, plain, 2)
        pedigree = Pedigree.of(single=13_400, pair=2400, extended=150)
        table = pedigree.kinship.assign(
            **{name: people.index[pedigree.kinship[name]] for name in ("id1", "id2")}
        )
        table.to_csv(kinship := Path(folder, "king.kin0"), sep="\t", index=False)
        _against("A third related", _screened(fit, bed, kinship=kinship).warm, plain, 1.5)
    with tempfile.TemporaryDirectory() as folder:
        path = imputed_pgen(Path(folder, "imputed.pgen"), people.index, DOSAGES)
        _beside_plink(f"{DOSAGES:,} dosages from .pgen", fit, path, people, 3)
        _convert(path, "--export", "bgen-1.2", "bits=8", "id-paste=iid")
        path = path.with_suffix(".bgen")
        ours = _beside_plink(f"{DOSAGES:,} dosages from BGEN", fit, path, people, 1)
        by_zlib = _decompression(path, lambda block, size: zlib.decompress(block, bufsize=size))
        _against("Beside zlib's decompression", ours, by_zlib, 1.5)
        _against("Beside libdeflate's", ours, _decompression(path, deflate.zlib_decompress), 1.5)


def _rare_pgen(path: Path, subjects: pd.Index, variants: int, carriers: int) -> Path:
    rng = np.random.default_rng(3)

    def blocks() -> Any:
        for _ in range(variants // 200):
            calls = np.zeros((200, len(subjects)), np.uint8)
            np.put_along_axis(calls, rng.integers(0, len(subjects), (200, carriers)), 1, axis=1)
            yield calls

    _convert(genotypes.write_bed(path.with_suffix(".bed"), blocks(), subjects), "--make-pgen")
    return path


def sizes() -> None:
    """The time of a screen of few variants is taken off, so that what is left is per variant."""
    print("Microseconds for each variant, to TSV, with 10 covariates and the refits of any hits")
    for subjects in (25_000, 100_000, 400_000):
        fit, people = screens.cohort(subjects, 10)
        cells, count = [], 6000
        with tempfile.TemporaryDirectory() as folder:
            common = screens.bed(folder, people.index, count, next(iter(screens.SPECTRA)))
            few = _screened(fit, common, 1, variants=["rs0"]).warm
            files = {"common, .bed": common}
            for carriers in (10, 200):
                path = _rare_pgen(Path(folder, f"{carriers}.pgen"), people.index, count, carriers)
                files[f"{carriers} carriers, .bed"] = path.with_suffix(".bed")
                files[f"{carriers} carriers, .pgen"] = path
            for name, path in files.items():
                cells.append(f"{name} {(_screened(fit, path, 1).warm - few) / count * 1e6:,.0f}")
        print(f"    {subjects:,} subjects, after {duration(few)}: {'; '.join(cells)}", flush=True)
