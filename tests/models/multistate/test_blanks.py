"""A blank cell changes nothing that the other rows mean."""

import itertools
import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.special
import scipy.stats
from scipy.linalg import expm

import jaxmsm as jm
from tests.support import cohort, oracle, shared
from tests.support.simulator import follow

pytestmark = pytest.mark.filterwarnings("ignore::jaxmsm.DataWarning")

# A seeded property test. The oracle follows docs/data.md one subject and one row at a time, and
# adds up every path of states.

EDGES = ["1->2", "2->1", "2->3", "1->4", "2->4", "3->4"]
USES = {"1->2": "x", "3->4": "z"}
REACH = {1: {1, 2, 3, 4}, 2: {1, 2, 3, 4}, 3: {3, 4}, 4: {4}}
MARKOV = jm.Markov(EDGES, covariates=USES, deaths=[4])


def own_rates(params, x, t):
    effects = jnp.array([params[6] * x["x"], 0, 0, 0, 0, params[7] * x["z"]])
    return jnp.exp(params[:6] + effects)


FAMILIES = {
    "markov": MARKOV,
    "custom": jm.Custom(EDGES, own_rates, np.zeros(8), columns=["x", "z"], deaths=[4]),
    "mixture": jm.Mixture(MARKOV, classes={"a": EDGES, "b": EDGES}, separate=["1->2"]),
    "misread": jm.Hidden(MARKOV, jm.Misclassification({"1->2": 0.1, "2->1": 0.2}), initial=[1, 2]),
    "measured": jm.Hidden(
        MARKOV, dict.fromkeys([1, 2, 3], jm.Normal("w")) | {4: jm.Exactly(4)}, initial=[1, 2]
    ),
}
HIDDEN = ("misread", "measured")


def complete_rows(rng, family, exact):
    unit = oracle.log_linear(EDGES, 4, dict.fromkeys(EDGES, 0.0))(None, 0)
    for subject in range(40):
        state, time = rng.integers(1, 3), 0.0
        for visit in range(rng.integers(2, 6)):
            how = 2 if rng.random() < exact else 1
            if visit:
                time += rng.uniform(0.2, 1.5)
                ahead = oracle.interval(lambda _: unit, [], 0, 1, how)[state - 1] > 1e-12
                state = 1 + rng.choice(np.flatnonzero(ahead[: 3 + (rng.random() < 0.4)]))
            read = 3 - state if family == "misread" and state < 3 and rng.random() < 0.2 else state
            yield {
                "id": subject,
                "time": time,
                "state": read + rng.normal() * (family == "measured" and state < 4),
                "how": 3 if state == 4 and how == 1 else how,
                **dict(zip("xzw", rng.normal(size=3), strict=True)),
            }
            if state == 4:
                break


def possible(row, family):
    if np.isnan(row.state):
        return {4} if row.how == 3 else {1, 2, 3, 4}
    if family in HIDDEN and row.state != 4:
        return {1, 2, 3} if family == "measured" else {3} if row.state == 3 else {1, 2}
    return {row.state}


def code(row, family):
    if family == "measured":
        return np.isnan(row.state), row.state == 4
    return str(row.state)


def plain_histories(rows, family, exact, costly):
    """A subject's usable histories, each a list of rows with every value that it needs.

    `exact` says whether the panel has exact rows. `costly` gathers the blanks, by column and
    reading, that cost an interval of another type, and so cost exact ones too.
    """
    recorded = pd.DataFrame(rows).set_index("Index")[["x", "z"]].ffill()
    rows = [rows[0]._replace(how=1), *rows[1:]]
    while rows and np.isnan(rows[-1].state) and rows[-1].how != 3:
        rows.pop()
    rows = [
        row
        for row, after in itertools.zip_longest(rows, rows[1:])
        if row is rows[0] or not np.isnan(row.state) or row.how != 1 or after.how == 2
    ]
    histories, ahead = [rows[:1]], {1, 2, 3, 4}
    for row, after in itertools.pairwise(rows):
        ahead &= set().union(*(REACH[state] for state in possible(row, family)))
        states = ahead & possible(row, family)
        later, reading = set().union(*(REACH[state] for state in states)), code(row, family)
        last = recorded.loc[row.Index].dropna().to_dict()
        blanks = [(int(edge[0]), x) for edge, x in USES.items() if np.isnan(getattr(row, x))]
        costly |= {(x, reading) for source, x in blanks if source in later and after.how != 2}
        needed = [x for s, x in blanks if s in states or (s in later and (x, reading) in costly)]
        visit = row is not rows[0] and row.how == 1 and not exact
        lost = needed and not (visit and set(needed) <= set(last))
        if family not in HIDDEN:
            lost = lost or (np.isnan(row.state) and row is rows[0])
        if lost and family not in ("markov", "custom"):
            return [history for history in histories if len(history) > 1]
        if lost or not histories[-1]:
            histories.append([after] * (len(possible(after, family)) == 1))
        else:
            histories[-1][-1] = row._replace(**{name: last.get(name, 0.0) for name in "xz"})
            histories[-1].append(after)
    return [history for history in histories if len(history) > (family not in HIDDEN)]


def weights(coef, row, family):
    inside = np.isin([1, 2, 3, 4], list(possible(row, family))) * 1.0
    if family == "misread" and row.state in (1, 2):
        return np.array([[0.9, 0.2, 0, 0], [0.1, 0.8, 0, 0]])[int(row.state) - 1]
    if family == "measured" and row.state != 4 and not np.isnan(row.state + row.w):
        for k in (1, 2, 3):
            mean = coef[f"mean[{k}]"] + coef[f"mean[{k}]:w"] * row.w
            inside[k - 1] = scipy.stats.norm.pdf(row.state, mean, np.exp(coef[f"log_sd[{k}]"]))
    return inside


def plain_loglik(coef, history, family):
    def chance(coef):
        each = [weights(coef, row, family) for row in history]
        if family in HIDDEN:
            each[0] = each[0] * scipy.special.softmax([0, coef["initial[2]"], -np.inf, -np.inf])
        generator = oracle.log_linear(EDGES, 4, coef, ["x", "z"])
        return sum(p for _, p in oracle.paths(oracle.matrices(history, generator, []), each))

    if family != "mixture":
        return np.log(chance(coef))
    each = [chance(coef | {"1->2": coef[f"1->2[{name}]"]}) for name in "ab"]
    return np.log(scipy.special.softmax([0, coef["class[b]"]]) @ each)


@pytest.mark.parametrize("family", FAMILIES)
def test_every_pattern_of_blanks_against_enumerated_paths(family):
    patterns = [["state"], ["x"], ["x", "z"], ["w"], ["state", "x", "z", "w"]]
    for seed, (exact, columns) in enumerate(itertools.product([0, 0.4, 1], patterns)):
        rng = np.random.default_rng(seed)
        frame = pd.DataFrame(complete_rows(rng, family, exact))
        for name in columns:
            allowed = (frame["how"] != 2) | (name != "state")
            frame[name] = frame[name].mask(allowed & (rng.random(len(frame)) < 0.2))
        if "x" in columns:  # a blank that no rate uses, so that no visit may be dropped
            extra = {"id": 40, "time": range(5), "how": 1, "z": 1.0, "w": 0.0}
            extra |= {"state": [1, 2, 3, 3, 3], "x": [0.5, 1, 0.3, np.nan, 0.2]}
            lopsided = pd.DataFrame(extra).assign(state=lambda d: d["state"] + 0.0)
            frame = pd.concat([frame, lopsided], ignore_index=True)
        joins = family == "measured" and "x" in columns
        if joins:  # here a reading never shows that a blank is of no use
            visits = (frame["how"] == 1) & (frame["how"].shift(-1) != 2) & (frame["time"] > 0)
            frame.loc[visits, ["x", "z"]] = frame.loc[visits, ["x", "z"]].fillna(0.7)
        lik = jm.likelihood(FAMILIES[family], cohort.panel(frame, obstype="how"))
        theta = rng.normal(-0.3, 0.5, len(lik.names))
        names = [*EDGES, "1->2:x", "3->4:z"] if family == "custom" else lik.names
        coef = dict(zip(names, theta, strict=True))
        subjects, costly = [list(rows.itertuples()) for _, rows in frame.groupby("id")], set()
        for _ in range(2):  # the first pass fills `costly`
            histories = [plain_histories(rows, family, exact, costly) for rows in subjects]
        expected = [sum(plain_loglik(coef, one, family) for one in own) for own in histories]
        np.testing.assert_allclose(lik.by_subject(theta), expected, atol=1e-9, err_msg=str(seed))
        assert np.count_nonzero(expected) > 15


# Cohorts with a known truth

ILLNESS = ["1->2", "1->3", "2->3"]


def exactly_timed(subjects, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.integers(0, 2, subjects)
    onset, direct = rng.exponential(1 / (0.3 * 1.5**x)), rng.exponential(20, subjects)
    death = np.where(onset < direct, onset + rng.exponential(2, subjects), direct)
    seen = np.column_stack([x >= 0, onset < direct, x >= 0])
    who, state = np.nonzero(seen)
    time = np.column_stack([0 * x, onset, death])[seen]
    return pd.DataFrame({"id": who, "time": time, "state": state + 1, "x": 1.0 * x[who]})


def test_a_blank_that_no_rate_uses_costs_nothing_and_gives_no_warning():
    frame, model = exactly_timed(400), jm.Markov(ILLNESS, covariates={"1->2": "x"})
    whole = jm.fit(model, cohort.panel(frame, obstype="exact"))
    blanks = frame.assign(x=frame["x"].where(frame["state"] == 1))
    with warnings.catch_warnings(action="error"):
        fit = jm.fit(model, cohort.panel(blanks, obstype="exact"))
    np.testing.assert_allclose([fit.coef, fit.se], [whole.coef, whole.se], rtol=1e-9)
    assert fit.n_rows == len(frame)
    first = frame.groupby("id").nth(1)
    assert np.exp(fit.coef["1->3"]) == pytest.approx(
        (first["state"] == 3).sum() / first["time"].sum()
    )


def test_an_exact_history_is_cut_where_a_blank_is_needed():
    frame = exactly_timed(400)
    frame["x"] = frame["x"].mask(np.random.default_rng(1).random(len(frame)) < 0.4)
    panel = cohort.panel(frame, obstype="exact")
    with pytest.warns(jm.DataWarning, match=r"Cut the histories at \d+ rows, .* \(x: \d+\)"):
        fit = jm.fit(jm.Markov(ILLNESS, covariates={"2->3": "x"}), panel)
    later = frame.groupby("id")[["time", "state"]].shift(-1)
    spells = frame.assign(length=later["time"] - frame["time"], to=later["state"])
    well, ill = spells.query("state == 1"), spells.query("state == 2 and x == 0")
    rates = [
        *((well["to"] == to).sum() / well["length"].sum() for to in (2, 3)),
        1 / ill["length"].mean(),
    ]
    np.testing.assert_allclose(np.exp(fit.coef[ILLNESS]), rates, rtol=1e-8)
    with pytest.raises(jm.InputError, match="hold its effects at 0"):
        fit.lr_test(jm.fit(jm.Markov(ILLNESS), panel))
    null = jm.fit(fit.model.replace(fixed={"2->3:x": 0.0}), panel)
    assert fit.lr_test(null).df == 1


@pytest.mark.parametrize("blank_in", [[2], [1, 2, 3]])
def test_visits_are_not_selected_by_their_state(blank_in):
    """The covariate never changes, so the complete data give the right answer."""
    rng = np.random.default_rng(0)
    rates = np.array([[0, 0.4, 0], [0, 0, 0.4], [0, 0, 0]]) * np.ones((600, 1, 1))
    who, time, state = follow(rates, np.zeros(600, int), np.tile(np.arange(1.0, 6), (600, 1)), rng)
    frame = pd.DataFrame({"id": who, "time": time, "state": state + 1, "x": who % 2 * 1.0})
    blank = frame["state"].isin(blank_in) & (time > 0) & (rng.random(len(who)) < 0.5)
    model = jm.Markov(["1->2", "2->3"], covariates="x")
    with pytest.warns(jm.DataWarning, match="the last value recorded"):
        fit = jm.fit(model, cohort.panel(frame.assign(x=frame["x"].mask(blank))))
    np.testing.assert_allclose(fit.coef, jm.fit(model, cohort.panel(frame)).coef, atol=1e-9)


def yearly(subjects, rate=0.2):
    """Visits at whole times up to 10, and a last row at the time of the event."""
    event = np.random.default_rng(0).exponential(1 / rate, (subjects, 1))
    time = np.column_stack([np.tile(np.arange(11.0), (subjects, 1)), event])
    who, slot = np.nonzero(np.column_stack([time[:, :11] < event, event < 10]))
    return pd.DataFrame(
        {"id": who, "time": time[who, slot], "state": 1.0 + (slot == 11), "x": who % 2}
    )


@pytest.mark.parametrize("edge", ["1->2", "2->3"])
def test_intervals_are_not_selected_by_the_type_of_the_row_that_ends_them(edge):
    frame = yearly(2000)
    frame = pd.concat([frame, frame.query("state == 2").eval("time = time + 1\nstate = 3")])
    frame["x"] = frame["x"].mask(np.random.default_rng(1).random(len(frame)) < 0.3)
    panel = cohort.panel(frame.eval("how = 1 + 1 * (state > 1)"), obstype="how")
    fit = jm.fit(jm.Markov(["1->2", "2->3"], covariates={edge: "x"}), panel)
    assert abs(fit.coef["1->2"] - np.log(0.2)) < 2.5 * fit.se["1->2"] < 0.11


def test_a_blank_state_on_an_exact_row_is_refused_unless_there_was_no_jump():
    rows = {"id": 1, "time": [0, 1, 2, 3, 4], "state": [1, None, 1, 2, None]}
    lik = jm.likelihood(jm.Markov(["1->2"]), cohort.panel(rows, obstype="exact"))
    assert lik(np.log([0.5])) == pytest.approx(np.log(0.5) - 1.5)
    for edges, states in (
        (["1->2", "2->1"], [1, None, 1, 2, 2]),
        (["1->2", "2->3", "1->3"], [1, None, None, None, 3]),
        (["1->2"], [1, None, None, None, None]),
    ):
        with pytest.raises(jm.InputError, match=r"row 1: state is missing.* there was a jump"):
            jm.likelihood(jm.Markov(edges), cohort.panel(rows | {"state": states}, obstype="exact"))


def test_what_is_left_of_a_reading_does_not_depend_on_its_value():
    rows = {"id": [1, 1, 2, 2, 3, 3], "time": [0, 1] * 3, "x": [0, None, 0, None, 0, 1]}
    model = jm.Hidden(jm.Markov(["1->2"]), {1: jm.Exactly(0), 2: jm.Poisson("x")})
    lik = jm.likelihood(model, cohort.panel(rows | {"state": [0, 0, 0, 3, 0, 2]}))
    np.testing.assert_allclose(lik.by_subject(np.zeros(3))[:2], 0, atol=1e-12)
    markov = jm.Markov(["1->2", "2->3"], censored={99: [1, 2, 3]})
    model = jm.Hidden(markov, jm.Misclassification(["1->2"], covariates="x"))
    lik = jm.likelihood(model, cohort.panel(rows | {"state": [1, 99, 1, 99, 1, 2]}))
    np.testing.assert_allclose(lik.by_subject(np.zeros(4))[:2], np.log(0.5))


def misread(subjects, seed=0):
    """A tenth start in state 2, and most are there by the end."""
    rng = np.random.default_rng(seed)
    step, states = expm(np.array([[-0.3, 0.3], [0.05, -0.05]])), [rng.random(subjects) < 0.1]
    for _ in range(5):
        states.append(rng.random(subjects) < step[states[-1] * 1, 1])
    read = np.column_stack(states) ^ (rng.random((subjects, 6)) < 0.05)
    rows = {"id": np.arange(subjects).repeat(6), "time": np.tile(np.arange(6.0), subjects)}
    return pd.DataFrame(
        rows | {"state": 1.0 + read.ravel(), "x": rng.normal(size=subjects).repeat(6)}
    )


TWO = jm.Hidden(
    jm.Markov(["1->2", "2->1"], covariates={"1->2": "x"}),
    jm.Misclassification({"1->2": 0.05, "2->1": 0.05}),
    initial=[1, 2],
)


@pytest.mark.parametrize(("column", "rows"), [("x", 6), ("x", 1), ("x", 3), ("state", 3)])
def test_a_later_row_is_never_taken_for_a_first_one(column, rows):
    frame = misread(900)
    frame.loc[(frame["id"] % 3 == 0) & (frame["time"] < rows), column] = np.nan
    with pytest.warns(jm.DataWarning, match="Left out 300 subjects|Kept the time of 300 rows"):
        fit = jm.fit(TWO, cohort.panel(frame), starts=1)
    assert abs(fit.coef["initial[2]"] - np.log(1 / 9)) < 2 * fit.se["initial[2]"] < 0.4
    if column == "x":
        complete = jm.fit(TWO, cohort.panel(frame.query("id % 3 > 0")), starts=1)
        assert (fit.loglik, fit.n_subjects) == (pytest.approx(complete.loglik), 600)


def test_the_rows_that_a_cut_costs_are_counted_and_a_forecast_says_so():
    frame = misread(900).assign(how=lambda rows: 1 + (rows.index == 3))
    frame.loc[1, "x"] = np.nan
    with pytest.warns(
        jm.DataWarning, match="also cost 4 complete rows.* Cut the histories at 1 row"
    ):
        fit = jm.fit(TWO, cohort.panel(frame, obstype="how"), starts=1)
    with pytest.warns(jm.DataWarning, match="subject 0 after time 1, for want of x"):
        fit.forecast(0, [6])
    with pytest.raises(jm.InputError, match="who lacks x"):
        fit.forecast(frame.iloc[1:4], [6])


def test_a_history_with_phases_goes_on_only_from_a_state_without_them():
    model = jm.Markov(["1->2", "2->3"], covariates={"1.1->1.2": "x"}, phases={1: 2})
    rows = {"id": [1] * 4 + [2] * 3, "time": [0, 1, 2, 3, 0, 1, 2], "state": [1, 1, 2, 3, 1, 1, 2]}
    lik = jm.likelihood(model, cohort.panel(rows | {"x": [None, 1, 1, 1, 0, 1, 1]}))
    found = lik.by_subject(np.where(np.array(lik.names) == "2->3", np.log(0.4), 0.0))
    assert found[0] == pytest.approx(np.log(1 - np.exp(-0.4)))


def test_a_death_of_unknown_cause_still_counts():
    rows = {"id": [1, 1, 2, 2, 3, 3], "time": [0, 1, 0, 2, 0, 4], "state": [1, 2, 1, 3, 1, None]}
    panel = cohort.panel(rows | {"how": [1, 3] * 3}, obstype="how")
    assert np.exp(jm.fit(jm.Markov(["1->2", "1->3"]), panel).coef).sum() == pytest.approx(3 / 7)


def test_a_reading_that_lacks_a_covariate_keeps_its_time():
    errors = jm.Misclassification(["1->2"], covariates="x")
    model = jm.Hidden(jm.Markov(["1->2", "1->3"], deaths=[3]), errors)
    rows = {"id": [1, 1, 2, 2, 2], "time": [0, 1, 0, 1, 3], "state": [1, 2, 1, 1, 2]}
    lik = jm.likelihood(model, cohort.panel(rows | {"x": [0, 1, None, 0, None]}))
    found = lik.by_subject(np.log([0.2, 0.1, 0.25, 1.0]))[1]
    assert found == pytest.approx(np.log(np.exp(-0.3) * 0.8 * (1 - (1 - np.exp(-0.6)) / 3)))


def test_what_follows_a_fit_takes_cut_histories():
    frame = cohort.frame()
    frame["age"] = frame["age"].mask(np.random.default_rng(0).random(len(frame)) < 0.2)
    fit = jm.fit(cohort.model(covariates={"1->2": "age"}), cohort.panel(frame, obstype="how"))
    decoded = fit.decode()
    assert (decoded["viterbi"].astype(int) == decoded["state"]).all()
    assert len(decoded) > fit.n_rows
    last = decoded.groupby("id").last().query("state < 4")
    for subject, row in last.head(12).iterrows():
        assert fit.forecast(subject, [row["time"]], at={"age": 60}).value[0, row["state"] - 1] == 1
    table = fit.prevalence([2.0])
    assert table["expected"].sum() == pytest.approx(table["observed"].sum())


@shared.needed
@pytest.mark.filterwarnings("ignore::jaxmsm.FitWarning")
def test_msms_own_case_of_subjects_without_a_covariate():
    cav = pd.read_csv(shared.FOLDER / "data" / "cav.csv")
    markov = jm.Markov(
        ["1->2", "1->4", "2->3", "2->4", "3->4"], covariates="I(pdiag == 'IHD')", deaths=[4]
    )
    errors = jm.Misclassification(cohort.ERRORS, covariates="dage")
    model = jm.Hidden(markov, errors, fixed={"2->4:I(pdiag == 'IHD')": 0.0})
    panel = jm.Panel(cav, subject="PTNUM", time="years", state="state")
    assert -2 * jm.fit(model, panel, starts=1).loglik == pytest.approx(3894.4935, abs=1e-3)


# Rows after an absorbing state


@pytest.mark.parametrize("how", [1, 3])
def test_readings_after_a_confirmed_absorbing_state_count(how):
    rows = {"id": 1, "time": [0, 1, 2, 3], "state": [1, 2, 1, 2], "sure": [0, 1, 0, 0]}
    panel = cohort.panel(rows | {"how": [1, how, 1, 1]}, known="sure", obstype="how")
    model = jm.Hidden(jm.Markov(["1->2"]), jm.Misclassification({"1->2": 0.1, "2->1": 0.2}))
    onset = 1 - np.exp(-0.3) if how == 1 else 0.3 * np.exp(-0.3)
    assert jm.likelihood(model, panel)(np.log([0.3])) == pytest.approx(np.log(0.9 * onset * 0.16))


def test_measurements_and_visits_go_on_in_an_absorbing_state():
    rows = {"id": 1, "time": [0, 1, 2], "state": [0.5, 2, 3.5], "sure": [0, 1, 0]}
    model = jm.Hidden(jm.Markov(["1->2"]), {1: jm.Normal(), 2: jm.Normal()})
    found = jm.likelihood(model, cohort.panel(rows, known="sure"))(np.array([0, 0, 0, 3, 0.0]))
    assert found == pytest.approx(np.log(1 - np.exp(-1)) + 2 * scipy.stats.norm.logpdf(0.5))
    lik = jm.likelihood(jm.Markov(["1->2"]), cohort.panel(rows | {"state": [1, 2, 2]}))
    assert lik(np.zeros(1)) == pytest.approx(np.log(1 - np.exp(-1)))
