"""Dosages, ploidy and IDs as genotype files really write them, against values known beforehand."""

import gzip
import pickle
import shutil
import struct

import numpy as np
import pytest
from bgen import BgenWriter

import jaxmsm as jm
from jaxmsm.data.genotypes import GenotypeBlock, Request, Selection, open_genotypes, variant_ids
from jaxmsm.data.genotypes.formats import _vcf
from tests.generate import make_genotypes
from tests.generate.make_genotypes import FOLDER
from tests.support import genotypes

NAN = np.nan
MALE = np.arange(40) % 2 == 0
NAMES = [f"s{number}" for number in range(len(MALE))]


def opened(path, **options):
    return open_genotypes(path, "id", True, **options)


def blocks_of(source, samples=None, size=3, **chosen):
    """As a worker reads them. They must be those that are read in one pass."""
    samples = np.arange(len(source.male)) if samples is None else np.array(samples)
    direct = list(source.blocks(Request(samples, Selection(**chosen), size)))
    worker, found = pickle.loads(pickle.dumps(source)), []
    for block in source.listed(Request(samples, Selection(**chosen), size)):
        found += [block] if isinstance(block, GenotypeBlock) else worker.read(block, samples, size)
    for part in (dosages, haploid, markers):
        np.testing.assert_array_equal(part(found), part(direct))
    return found


def dosages(blocks):
    return np.concatenate([block.calls for block in blocks])


def haploid(blocks):
    masks = [b.haploid if b.haploid is not None else False for b in blocks]
    return np.concatenate(
        [np.broadcast_to(m, b.calls.shape) for m, b in zip(masks, blocks, strict=True)]
    )


def markers(blocks, column="marker"):
    return [name for block in blocks for name in block.variants[column]]


def vcf(folder, records, declared="", version="4.2", names="abcd"):
    """A record is its chromosome, position, ID, FORMAT and cells, separated by spaces."""
    fields = [item.split(",") for item in f"GT,1,String {declared}".split()]
    lines = [
        f"##fileformat=VCFv{version}\n##contig=<ID=1>\n##contig=<ID=X>",
        *(f'##FORMAT=<ID={a},Number={b},Type={c},Description="">' for a, b, c in fields),
        "\t".join(["#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT", *names]),
        *("\t".join([*row[:3], *"AG...", *row[3:]]) for row in map(str.split, records)),
    ]
    (folder / "v.vcf").write_text("\n".join([*lines, ""]))
    return folder / "v.vcf"


PHRED = " ".join(
    ",".join(f"{-10 * np.log10(p):.5f}" for p in chances)
    for chances in ((0.5, 0.4, 0.1), (0.01, 0.98, 0.01), (0.001, 0.009, 0.99))
)
AUTOSOMAL = {
    "HDS": ("HDS,2,Float", "HDS .1,.2 .9,.1 .3,. .", [0.3, 1, NAN, NAN]),
    "HDS undeclared": ("", "GT:HDS 0|0:.1,.2 0|1 .|.:1,.8 1|1:.,.", [0.3, 1, 1.8, 2]),
    "HDS as text": ("HDS,.,String", "HDS .1,.2 .9,.1 0,0 .", [0.3, 1, 0, NAN]),
    "GP": ("GP,G,Float", "GP .5,.5,0 0,0,0 . 0,.2,.8", [0.5, NAN, NAN, 1.8]),
    "GP rounded": ("GP,3,Float", "GT:GP ./.:.33,.33,.33 1/1:0,0,0 0/1 0/0:1,0,0", [1, 2, 1, 0]),
    "GP phred": ("GP,G,Float", f"GP {PHRED} 0,0,0", [0.6, 1, 1.989, NAN]),
    "GP phred, whole": ("GP,G,Integer", "GP 0,10,990 990,0,990 . 990,990,0", [1 / 11, 1, NAN, 2]),
    "DS first": (
        "",
        "GT:GP:HDS:DS 0/0:1,0,0:0,0:.2 0/0:1,0,0:.3,0 0/0:.6,.4,0 0/1",
        [0.2, 0.3, 0.4, 1],
    ),
    "DS undeclared": ("", "GT:DS 0/0:.1 0/1 ./.:1.85 ./.", [0.1, 1, 1.85, NAN]),
    "DS Integer": ("DS,1,Integer", "GT:DS 0/0:0 ./.:. 1/1 0/0:1", [0, NAN, 2, 1]),
    "DS Integer, with fractions": ("DS,1,Integer", "DS 0 .5 . 2", [0, 0.5, NAN, 2]),
    "DS String": ("DS,1,String", "GT:DS 0/0:.1 0/1 ./.:NA 1/1:1.85", [0.1, 1, NAN, 1.85]),
    "DS with NA": ("DS,A,Float", "DS NA .5 1 NA", [NAN, 0.5, 1, NAN]),
    "DS R": ("DS,R,Float", "GT:DS 0/0:1.9,.1 0/1 ./.:.,. 1/1:0,2", [0.1, 1, NAN, 2]),
    "DS any, one": ("DS,.,Float", "DS .1 1 . 2", [0.1, 1, NAN, 2]),
    "DS any, two": ("DS,.,Float", "DS 1.9,.1 1,1 . 0,2", [0.1, 1, NAN, 2]),
    "DS P": ("DS,P,Float", "DS .1,.2 1,1 . 0,0", [0.3, 2, NAN, 0]),
    "DS dropped": ("DS,1,Float", "GT:DS 0/0 0/1 1/1 ./.", [0, 1, 2, NAN]),
    "phase marks": ("", "GT:DS |0|0 /0/1 |1|1:1.5 /./.", [0, 1, 1.5, NAN]),
}


@pytest.mark.parametrize("name", AUTOSOMAL)
def test_vcf_dosages(tmp_path, name):
    """Between records of another FORMAT, and for samples in another order."""
    declared, record, right = AUTOSOMAL[name]
    plain = "GT 0/0 0/1 1/1 ./."
    path = vcf(
        tmp_path, [f"1 {at} . {x}" for at, x in enumerate([plain, record, plain], 1)], declared
    )
    found = dosages(blocks_of(opened(path), [3, 2, 1, 0]))[:, ::-1]
    np.testing.assert_allclose(found, [[0, 1, 2, NAN], right, [0, 1, 2, NAN]], atol=1e-5)
    assert found.dtype == np.float32


@pytest.mark.parametrize(
    ("declared", "record"),
    [
        ("", "HDS .9 .1 .2,.3 1,1"),
        ("", "HDS .9,. .1,. .2,.3 1,1"),
        ("", "GT:HDS 1:.9,0 0:.1,0 0|0:.2,.3 1|1:1,1"),
        ("", "DS:HDS .9:.9 .1:.1 .5:.2,.3 2:1,1"),
        ("", "GT:DS 1:.9 0:.1 0|0:.5 1|1:2"),
        ("", "GT:DS 1:1.8 0:.2 0|0:.5 1|1:2"),
        ("", "GP .1,.9 .9,.1 .5,.5,0 0,0,1"),
        ("", "GT:GP 1:.1,0,.9 0:.9,0,.1 0/0:.5,.5,0 1/1:0,0,1"),
        ("", "GT:GP 1:.1,.9,0 0:.9,.1,0 0/0:.5,.5,0 1/1:0,0,1"),
        ("DS,R,Float", "DS .1,.9 .9,.1 1.5,.5 0,2"),
        ("", "GT:DS |1:.9 /0:.1 |0|0:.5 |1|1:2"),
    ],
)
def test_haploid_males_on_x_in_each_field(tmp_path, declared, record):
    found = blocks_of(opened(vcf(tmp_path, [f"X 5000000 . {record}"], declared)))
    np.testing.assert_allclose(dosages(found), [[1.8, 0.2, 0.5, 2]], atol=1e-6)
    assert haploid(found).tolist() == [[True, True, False, False]]


@pytest.mark.parametrize(
    ("record", "note"),
    [
        ("GT 0/0/1 0/0 0/1 1/1", "more than two copies"),
        ("GT |0|0|1|1 0/0 0/1 1/1", "more than two copies"),
        ("HDS 0,0,1 0,0 0,1 1,1", "more than two copies"),
        ("GP 0,0,1,0 1,0,0 0,1,0 0,0,1", "more than two copies"),
        ("GP 0,-1,-2 1,0,0 0,1,0 0,0,1", "negative"),
        ("DS .1,.2 0 1 2", "several values"),
    ],
)
def test_a_record_that_has_no_dosage_keeps_its_row(tmp_path, record, note):
    source = opened(vcf(tmp_path, [f"1 5 . {record}"]))
    assert note in markers(blocks_of(source), "note")[0]
    assert dosages(blocks_of(source, [1, 2, 3])).tolist() == [[0, 1, 2]]


@pytest.mark.parametrize(
    "change",
    [
        lambda text: b"\xef\xbb\xbf" + text,
        lambda text: text.replace(b"\n", b"\r\n"),
        lambda text: text + b"\n\n",
        lambda text: text[:-1],
        lambda text: text.replace(b'Description=""', b'Description="g\xe9notype"'),
        lambda text: text.replace(b"##contig=<ID=1>\n", b""),
        lambda text: gzip.compress(text.replace(b"\t1/1\n", b"\t/1/1\n")),
    ],
)
def test_vcf_text_as_it_gets_saved(tmp_path, change):
    path = vcf(tmp_path, ["1 5 a GT 0/0 0/1 1/1 0/0", "1 6 b GT 0/1 0/1 0/0 1/1"])
    path.write_bytes(change(path.read_bytes()))
    found = blocks_of(opened(path))
    assert dosages(found).tolist() == [[0, 1, 2, 0], [1, 1, 0, 2]]
    assert markers(found, "chromosome") == ["1", "1"]


@pytest.mark.parametrize("chosen", [{}, {"region": "1:16385-40000"}, {"variants": ["rs3", "rs30"]}])
def test_phase_marks_in_a_file_with_an_index(chosen):
    found, expected = (
        blocks_of(opened(FOLDER / name), **chosen) for name in ("marked.vcf.gz", "spread.bcf")
    )
    for part in (dosages, haploid, markers):
        np.testing.assert_array_equal(part(found), part(expected))


def test_blocks_with_phase_marks_can_be_read_in_any_order():
    source = opened(FOLDER / "marked.vcf.gz")
    request = Request(np.arange(len(source.male)), Selection("1"), 2)
    listed = list(source.listed(request))[::-1]
    read = [dosages(list(source.read(block, request.samples, 9))) for block in listed]
    found = np.nan_to_num(np.concatenate(read[::-1]), nan=genotypes.MISSING)
    np.testing.assert_array_equal(found, make_genotypes.spread()[1][:16])


def chromosome_x():
    """Positions, dosages with males coded as diploid, and whether males have one copy."""
    places = {100_000: False, 2_710_000: False, 2_720_000: True, 5_000_000: True}
    places |= {5_000_010: True, 155_000_000: True, 155_100_000: False, 155_800_000: False}
    single, rng = np.array([*places.values()]), np.random.default_rng(0)
    first, second = rng.random((2, len(places), len(MALE))) < 0.4
    return [*places], first * 1 + np.where(single[:, None] & MALE, first, second), single


def write_x(folder, form, with_sex):
    positions, calls, single = chromosome_x()
    sexes = 2 - MALE if with_sex else np.zeros(len(MALE), int)
    if form == "bed":
        path = genotypes.write_bed(folder / "x.bed", [calls.astype(np.uint8)], NAMES)
        path.with_suffix(".bim").write_text("".join(f"23 . 0 {at} G A\n" for at in positions))
        lines = (f"0 {who} 0 0 {sex} -9\n" for who, sex in zip(NAMES, sexes, strict=True))
        path.with_suffix(".fam").write_text("".join(lines))
        return path
    if form.startswith("bgen"):
        with BgenWriter(
            folder / "x.bgen", len(MALE), layout=int(form[-1]), compression="zlib"
        ) as file:
            for at, line in zip(positions, calls, strict=True):
                file.add_variant(f"v{at}", f"rs{at}", "X", at, ["G", "A"], np.eye(3)[2 - line])
        lines = (f"{who} {who} 0 {sex}\n" for who, sex in zip(NAMES, sexes, strict=True))
        (folder / "x.sample").write_text("ID_1 ID_2 missing sex\n0 0 0 D\n" + "".join(lines))
        return folder / "x.bgen"
    cells = {
        "GT": np.array(["0/0", "0/1", "1/1"])[calls],
        "DS to 2": calls.astype(str),
        "DS to 1": np.where(single[:, None] & MALE, calls // 2, calls).astype(str),
    }[form]
    records = [f"X {at} . {form[:2]} {' '.join(x)}" for at, x in zip(positions, cells, strict=True)]
    return vcf(folder, records, names=NAMES)


def assert_males_have_one_copy(source, samples):
    _, calls, single = chromosome_x()
    found = blocks_of(source, samples)
    np.testing.assert_allclose(dosages(found), calls[:, samples], atol=1e-4)
    np.testing.assert_array_equal(haploid(found), single[:, None] & MALE[samples])
    assert not any(source.lacking_sex(block, samples).any() for block in found)


@pytest.mark.parametrize("form", ["bed", "bgen 1", "bgen 2"])
def test_males_coded_as_diploid_are_known_from_the_list_of_samples(tmp_path, form):
    assert_males_have_one_copy(opened(write_x(tmp_path, form, True)), np.arange(len(MALE))[::-1])


@pytest.mark.parametrize("form", ["bed", "bgen 1", "bgen 2", "GT", "DS to 2", "DS to 1"])
def test_the_caller_says_who_is_male(tmp_path, form):
    source, samples = opened(write_x(tmp_path, form, False)), np.arange(3, len(MALE))[::-1]
    for region, lacking in (("X:1-2800000", False), ("X:3000000-", True)):
        listed = source.listed(Request(samples, Selection(region), 100))
        assert any(source.lacking_sex(block, samples).all() for block in listed) == lacking
    before = source.digest()
    source.set_sex(samples, MALE[samples])
    assert_males_have_one_copy(source, samples)
    assert before != source.digest() == pickle.loads(pickle.dumps(source)).digest()


def test_sex_that_is_partly_known_or_at_odds_with_the_file(tmp_path):
    source, samples = opened(write_x(tmp_path, "bgen 2", False)), np.arange(len(MALE))
    source.set_sex(samples, np.where(samples < 3, NAN, MALE))
    (block,) = blocks_of(source, region="X:5000000")
    assert np.flatnonzero(source.lacking_sex(block, samples)).tolist() == [0, 1, 2]
    np.testing.assert_array_equal(block.haploid, MALE & (samples >= 3))
    with pytest.warns(jm.DataWarning, match="given for 1 subject is not that.*: s4"):
        source.set_sex(samples[4:6], np.zeros(2))
    source = opened(FOLDER / "spread.bcf")
    samples, (_, male, _) = np.arange(len(source.male)), make_genotypes.simulated()
    assert not any(source.lacking_sex(b, samples).any() for b in blocks_of(source))
    source.set_sex(samples, ~male)  # haploid calls outweigh it
    assert haploid(blocks_of(source, variants=["rs30"]))[0, ~male].sum() == 0


def test_a_sample_file_of_another_name(tmp_path):
    path = write_x(tmp_path, "bgen 2", True)
    before, other = opened(path).digest(), path.with_suffix(".sample").rename(tmp_path / "ukb.txt")
    with pytest.raises(jm.InputError, match="sample="):
        opened(path)
    assert_males_have_one_copy(opened(path, sample=str(other)), np.arange(len(MALE)))
    assert opened(path, sample=other).digest() == before
    with pytest.raises(jm.InputError, match="Leave it out for other genotypes"):
        opened(FOLDER / "calls.bed", sample=other)


def test_an_earlier_checkpoint_gets_the_blocks_that_it_began_with(tmp_path):
    source = opened(write_x(tmp_path, "bgen 2", True))
    source.legacy = True
    found = blocks_of(source)
    assert [len(block.calls) for block in found] == [3, 3, 2]
    assert not haploid(found).any()
    source = opened(
        vcf(tmp_path, [f"1 5 {name} GT:HDS" + " 0|0:.1,.1" * 4 for name in ("a;b", "b")])
    )
    source.legacy = True
    assert dosages(blocks_of(source, variants="b")).tolist() == [[0] * 4]


@pytest.mark.parametrize("phased", [False, True])
def test_a_bgen_with_more_than_two_copies(tmp_path, phased):
    chances = [[0, 1, 0, 0], [0.2, 0.8, NAN, NAN], [0.2, 0.4, 0.4, NAN]]
    if phased:
        chances = [[0, 1] * 3, [0.2, 0.8, *[NAN] * 4], [0.2, 0.8, 0.6, 0.4, NAN, NAN]]
    ploidy = np.array([3, 1, 2], np.uint8)
    with BgenWriter(tmp_path / "p.bgen", 3, samples=[*"abc"]) as file:
        file.add_variant("v", "rs1", "1", 5, ["A", "G"], np.array(chances), ploidy, phased)
    source = opened(tmp_path / "p.bgen")
    assert markers(blocks_of(source), "note") == ["more than two copies in a call"]
    np.testing.assert_allclose(dosages(blocks_of(source, [1, 2])), [[0.4, 0.8]], atol=1e-6)


def test_a_pgen_with_a_bim_and_a_fam(tmp_path):
    for ending in ("pgen", "bim", "fam"):
        shutil.copy(FOLDER / f"calls.{ending}", tmp_path)
    found = dosages(blocks_of(opened(tmp_path / "calls.pgen")))
    np.testing.assert_array_equal(np.nan_to_num(found, nan=3), make_genotypes.simulated()[2])


@pytest.mark.parametrize("form", ["bed", "pgen", "bgen", "vcf"])
def test_a_variant_is_found_by_any_of_its_ids(tmp_path, form):
    folder = shutil.copytree(FOLDER, tmp_path / "files")
    path = folder / f"calls.{form}"
    if form == "bgen":
        with BgenWriter(path, 300) as file:
            for name, varid, at in (("rs1;rs101", "v1", 1), ("rs10", "v2", 2), ("rs2", "other", 3)):
                file.add_variant(varid, name, "1", at, ["A", "G"], np.eye(3)[np.arange(300) % 3])
    else:
        if form == "vcf":
            path.write_bytes(gzip.decompress((folder / "calls.vcf.gz").read_bytes()))
        listing = path.with_suffix({"bed": ".bim", "pgen": ".pvar", "vcf": ".vcf"}[form])
        text = listing.read_text().replace("\trs1\t", "\trs1;rs101\t")
        listing.write_text(text.replace("\trs2\t", "\trs2;other\t"))
    assert markers(blocks_of(opened(path), variants=["rs101", "other"])) == [
        "rs1;rs101",
        "rs2;other",
    ]
    selection = Selection(variants=["rs1", "rs101", "rs1;rs101"])
    assert len(dosages(list(opened(path).blocks(Request(np.arange(3), selection, 5))))) == 1
    selection.report("the file", strict=True)


def test_commas_separate_rs_ids_only():
    assert variant_ids("rs1,rs2") == ["rs1,rs2", "rs1", "rs2"]
    assert variant_ids("1:5:A:G,T") == ["1:5:A:G,T"]


def test_only_evidence_makes_a_file_damaged(tmp_path, monkeypatch):
    path = vcf(tmp_path, ["1 5 . GT 0/0 0/1 1/1 0/0", "1 6 . GT 0/0 0/1"])
    with pytest.raises(jm.InputError, match=r"1:6 has 11 columns, and the header 13.* damaged"):
        blocks_of(opened(path))
    with pytest.raises(jm.InputError, match="cannot parse the record at 1:5"):
        blocks_of(opened(vcf(tmp_path, ["1 5 . DS 0 1 2 many"])))
    content = bytearray((FOLDER / "calls.bcf").read_bytes())
    content[-60:-56] = struct.pack("<I", 0)
    (tmp_path / "flipped.bcf").write_bytes(content)
    with pytest.raises(jm.InputError, match="damaged"):
        blocks_of(opened(tmp_path / "flipped.bcf"))
    monkeypatch.setattr(_vcf, "record_calls", lambda *_: [][0])
    with pytest.raises(jm.InputError, match=r"IndexError.*may lie in jaxmsm") as caught:
        blocks_of(opened(FOLDER / "calls.bcf"))
    assert "damaged" not in str(caught.value)
