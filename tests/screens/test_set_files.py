"""Sets, annotations and masks as people keep them, and screens of sets from each kind of file."""

import gzip
import json

import numpy as np
import pandas as pd
import pytest

import jaxmsm as jm
from jaxmsm.cli import _cache, main
from jaxmsm.screens.sets import _job, _members
from jaxmsm.screens.sets._definitions import Sets
from tests.support import genotypes, illness

N = 2000
_rng = np.random.default_rng(6)
ROWS = illness.rows(_rng, np.zeros((N, 3)))
CALLS = genotypes.draw(_rng, np.geomspace(0.001, 0.008, 12)[:, None].repeat(N, 1), 12, 0.002)
CHROMOSOMES = ["1"] * 8 + ["chr2"] * 4  # and the variant k is at 5,000,000 + 10 k
SETS = {
    "A": ["rs0", "rs1", "rs2", "rs3", "rs4"],
    "B": ["rs3", "rs4", "rs5", "rs6"],
    "7": ["rs9", "rs10"],
}
SPANS = {"A": (1, 5000000, 5000040), "B": (1, 5000030, 5000069), "7": (2, 5000081, 5000100)}


@pytest.fixture(scope="module")
def screen(tmp_path_factory):
    fit, folder = illness.fit(ROWS), tmp_path_factory.mktemp("sets")
    path = genotypes.write_bed(folder / "g.bed", [CALLS], range(N), CHROMOSOMES)
    return lambda sets=SETS, source=path, **options: jm.screen_sets(
        fit, source, on="1->2", sets=sets, **options
    )


def written(path, lines):
    content = "".join(f"{line}\r\n" for line in lines).encode("utf-8-sig")
    path.write_bytes(gzip.compress(content) if path.suffix == ".gz" else content)
    return path


FILES = {
    "ids.txt": [f"{name} {' '.join(ids)}" for name, ids in SETS.items()],
    "pairs.csv": ['"gene","variant"', *(f'"{k}","{x}"' for k, ids in SETS.items() for x in ids)],
    "setlist.gz": [f"{k}\t{SPANS[k][0]}\t{SPANS[k][1]}\t{','.join(x)}" for k, x in SETS.items()],
    "regions.txt": [
        "# by build 38",
        "",
        *("{} chr{}:{}-{}".format(k, *x) for k, x in SPANS.items()),
    ],
    "genes.tsv": ["gene chr start end", *("{} {} {} {}".format(k, *x) for k, x in SPANS.items())],
    "glist": ["{} {} {} {}".format(*x, k) for k, x in SPANS.items()],
    "genes.bed": [f"chr{c}\t{low - 1}\t{high}\t{k}\t0\t+" for k, (c, low, high) in SPANS.items()],
}


@pytest.mark.parametrize("name", FILES)
def test_each_kind_of_file_gives_the_same_sets(screen, name, tmp_path):
    pd.testing.assert_frame_equal(screen(written(tmp_path / name, FILES[name])), screen())


def test_tables_and_regions_in_a_dict(screen):
    pairs = pd.Series(SETS, name="marker").explode().rename_axis("set").reset_index()
    spans = pd.DataFrame(
        [(k, *x) for k, x in SPANS.items()], columns=["set", "chromosome", "start", "end"]
    )
    mixed = SETS | {"A": ["1:5,000,000-5,000,020", "rs2", "rs3", "1:5000040-5000040"]}
    expected = screen()
    assert expected["n_variants"].tolist() == [5, 4, 2]
    assert expected["base_pair_location"].tolist() == [5000000, 5000030, 5000090]
    for sets in (pairs, spans, mixed):
        pd.testing.assert_frame_equal(screen(sets), expected)


def test_regenie_annotations_belong_to_a_set_and_may_have_domains(screen, tmp_path):
    lines = ["rs0 A d1 LoF", "rs1 A d2 LoF", "rs3 A d2 missense", "rs3 B d9 LoF", "rs10 7 d1 LoF"]
    options = {"masks": written(tmp_path / "masks", ["M1 LoF", "M2 missense,NULL"]), "by": "mask"}
    found = screen(annotations=written(tmp_path / "anno.gz", lines), **options)
    sets = {
        "A M1": ["rs0", "rs1"], "A M1:d1": ["rs0"], "A M1:d2": ["rs1"],
        "A M2": ["rs2", "rs3", "rs4"], "A M2:d2": ["rs3"],
        "B M1": ["rs3"], "B M1:d9": ["rs3"], "B M2": ["rs4", "rs5", "rs6"],
        "7 M1": ["rs10"], "7 M1:d1": ["rs10"], "7 M2": ["rs9"],
    }  # fmt: skip
    assert (found["set"] + " " + found["mask"]).tolist() == list(sets)
    np.testing.assert_allclose(found["p_value"], screen(sets)["p_value"])


def test_weights_from_a_file_which_may_be_the_annotations(screen, tmp_path):
    lines = [f"rs{k} A LoF {k / 2}" for k in range(5)]
    path, weights = written(tmp_path / "anno", lines), {f"rs{k}": k / 2 for k in range(5)}
    options = {"annotations": path, "masks": {"all": "LoF"}, "only": ["A"]}
    found, expected = screen(weights=path, **options), screen(weights=weights, only="A")
    pd.testing.assert_frame_equal(found.drop(columns="mask"), expected)
    assert found["n_variants"].item() == 4
    with pytest.warns(jm.DataWarning, match="last column .* not used"):
        screen(**options)


def test_sets_that_cannot_be_tested_keep_their_rows(screen, tmp_path):
    sets = {"=A1": ["rs11", "no"], "empty": [], "absent": ["x"], "far": "9:1-9", "few": ["rs0"]}
    said = "4 of 5 sets could not be tested: empty, absent, far, few. .* 2 variants of 2 sets not"
    with pytest.warns(jm.DataWarning, match=said):
        path = screen(sets, min_count=20, out=tmp_path / "genes.tsv")
    found = pd.read_csv(path, sep="\t", index_col="set")
    assert found["note"].to_dict() == {
        "'=A1": "variants not in the files: 1",
        "empty": "it lists no variants",
        "absent": "none of its variants is in the files",
        "far": "the files have no variant in its region",
        "few": "filtered: minor allele count under 20",
    }
    assert found["q_value"].iloc[0] == found["p_value"].iloc[0]
    for sets, options in (
        ({"a": ["x"]}, {}),
        ({"a": []}, {"by": "variant"}),
        (SETS, {"max_frequency": 1e-5}),
    ):
        with pytest.warns(jm.DataWarning, match="could not be tested"):
            assert screen(sets, **options)["p_value"].isna().all()


def test_the_figures_take_the_table(screen):
    found = screen()
    heights = [line.get_ydata() for line in jm.plot.manhattan(found, threshold=None).lines]
    np.testing.assert_allclose(
        np.sort(np.concatenate(heights)), np.sort(-np.log10(found["p_value"]))
    )
    assert len(jm.plot.qq(found).lines[-1].get_ydata()) == 3


def test_males_count_once_on_chromosome_x(screen, tmp_path):
    male = np.arange(N) % 2 == 0
    calls = np.where(male & (CALLS == 1), 2, CALLS).astype(np.uint8)
    found = screen(
        source=genotypes.write_bed(tmp_path / "x.bed", [calls], range(N), "X", male),
        by="variant",
        max_frequency=0.1,
    )
    copies = np.where(calls == genotypes.MISSING, 0, calls) @ (1 - male / 2)
    np.testing.assert_allclose(
        found["minor_allele_count"], copies[found["marker"].str[2:].astype(int)]
    )


@pytest.mark.parametrize("as_table", [False, True])
def test_small_blocks_and_a_checkpoint_change_nothing(screen, as_table, tmp_path, monkeypatch):
    sets = SETS | {"spread": ["rs11", "rs0", "rs7"], "first": ["rs1"]}
    source = {"source": genotypes.as_table(CALLS, range(N))} if as_table else {}
    expected, memory = screen(sets, **source), 2 * 64 * N * 2 * jm.batch.tuning().threads
    options = source | {"checkpoint": tmp_path / "c", "memory": memory}
    pd.testing.assert_frame_equal(screen(sets, **options), expected)
    assert len([*(tmp_path / "c").glob("*.npz")]) > 3
    monkeypatch.setattr(_job.SetScreening, "__call__", None)
    pd.testing.assert_frame_equal(screen(sets, **options | {"memory": None}), expected)
    for other in ({"sets": SETS}, {"collapse": 3}, {"weights": (1, 1)}, {"max_frequency": 0.1}):
        with pytest.raises(jm.InputError, match="a different job"):
            screen(**{"sets": sets} | options | other)


@pytest.mark.parametrize(
    ("name", "lines", "message"),
    [
        (
            "sets",
            ["A 1 5 rs0", "", "B 1 x rs1", "C 1 7 rs2"],
            "Line 3 of .* is 'B 1 x rs1', and must",
        ),
        ("sets", ["A 1 5 9", "B 1 5 9", "C 1 9 5"], "Line 3 .* not before it"),
        ("sets", ["1 500 900", "1 500 900 A", "1 500 900 B"], "Line 1 .* a set's name"),
        ("sets", ["# nothing"], "holds no set"),
        ("annotations", ["rs0 A LoF", "rs1 LoF"], "Line 2 .* its category"),
        ("annotations", ["rs0 A LoF", "rs0 A missense"], "rs0 has two annotations in the set A"),
        ("masks", ["M1 LoF", "M2"], "Line 2 .* its categories"),
        ("masks", ["M1 lof"], "No variant has the annotation lof"),
        ("weights", ["rs0 1", "rs1 -1"], "Line 2 .* 0 or more"),
        ("weights", ["rs0 1", "rs0 2"], "rs0 has two weights"),
        ("weights", ["rs0 1"], "none for 8 variants of the sets: rs1, rs2"),
    ],
)
def test_a_malformed_line_is_named(screen, name, lines, message, tmp_path):
    options = {"annotations": {"rs0": "LoF"}, "masks": {"M1": ["LoF"]}}
    with pytest.raises(jm.InputError, match=message):
        screen(**options | {name: written(tmp_path / name, lines)})


def test_bad_arguments(screen, tmp_path, monkeypatch):
    path = written(tmp_path / "sets", FILES["ids.txt"])
    for options, message in (
        ({"sets": [["rs0"]]}, "sets must be a file, or a dict"),
        ({"sets": tmp_path / "none"}, "Cannot read"),
        ({"sets": {"A": "1:9-5"}}, "The set A has the region 1:9-5"),
        ({"sets": {"A": "1:5-9"}, "source": genotypes.as_table(CALLS, range(N))}, "no positions"),
        ({"sets": pd.DataFrame({"set": ["A", "B"], "marker": ["rs0", None]})}, "Row 1"),
        ({"sets": path, "out": path}, "one of the files to be read"),
        ({"only": ["AA"]}, "'AA', which is no set"),
        ({"by": "gene"}, "Choose from: set, mask, variant"),
        ({"max_frequency": [0.01, 5]}, "up to 0.5"),
        ({"collapse": True}, "collapse must be"),
        ({"weights": (0, 25)}, "two positive shapes"),
        ({"weights": {"rs0": "high"}}, "rs0 has the weight high"),
        ({"masks": {"M1": ["LoF"]}}, "Give both"),
    ):
        with pytest.raises(jm.InputError, match=message):
            screen(**options)
    monkeypatch.setattr(_members, "_MOST_MEMBERS", 4)
    with pytest.raises(jm.InputError, match="The set A has 5 variants, and the limit is 4"):
        screen()


MODEL = """
[data]
subject = "id"
time = "time"
state = "state"
[model]
transitions = ["1->2", "1->3", "2->3"]
deaths = [3]
[screen]
masks = { M1 = ["LoF"], M2 = ["LoF", "NULL"] }
weights = [1, 10]
"""


def test_the_command_line(screen, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(_cache, "enable", lambda: None)
    monkeypatch.chdir(tmp_path)
    genotypes.write_bed(tmp_path / "g.bed", [CALLS], range(N), CHROMOSOMES)
    ROWS.to_csv("visits.csv", index=False)
    written(tmp_path / "m.toml", [MODEL])
    written(tmp_path / "sets", FILES["setlist.gz"])
    written(tmp_path / "anno", ["rs4 A LoF", "rs4 B LoF"])
    assert main(["fit", "m.toml", "visits.csv", "--out", "null.json"]) == 0
    command = ["screen", "m.toml", "visits.csv", "g.bed", "--on", "1->2", "--out", "genes.tsv"]
    more = ["--sets", "sets", "--annotations", "anno", "--max-frequency", "0.003", "0.01"]
    capsys.readouterr()
    assert main([*command, *more, "--fit", "null.json", "--json", "--plot", "genes.png"]) == 0
    report, masks = json.loads(capsys.readouterr().out), {"M1": ["LoF"], "M2": ["LoF", "NULL"]}
    expected = screen(annotations="anno", masks=masks, weights=(1, 10), max_frequency=[0.003, 0.01])
    np.testing.assert_allclose(pd.read_csv("genes.tsv", sep="\t")["p_value"], expected["p_value"])
    assert [row["set"] for row in report["top"]] == expected.sort_values("p_value")["set"].tolist()
    assert (tmp_path / "genes.png").stat().st_size > 1000
    assert main([*command, *more, "--by", "variant", "--only", "B"]) == 0
    assert "Tested 4 of 4 markers" in capsys.readouterr().out
    for flags, message in (
        ([], "masks is for sets. Add --sets"),
        ([*more, "--permutations", "9"], "permutations is for single markers"),
        ([*more, "--refit", "r.tsv"], "refit is for single markers"),
    ):
        assert main([*command, *flags]) == 2
        assert message in capsys.readouterr().err


def test_ids_that_begin_with_a_chromosome_are_not_taken_for_one(tmp_path):
    ids = [f"chr1:{k}00:A:G" for k in (1, 2, 3)]
    assert (
        Sets.of(written(tmp_path / "sets", [" ".join(["A", *ids])]), None).ids["id"].tolist() == ids
    )


def test_a_compressed_file_is_held_to_the_limits_while_it_is_read(screen, tmp_path, monkeypatch):
    (path := tmp_path / "sets.gz").write_bytes(gzip.compress(b"A v1\n" * 5000))
    monkeypatch.setattr("jaxmsm.data._limits.MOST_ROWS", 1000)
    with pytest.raises(jm.InputError, match=r"sets\.gz.*the limit is 1,000"):
        screen(sets=path)
