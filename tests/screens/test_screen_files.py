"""Screens of files as a biobank has them, against the same dosages in a DataFrame."""

import pickle
import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pgenlib
import pytest
from bgen import BgenWriter

import jaxmsm as jm
from jaxmsm.data.genotypes import (
    LineSizes,
    Request,
    Selection,
    SparseLines,
    genotype_paths,
    open_genotypes,
)
from jaxmsm.data.genotypes.formats import _bgen
from jaxmsm.screens.score_tests import _calibrated
from tests.support import genotypes, illness

N, EVERYONE = 2000, 2101
_rng = np.random.default_rng(2)
ROWS = illness.rows(_rng, np.zeros((N, 3)))
IDS = _rng.permutation(EVERYONE)
FREQUENCIES = np.array([0.3, 0.002, 0.998, 0.1, 0.0, 0.001, 0.5, 1.0, 0.003, 0.9, 0.002, 0.2])
CALLS = _rng.binomial(2, FREQUENCIES[:, None], (12, EVERYONE)).astype(float)
CALLS[:9][_rng.random((9, EVERYONE)) < 0.002] = np.nan
# Thirds are exact in a BGEN file's 8 and 16 bits, and within 3e-5 in a .pgen file.
DOSAGES = np.where((CALLS == 1) & (_rng.random(CALLS.shape) < 0.5), 2 / 3, CALLS)
COMPARED = ["effect_allele_frequency", "n", "statistic", "note", "info", "n_informative"]

pytestmark = pytest.mark.filterwarnings("ignore:Using 2,000 subjects")


@pytest.fixture(scope="module")
def fit():
    return illness.fit(ROWS)


def as_table(values):
    return pd.DataFrame(values.T, IDS).add_prefix("rs")


def write_bed(path, values, ids=IDS):
    return genotypes.write_bed(path, [np.nan_to_num(values, nan=3).astype(np.uint8)], ids)


def write_pgen(path, values, ids=IDS, first=0):
    whole = not (values % 1 > 0).any()
    options = {"variant_ct": len(values), "nonref_flags": False, "dosage_present": not whole}
    with pgenlib.PgenWriter(bytes(path), len(ids), **options) as writer:
        known = np.ascontiguousarray(np.nan_to_num(values, nan=-9), np.int8 if whole else float)
        (writer.append_biallelic_batch if whole else writer.append_dosages_batch)(known)
    lines = [f"1\t{k + 1}\trs{k}\tA\tG\tAF=1\n" for k in range(first, first + len(values))]
    path.with_suffix(".pvar").write_text(
        "".join(["##a=b\n#CHROM\tPOS\tID\tREF\tALT\tINFO\n", *lines])
    )
    path.with_suffix(".psam").write_text("#IID\n" + "".join(f"{who}\n" for who in ids))
    return path


def write_bgen(path, values, compression="zlib", bits=8, phased=False, first=0):
    with BgenWriter(path, EVERYONE, list(map(str, IDS)), compression=compression) as writer:
        for k, line in enumerate(values, first):
            one, two = np.clip(line, 0, 1), np.clip(line - 1, 0, 1)
            chances = (
                np.c_[one, 1 - one, two, 1 - two] if phased else np.c_[two, one - two, 1 - one]
            )
            variant = (f"v{k}", f"rs{k}", "01", k + 1, ["G", "A"], chances)
            depth = int(np.take(bits, k, mode="wrap"))
            writer.add_variant(*variant, phased=phased, bit_depth=depth)
    return path


FILES = {
    "calls.bed": (write_bed, CALLS, {}),
    "calls.pgen": (write_pgen, CALLS, {}),
    "dosages.pgen": (write_pgen, DOSAGES, {}),
    "complete.pgen": (write_pgen, np.nan_to_num(np.r_[DOSAGES[:6], CALLS[6:]]), {}),
    "calls.bgen": (write_bgen, CALLS, {"compression": None}),
    "zlib.bgen": (write_bgen, DOSAGES, {}),
    "zstd.bgen": (write_bgen, DOSAGES, {"compression": "zstd", "bits": 16}),
    "phased.bgen": (write_bgen, DOSAGES, {"phased": True}),
    "odd.bgen": (write_bgen, DOSAGES, {"bits": 12}),
    "mixed.bgen": (write_bgen, DOSAGES, {"bits": [8, 8, 12, 16, 8]}),
}


def assert_same(found, expected):
    pd.testing.assert_frame_equal(found[COMPARED], expected[COMPARED], rtol=2e-4, atol=3e-5)


@pytest.mark.parametrize("name", FILES)
def test_lines_give_what_the_dosages_give(fit, name, tmp_path, monkeypatch):
    write, values, options = FILES[name]
    path = write(tmp_path / name, values, **options)
    if name not in ("odd.bgen", "mixed.bgen"):
        monkeypatch.setattr(_bgen.Bgen, "_calls", None)
    assert_same(jm.screen(fit, path, on="2->3"), jm.screen(fit, as_table(values), on="2->3"))


SETS = {"all": [f"rs{k}" for k in range(12)], "rare": ["rs1", "rs2", "rs5", "rs8", "rs10"]}


def screen_sets(fit, source, **options):
    found = jm.screen_sets(fit, source, on="2->3", sets=SETS, max_frequency=0.15, **options)
    return found.drop(columns=["chromosome", "base_pair_location"])


@pytest.mark.parametrize("name", FILES)
def test_sets_are_the_same_from_each_format_and_for_either_allele(fit, name, tmp_path):
    write, values, options = FILES[name]
    minor = np.where(FREQUENCIES[:, None] > 0.5, 2 - values, values)
    found = screen_sets(fit, write(tmp_path / name, values, **options))
    pd.testing.assert_frame_equal(found, screen_sets(fit, as_table(minor)), rtol=1e-3, atol=1e-4)
    varies = np.nanstd(values[7]) > 0  # where its blanks were written as 0
    assert found["n_variants"].tolist() == [7 + varies, 5]


@pytest.mark.parametrize("name", ["calls.bed", "calls.pgen", "dosages.pgen"])
def test_rare_variants_come_as_lists_of_their_carriers(name, tmp_path):
    write, values, _ = FILES[name]
    source, samples = (
        open_genotypes(write(tmp_path / name, values), "id", True),
        np.arange(EVERYONE),
    )
    (block,) = source.listed(Request(samples, Selection(), 4, 16))
    parts = source.lines(block, samples, LineSizes(4, 4, 0.02))
    (rare,) = (part for part in parts if isinstance(part, SparseLines))
    assert rare.places.tolist() == [1, 2, 4, 5, 7, 8, 10]
    found = np.repeat(rare.common[:, None], EVERYONE, axis=1)
    found[rare.lines, rare.positions] = rare.dosages
    np.testing.assert_allclose(found, values[rare.places], atol=1e-4)


def test_info_is_the_share_of_a_genotypes_variance(fit):
    dosages = [genotypes.imputed(_rng, 0.3, EVERYONE, separation) for separation in (1.5, 4)]
    markers = as_table(np.array([*dosages, CALLS[0]]))
    hits, used = jm.screen(fit, markers, on="2->3", min_info=0.8), markers.loc[range(N)]
    expected = used.var(ddof=0) / (used.mean() * (1 - used.mean() / 2))
    np.testing.assert_allclose(hits["info"], [*expected[:2], 1])
    assert hits["note"].tolist() == ["filtered: info under 0.8", "", ""]
    assert hits["p_value"].isna().tolist() == [True, False, False]


def test_several_files_are_one_screen(fit, tmp_path):
    order = _rng.permutation(EVERYONE)
    write_pgen(tmp_path / "chr9.pgen", DOSAGES[:4])
    write_pgen(tmp_path / "chr10.pgen", DOSAGES[4:8, order], IDS[order], 4)
    last = write_bgen(tmp_path / "chrX.bgen", DOSAGES[8:], first=8)
    expected, options = jm.screen(fit, as_table(DOSAGES), on="2->3"), {"checkpoint": tmp_path / "c"}
    for files in ([tmp_path / "chr*.pgen", last], str(tmp_path / "chr{{9..10},X}.?gen")):
        found = jm.screen(fit, files, on="2->3", **options)
        assert_same(found, expected)
        np.testing.assert_allclose(found["q_value"], expected["q_value"], rtol=1e-3)
    source = pickle.loads(pickle.dumps(open_genotypes(files, "id", True)))
    blocks = source.blocks(Request(np.arange(EVERYONE), Selection(variants=["rs5", "rs9"]), 4))
    np.testing.assert_allclose(np.vstack([x.calls for x in blocks]), DOSAGES[[5, 9]], atol=1e-4)
    pd.testing.assert_frame_equal(
        screen_sets(fit, files), screen_sets(fit, as_table(DOSAGES)), rtol=1e-3, atol=1e-4
    )
    with pytest.raises(jm.InputError, match="differ in genotypes"):
        jm.screen(fit, tmp_path / "chr*.pgen", on="2->3", **options)


def test_bad_lists_of_files(fit, tmp_path):
    one, other = (
        write_bed(tmp_path / "c1.bed", CALLS),
        write_bed(tmp_path / "c2.bed", CALLS, IDS + 1),
    )
    for given, message in (
        ([one, other], "different samples: only one has 0, 2101"),
        ([one, one], "more than once"),
        (tmp_path / "c{1..3}.bed", r"Cannot read .*c3\.bed"),
        (tmp_path / "c{1..99999999999}.bed", "from 1 to 10,000 files"),
        ([], "from 1 to 10,000 files"),
    ):
        with pytest.raises(jm.InputError, match=message):
            jm.screen(fit, given, on="2->3")
    (padded := tmp_path / "c09.bed").touch()
    assert genotype_paths(tmp_path / "c{09..09}.bed") == [padded]


def test_samples_are_matched_only_by_a_spelling_that_every_file_has(tmp_path):
    for name in ("UK", "FI"):
        fam = write_bed(tmp_path / f"{name}.bed", CALLS).with_suffix(".fam")
        fam.write_text("".join(f"{name} {who} 0 0 2 -9\n" for who in IDS))
    assert open_genotypes(tmp_path / "??.bed", "id", True).spellings == [[*map(str, IDS)]]


def test_a_region_of_a_bgen_file_is_read_through_its_index(fit, tmp_path, monkeypatch):
    path, entry, read = write_bgen(tmp_path / "g.bgen", DOSAGES), _bgen._entry, []
    monkeypatch.setattr(_bgen, "_entry", lambda variant: read.append(variant.pos) or entry(variant))
    hits = jm.screen(fit, path, on="2->3", region="chr1:4-6")
    assert (hits["marker"].tolist(), read) == (["rs3", "rs4", "rs5"], [4, 5, 6])
    for name in ("v3", "rs3;v3"):
        assert jm.screen(fit, path, on="2->3", variants=[name])["marker"].tolist() == ["rs3;v3"]
    with closing(sqlite3.connect(f"{path}.bgi")) as index, index:
        index.execute("UPDATE Variant SET file_start_position = 0 WHERE position = 5")
    with pytest.raises(jm.InputError, match="does not find its variant at position 5"):
        jm.screen(fit, path, on="2->3", region="1:4-6")
    (tmp_path / "g.bgen.bgi").write_text("not a database")
    with pytest.warns(jm.DataWarning, match="is not used, so the whole BGEN file is read"):
        assert_same(jm.screen(fit, path, on="2->3", region="1:4-6"), hits)


def test_a_filter_is_in_the_note(fit, tmp_path):
    heading = ["#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT", *map(str, IDS)]
    lines = ["##fileformat=VCFv4.2", "##contig=<ID=1>", '##FILTER=<ID=q10,Description="">']
    lines += ['##FORMAT=<ID=GT,Number=1,Type=String,Description="">', "\t".join(heading)]
    calls = np.array(["0/0", "0/1", "1/1"])[CALLS[11].astype(int)]
    for k, verdict in enumerate(("PASS", "q10", ".")):
        lines.append("\t".join([f"1\t{k + 1}\trs{k}\tA\tG\t.\t{verdict}\t.\tGT", *calls]))
    (tmp_path / "g.vcf").write_text("\n".join([*lines, ""]))
    hits = jm.screen(fit, tmp_path / "g.vcf", on="2->3")
    assert hits["note"].tolist() == ["", "caution: FILTER is q10", ""]
    assert hits["p_value"].nunique(dropna=False) == 1
    assert "caution" not in hits
    gene = jm.screen_sets(
        fit, tmp_path / "g.vcf", on="2->3", sets={"g": "1:1-3"}, max_frequency=0.5
    )
    assert gene["note"].item() == "variants with a caution: 1"
    assert gene["skat_p"].item() == pytest.approx(gene["burden_p"].item())


def test_a_group_from_blocks_with_and_without_a_failed_filter(fit, tmp_path):
    heading = ["#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT", *map(str, IDS)]
    lines = ["##fileformat=VCFv4.2", "##contig=<ID=1>", '##FILTER=<ID=q10,Description="">']
    lines += ['##FORMAT=<ID=GT,Number=1,Type=String,Description="">', "\t".join(heading)]
    dosages = np.array([CALLS[11], np.roll(CALLS[11], 1)])
    for k, verdict in enumerate(("PASS", "q10")):
        calls = np.array(["0/0", "0/1", "1/1"])[dosages[k].astype(int)]
        record = "\t".join([f"1\t{k + 1}\trs{k}\tA\tG\t.\t{verdict}\t.\tGT", *calls])
        (tmp_path / f"{k}.vcf").write_text("\n".join([*lines, record, ""]))
    options = {"on": "2->3", "groups": [["rs0", "rs1"]]}
    hits = jm.screen(fit, tmp_path / "{0,1}.vcf", **options)
    assert hits["note"].item() == "caution: FILTER is q10 for rs1"
    expected = jm.screen(fit, as_table(dosages), **options)
    assert hits["p_value"].item() == pytest.approx(expected["p_value"].item())


@pytest.mark.slow
def test_the_table_of_rare_tails_is_near_the_regressions(fit, monkeypatch):
    markers = as_table(_rng.binomial(2, 0.006, (256, EVERYONE)).astype(float))
    exact = jm.screen(fit, markers, on="1->2", adjust_for=[])
    monkeypatch.setattr(_calibrated, "_LARGE", 0)
    monkeypatch.setattr(_calibrated, "_REGRESSED", (1e-300, 1e-300))
    monkeypatch.setattr(_calibrated, "saddlepoints", None)
    found = jm.screen(fit, markers, on="1->2", adjust_for=[])
    np.testing.assert_allclose(np.log(found["p_value"] / exact["p_value"]), 0, atol=0.05)
    np.testing.assert_allclose(found["beta[1->2]"], exact["beta[1->2]"], rtol=0.02)
    assert (found["p_value"] != exact["p_value"]).sum() > 5


def test_a_long_screen_leaves_few_files(fit, tmp_path, monkeypatch):
    markers, folder = as_table(np.tile(CALLS[9:], (80, 1))), tmp_path / "c"
    options = {"on": "2->3", "checkpoint": folder, "memory": 2**21 * 2 * jm.batch.tuning().threads}
    expected = jm.screen(fit, markers, **options)
    assert len([*folder.iterdir()]) == 14
    whole = (folder / "later.blocks").read_bytes()
    (folder / "later.blocks").write_bytes(whole[:-100])
    calls, scan = [], jm.screens._scan.Scan.__call__
    monkeypatch.setattr(jm.screens._scan.Scan, "__call__", lambda *x: calls.append(1) or scan(*x))
    for _ in range(2):
        pd.testing.assert_frame_equal(jm.screen(fit, markers, **options), expected)
    assert (len(calls), (folder / "later.blocks").stat().st_size) == (1, len(whole))
