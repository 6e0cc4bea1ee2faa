"""A genome screen beside plink2, its memory, and permutations beside their matrix products."""

import os
import shutil
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxmsm as jm
from benchmarks import calibration
from benchmarks.timing import agree, duration, in_new_process, peak_memory, report, timed
from jaxmsm.batch import tuning
from tests.support import genotypes

_PATTERNS = 100
SPECTRA: dict[str, Callable[[np.random.Generator], np.ndarray]] = {
    "frequencies even from 1% to 50%": lambda rng: rng.uniform(0.01, 0.5, _PATTERNS),
    "frequencies log-uniform from 0.05% to 50%": lambda rng: 0.5 * 1e-3 ** rng.random(_PATTERNS),
}


def cohort(subjects: int, covariates: int) -> tuple[jm.Fit, pd.DataFrame]:
    """Illness by the one visit, so that a logistic regression asks the same question."""
    rng = np.random.default_rng(0)
    people = pd.DataFrame(rng.normal(size=(subjects, covariates))).add_prefix("pc")
    formula = " + ".join(people)
    people["ill"] = (rng.exponential(size=subjects) < 0.25 * np.exp(0.3 * people["pc0"])) * 1
    people = people.rename_axis("IID").rename(index="s{}".format)
    rows = pd.concat([people.assign(time=0, ill=0), people.assign(time=1)]).reset_index()
    panel = jm.Panel(rows, subject="IID", time="time", state="ill")
    return jm.fit(jm.Markov(["0->1"], covariates=formula), panel), people


def bed(folder: str, subjects: pd.Index, variants: int, spectrum: str) -> Path:
    rng = np.random.default_rng(1)

    def blocks() -> Iterator[np.ndarray]:
        shares = np.repeat(SPECTRA[spectrum](rng)[:, None], len(subjects), axis=1)
        for _ in range(variants // (10 * _PATTERNS)):
            yield genotypes.draw(rng, shares, 10 * _PATTERNS, missing=0.01)

    return genotypes.write_bed(Path(folder, "cohort.bed"), blocks(), subjects)


def plink(path: Path, people: pd.DataFrame, repeats: int = 3) -> tuple[float, pd.DataFrame]:
    if not shutil.which("plink2"):
        raise SystemExit("This needs plink2. On Debian: apt-get install plink2")
    table, stem = path.with_name("people.tsv"), str(path.with_suffix(""))
    people.assign(ill=people["ill"] + 1).to_csv(table, sep="\t")
    source = {
        ".bed": ["--bfile", stem],
        ".pgen": ["--pfile", stem],
        ".bgen": ["--bgen", path, "ref-last", "--sample", f"{stem}.sample"],
    }[path.suffix]
    command = [
        *("plink2", *source, "--out", stem, "--threads", str(tuning().threads)),
        *("--pheno", table, "--pheno-name", "ill", "--covar", table, "--covar-name"),
        *(*people.columns[:-1], "--glm", "hide-covar", "no-firth"),
    ]
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        settings = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        subprocess.run(command, check=True, capture_output=True, env=settings)
        seconds.append(time.perf_counter() - began)
    return statistics.median(seconds), pd.read_csv(f"{stem}.ill.glm.logistic", sep="\t")


def _beside_plink(title: str, fit: jm.Fit, on: list, people: pd.DataFrame, spectrum: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = bed(folder, people.index, 20_000, spectrum)
        out = path.with_suffix(".tsv")
        ours = timed(lambda: jm.screen(fit, path, on=on, out=out, progress=False), 5)
        (seconds, theirs), hits = plink(path, people), pd.read_csv(out, sep="\t")
    checks = [agree("genomic inflation and 1", jm.genomic_inflation(hits) - 1, 0.1)]
    if len(on) == 1:
        likeness = hits["statistic"].corr(theirs["Z_STAT"] ** 2)
        checks.append(agree("the statistics' correlation and 1", 1 - likeness, 0.05))
    report(
        f"20,000 subjects x 20,000 variants, .bed to TSV: {title}, {spectrum}",
        "plink2 --glm",
        seconds,
        ours,
        8,
        *checks,
    )


def _mixture(subjects: int) -> tuple[jm.Fit, pd.DataFrame]:
    study = calibration.OUTCOMES["classes"][0]()
    panel = study.simulate(subjects, seed=0)
    last = panel.frame.groupby("subject").last().rename_axis("IID")
    people = last[["x"]].assign(ill=(last["state"].astype(int) > 0) * 1)
    return jm.fit(study.model, panel, starts=1), people


def screen() -> None:
    even, rare = SPECTRA
    for covariates, spectrum in ((2, even), (2, rare), (12, even)):
        fit, people = cohort(20_000, covariates)
        _beside_plink(f"one rate, {covariates} covariates", fit, ["0->1"], people, spectrum)
    fit, people = _mixture(20_000)
    _beside_plink("two class effects, 1 covariate", fit, calibration.ON_CLASSES, people, even)


def _peak(job: tuple[Path, int]) -> tuple[float, float]:
    path, subjects = job
    fit = cohort(subjects, 2)[0]
    out = path.with_suffix(".tsv")
    return timed(
        lambda: jm.screen(fit, path, on="0->1", out=out, progress=False), 1
    ).warm, peak_memory()


def memory() -> None:
    print("The memory of a screen from .bed to TSV, in a new process with its null fit")
    for subjects, variants in ((20_000, 20_000), (20_000, 200_000), (100_000, 20_000)):
        with tempfile.TemporaryDirectory() as folder:
            names = pd.RangeIndex(subjects).map("s{}".format)
            path = bed(folder, names, variants, next(iter(SPECTRA)))
            seconds, peak = in_new_process(_peak, (path, subjects))
        print(
            f"    {subjects:,} subjects x {variants:,} variants: {duration(seconds)}, "
            f"{peak / 1e6:,.0f} MB (target 4,000)",
            flush=True,
        )


def permutations(count: int = 10_000, markers: int = 96, subjects: int = 1000) -> None:
    fit, people = _mixture(subjects)
    rng = np.random.default_rng(0)
    carriers = (rng.random((markers, subjects)) < rng.uniform(0.02, 0.4, (markers, 1))) * 1.0
    table = pd.DataFrame(carriers.T, people.index)
    options = {"on": calibration.ON_CLASSES, "test": "observed", "strata": "x", "progress": False}
    ours = timed(lambda: jm.screen(fit, table, permutations=count, **options), 5)
    # Each permutation needs 2 scores, their cross-informations and 3 second derivatives.
    width, batch = 2 * (1 + fit.n_parameters) + 3, 100
    left, right = carriers, rng.normal(size=(subjects, batch * width))
    on_device, product = jax.device_put((left, right)), jax.jit(lambda a, b: a @ b)
    bare = {
        "NumPy": timed(lambda: [(left @ right)[0, 0] for _ in range(count // batch)], 5).warm,
        "JAX": timed(lambda: [product(*on_device) for _ in range(count // batch)], 5).warm,
    }
    best = min(bare, key=bare.get)
    common = ours.result[ours.result["effect_allele_frequency"] > 0.1]
    gap = (common["permutation_p"] - common["p_value"]).abs().median()
    ratio = ours.warm / bare[best]
    print(
        f"The observed test, {markers} markers x {count:,} permutations x {subjects:,} subjects\n"
        f"    the bare products of {width} columns in {best}: {duration(bare[best])}; jaxmsm: "
        f"{duration(ours.warm)}, after {ours.compile:.1f} s of compiling\n"
        f"    {ratio:.2f} times as long (target 3: {'met' if ratio <= 3 else 'MISSED'}); "
        f"{agree('permutation and chi-square p-values of common markers', gap, 0.02)}",
        flush=True,
    )
