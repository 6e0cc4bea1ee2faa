"""Genotype files in, and tables out."""

import gzip
import os
import pickle
import shutil
import sys

import numpy as np
import pandas as pd
import pytest
from bed_reader import open_bed
from scipy.stats import chi2

import jaxmsm as jm
from jaxmsm import _tuning
from jaxmsm.cli import _cache, main
from jaxmsm.data.genotypes import Request, Selection, Unread, open_genotypes
from tests.generate import make_genotypes
from tests.generate.make_genotypes import CHROMOSOMES, FOLDER
from tests.support import cohort, genotypes

ON = ["1->2", "2->3"]
SUBJECTS, MALE, CALLS = make_genotypes.simulated()
FORMATS = ["bed", "pgen", "bgen", "vcf.gz", "bcf"]
BED = FOLDER / "calls.bed"


@pytest.fixture(scope="module")
def fit():
    return jm.fit(cohort.model(covariates={"1->2": "age"}), cohort.panel())


@pytest.fixture(scope="module")
def hits(fit):
    return jm.screen(fit, BED, on=ON)


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(FOLDER, tmp_path / "files")


def same(found, expected, rtol=1e-7, ignore=()):
    found, expected = (
        t.drop(columns=list(ignore)).reset_index(drop=True) for t in (found, expected)
    )
    pd.testing.assert_frame_equal(found, expected, rtol=rtol, atol=1e-12, check_dtype=False)


@pytest.mark.parametrize("test", ["calibrated", "observed"])
def test_every_format_that_plink2_writes_gives_the_same_results(fit, test):
    first, *others = (jm.screen(fit, FOLDER / f"calls.{end}", on=ON, test=test) for end in FORMATS)
    assert first["p_value"].count() >= len(CALLS) - 2
    assert set(first["effect_allele"]) == {"G"}
    assert first["chromosome"].tolist() == CHROMOSOMES.tolist()
    for other in others:
        same(other, first)


def test_sets_are_the_same_from_every_format_and_through_an_index(fit, tmp_path):
    def screen(path, sets):
        return jm.screen_sets(fit, path, on=ON, sets=sets, max_frequency=0.5, memory="300kB")

    sets = {"a": "1:5000010-5000050", "b": ["rs13", "rs0", "rs9"], "x": "X:1-9000000"}
    first, *others = (screen(FOLDER / f"calls.{end}", sets) for end in FORMATS)
    assert first["p_value"].count() == 3
    for other in others:
        same(other, first)
    for sets in ({"a": "1:1-20000", "b": "1:16385-40000"}, {"a": ["rs1", "rs30"], "b": ["rs3"]}):
        path = FOLDER / "spread.vcf.gz"
        same(screen(path, sets), screen(shutil.copy(path, tmp_path), sets))


@pytest.mark.parametrize("end", ["pgen", "bgen", "vcf.gz"])
def test_dosages(fit, end):
    expected = jm.screen(fit, pd.DataFrame(make_genotypes.dosages().T, SUBJECTS), on=ON)
    found = jm.screen(fit, FOLDER / f"dosages.{end}", on=ON)
    for name in ("p_value", "effect_allele_frequency", "beta[1->2]"):
        np.testing.assert_allclose(found[name], expected[name], atol=2e-4)  # 16-bit probabilities


@pytest.mark.parametrize("test", ["calibrated", "observed"])
def test_bed_is_unpacked_as_by_bed_reader(fit, test):
    with open_bed(BED) as bed:
        table = pd.DataFrame(bed.read(dtype=float), bed.iid, bed.sid)
    for samples in (np.arange(len(table))[::-1], np.array([7, 2, 299])):
        blocks = open_genotypes(BED, "id", True).blocks(Request(samples, Selection(), 5))
        dense = np.concatenate([block.calls for block in blocks])
        np.testing.assert_array_equal(dense, table.to_numpy()[samples].T)
    packed, expected = (
        jm.screen(fit, x, on=ON, test=test)[CHROMOSOMES != "X"] for x in (BED, table)
    )
    same(packed, expected, ignore=[*packed.columns[1:5], "q_value"])


def test_results_do_not_depend_on_the_blocks(fit, hits, monkeypatch):
    group = {"all": hits["marker"][:5].tolist()}
    joint = jm.screen(fit, BED, on=ON, groups=group)
    tuning = _tuning._cpu()._replace(block_bytes=600, marker_batch=4, markers=2)
    monkeypatch.setattr(_tuning, "_cpu", lambda: tuning)
    same(jm.screen(fit, BED, on=ON), hits)
    same(jm.screen(fit, BED, on=ON, groups=group), joint)


def test_a_group_may_name_a_variant_by_one_of_its_ids(fit, folder):
    bim = folder / "calls.bim"
    bim.write_text(bim.read_text().replace("\trs1\t", "\trs1;rs101\t"))
    groups = {"a": ["rs0", "rs101"], "b": ["rs1", "rs2"]}
    found = jm.screen(fit, folder / "calls.bed", on=ON, groups=groups)
    same(found, jm.screen(fit, BED, on=ON, groups=groups | {"a": ["rs0", "rs1"]}))


def test_males_count_once_on_x(hits):
    calls = np.where(CALLS == genotypes.MISSING, np.nan, CALLS)[CHROMOSOMES == "X"]
    alleles = np.where(MALE, 1, 2) * ~np.isnan(calls)
    expected = np.nansum(calls * alleles / 2, axis=1) / alleles.sum(axis=1)
    np.testing.assert_allclose(hits["effect_allele_frequency"][CHROMOSOMES == "X"], expected)


def test_bgen_without_ploidy_takes_sex_from_its_sample_file(fit, hits):
    same(jm.screen(fit, FOLDER / "old.bgen", on=ON), hits)


def test_heterozygous_males_on_x_get_a_caution(fit, tmp_path):
    path = genotypes.write_bed(tmp_path / "par.bed", [CALLS[:1]], SUBJECTS, "X", MALE)
    assert "pseudo-autosomal" in jm.screen(fit, path, on=ON)["note"][0]


def test_notes_and_filters(fit, hits):
    assert hits["note"][5] == "monomorphic"
    assert "calls imputed" in hits["note"][16]
    np.testing.assert_array_equal(hits["n"], (CALLS != genotypes.MISSING).sum(axis=1))
    rarer = np.minimum(hits["effect_allele_frequency"], 1 - hits["effect_allele_frequency"])
    for option, value, dropped in (
        ("min_frequency", 0.05, rarer < 0.05),
        ("min_count", 30, (2 * rarer * hits["n"] < 30)),
        ("max_missing", 0.02, hits["n"] < 0.98 * len(SUBJECTS)),
    ):
        found = jm.screen(fit, BED, on=ON, **{option: value})
        assert found["note"].str.startswith("filtered").equals(dropped & hits["p_value"].notna())
        assert found["p_value"].equals(hits["p_value"].mask(dropped))


def test_odd_vcf_records(fit, tmp_path):
    cells = np.array(["0/0", "0|1", "1/1", "./1"])[CALLS[0]]
    haploid = np.where(
        MALE,
        np.array(["0", "0", "1", "."])[CALLS[12]],
        np.array(["0/0", "0/1", "1/1", "./."])[CALLS[12]],
    )
    lines = [
        (("chr1", 1, ".", "A", "G"), "GT", cells),
        (("chr1", 2, "many", "A", "G,T"), "GT", cells),
        (("chr1", 3, "none", "A", "G"), "GT", ["./."] * len(cells)),
        (("chr1", 4, "triple", "A", "G"), "GT", ["0/1/1", *cells[1:]]),
        (("chr1", 5, "large", "A", "G"), "DS", 3.0 * (CALLS[0] > 0)),
        (("chrX", 6, "par", "A", "G"), "GT", cells),
        (("chrX", 7, "x", "A", "G"), "GT", haploid),
        (("chr2", 9, "no GT", "A", "G"), "GT:DS", [f".:{'012.'[call]}" for call in CALLS[0]]),
    ]
    (tmp_path / "odd.vcf").write_text(make_genotypes.vcf(SUBJECTS, lines))
    with pytest.warns(jm.DataWarning, match="sex of 300 subjects is unknown, so at 1 marker"):
        found = jm.screen(fit, tmp_path / "odd.vcf", on=ON)  # "par" is diploid in everyone
    expected = jm.screen(fit, BED, on=ON)
    assert found["marker"][0] == "chr1:1:A:G"
    np.testing.assert_allclose(found["p_value"][[0, 5, 6, 7]], expected["p_value"][[0, 0, 12, 0]])
    for row, note in enumerate(["multi-allelic", "no calls", "two copies", "outside"], start=1):
        assert note in found["note"][row]
        assert np.isnan(found["p_value"][row])


@pytest.mark.parametrize("end", FORMATS[:3])
def test_a_worker_can_read_any_block_that_is_listed(end):
    source = open_genotypes(FOLDER / f"calls.{end}", "id", True)
    request = Request(np.arange(len(SUBJECTS)), Selection("1"), 3)
    worker, listed = pickle.loads(pickle.dumps(source)), list(source.listed(request))
    assert [type(block) for block in listed] == [Unread] * 3
    read = [list(worker.read(block, request.samples, 2)) for block in listed[::-1]][::-1]
    found = np.concatenate([part.calls for parts in read for part in parts])
    np.testing.assert_array_equal(np.nan_to_num(found, nan=genotypes.MISSING), CALLS[:8])


@pytest.mark.parametrize("end", ["vcf.gz", "bcf"])
@pytest.mark.parametrize(
    "chosen", [{}, {"region": "1:16385-40000"}, {"variants": ["rs1", "rs3", "rs15", "rs30"]}]
)
def test_an_index_lets_workers_read_and_changes_no_result(fit, tmp_path, end, chosen):
    path = FOLDER / f"spread.{end}"
    found = jm.screen(fit, path, on=ON, memory="300kB", **chosen)
    same(found, jm.screen(fit, shutil.copy(path, tmp_path), on=ON, **chosen), 1e-10)
    if chosen:
        return
    _, calls, single = make_genotypes.spread()
    alleles = (2 - single) * (calls != genotypes.MISSING)
    expected = (calls * alleles / 2).sum(axis=1) / alleles.sum(axis=1)
    np.testing.assert_allclose(found["effect_allele_frequency"], expected)
    request = Request(np.arange(len(SUBJECTS)), Selection(), 2)
    listed = list(open_genotypes(path, "id", True).listed(request))
    assert sum(len(block.variants) for block in listed if isinstance(block, Unread)) >= 32
    np.testing.assert_array_equal(listed[-1].haploid, MALE)


def test_the_index_of_another_file_is_an_error(fit, folder):
    shutil.copy(folder / "spread.vcf.gz.tbi", folder / "calls.vcf.gz.tbi")
    with pytest.raises(jm.InputError, match=r"index of .* does not find|does not match"):
        jm.screen(fit, folder / "calls.vcf.gz", on=ON)


def test_an_index_older_than_its_file_does_not_choose_a_regions_variants(fit, folder):
    index = shutil.copy(folder / "telomere.bcf.csi", folder / "spread.bcf.csi")
    os.utime(index, (0, 0))
    with pytest.raises(jm.InputError, match=r"index of .* does not find|does not match"):
        jm.screen(fit, folder / "spread.bcf", on=ON, region="1:20000-90000")


def test_position_0_and_a_contig_with_a_colon(fit):
    found = jm.screen(fit, FOLDER / "telomere.bcf", on=ON)
    places = ["chromosome", "base_pair_location", "q_value"]
    same(found, jm.screen(fit, FOLDER / "spread.bcf", on=ON)[:6], ignore=places)
    part = jm.screen(fit, FOLDER / "telomere.bcf", on=ON, region="HLA-A*01:01:1-")
    same(part, found[4:], ignore=["q_value"])


@pytest.mark.parametrize("end", FORMATS)
def test_region_and_list(fit, hits, end, tmp_path):
    path = FOLDER / f"calls.{end}"
    same(
        jm.screen(fit, path, on=ON, region="chr1:5,000,010-5000030"), hits[1:4], ignore=["q_value"]
    )
    assert (
        jm.screen(fit, path, on=ON, region="23")["marker"].tolist()
        == hits["marker"][12:16].tolist()
    )
    (tmp_path / "list").write_text("rs13\nrs2\nabsent\n")
    with pytest.warns(jm.DataWarning, match="1 variant not found.*absent"):
        found = jm.screen(fit, path, on=ON, variants=tmp_path / "list")
    same(found, hits.iloc[[2, 13]], ignore=["q_value"])
    with pytest.raises(jm.InputError, match="no variant in the region 9"):
        jm.screen(fit, path, on=ON, region="9")


@pytest.mark.parametrize("test", ["calibrated", "observed"])
def test_lost_subjects_are_named_and_left_out_of_the_null_fit(fit, tmp_path, test):
    names = np.array([*SUBJECTS[:-40], *(f"stranger{i}" for i in range(40))])
    path = genotypes.write_bed(tmp_path / "some.bed", [CALLS[:5]], names)
    with pytest.warns(jm.DataWarning, match="40 subjects not in.*40 samples not in.*stranger0"):
        found = jm.screen(fit, path, on=ON, test=test)
    assert set(found.attrs["lost"]) == set(SUBJECTS[-40:])
    frame = cohort.frame()
    fewer = jm.fit(fit.model, cohort.panel(frame[frame["id"].isin(SUBJECTS[:-40])]))
    table = genotypes.as_table(CALLS[:5, :-40], SUBJECTS[:-40])
    np.testing.assert_allclose(
        found["p_value"], jm.screen(fewer, table, on=ON, test=test)["p_value"]
    )


def cut(path, keep):
    path.write_bytes(path.read_bytes()[:keep])


def without_last_line(path):
    path.write_text("".join(path.read_text().splitlines(keepends=True)[:-1]))


def as_plain(path, keep, pack=bytes):
    data = pack(gzip.decompress(path.read_bytes()))
    path.write_bytes(data[:keep])


DAMAGE = {
    "short bed": ("bed", lambda f: cut(f / "calls.bed", -1), "truncated"),
    "no bed": ("bed", lambda f: (f / "calls.bed").write_text("text"), "no variant-major"),
    "short bim": ("bed", lambda f: without_last_line(f / "calls.bim"), "do not match"),
    "broken bim": ("bed", lambda f: cut(f / "calls.bim", -4), "calls.bim"),
    "short fam": ("bed", lambda f: without_last_line(f / "calls.fam"), "more than the 299"),
    "no fam": ("bed", lambda f: (f / "calls.fam").unlink(), "beside calls.bed"),
    "short pgen": ("pgen", lambda f: cut(f / "calls.pgen", -3), "truncated"),
    "short pvar": ("pgen", lambda f: without_last_line(f / "calls.pvar"), "does not match"),
    "short psam": ("pgen", lambda f: without_last_line(f / "calls.psam"), "does not match"),
    "short bgen": ("bgen", lambda f: cut(f / "calls.bgen", -5), "truncated"),
    "short sample": ("bgen", lambda f: without_last_line(f / "calls.sample"), "299 samples"),
    "short bcf": ("bcf", lambda f: cut(f / "calls.bcf", -40), "truncated"),
    "short bgzf": ("vcf.gz", lambda f: cut(f / "calls.vcf.gz", -28), "truncated"),
    "short text": ("vcf.gz", lambda f: as_plain(f / "calls.vcf.gz", -2), "truncated"),
    "short gzip": (
        "vcf.gz",
        lambda f: as_plain(f / "calls.vcf.gz", -60, gzip.compress),
        "truncated",
    ),
    "no vcf": ("bcf", lambda f: (f / "calls.bcf").write_text("text"), "Cannot read"),
    "format": ("fam", lambda f: None, r"Name the \.bed"),
    "other IDs": (
        "bed",
        lambda f: genotypes.write_bed(f / "calls.bed", [CALLS], -SUBJECTS),
        "No subject",
    ),
    "same IDs": (
        "bed",
        lambda f: genotypes.write_bed(f / "calls.bed", [CALLS], SUBJECTS // 2),
        "more than one",
    ),
}


@pytest.mark.parametrize("name", DAMAGE)
def test_a_damaged_file_is_an_error_and_writes_nothing(fit, folder, name):
    end, damage, message = DAMAGE[name]
    damage(folder)
    (folder / "out.tsv").write_text("earlier")
    before = set(folder.iterdir())
    with pytest.raises(jm.InputError, match=message):
        jm.screen(fit, folder / f"calls.{end}", on=ON, out=folder / "out.tsv", ssf=True)
    assert set(folder.iterdir()) == before
    assert (folder / "out.tsv").read_text() == "earlier"


def test_a_missing_reader_names_the_extra(fit, monkeypatch):
    monkeypatch.setitem(sys.modules, "pgenlib", None)
    with pytest.raises(jm.InputError, match='genetics extra: run pip install "bgen'):
        jm.screen(fit, FOLDER / "calls.pgen", on=ON)


@pytest.mark.parametrize("ending", ["tsv", "tsv.gz"])
def test_files_hold_the_table(fit, hits, tmp_path, ending):
    path = jm.screen(fit, BED, on=ON, out=str(tmp_path / f"hits.{ending}"), ssf=True)
    same(pd.read_csv(path, sep="\t").fillna({"note": ""}), hits, 1e-9)
    assert jm.genomic_inflation(path) == pytest.approx(hits.attrs["genomic_inflation"])
    strict, tested = (
        pd.read_csv(tmp_path / f"hits.2_3.ssf.{ending}", sep="\t"),
        hits.dropna(subset="p_value"),
    )
    assert list(strict)[:8] == [
        *("chromosome", "base_pair_location", "effect_allele", "other_allele"),
        *("beta", "standard_error", "effect_allele_frequency", "p_value"),
    ]
    assert strict["chromosome"].unique().tolist() == [1, 2, 23, 24, 25]
    assert strict["rsid"].tolist() == tested["marker"].tolist()
    np.testing.assert_allclose(strict["beta"], tested["beta[2->3]"])
    np.testing.assert_allclose(
        strict["p_value"], chi2.sf((strict["beta"] / strict["standard_error"]) ** 2, 1)
    )


def test_output_is_guarded(fit, folder):
    with pytest.raises(jm.InputError, match="files to be read"):
        jm.screen(fit, folder / "calls.bed", on=ON, out=folder / "calls.bim")
    bim = folder / "calls.bim"
    bim.write_text(bim.read_text().replace("G\tA", "I\tD", 1))
    with pytest.warns(jm.DataWarning, match="1 tested variant out of the GWAS-SSF"):
        jm.screen(fit, folder / "calls.bed", on=ON, out=folder / "out.tsv", ssf=True)
    names = ["=1+1", 'a\t"b"\nc', "-"]
    table = genotypes.as_table(CALLS[:3], SUBJECTS).set_axis(names, axis=1)
    written = pd.read_csv(jm.screen(fit, table, on=ON, out=folder / "out.tsv"), sep="\t")
    assert written["marker"].tolist() == ["'=1+1", *names[1:]]


def test_command(hits, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(_cache, "enable", lambda: None)
    model, out = tmp_path / "model.toml", tmp_path / "hits.tsv"
    model.write_text(
        f'[data]\nsubject = "id"\ntime = "time"\nstate = "state"\n[screen]\nmin_count = 900\n'
        f'[model]\ntransitions = {cohort.TRANSITIONS}\ndeaths = [4]\ncovariates."1->2" = "age"\n'
    )
    genotypes.as_table(CALLS[:12], SUBJECTS).to_csv(tmp_path / "markers.csv", index_label="id")
    start = ["screen", str(model), str(cohort.FOLDER / "cohort.csv")]
    options = ["--on", *ON, "--out", str(out)]
    assert main([*start, str(BED), *options]) == 0
    assert "Tested 0 of 18 markers" in capsys.readouterr().out
    assert main([*start, str(tmp_path / "markers.csv"), *options, "--min-count", "0"]) == 0
    assert hits["marker"][hits["p_value"][:12].idxmin()] in capsys.readouterr().out.splitlines()[4]
    np.testing.assert_allclose(pd.read_csv(out, sep="\t")["p_value"], hits["p_value"][:12])
    assert main([*start, str(BED), "--on", "1->2,9->8", "--out", str(out)]) == 2
    assert "on names '9->8'" in capsys.readouterr().err
