"""What a random effect costs, and the coverage of the intervals."""

import numpy as np

import jaxmsm as jm
from benchmarks.speed import markov
from benchmarks.timing import duration, timed
from tests.support import frail, illness


def speed() -> None:
    cav = jm.Markov(list(markov.CAV), covariates="dage", deaths=[4])
    cases = {
        "cav with donor age": (cav, markov.cav(), list(markov.CAV)),
        "5,000 subjects of an illness-death model": (
            frail.MARKOV,
            frail.rows(0, 5000, [0.7] * 3),
            illness.EDGES,
        ),
    }
    for title, (model, frame, shared) in cases.items():
        plain, own = (
            timed(lambda x=x, frame=frame: jm.fit(x, markov.as_panel(frame)), 5)
            for x in (model, jm.RandomEffects(model, on=[shared]))
        )
        ratio = own.warm / plain.warm
        print(
            f"{title}: an effect by subject, with an SD of {np.exp(own.result.coef.iloc[-1]):.2f}\n"
            f"    plain: {duration(plain.warm)}; with it: {duration(own.warm)}, after "
            f"{own.compile:.1f} s of compiling\n"
            f"    {ratio:.1f} times as long (target 15: {'met' if ratio <= 15 else 'MISSED'})",
            flush=True,
        )


def coverage(replicates: int = 1000) -> None:
    print(f"The coverage of 95% intervals in {replicates:,} replicates of 1,000 subjects")
    population = {"x": jm.Normal(0, 1), "centre": list(range(60))}
    for by, on in (("centre", ["1->2"]), (None, [illness.EDGES])):
        model = jm.RandomEffects(frail.MARKOV, on=on, by=by)
        truth = frail.TRUTH | {f"random_log_sd[{'+'.join(np.ravel(on))}]": np.log(0.8)}
        study = jm.Study(model, truth=truth, protocol=jm.Protocol(5, end=5), population=population)
        runs = study.replicate(1000, replicates, progress=False)
        print(
            f"By {by or 'subject'}: {runs.counts}\n{runs.summary()[['bias', 'coverage']].round(3)}",
            flush=True,
        )
