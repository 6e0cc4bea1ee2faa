"""Screens with `kinship=`, against dense formulas and markers dropped through pedigrees."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import jaxmsm as jm
from benchmarks import genome_wide
from jaxmsm.data.genotypes import relationship_matrix
from jaxmsm.screens._relatives import sharing_sets
from jaxmsm.screens.score_tests import _calibrated
from tests.support import genotypes, illness
from tests.support.families import Pedigree

PEDIGREE = Pedigree.of(single=200, pair=100, sibship=250, extended=50)
KINSHIP, N = PEDIGREE.kinship, 2000
_rng = np.random.default_rng(0)
MARKERS = PEDIGREE.markers(_rng, 0.3, 4)
ROWS = PEDIGREE.rows(_rng, effects=0.6 * MARKERS["m0"].to_numpy())
_upper = sparse.csr_array((2 * KINSHIP["kinship"], (KINSHIP["id1"], KINSHIP["id2"])), (N, N))
RELATED = _upper + _upper.T


@pytest.fixture(scope="module")
def fit():
    return illness.fit(ROWS)


def efficient_score(fit):
    scores = illness.Likelihood(ROWS).scores(np.tile(fit.coef[illness.EDGES], (N, 1)))
    given = np.c_[np.ones(N), scores[:, 1:]]
    return scores[:, 0] - given @ np.linalg.lstsq(given, scores[:, 0])[0], given


def test_the_variance_is_that_of_correlated_genotypes(fit, monkeypatch):
    monkeypatch.setattr(_calibrated, "_CHANGE", np.inf)
    hits, plain = (jm.screen(fit, MARKERS, on="1->2", kinship=x) for x in (KINSHIP, None))
    score, given = efficient_score(fit)
    for row in hits[1:].itertuples():
        mean = given @ np.linalg.lstsq(given, MARKERS[row.marker])[0]
        left, spread = MARKERS[row.marker] - mean, mean * (1 - mean / 2)
        variance = left @ left / spread.sum() * (spread * score) @ (score + RELATED @ score)
        assert row.statistic == pytest.approx((left @ score) ** 2 / variance, rel=1e-5)
    np.testing.assert_allclose(hits["beta[1->2]"], plain["beta[1->2]"], rtol=0.01)
    inflation = 1 + score @ RELATED @ score / (score @ score)
    errors = hits["standard_error[1->2]"] / plain["standard_error[1->2]"]
    assert inflation > 1.1
    assert hits["p_value"][0] < 1e-4
    np.testing.assert_allclose(errors, inflation**0.5, rtol=0.005)
    own, theirs = (
        jm.refit_markers(fit, MARKERS, on="1->2", variants=["m0"], kinship=x).iloc[0]
        for x in (KINSHIP, None)
    )
    assert own["se"] == pytest.approx(hits["standard_error[1->2]"][0])
    assert own["lr_statistic"] == pytest.approx(theirs["lr_statistic"] / inflation)
    with pytest.warns(jm.DataWarning, match="The screen had kinship="):
        jm.refit_markers(fit, MARKERS, on="1->2", variants=hits[:1])


def test_sets_share_alleles_as_often_as_the_kinships_say():
    members, chances = sharing_sets(RELATED)
    shared = members.T @ sparse.diags_array(chances) @ members
    np.testing.assert_allclose(shared.diagonal(), 1)
    found = pd.Series(shared[KINSHIP["id1"].to_numpy(), KINSHIP["id2"].to_numpy()])
    simple = KINSHIP["id1"] < 1400
    assert found[simple].mean() == pytest.approx(0.5, abs=0.005)
    means = found[~simple].groupby(2 * KINSHIP["kinship"]).mean()
    np.testing.assert_allclose(means, means.index, atol=0.1)


def _written(form, folder):
    pairs = pd.concat([KINSHIP, pd.DataFrame([[0, 1, -1.3], [0, 9999, 0.25]], columns=[*KINSHIP])])
    first, second, value = (pairs[name] for name in pairs)
    first, second = first.astype(int), second.astype(int)
    if form == "gcta":
        (folder / "g.grm.id").write_text("".join(f"f\t{k}\n" for k in range(10_000)))
        lines = [f"{b}\t{a}\t{2 * x}\n" for a, b, x in zip(first, second, value, strict=True)]
        (folder / "g.grm.sp").write_text("".join([*lines, "0\t0\t1.02\n", "1\t1\t0.99\n"]))
        return folder / "g"
    columns = {
        "king": {"FID1": "a", "ID1": first, "FID2": "b", "ID2": second, "Kinship": value},
        "within": {"FID": "a", "ID1": second, "ID2": first, "Phi": 0.0, "Kinship": value},
        "plink2.gz": {"#IID1": first, "IID2": second, "NSNP": 9, "KINSHIP": value},
        "r.csv": {"id1": first, "id2": second, "kinship": value},
    }[form]
    separator = {"king": " ", "r.csv": ","}.get(form, "\t")
    pd.DataFrame(columns).to_csv(folder / form, sep=separator, index=False)
    return str(folder / form)


@pytest.mark.parametrize("form", ["king", "within", "plink2.gz", "r.csv", "gcta"])
def test_each_form_of_table_gives_the_same_matrix(form, tmp_path):
    chosen, given = np.arange(N)[::-2], _written(form, tmp_path)
    for table in (given, [given, KINSHIP]):
        found = relationship_matrix(table, pd.RangeIndex(N), chosen)
        assert abs(found - RELATED[chosen][:, chosen]).max() < 1e-12


def test_kings_pairs_within_families_are_read_too(tmp_path):
    (tmp_path / "king.kin0").write_text('"ID1" "ID2" "Kinship"\n"r1" "0" "1" 0.125\n')
    (tmp_path / "king.kin").write_text("FID ID1 ID2 Kinship\nf 1 2 0.25\n")
    found = relationship_matrix(tmp_path / "king.kin0", pd.RangeIndex(3), np.arange(3))
    np.testing.assert_array_equal(found.toarray(), [[0, 0.25, 0], [0.25, 0, 0.5], [0, 0.5, 0]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kinship": KINSHIP.assign(id1="a", id2="b")}, "No ID in the kinship table"),
        ({"kinship": KINSHIP.assign(kinship=1.0)}, "row 0 .* 200 and 201 have a kinship of 1.0"),
        ({"kinship": KINSHIP.assign(kinship=np.nan)}, "cannot be one"),
        ({"kinship": KINSHIP.assign(id2=KINSHIP["id1"], kinship=1)}, "with themselves"),
        ({"kinship": pd.concat([KINSHIP, KINSHIP[:1].assign(kinship=0.5)])}, "two kinships"),
        ({"kinship": KINSHIP.rename(columns={"kinship": "r"})}, "needs id1, id2 and kinship"),
        ({"kinship": "absent.kin0"}, "Cannot read absent.kin0"),
        ({"kinship": KINSHIP.assign(kinship=-3)}, "cannot be one"),
        ({"kinship": KINSHIP.assign(id1=pd.NA)}, "In row 0 .* an ID is missing"),
        ({"kinship": np.eye(2)}, "kinship must be"),
        ({"kinship": "cluster"}, "it has none"),
        ({"kinship": KINSHIP, "permutations": 9}, "not exchangeable"),
        ({"kinship": KINSHIP, "test": "observed"}, 'kinship= is for test="calibrated"'),
    ],
)
def test_bad_kinships_are_refused(fit, options, message):
    with pytest.raises(jm.InputError, match=message):
        jm.screen(fit, MARKERS, on="1->2", **options)


@pytest.mark.slow
def test_clusters_serve_as_well_as_the_pedigrees(fit):
    markers, options = PEDIGREE.markers(_rng, 0.3, 2048), {"on": "1->2"}
    known, plain = (jm.screen(fit, markers, kinship=x, **options) for x in (KINSHIP, None))
    clustered = illness.fit(ROWS, cluster="family")
    found = jm.screen(clustered, markers, kinship="cluster", **options)
    np.testing.assert_allclose(found["statistic"], known["statistic"], rtol=0.03, atol=0.01)
    error = (2 / 2048) ** 0.5
    assert abs(known["statistic"].mean() - 1) < 3 * error < plain["statistic"].mean() - 1
    few = jm.screen(clustered, markers.iloc[:, :4], kinship="cluster", **options)
    np.testing.assert_allclose(few["statistic"], known["statistic"][:4], rtol=0.06, atol=0.01)


@pytest.mark.slow
@pytest.mark.optimised
def test_the_level_of_a_rare_marker_in_families():
    """The Monte Carlo error is 0.2 of the nominal rate."""
    setting = genome_wide.Setting("sibships", 0.01)
    assert 0.5 < genome_wide.rejections(setting, 1e-3, 300)[0].sum() < 1.5
    assert genome_wide.rejections(setting, 1e-3, 300, related=False)[0].sum() > 2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Dropped .* with missing values")
def test_with_hidden_states_weights_blanks_groups_and_a_saved_fit(tmp_path):
    wrong = (_rng.random(len(ROWS)) < 0.03) & (ROWS["state"] < 3)
    state = ROWS["state"].mask(wrong, 3 - ROWS["state"])
    rows = ROWS.assign(state=state.mask(ROWS.index % 19 == 0), w=0.5 + ROWS["id"] % 3 / 2)
    panel = jm.Panel(rows, subject="id", time="time", state="state", weights="w")
    errors = jm.Misclassification({"1->2": 0.03, "2->1": 0.03})
    jm.fit(jm.Hidden(jm.Markov(illness.EDGES, deaths=[3]), errors), panel, starts=1).save(
        tmp_path / "fit.json"
    )
    fit, calls = jm.load(tmp_path / "fit.json", panel=panel), PEDIGREE.markers(_rng, 0.2, 1500)
    path = genotypes.write_bed(tmp_path / "g.bed", [calls.to_numpy().T.copy()], range(N))
    hits = jm.screen(fit, path, on=["1->2", "2->3"], kinship=KINSHIP)
    assert hits["statistic"].mean() == pytest.approx(2, abs=3 * (4 / 1500) ** 0.5)
    pairs = hits["marker"].to_numpy()[:200].reshape(-1, 2)
    grouped = jm.screen(fit, path, on=["1->2", "2->3"], kinship=KINSHIP, groups=pairs.tolist())
    sums = hits["statistic"].to_numpy()[:200].reshape(-1, 2).sum(axis=1)
    assert grouped["statistic"].mean() == pytest.approx(sums.mean(), rel=0.02)
