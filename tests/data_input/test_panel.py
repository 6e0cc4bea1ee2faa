"""Tables, files, formulas and model arguments: what is accepted, and what the errors say."""

import re

import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxmsm as jm
from tests.support import cohort

ILLNESS = jm.Markov(
    ["well->ill", "well->dead", "ill->dead"], deaths=["dead"], censored={"?": ["well", "ill"]}
)


def history(*rows, **columns):
    """Subject A is in order; subject B has these rows, numbered from 2."""
    rows = [("A", 0, "well"), ("A", 1, "ill"), *(("B", *row) for row in rows)]
    return pd.DataFrame(rows, columns=["id", "time", "state"]).assign(**columns)


def value(panel, model=None):
    lik = jm.likelihood(model or cohort.model(covariates={"1->2": "age + site"}), panel)
    return float(
        lik(np.linspace(-1, 0.01, len(lik.names)) * (np.arange(len(lik.names)) < 6) + 0.01)
    )


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([(0, "ill"), (1, "well")], "Subject B, row 3: impossible transition ill->well"),
        ([(0, "ill"), (1, "?"), (2, "well")], "Subject B, row 4: impossible transition ?->well"),
        (
            [(0, "well"), (1, "dead"), (2, "ill")],
            "Subject B, row 4: this row comes after the absorbing",
        ),
        (
            [(0, "well"), (1, "dead"), (2, "dead")],
            "Subject B, row 4: this row comes after the absorbing",
        ),
        ([(0, "well"), (1, "well"), (1, "ill")], "Subject B, row 4: two states at one time"),
        ([(0, "well"), (1, "ill"), (1, "dead")], "Subject B, row 4: two states at one time"),
        ([(0, "well"), (1, "dead"), (1, "ill")], "Subject B, row 4: two states at one time"),
        ([(0, "well"), (1, "il")], "Subject B, row 3: state is 'il'. That is an unknown state"),
        ([(0, "well"), (np.inf, "ill")], "Subject B, row 3: time is inf"),
        ([(np.nan, "well"), (1, "ill")], "Subject B, row 2: time is missing"),
        ([(0, "well"), ("soon", "ill")], "Subject B, row 3: time is 'soon'"),
    ],
)
def test_bad_rows_are_named(rows, message):
    with pytest.raises(jm.InputError, match=re.escape(message)):
        jm.fit(ILLNESS, cohort.panel(history(*rows)))


def test_an_exact_row_allows_one_jump():
    panel = cohort.panel(history((0, "well"), (1, "dead")), obstype="exact")
    with pytest.raises(jm.InputError, match=r"Subject B, row 3: .* in a single jump"):
        jm.fit(jm.Markov(["well->ill", "ill->dead"]), panel)


@pytest.mark.parametrize(
    ("columns", "arguments", "message"),
    [
        ({}, {"time": "times"}, "Did you mean 'time'"),
        ({"id": ["A", "A", None, "B"]}, {}, "In row 2, id is missing"),
        ({"w": [1, 1, -1, -1]}, {"weights": "w"}, "Subject B, row 2: w is -1"),
        ({"w": [1, 1, 2, 3]}, {"weights": "w"}, "Subject B, row 3: w is 3. It differs"),
        ({"w": 0}, {"weights": "w"}, "nothing to fit"),
        ({}, {"weights": [1, 1, 2, 2]}, "name of a column"),
        ({"c": [1, 1, None, None]}, {"cluster": "c"}, "Subject B, row 2: c is missing"),
        ({"k": [1, 0, 1, 2]}, {"known": "k"}, "Subject B, row 3: k is 2"),
        ({"how": [None, 1, 1, 4]}, {"obstype": "how"}, "Subject B, row 3: how is 4"),
        ({}, {"obstype": "exactly"}, "no column and no type"),
        ({"death": 0}, {"obstype": "death"}, "both a column and a type"),
        ({"time": pd.date_range("2020", periods=4)}, {}, "dates"),
    ],
)
def test_bad_columns_are_named(columns, arguments, message):
    with pytest.raises(jm.InputError, match=re.escape(message)):
        jm.fit(ILLNESS, cohort.panel(history((0, "well"), (1, "ill"), **columns), **arguments))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"covariates": "agee"}, "Did you mean 'age'"),
        ({"covariates": {"1->3": "age"}}, "no transition of the model"),
        ({"covariates": ["age"]}, "must be a dict"),
        ({"covariates": "age - 1"}, "intercept"),
        ({"covariates": "state ~ age"}, "right-hand side"),
        ({"covariates": "age +* dose"}, "Cannot read"),
        ({"covariates": "log(dose)"}, "log(dose) is -inf"),
        ({"covariates": "I((age > 50) + (age > 60))"}, "logical"),
        ({"covariates": "log(age, 2)"}, "cannot use"),
        ({"covariates": "C(site, levels=['east', 'west'])"}, "Cannot evaluate"),
        ({"phases": {4: 2}}, "never left"),
        ({"phases": {1: 1}}, "2 or more"),
        ({"deaths": [5]}, "no state"),
        ({"deaths": [3]}, "transitions out of it"),
        ({"censored": {2: [1, 2]}}, "already has a meaning"),
        ({"censored": {99: []}}, "empty"),
        ({"cuts": [5, 2]}, "must increase"),
        ({"cuts": [np.nan]}, "finite"),
        ({"equal": ["1->2", "2->3"]}, "lists of two or more"),
        ({"equal": [["1->2", "2->3:age"]]}, "no parameter"),
        ({"fixed": {"1->2": "low"}}, "finite number"),
        ({"equal": [["1->2", "2->3"]], "fixed": {"1->2": 0, "2->3": 1}}, "different values"),
    ],
)
def test_bad_models(arguments, message):
    with pytest.raises(jm.InputError, match=re.escape(message)):
        jm.fit(cohort.model(**arguments), cohort.panel())


@pytest.mark.parametrize(
    "transitions", [[], ["1-2"], ["1->1"], ["1->2", "1.0 -> 2"], ["1->2->3"], [(1, 2)]]
)
def test_bad_transitions(transitions):
    with pytest.raises(jm.InputError):
        jm.Markov(transitions)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"start": {"1->3": 0}}, "no parameter"),
        ({"start": {"1->2": 900}}, "not finite for subject 1"),
        ({"method": "bfgs"}, "optax"),
        ({"variance": "sandwich"}, "robust"),
        ({"max_iterations": 2.5}, "whole number"),
    ],
)
def test_bad_fit_arguments(arguments, message):
    with pytest.raises(jm.InputError, match=message):
        jm.fit(cohort.model(), cohort.panel(), **arguments)


@pytest.mark.parametrize(
    "formula",
    [
        "I(open('{path}', 'w'))",
        "np.save('{path}', age)",
        "I(age.to_csv('{path}'))",
        "I(age * 9**9**9)",
    ],
)
def test_a_formula_runs_no_code(formula, tmp_path):
    with pytest.raises(jm.InputError, match="cannot use"):
        jm.fit(cohort.model(covariates=formula.format(path=tmp_path / "made")), cohort.panel())
    assert not list(tmp_path.iterdir())


def test_labels_of_factors_and_functions():
    frame = cohort.frame().rename(columns={"age": "age (y)"})
    frame["ranked"] = pd.Categorical(frame["site"], ["south", "west", "east", "north"])
    covariates = {
        "1->2": "ranked",
        "2->1": "C(dose)",
        "2->3": "sqrt(`age (y)`) + I(x / (2 * 3)) + site:dose + dose",
    }
    lik = jm.likelihood(
        cohort.model(covariates=covariates), cohort.panel(frame.astype({"dose": float}))
    )
    assert lik.names[6:8] == ("1->2:ranked[east]", "1->2:ranked[north]")
    assert lik.names[8] == "2->1:C(dose)[1]"
    assert lik.names[11] == "2->3:sqrt(`age (y)`)"


def test_text_among_numbers_does_not_make_a_factor():
    frame = cohort.frame().astype({"age": object})
    frame.loc[3, "age"] = "old"
    with pytest.raises(jm.InputError, match="row 3: age is 'old'"):
        value(cohort.panel(frame))


def test_every_form_of_table_gives_the_same_likelihood():
    frame = cohort.frame()
    expected, original = value(cohort.panel(frame)), frame.copy()
    lists = frame.to_dict("list")
    for table in (
        lists,
        pl.DataFrame(lists),
        frame.sample(frac=1, random_state=0),
        frame.astype({"state": float, "id": str}),
        frame.astype({"state": str}).set_index(np.zeros(len(frame), int)),
        frame.convert_dtypes(),
    ):
        assert value(cohort.panel(table)) == pytest.approx(expected, rel=1e-13)
    read = jm.read_panel(cohort.FOLDER / "cohort.csv", subject="id", time="time", state="state")
    assert value(read) == expected
    pd.testing.assert_frame_equal(frame, original)


def test_states_are_sorted_if_numbers_and_else_as_first_named():
    assert jm.Markov(["10->2", "2->1.0"]).states == ("1", "2", "10")
    assert ILLNESS.states == ("well", "ill", "dead")


def test_dropped_rows_are_counted():
    frame = cohort.frame()
    frame.loc[[6, 7], "state"] = np.nan
    frame.loc[[7, 8, len(frame) - 1], "age"] = np.nan
    frame.loc[len(frame), ["id", "time", "state", "age", "site"]] = [999, 0, 1, 50, "east"]
    message = (
        r"Dropped 3 rows with missing values \(state: 2, age: 2\).* Left out 1 subject .*: 999"
    )
    with pytest.warns(jm.DataWarning, match=message) as caught:
        found = value(cohort.panel(frame))
    assert caught[0].filename == __file__
    assert found == pytest.approx(value(cohort.panel(cohort.frame().drop([6, 7, 8]))), rel=1e-13)


def test_blank_text_is_missing_and_a_weight_of_zero_is_absence():
    frame = cohort.frame()
    expected = value(cohort.panel(frame.query("site != 'east'")))
    assert value(
        cohort.panel(frame.assign(w=frame["site"] != "east"), weights="w")
    ) == pytest.approx(expected)
    with pytest.warns(jm.DataWarning, match="Dropped"):
        assert value(cohort.panel(frame.replace({"site": {"east": " "}}))) == pytest.approx(
            expected
        )


def test_rows_at_one_time_with_other_covariates_get_a_warning():
    frame = cohort.frame()
    with pytest.warns(jm.DataWarning, match="share a time with the row before, but not its age"):
        value(cohort.panel(pd.concat([frame, frame.loc[[3]].assign(age=90)])))


def test_exact_copies_of_rows_count_once():
    with pytest.warns(jm.DataWarning, match="Dropped 20 rows that repeated"):
        panel = cohort.panel(pd.concat([cohort.frame(), cohort.frame().head(20)]))
    assert value(panel) == value(cohort.panel())


def read(tmp_path, text):
    path = tmp_path / "visits.csv"
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return jm.read_panel(path, subject="id", time="time", state="state")


def test_a_file_keeps_identifiers_and_row_numbers(tmp_path):
    panel = read(tmp_path, "id,time,state\n007,0,well\n007,1,ill\n\n7,0,ill\n7,1,well\n")
    assert list(panel.subjects) == ["007", "7"]
    with pytest.raises(jm.InputError, match="Subject 7, row 6"):
        jm.fit(ILLNESS, panel)


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("I(age^2)", "Write ** for a power, as in 'I(age**2)'"),
        ("exp(-x^2) + site", "as in 'exp(-x**2) + site'"),
        ("I(age > 60 & dose > 1)", "its own parentheses"),
        ("I(age > 60 & (dose > 1))", "its own parentheses"),
        ("I(60 < age < 70)", "its own parentheses"),
        ("I(dose & (age > 60))", "write (flag == 1)"),
        ("bs(age, df=3, lower_bound=50, upper_bound=60)", "beyond the range of a bs() spline"),
        ("factor(dose)", "write C(dose)"),
        ("splines::ns(age, 3)", "For a natural spline"),
        ("I(dose %in% c(1, 2))", "one of several values"),
        ("poly(age, 2, raw=TRUE)", "Write True and False"),
    ],
)
def test_a_formula_as_r_would_have_it(formula, advice):
    with pytest.raises(jm.InputError, match=re.escape(advice)):
        jm.likelihood(cohort.model(covariates=formula), cohort.panel())


def test_a_power_outside_i_and_conditions_that_are_joined():
    with pytest.warns(jm.DataWarning, match=r"changes nothing. For a power, write I\(age\*\*2\)"):
        cohort.model(covariates="age + age^2")
    for formula in ("(age + x)^2", "I((age > 60) ^ (dose > 1))", "I(~(age > 60) & (dose > 1))"):
        assert len(jm.likelihood(cohort.model(covariates=formula), cohort.panel()).names) > 6


def test_a_birth_in_the_wrong_century_is_warned_of():
    born = pd.to_datetime(["1935-06-15", "2025-06-15", "1940-01-01"]).repeat(2)
    rows = {
        "id": [1, 1, 2, 2, 3, 3],
        "seen": ["2005-01-01", "2007-01-01"] * 3,
        "born": born,
        "s": 1,
    }
    with pytest.warns(jm.DataWarning, match="1 subject of 3 had rows before their born.*Subject 2"):
        jm.Panel(rows, subject="id", time="seen", state="s", unit="years", origin="born")


def test_a_bad_time_in_a_wide_table_is_named_by_its_own_column():
    people = {"id": [1, 2], "t0": [0, 0], "t1": [2, None], "s0": [1, 1], "s1": [2, 1]}
    with pytest.raises(jm.InputError, match=r"Subject 2, row 1 \(t1\): time is missing"):
        jm.panel_from_wide(people, subject="id", times=["t0", "t1"], states=["s0", "s1"])
