"""A fit of each kind.

`python -m tests.support.saved` adds any that tests/data/saved lacks for this format.
A file there is never rewritten: it stands for those that users have.
"""

import json
import warnings

import jax.numpy as jnp
import numpy as np

import jaxmsm as jm
from jaxmsm.fitting._saved import _VERSION
from jaxmsm.fitting.posterior import _posterior
from tests.support import ageing, cohort, frail, measured

FOLDER = cohort.FOLDER / "saved"
FORMULA = "bs(age, df=3) + site + C(dose > 1) + poly(x, 2) + cr(weight, df=2, constraints='center')"


def rates(params, x, t):
    return jnp.exp(params["level"] + params["slope"] * t / 10 + params["effect"] * x["x"])


def loglik(params, rows, mask):
    return jnp.where(mask, rows["dose"] * params[0] - jnp.exp(params[0]), 0).sum()


def _case_control():
    model = jm.CaseControl(1)
    moves = [[80, 10, 2, 0], [5, 90, 0, 4], [0, 0, 70, 9], [0, 0, 6, 95]]
    return model, model.count_panel(controls=[50, 45], cases=[[40], [50]], transitions=moves)


def _glm():
    rng = np.random.default_rng(0)
    w = rng.normal(size=600)
    rows = {"id": np.arange(600) // 6, "time": np.arange(600) % 6, "w": w}
    model = jm.TransitionGLM(noisy="w", error_variance=0.1, lag_transform="arcsinh")
    return model, cohort.panel(rows | {"state": w + rng.normal(size=600)})


def _mixture():
    classes = {"all": cohort.TRANSITIONS, "lasting": [t for t in cohort.TRANSITIONS if t != "2->1"]}
    return jm.Mixture(cohort.model(), classes=classes, membership="x"), cohort.panel()


def _misread():
    errors = jm.Misclassification(cohort.ERRORS, covariates={"1->2": "site"})
    return cohort.MISREAD.replace(emissions=errors), cohort.panel(state="misread")


def _custom():
    params = {"level": np.full(6, -2.0), "slope": 0.0, "effect": 0.0}
    model = jm.Custom(cohort.TRANSITIONS, rates, params, columns=["x"], deaths=[4], step=2)
    return model, cohort.panel()


def _ageing():
    model = ageing.MODEL.replace(
        covariates=ageing.FORMULAS | {"2->3": "x:period + age"}, cuts={"2->3": [80]}
    )
    return model, ageing.panel(ageing.cohort(ageing.gompertz(ageing.TRUTH), 400, seed=0))


KINDS = {
    "markov": lambda: (cohort.model(covariates={"1->2": FORMULA}, cuts=[3]), cohort.panel()),
    "misread": _misread,
    "measured": lambda: (cohort.MEASURED, cohort.panel(state="marker")),
    "mixture": _mixture,
    "custom": _custom,
    "ageing": _ageing,
    "effects": lambda: (
        jm.RandomEffects(frail.MARKOV, on="1->2", by="centre"),
        frail.panel(frail.rows(1, 600, [0.6, 0, 0], centres=6)),
    ),
    "outcomes": lambda: (measured.MODEL, measured.panel(measured.rows(0, 300))),
    "subjects": lambda: (jm.SubjectLikelihood(loglik, [0.0]), cohort.panel(state="dose")),
    "case_control": _case_control,
    "transition_glm": _glm,
}


def with_blanks(hidden):
    """tests/data/saved has these as fitted by dropping every row that has a missing value."""
    frame, markov = cohort.frame(), cohort.model(covariates={"1->2": "patchy_dose"})
    if hidden:
        model = cohort.MISREAD.replace(model=markov, initial=[1, 2, 3])
        return model, cohort.panel(
            frame.query("state < 4 or patchy_dose.shift().notna()"), state="misread"
        )
    return markov, cohort.panel(frame, state="patchy_state")


FUNCTIONS = {"custom": rates, "subjects": loglik}
AT = {
    "markov": {"age": 66, "site": "west", "dose": 3, "x": 1, "weight": 2},
    "misread": {},
    "measured": {},
    "mixture": {"x": 1},
    "custom": {"x": 1},
    "effects": {"x": 1},
    "outcomes": {},
}


def results(kind, fit):
    found = {"text": str(fit), "coef": fit.coef.tolist(), "se": fit.se.tolist()}
    if kind in AT:
        matrix = fit.transition_matrix(5, at=AT[kind])
        found |= {"matrix": matrix.value.tolist(), "matrix_se": matrix.se.tolist()}
    if kind == "ageing":
        life = fit.life_expectancy(75, state="prevalence", until=100)
        found |= {"life": life.value.tolist(), "life_se": life.se.tolist()}
    if kind == "misread":
        found["errors"] = fit.error_matrix(at={"site": "west"}).upper.tolist()
    return found


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    warnings.simplefilter("ignore", jm.FitWarning)
    for kind, make in KINDS.items():
        if not (path := FOLDER / f"{kind}.v{_VERSION}.json").exists():
            fit = jm.fit(*make())
            fit.save(path)
            path.with_suffix(".expected").write_text(json.dumps(results(kind, fit)) + "\n")
    if not (path := FOLDER / f"posterior.v{_posterior._VERSION}.json").exists():
        posterior = jm.fit(cohort.model(), cohort.panel()).sample(20, chains=2, warmup=50)
        posterior.save(path)
        path.with_suffix(".expected").write_text(f"{posterior}\n")
