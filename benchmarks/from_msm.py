"""Runs the rows of docs/from-msm.md in msm and in jaxmsm. Needs R with msm.

Run as `python -m benchmarks.from_msm`. It fails if a row disagrees, or if one that the page says
is different has come to agree. msm's side of each row has the same name in from_msm.R.
"""

import tempfile
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy import stats

import jaxmsm as jm
from benchmarks import peer
from tests.support import cohort
from tests.support.cohort import CENSORED, ERRORS, RATES, TRANSITIONS, model, panel

EXACT, FITTED, SAMPLED = 1e-9, 2e-4, 0.02  # at given values; after two fits; after random draws
LOG_RATES = {edge: np.log(rate) for edge, rate in RATES.items()}
LOGITS = {
    f"error[{error}]": np.log(odds)
    for error, odds in zip(ERRORS, (5 / 95, 4 / 90, 6 / 90, 3 / 97), strict=True)
}
FIRST = {1: 0.7, 2: 0.3}
MOVES = peer.rate_matrix(RATES) > 0


class Row(NamedTuple):
    """Our numbers for a row. `same` is false where the page says that msm's differ."""

    name: str
    ours: Any
    tolerance: float = EXACT
    same: bool = True


def table() -> pd.DataFrame:
    """The simulated cohort, with the further columns that some rows need."""
    rows = cohort.frame()
    state = rows.groupby("id")["state"]
    skips = (state.shift() == 1) & (rows["state"] == 3)
    known = (rows["id"] % 3 == 0) & (state.cumcount() % 2 == 0)
    return rows.assign(
        stepwise=1 - skips.groupby(rows["id"]).transform("any"),
        entry=state.transform("first"),
        alive=rows["state"].mask(rows["blurred"] == 99, 99),
        known=known.astype(int),
        checked=rows["misread"].mask(known, rows["state"]),
    )


def effects(column: str, labels: Any = TRANSITIONS) -> dict[str, float]:
    return {f"{label}:{column}": number / 10 for number, label in enumerate(labels, 1)}


def msm_mean(rows: pd.DataFrame, values: pd.Series) -> float:
    """msm's means leave out each subject's last row."""
    return values[rows["id"].duplicated(keep="last")].mean()


def likelihoods(rows: pd.DataFrame) -> Iterator[Row]:
    point = LOG_RATES | LOGITS | effects("dose") | effects("patchy_dose") | effects("period2")
    point |= effects("dose", LOGITS) | {"mean[1]": 30, "mean[2]": 20, "mean[1]:dose": 1}
    point |= {"log_mean[3]:dose": 0.1, "shape[3]": 8}
    logs = {"log_sd[1]": 3, "log_sd[2]": 3, "log_mean[3]": 8, "1.1->1.2": 0.3, "2->1.1": 0.2}
    logs |= {"1.1->2": 0.4, "1.2->2": 0.1, "1.1->4": 0.03, "1.2->4": 0.06}
    point |= {label: np.log(value) for label, value in logs.items()}

    def row(name: str, of: Any, data: Any = rows, same: bool = True, **columns: Any) -> Row:
        lik = jm.likelihood(of, panel(data, **columns))
        return Row(name, -2 * lik(np.array([point[label] for label in lik.names])), same=same)

    def held(of: Any, **columns: Any) -> jm.Fit:
        names = jm.likelihood(of, panel(rows, **columns)).names
        return jm.fit(of.replace(fixed={n: point[n] for n in names}), panel(rows, **columns))

    stepwise, censored = rows[rows["stepwise"] == 1], model(censored=CENSORED)
    yield row("qmatrix", model(deaths=None))
    yield row("deathexact", model())
    yield row("obstype", model(), obstype="how")
    yield row("exacttimes", model(), stepwise, obstype="exact")
    yield row("covariates", model(covariates="dose"))
    yield row("censor", censored, state="blurred")
    yield row("censor, exact rows", censored, state="blurred", obstype="how")
    yield row("censor, default states", model(censored={99: [1, 2, 3]}), state="alive")
    yield row("pci", model(cuts=[3]))
    yield row("pci, deaths at visits", model(cuts=[3], deaths=None), same=False)
    yield row("na.action, states", model(), state="patchy_state")
    yield row(
        "na.action, exact rows", model(), stepwise, False, state="patchy_state", obstype="how"
    )
    yield row("na.action, covariates", model(covariates="patchy_dose"))
    unused = model(covariates={"1->2": "patchy_dose"}, fixed={"1->2:patchy_dose": 0})
    yield row("na.action, unused covariates", unused, same=False)

    phased = held(model(phases={1: 2}))
    rates = phased.rates().value
    short, long = -1 / rates[0, 0], -1 / rates[1, 1]
    yield Row("phase.states", -2 * phased.loglik)
    yield Row("phasemeans.msm", [short, short + long, rates[0, 1] * short])
    yield Row("sojourn.msm, phases", phased.sojourn().value, same=False)

    errors = jm.Misclassification(ERRORS)
    hidden, entered = jm.Hidden(model(), errors, initial=FIRST), rows[rows["entry"] == 1]
    yield row("ematrix", hidden, state="misread")
    yield row("initprobs, default", jm.Hidden(model(), errors), entered, state="misread")
    yield row("obstrue", hidden, state="checked", known="known")
    yield row("censor, misread", jm.Hidden(censored, errors, initial=FIRST), state="blurred")
    yield row("one row, hidden", hidden, rows.query("id > 9 | time == 0"), False, state="misread")
    errors = jm.Misclassification(ERRORS, covariates="dose")
    misread = held(jm.Hidden(model(), errors, initial=FIRST), state="misread")
    path, dead = misread.decode(), rows.groupby("id")["state"].transform("max") == 4
    shares = ["p_1", "p_2", "p_3", "p_4"]
    yield Row("misccovariates", -2 * misread.loglik)
    yield Row("ematrix.msm", misread.error_matrix(at={"dose": 2}).value)
    yield Row("viterbi.msm, pstate", path.loc[~dead, shares])
    yield Row("viterbi.msm, pstate of the dead", path.loc[dead, shares], same=False)
    simple = held(hidden, state="misread")
    yield Row("viterbi.msm", simple.decode().loc[~dead, "viterbi"], same=False)
    yield Row("prevalence.msm, misread", counts(simple.prevalence([0, 2, 5])))
    blurred = held(censored, state="blurred").prevalence([0, 2, 5])
    yield Row("prevalence.msm, censored", counts(blurred), same=False)

    def measured(first: Any, third: Any) -> jm.Hidden:
        emissions = {1: first, 2: jm.Normal(), 3: third, 4: jm.Exactly(999)}
        return jm.Hidden(model(), emissions, initial=FIRST)

    gamma = jm.Density(
        lambda p, y, x: stats.gamma.logpdf(y, p["shape"], scale=1 / 1.1), {"shape": 8.0}
    )
    yield row(
        "hmodel, hcovariates", measured(jm.Normal("dose"), jm.Poisson("dose")), state="marker"
    )
    yield row("hmmGamma", measured(jm.Normal(), gamma), state="marker")

    def both(params: Any, y: Any, x: Any) -> Any:
        count = stats.poisson.logpmf(x["dose"], params["rate"])
        return stats.norm.logpdf(y, params["mean"], 3) + count

    point |= {"mean[3]": 8, "rate[1]": 1, "rate[2]": 2, "rate[3]": 3}
    pair = jm.Density(both, {"mean": 20.0, "rate": 1.0}, columns=["dose"])
    alive, living = jm.Markov(["1->2", "2->1", "2->3"]), rows[rows["state"] < 4]
    joint = jm.Hidden(alive, dict.fromkeys([1, 2, 3], pair), initial=FIRST)
    yield row("hmmMV", joint, living[living["id"].duplicated(keep=False)], state="marker")


def constraints(rows: pd.DataFrame) -> Iterator[Row]:
    def row(name: str, of: Any, data: jm.Panel, same: bool = True) -> Row:
        return Row(name, -2 * jm.fit(of, data).loglik, 1e-7, same)

    centred = panel(rows.assign(age=rows["age"] - msm_mean(rows, rows["age"])))
    aged = model(covariates={"1->2": "age"})
    yield row("fixedpars", aged.replace(fixed={"1->2": LOG_RATES["1->2"]}), centred)
    yield row("qconstraint", aged.replace(equal=[["1->2", "2->3"]]), centred)
    formulas = dict.fromkeys(TRANSITIONS, "x") | {"2->1": "I(-x)"}
    equal = [["1->2:x", "2->1:I(-x)", "2->3:x"], ["1->4:x", "2->4:x", "3->4:x"]]
    yield row("constraint", model(covariates=formulas, equal=equal), panel(rows))

    read, errors = panel(rows, state="misread"), jm.Misclassification(ERRORS)
    hidden = jm.Hidden(model(), errors, initial=FIRST, fixed=LOG_RATES)
    equal = [["error[1->2]", "error[2->3]"], ["error[2->1]", "error[3->2]"]]
    yield row("econstraint", hidden.replace(equal=[["error[1->2]", "error[3->2]"]]), read)
    yield row("econstraint, two errors of a state", hidden.replace(equal=equal), read, same=False)
    yield row("est.initprobs", hidden.replace(initial=[1, 2]), read)
    errors = jm.Misclassification(ERRORS, covariates="x")
    odds = jm.fit(jm.Hidden(model(), errors, initial=FIRST, fixed=LOG_RATES), read).summary()
    yield Row("odds.msm", odds.loc[list(effects("x", LOGITS)), "estimate":"upper"], 1e-3)


def limits(found: jm.Estimate) -> np.ndarray:
    return np.stack([found.value, found.se, found.lower, found.upper], axis=-1)


def counts(found: pd.DataFrame) -> np.ndarray:
    return np.hstack([found[column].unstack() for column in ("observed", "expected")])


def functions(rows: pd.DataFrame) -> Iterator[Row]:
    data = panel(rows)
    plain, fit = jm.fit(model(), data), jm.fit(model(covariates={"1->2": "x + site"}), data)
    at: dict[str, Any] = {"at": {"x": 1, "site": "west"}}
    columns = {"x": rows["x"]} | {f"site[{s}]": rows["site"] == s for s in ("north", "west")}
    baseline = fit.coef["1->2"] + sum(
        fit.coef[f"1->2:{name}"] * msm_mean(rows, values) for name, values in columns.items()
    )
    dummies = rows.assign(north=1.0 * columns["site[north]"], west=1.0 * columns["site[west]"])
    numeric = jm.fit(model(covariates={"1->2": "x + north + west"}), panel(dummies))
    means = {name: msm_mean(rows, dummies[name]) for name in ("x", "north", "west")}
    ratio, test = fit.summary().loc["1->2:x", "estimate":"upper"], fit.lr_test(plain)
    lik, matrix = jm.likelihood(fit.model, data), fit.transition_matrix
    pieces = matrix(1, **at).value @ matrix(3, at={"x": 0, "site": "east"}).value
    part = {"state": FIRST, "after": 2, "discount": 0.05} | at
    passage = fit.first_passage_time([3, 4], **at).value
    following = limits(fit.next_state(**at))[MOVES]
    rates, times = peer.rate_matrix(RATES), [0, 2, 5, 8]
    found: Mapping[str, Any] = {
        "statetable.msm": data.state_table().iloc[:3],
        "coef.msm": baseline,
        "hazard.msm": fit.summary(level=0.9).loc["1->2:x", "estimate":"upper"],
        "hazard.msm, hazard.scale": ratio**10,
        "logLik.msm, AIC": [fit.loglik, fit.aic],
        "logLik.msm, by.subject": lik.by_subject(fit.coef[list(lik.names)].to_numpy()),
        "lrtest.msm": [test.statistic, test.df, test.p_value],
        "qmatrix.msm": limits(fit.rates(**at))[MOVES],
        "covariates, mean": numeric.rates(at=means).value,
        "covariates, left out": fit.rates(at={"x": 0, "site": "west"}).value,
        "qratio.msm": limits(fit.rate_ratio("1->2", "2->1", **at)),
        "sojourn.msm": limits(fit.sojourn(**at)),
        "pnext.msm": following[:, 0],
        "pmatrix.msm": matrix(2, **at).value,
        "pmatrix.piecewise.msm": pieces,
        "totlos.msm": fit.time_in_states(**at).value,
        "envisits.msm": fit.expected_visits(**at).value,
        "totlos.msm, fromt, discount": fit.time_in_states(8, **part).value,
        "envisits.msm, fromt, discount": fit.expected_visits(8, **part).value,
        "efpt.msm": fit.first_passage_time(3, **at).value,
        "efpt.msm, start": passage[:2] @ list(FIRST.values()),
        "ppass.msm": fit.passage_probabilities(4, **at).value,
        "deltamethod": plain.estimate(lambda coef: jnp.exp(coef["1->2"] - coef["2->1"])).se,
        "scoreresid.msm": 4 * fit.influence()["distance"],
        "MatrixExp": jm.expm(rates - np.diag(rates.sum(axis=1)), 2),
        "prevalence.msm": counts(plain.prevalence(times)),
    }
    yield from (Row(name, ours, FITTED) for name, ours in found.items())
    yield Row("ci, normal", matrix(2, interval="normal", draws=2000, **at).lower, SAMPLED)

    west = counts(plain.prevalence([0, 2], by="site").loc["west"])
    late = jm.fit(model(fixed=LOG_RATES), panel(rows.assign(time=rows["time"] + rows["id"] % 2)))
    visits = jm.fit(model(deaths=None), data)
    yield Row("prevalence.msm, subset, observed", west[:, :4])
    found = {
        "prevalence.msm, subset, expected": west[:, 4:],
        "prevalence.msm, censtime": counts(plain.prevalence(times, follow_up=6)),
        "prevalence.msm, covariates": counts(fit.prevalence(times)),
        "prevalence.msm, late entry": counts(late.prevalence([0, 2, 5])),
        "statetable.msm, blanks": panel(rows, state="patchy_state").state_table().iloc[:3],
        "pnext.msm, limits": following[:, 2:],
        "crudeinits.msm": np.exp(jm.likelihood(model(), data).start),
        "pearson.msm": visits.pearson_test(20).statistic,
        "boot.msm, subjects": data.n_subjects,
    }
    yield from (Row(name, ours, FITTED, same=False) for name, ours in found.items())


def periods(rows: pd.DataFrame) -> Iterator[Row]:
    fit = jm.fit(model(cuts=[3], fixed=LOG_RATES | effects("period2")), panel(rows))
    yield Row("pci, qmatrix.msm", fit.rates(time=3).value)
    yield Row("pci, pmatrix.msm", fit.transition_matrix(2 + 4, start=2).value)
    late = fit.time_in_states(8, after=4)
    visits, prevalence = fit.expected_visits(8).value, counts(fit.prevalence([0, 2, 5]))
    yield Row("pci, totlos.msm, num.integ", late.value, FITTED)
    yield Row("pci, totlos.msm, for ever", fit.time_in_states().value, FITTED)
    yield Row("pci, envisits.msm, num.integ", visits, FITTED)
    yield Row("pci, prevalence.msm, mean", prevalence)
    found = {
        "pci, totlos.msm": fit.time_in_states(8).value,
        "pci, envisits.msm": visits,
        "pci, prevalence.msm": prevalence,
        "pci, ppass.msm": fit.passage_probabilities(8).value,
        "pci, efpt.msm": fit.first_passage_time(4).value,
        "pci, sojourn.msm": fit.sojourn().value,
    }
    yield from (Row(name, ours, FITTED, same=False) for name, ours in found.items())


def from_msm(rows: pd.DataFrame) -> dict[str, np.ndarray]:
    with tempfile.TemporaryDirectory() as folder:
        rows.to_csv(path := Path(folder, "cohort.csv"), index=False)
        lines = peer.rscript(str(Path(__file__).with_suffix(".R")), str(path)).splitlines()
    pairs = (line.split("\t") for line in lines if "\t" in line)
    return {name.strip(): np.array(text.split(), dtype=float) for name, text in pairs}


def difference(ours: Any, theirs: np.ndarray) -> float:
    """The largest, as a share of msm's number where that is over 1. NaN if the sizes differ."""
    ours = np.asarray(ours, dtype=float).ravel()
    if ours.shape != theirs.shape:
        return np.nan
    apart = ours != theirs  # equal infinities are no difference
    gaps = np.abs(ours[apart] - theirs[apart]) / np.maximum(1, np.abs(theirs[apart]))
    return gaps.max(initial=0)


def main() -> None:
    warnings.simplefilter("ignore", jm.DataWarning)
    rows, failed = table(), []
    theirs = from_msm(rows)
    for part in (likelihoods, constraints, functions, periods):
        for row in part(rows):
            gap = difference(row.ours, theirs.pop(row.name))
            good = gap <= row.tolerance if row.same else gap > row.tolerance
            verdict = "agrees" if row.same else "differs, as the page says"
            print(f"{row.name:36}{gap:9.1e}  {verdict if good else 'WRONG'}", flush=True)
            failed += [] if good else [row.name]
    if failed or theirs:
        raise SystemExit(f"Wrong, or run only in msm: {'; '.join([*failed, *theirs])}")


if __name__ == "__main__":
    main()
