"""Saved fits open whole, and a bad file gets a clear error."""

import json

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxmsm as jm
from jaxmsm import _serialisation
from jaxmsm.fitting._saved import _VERSION
from tests.support import cohort, saved

MARKOV = saved.FOLDER / "markov.v1.json"
FITS = sorted(path.stem for kind in saved.KINDS for path in saved.FOLDER.glob(f"{kind}.v*.json"))


def test_each_kind_has_a_file_of_this_version():
    assert [x for x in saved.KINDS if not (saved.FOLDER / f"{x}.v{_VERSION}.json").exists()] == []


@pytest.mark.parametrize("name", FITS)
def test_every_version_gives_what_the_fit_did(name, tmp_path):
    path, kind = saved.FOLDER / f"{name}.json", name.partition(".")[0]
    expected = json.loads(path.with_suffix(".expected").read_text())
    jm.load(path, function=saved.FUNCTIONS.get(kind)).save(tmp_path / "again.json")
    model, panel = saved.KINDS[kind]()
    fit = jm.load(tmp_path / "again.json", function=saved.FUNCTIONS.get(kind))
    found = saved.results(kind, fit)
    assert found.pop("text") == expected.pop("text")
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, rtol=1e-9, atol=1e-13)
    pd.testing.assert_frame_equal(jm.load(path, panel=panel, model=model).cov, fit.cov)


@pytest.mark.parametrize("name", ["blanks", "blanks_hidden"])
def test_a_fit_that_dropped_incomplete_rows_opens_with_those_rows(name):
    path, (_, panel) = saved.FOLDER / f"{name}.v1.json", saved.with_blanks("hidden" in name)
    with pytest.warns(jm.DataWarning, match="refit with jm.fit"):
        fit = jm.load(path, panel=panel)
    assert str(fit) == str(jm.load(path))
    assert len(fit.decode()) == fit.n_rows == json.loads(path.read_text())["sample"]["n_rows"]
    np.testing.assert_allclose(fit.score_residuals().sum(), 0, atol=1e-6)


def test_a_fit_takes_its_panel_again(tmp_path):
    frame = cohort.frame().assign(id=lambda rows: rows["id"] + 987_000)
    frame["band"] = pd.cut(frame["dose"], [-1, 1, 9])
    fit = jm.fit(cohort.model(covariates={"1->2": "x + band"}), cohort.panel(frame), penalty=2.0)
    fit.save(tmp_path / "fit.json")
    assert [path.name for path in tmp_path.iterdir()] == ["fit.json"]
    assert (tmp_path / "fit.json").stat().st_size < 20_000
    with pytest.raises(jm.InputError, match=r"jm.load\(path, panel=panel\)"):
        jm.load(tmp_path / "fit.json").decode()
    at = {"band": frame["band"].max()}
    np.testing.assert_allclose(jm.load(tmp_path / "fit.json").rates(at=at).se, fit.rates(at=at).se)
    renamed = frame.assign(id=-frame["id"])  # which turns the order, and so the rounding
    again = jm.load(tmp_path / "fit.json", panel=cohort.panel(renamed))
    assert again.loglik == pytest.approx(fit.loglik, abs=1e-9)
    np.testing.assert_allclose(again.influence()[::-1], fit.influence(), atol=1e-9)
    for other in (frame.iloc[2:], frame.assign(x=frame["x"] + 0.1 * (frame["id"] == 987_002))):
        with pytest.raises(jm.InputError, match="other data"):
            jm.load(tmp_path / "fit.json", panel=cohort.panel(other))


def test_code_is_passed_back_in_and_checked(tmp_path):
    path = saved.FOLDER / "custom.v1.json"
    for options, message in (
        ({}, "lacks its rates. Pass that function as function="),
        ({"function": lambda p, x, t: 2 * saved.rates(p, x, t)}, "rates differ"),
        ({"model": cohort.model()}, "the model that was fitted"),
    ):
        with pytest.raises(jm.InputError, match=message):
            jm.load(path, **options)
    with pytest.raises(jm.InputError, match="Leave out function="):
        jm.load(MARKOV, function=saved.rates)
    layer = eqx.nn.Linear(1, 1, use_bias=False, key=jax.random.key(0))
    model = jm.Custom(["0->1"], lambda net, x, t: jnp.exp(net(jnp.ones(1))), layer)
    rows = {"id": [1, 1, 2, 2], "time": [0, 1] * 2, "state": [0, 1, 0, 0]}
    jm.fit(model, cohort.panel(rows)).save(tmp_path / "fit.json")
    with pytest.raises(jm.InputError, match="lacks its rates and params"):
        jm.load(tmp_path / "fit.json", function=model.arguments()["rates"])
    assert jm.load(tmp_path / "fit.json", model=model).rates().value[0, 1] == pytest.approx(
        np.log(2)
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:2000], "damaged"),
        (lambda text: text.replace('"n_rows": 1', '"n_rows": 2'), "damaged"),
        (lambda text: text.replace('"version": 1', '"version": 99'), "Upgrade jaxmsm"),
        (lambda text: "[1, 2]", "not a saved jaxmsm fit"),
        (lambda text: "id,time", "not a saved jaxmsm fit"),
    ],
)
def test_bad_files(tmp_path, change, message):
    (tmp_path / "fit.json").write_text(change(MARKOV.read_text()))
    with pytest.raises(jm.InputError, match=message):
        jm.load(tmp_path / "fit.json")


def test_a_forged_file_runs_no_code(tmp_path):
    for change, message in (
        (("poly(x, 2)", f"I(open('{tmp_path / 'made'}', 'w'))"), "cannot use"),
        (('"Markov"', '"eval"'), "damaged"),
    ):
        whole = json.loads(MARKOV.read_text().replace(*change))
        del whole["sha256"]
        (tmp_path / "fit.json").write_text(
            json.dumps(whole | {"sha256": _serialisation._checksum(whole)})
        )
        with pytest.raises(jm.InputError, match=message):
            jm.load(tmp_path / "fit.json")
    assert not (tmp_path / "made").exists()


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full(_descriptor):
        raise OSError(28, "No space left on device")

    (tmp_path / "fit.json").write_text("old")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(jm.InputError, match="No space left"):
        jm.load(MARKOV).save(tmp_path / "fit.json")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
