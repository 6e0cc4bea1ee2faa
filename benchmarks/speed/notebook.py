"""Work as it comes in a notebook: from cold, with something changed each time.

Each job runs in a new process with no cache on disk, here and in an earlier release.
"""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import peer, release
from benchmarks.speed.markov import CAV, cav
from benchmarks.timing import agree, duration

_AGE_SPLINE = "bs(age, df=3)"
EDITS: list[tuple[str, dict[str, Any], str]] = [
    ("the first fit", {}, ""),
    ("a covariate", {"covariates": "dage"}, ""),
    ("one more", {"covariates": "dage + cumrej"}, ""),
    ("and another", {"covariates": "dage + cumrej + age"}, ""),
    ("one fewer", {"covariates": "cumrej + age"}, ""),
    ("an interaction", {"covariates": {"1->2": "dage * sex", "1->4": "dage * sex"}}, ""),
    ("a spline", {"covariates": {"1->2": _AGE_SPLINE, "1->4": _AGE_SPLINE}}, ""),
    ("some transitions", {"covariates": dict.fromkeys(["1->4", "2->4", "3->4"], "sex")}, ""),
    ("a constraint", {"covariates": "dage", "equal": [["1->4:dage", "2->4:dage"]]}, ""),
    ("the men", {"covariates": "dage"}, "sex == 0"),
    ("the first 8 years", {"covariates": "dage"}, "time < 8"),
]
_EDITING = """
frame, found = pd.read_pickle(given["data"]), []
for _, edit, subset in given["edits"]:
    began, rows = time.perf_counter(), frame.query(subset) if subset else frame
    model = jm.Markov(given["transitions"], deaths=[4], **edit)
    fit = jm.fit(model, jm.Panel(rows, subject="id", time="time", state="state"))
    found.append([time.perf_counter() - began, -2 * fit.loglik])
"""
_STUDY = """
def study(visits, **changes):
    if given["continuous"]:
        rates = {"1->2": -1.2, "1->3": -2.5, "2->1": -1.5, "2->3": -1.5}
        return jm.Study(
            jm.Markov(list(rates), deaths=[3], covariates={"1->2": "x"}),
            truth=rates | {"1->2:x": np.log(changes.get("hazard_ratio", 1.3))},
            protocol=jm.Protocol(visits, end=5),
            population={"x": jm.Normal(0, 1)},
        )
    design = {"p_ill": 0.25, "p_dead": 0.25, "p_seen_dead": 0.2, "death_ratio": 1.1}
    design |= {"hazard_ratio": 0.75, "prevalence": 0.25, "visits": visits}
    return jm.illness_death_study(**design | changes)

def run(n, visits, seed=0, **changes):
    began = time.perf_counter()
    runs = study(visits, **changes).replicate(n, given["count"], seed=seed, progress=False)
    return [time.perf_counter() - began, float(runs.loglik.sum())]

cells = [(n, visits) for visits in (3, 5, 10) for n in (200, 220, 500, 1000, 2000, 3000)]
found = {"cold": [run(*cell) for cell in cells], "warm": [run(*cell) for cell in cells]}
before = len(compilations)
for seed in range(1, 11):
    run(200, 5, seed), run(200, 5, hazard_ratio=0.4 + seed / 5)
found["compiled"] = len(compilations) - before
"""
_CUSTOM = """
panel = jm.Panel(pd.read_pickle(given["data"]), subject="id", time="time", state="state")
found = []
for scale in (10.0, 10.0, 20.0):
    def rates(params, x, t):
        return jnp.exp(params["base"] + params["slope"] * (x["dage"] - 30) / scale)

    began, before = time.perf_counter(), len(compilations)
    params = {"base": np.full(7, -2.0), "slope": 0.0}
    model = jm.Custom(given["transitions"], rates, params, columns=["dage"], deaths=[4])
    slope = jm.fit(model, panel).coef["slope"] / scale
    found.append([time.perf_counter() - began, len(compilations) - before, slope])
"""


def _verdict(met: bool) -> str:
    return "met" if met else "MISSED"


def _with_msm(edit: dict[str, Any], subset: str, minus2loglik: float) -> peer.PeerFit:
    frame, covariates = cav(), edit.get("covariates")
    arguments = {
        "qmatrix": peer.rate_matrix(CAV),
        "gen.inits": True,
        "deathexact": 4,
        "control": {"fnscale": round(minus2loglik), "maxit": 10_000},
    }
    if isinstance(covariates, str):
        arguments["covariates"] = peer.Code(f"~ {covariates}")
    elif covariates:
        # msm takes a spline for some transitions only as columns. These span the same functions.
        age = (frame["age"] - 50) / 10
        frame = frame.assign(a1=age, a2=age**2, a3=age**3)
        arguments["covariates"] = {
            name.replace(">", ""): peer.Code(f"~ {text.replace(_AGE_SPLINE, 'a1 + a2 + a3')}")
            for name, text in covariates.items()
        }
    if "equal" in edit:
        arguments["constraint"] = {"dage": [1, 2, 3, 4, 2, 5, 6]}
    return peer.msm(frame.query(subset) if subset else frame, arguments)[0]


def _on_cav(script: str, **more: Any) -> list[Any]:
    with tempfile.TemporaryDirectory() as folder:
        cav().to_pickle(data := Path(folder, "cav.pickle"))
        given = {"data": str(data), "transitions": list(CAV)} | more
        return [release.run(script, given, earlier) for earlier in (False, True)]


def edits() -> None:
    ours, earlier = map(np.array, _on_cav(_EDITING, edits=EDITS))
    fits = [_with_msm(*edit[1:], value) for edit, value in zip(EDITS, ours[:, 1], strict=True)]
    theirs = np.array([(fit.seconds, fit.minus2loglik) for fit in fits])
    print(f"{'Edits of a cav model':<24}{'msm':>10}{release.COMMIT:>10}{'jaxmsm':>10}")
    for (title, *_), *runs in zip(EDITS, theirs, earlier, ours, strict=True):
        print(f"    {title:<20}" + "".join(f"{duration(run[0]):>10}" for run in runs))
    slowest, (peers, before, own) = (
        ours[1:, 0].max(),
        (x[1:, 0].sum() for x in (theirs, earlier, ours)),
    )
    print(
        f"    The ten edits: msm {duration(peers)}, {release.COMMIT} {duration(before)}, jaxmsm "
        f"{duration(own)}; {peers / own:.0f}x (target 10x: {_verdict(peers >= 10 * own)}); the "
        f"slowest {duration(slowest)} (target 0.4 s: {_verdict(slowest <= 0.4)})\n"
        f"    {agree('-2 log L', np.abs(ours - earlier)[:, 1].max(), 1e-6)} of {release.COMMIT}; "
        f"msm stops up to {(theirs - ours)[:, 1].max():.2g} short, and is "
        f"{agree('never better', max((ours - theirs)[:, 1].max(), 0), 1e-3)}",
        flush=True,
    )


def grid() -> None:
    for title, continuous, count in (("Moon's design", False, 500), ("A normal x", True, 50)):
        given = {"continuous": continuous, "count": count}
        print(f"{title}: {count} replicates at each of 6 sizes by 3 numbers of visits")
        sums = []
        for name, earlier in (("jaxmsm", False), (release.COMMIT, True)):
            found = release.run(_STUDY, given, earlier)
            cold, warm = np.array(found["cold"]), np.array(found["warm"])
            first, allowed = cold[0, 0], 2 * cold[0, 0] + warm[:, 0].sum()
            sums.append(cold[:, 1])
            print(
                f"    {name}: the first {duration(first)} (target 6 s: {_verdict(first <= 6)}); "
                f"all {duration(cold[:, 0].sum())} (target {duration(allowed)}: "
                f"{_verdict(cold[:, 0].sum() <= allowed)}); warm {duration(warm[:, 0].sum())}; "
                f"{found['compiled']} compilations for 10 more seeds and 10 more truths",
                flush=True,
            )
        print(f"    {agree('mean log L', np.abs(sums[0] - sums[1]).max() / count, 1e-4)}")


def custom() -> None:
    print("A Custom model of cav: first, defined again, and with a captured value changed")
    for name, runs in zip(("jaxmsm", release.COMMIT), _on_cav(_CUSTOM), strict=True):
        shown = ", ".join(f"{duration(seconds)} ({count} programs)" for seconds, count, _ in runs)
        print(f"    {name}: {shown}; {agree('the effect', runs[2][2] - runs[0][2], 1e-7)}")
