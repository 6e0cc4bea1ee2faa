"""Fits against R's msm: on the project's simulated cohort, and on msm's own data where present."""

import json
import re
import warnings

import numpy as np
import pytest

import jaxmsm as jm
from tests.support import cohort, shared

FIGURES = json.loads((cohort.FOLDER / "msm.json").read_text())
TIED = [["1->2:dose", "2->3:dose"], ["1->4:dose", "2->4:dose", "3->4:dose"]]
OWN = {
    "panel": ({"deaths": None}, {}),
    "deaths": ({}, {}),
    "mixed": ({}, {"obstype": "how"}),
    "weights": ({}, {"weights": "weight"}),
    "formulas": ({"covariates": {"1->2": "x * dose + site", "2->3": "dose"}}, {}),
    "equal": ({"covariates": "dose", "equal": TIED}, {}),
    "fixed": ({"fixed": {"1->4": np.log(0.04)}}, {}),
    "missing": ({"covariates": "dose"}, {"state": "patchy_state"}),
    "censored": ({"censored": cohort.CENSORED}, {"state": "blurred"}),
    "cuts": ({"cuts": [2, 4.5]}, {}),
}


def assert_matches(model, panel, minus2loglik, parameters, point, at_point):
    with warnings.catch_warnings(action="ignore", category=jm.DataWarning):
        fit, lik = jm.fit(model, panel), jm.likelihood(model, panel)
    assert -2 * lik(np.array([point[name] for name in lik.names])) == pytest.approx(
        at_point, abs=1e-8
    )
    assert (fit.status, fit.problems) == ("converged", [])
    assert -2 * fit.loglik == pytest.approx(minus2loglik, abs=1e-4)
    assert set(fit.coef.index) == set(parameters)
    for label, (estimate, se) in parameters.items():
        assert fit.coef[label] == pytest.approx(estimate, abs=0.01 * se + 1e-12)
        assert fit.se[label] == pytest.approx(se or np.nan, rel=0.01, nan_ok=True)
    return fit


@pytest.mark.parametrize("name", OWN)
def test_simulated_cohort(name):
    rows = cohort.frame()
    if name == "missing":
        rows["dose"] = rows["patchy_dose"]
        # A subject's last recorded state needs no dose, but msm drops it if a blank state follows.
        complete = rows["patchy_state"].notna() & rows["dose"].notna()
        after_complete = ~complete[::-1].groupby(rows["id"]).cummax()[::-1]
        ends_blank = rows["patchy_state"].isna().groupby(rows["id"]).transform("last")
        rows["patchy_state"] = rows["patchy_state"].mask(after_complete & ends_blank)
    model, panel = cohort.model(**OWN[name][0]), cohort.panel(rows, **OWN[name][1])
    minus2loglik, parameters = FIGURES[name].values()
    point = {label: estimate for label, (estimate, _) in parameters.items()}
    assert_matches(model, panel, minus2loglik, parameters, point, minus2loglik)


@pytest.mark.filterwarnings("ignore:The starts found")
@pytest.mark.parametrize("name", cohort.HIDDEN)
def test_simulated_cohort_with_hidden_states(name):
    model, columns = cohort.HIDDEN[name]
    fit = jm.fit(model, cohort.panel(**columns))
    minus2loglik, parameters = FIGURES[name].values()
    assert -2 * fit.loglik == pytest.approx(minus2loglik, abs=1e-4)
    for label, (estimate, se) in parameters.items():
        assert fit.coef[label] == pytest.approx(estimate, abs=0.01 * se)
        assert fit.se[label] == pytest.approx(se, rel=0.01)


REAL = (
    "cav_basic cav_panel_death cav_sex cav_transition_specific psor_constrained cav_piecewise "
    "cav_censored bos_exact aneur cav_misclassification cav_misclassification_cumrej fev_hmm"
)


def assert_derived(fit, derived):
    at, stay = derived.get("covariates"), derived["mean_sojourn"]
    time, passage = derived["total_length_of_stay"], derived["passage_probabilities"]
    pairs = [
        (fit.rates(at=at), derived["Q"]),
        (fit.sojourn(at=at), stay["estimate"]),
        (fit.next_state(at=at), derived["next_state_probabilities"]),
        (fit.time_in_states(time["horizon"], state=1, at=at), time["value"]),
        (fit.expected_visits(time["horizon"], state=1, at=at), derived["expected_visits"]["value"]),
        (fit.passage_probabilities(passage["horizon"], at=at), passage["value"]),
    ]
    for entry in derived["expected_first_passage"]:
        pairs.append((fit.first_passage_time(entry["to"], at=at), entry["from_each_state"]))
    for found, expected in pairs:
        np.testing.assert_allclose(found.value, np.array(expected, float), rtol=1e-4)
    np.testing.assert_allclose(pairs[1][0].se, stay["se_msm"], rtol=0.01)


@shared.needed
@pytest.mark.parametrize("name", REAL.split())
def test_real_data(name):
    case = shared.CASES[name]
    parameters = {shared.label(k): (v["estimate"], v["se"]) for k, v in case["parameters"].items()}
    point = {shared.label(k): v for k, v in case["fixed_point"]["parameters"].items()}
    at_point = case["fixed_point"]["minus2loglik"]
    model, panel = shared.model(case), shared.panel(case)
    fit = assert_matches(model, panel, case["minus2loglik"], parameters, point, at_point)
    counts = (case["n_subjects_used"], case["n_rows_used"], case["n_free_parameters"])
    assert (fit.n_subjects, fit.n_rows, fit.n_parameters) == counts
    derived = case.get("derived", {})
    for entry in derived.get("pmatrix", []):
        found = fit.transition_matrix(entry["t1"], start=entry["t0"], at=derived.get("covariates"))
        np.testing.assert_allclose(found.value, entry["P"], rtol=1e-6)
    if "Q" in derived:
        assert_derived(fit, derived)
    for entry in derived.get("decoding", []):
        rows = fit.decode().query(f"{panel.subject} == {entry['subject']}")
        expected = entry["likelihood_consistent_not_from_msm"] or entry  # msm's own misreads deaths
        np.testing.assert_allclose(rows.filter(like="p_"), expected["smoothed"], atol=1e-6)
        assert list(rows["viterbi"]) == list(map(str, expected["viterbi"]))
    if "misclassification" in case:
        found = fit.error_matrix(
            at=dict.fromkeys(case["model"]["misclassification"]["covariates"], 0)
        )
        np.testing.assert_allclose(
            found.value, case["misclassification"]["probabilities"], atol=1e-6
        )
        np.testing.assert_allclose(found.se, case["misclassification"]["se"], rtol=0.01)


@shared.needed
@pytest.mark.parametrize("name", ["cav_sex_all", "cav_misclassification_sex"])
def test_an_effect_without_a_finite_optimum(name):
    case = shared.CASES[name]
    (label,) = map(shared.label, case["drifting_parameters"])
    with pytest.warns(jm.FitWarning, match=re.escape(f"{label} runs to -infinity")):
        fit = jm.fit(shared.model(case), shared.panel(case))
    assert (fit.status, fit.converged) == ("boundary", True)
    assert -2 * fit.loglik == pytest.approx(case["lowest_minus2loglik_seen"], abs=1e-6)
    assert list(fit.se.index[fit.se.isna()]) == [label]
