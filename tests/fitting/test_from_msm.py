"""The subtle rows of docs/from-msm.md, against the numbers that benchmarks/from_msm.R prints."""

import numpy as np
import pytest

import jaxmsm as jm
from tests.support import cohort

AT = {"x": 1, "site": "west"}
LOG_RATES = {edge: np.log(rate) for edge, rate in cohort.RATES.items()}


@pytest.fixture(scope="module")
def fit():
    return jm.fit(cohort.model(covariates={"1->2": "x + site"}), cohort.panel())


@pytest.fixture(scope="module")
def with_cut():
    later = {f"{edge}:period2": number / 10 for number, edge in enumerate(LOG_RATES, 1)}
    return jm.fit(cohort.model(cuts=[3], fixed=LOG_RATES | later), cohort.panel())


def test_fromt_is_after_and_discounting_is_from_time_zero(fit):
    options = {"state": {1: 0.7, 2: 0.3}, "after": 2, "discount": 0.05, "at": AT}
    totlos = [0.700076, 1.056501, 0.852026, 2.081745]
    envisits = [0.207086, 0.379062, 0.317911, 0.433280]
    assert fit.time_in_states(8, **options).value == pytest.approx(totlos, rel=1e-5)
    assert fit.expected_visits(8, **options).value == pytest.approx(envisits, rel=1e-5)


def test_scoreresid_is_four_times_the_distance(fit):
    scoreresid = [0.113353, 0.0281149, 0.166164]
    assert list(4 * fit.influence()["distance"])[:3] == pytest.approx(scoreresid, rel=1e-4)


def test_msm_centres_every_column_over_the_rows_that_begin_an_interval(fit):
    rows = cohort.frame()
    rows = rows[rows["id"].duplicated(keep="last")]
    means = [1, rows["x"].mean(), (rows["site"] == "north").mean(), (rows["site"] == "west").mean()]
    labels = ["1->2", "1->2:x", "1->2:site[north]", "1->2:site[west]"]
    assert fit.coef[labels] @ means == pytest.approx(-1.106306, rel=1e-5)
    assert fit.rates().at == {"x": pytest.approx(cohort.frame()["x"].mean()), "site": "east"}


def test_a_covariate_that_msm_is_not_given_is_zero(fit):
    assert fit.rates(at={"x": 0, "site": "west"}).value[0, 1] == pytest.approx(0.420853, rel=1e-5)


def test_effects_of_opposite_sign():
    formulas = dict.fromkeys(cohort.TRANSITIONS, "x") | {"2->1": "I(-x)"}
    equal = [["1->2:x", "2->1:I(-x)", "2->3:x"], ["1->4:x", "2->4:x", "3->4:x"]]
    found = jm.fit(cohort.model(covariates=formulas, equal=equal), cohort.panel())
    assert -2 * found.loglik == pytest.approx(2781.821573, abs=1e-5)


def test_t_of_pmatrix_is_a_length_from_t1(with_cut):
    t, t1, pmatrix = 4, 2, [0.3778058, 0.1482775, 0.1053298, 0.3685869]
    assert with_cut.transition_matrix(t1 + t, start=t1).value[0] == pytest.approx(pmatrix, rel=1e-6)


def test_totlos_with_pci_is_that_of_numerical_integration(with_cut):
    totlos = [3.6264408, 1.1555822, 0.6463963, 2.5715807]
    assert with_cut.time_in_states(8).value == pytest.approx(totlos, rel=1e-5)
