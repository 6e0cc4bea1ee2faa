"""The settings of Won, Wu, Lee and Lu's numerical studies, and of Pan, Zeng and Lin's."""

from typing import Any

import jaxmsm as jm

BEFORE, AFTER = [[0.85, 0.15], [0.05, 0.95]], [[0.9, 0.1], [0.05, 0.95]]
PAN_LABELS = {"beta_x": "w", "beta_z": "z", "alpha": "y[-1]"}
PAN_X = {
    "linear": jm.Autoregressive(0.5, 0.8, 1.0, first=0.25),
    "mix": jm.Autoregressive(0.5, 0.8, 1.0, first=0.25, noise="mixture"),
    "gumbel": jm.Autoregressive(0.5, 0.8, 1.0, first=0.25, noise="gumbel"),
    "ar2": jm.Autoregressive(0.5, [0.0, 0.8], 1.0, first=0.25),
}


def won(incidence: Any = (0.005, 0.01), **changes: Any) -> jm.CaseControlStudy:
    given = {"initial": [0.5, 0.5], "before": BEFORE, "after": AFTER, "lookback": 5}
    return jm.case_control_study(
        incidence=incidence, **given | {"visits": 3, "case_share": 0.5} | changes
    )


def _first_outcome(_key: Any, _times: Any, covariates: dict[str, Any]) -> Any:
    return -5 / 12 + 5 * covariates["z"] / 3


def pan(name: str) -> jm.Study:
    """ "logistic", or the linear model with one of `PAN_X`."""
    if name == "logistic":
        return _logistic((1, 1), {"y[-1]": 0.5, "w": 1.0}, visits=5, first_variance=0.0)
    return jm.Study(
        jm.TransitionGLM("z", noisy="w", error_variance=0.5),
        truth={"intercept": -1, "y[-1]": 0.4, "w": 3.0, "z": 0.8, "variance": 1.0},
        protocol=jm.Protocol(5, end=5),
        population={"z": jm.Bernoulli(0.5), "w": PAN_X[name]},
        initial=_first_outcome,
    )


def pan_orders() -> jm.Study:
    """Table 3's, but with a random first X: a constant one leaves the full model unidentified."""
    slopes = {"y[-1]": 0.0, "y[-2]": 1.0, "w": 0.0, "w[-1]": 1.0}
    return _logistic((2, 2), slopes, visits=3, first_variance=1.0)


def _logistic(order: Any, slopes: dict, visits: int, first_variance: float) -> jm.Study:
    x = jm.Autoregressive(
        0.4, 0.6, 0.5, first=0.25, first_variance=first_variance, effects={"z": 0.5}
    )
    return jm.Study(
        jm.TransitionGLM("z", noisy="w", error_variance=0.5, family="binomial", order=order),
        truth={"intercept": -1, "z": 0.8} | slopes,
        protocol=jm.Protocol(visits, end=visits),
        population={"z": jm.Bernoulli(0.5), "w": x},
        initial=jm.Bernoulli(0.5),
    )


def pan_efficiency(variance: float, visits: int) -> jm.Study:
    """Section 4.2's, with X and Y starting near their stationary distributions."""
    x = jm.Autoregressive(0.4, 0.5, variance, first=0.8, first_variance=variance / 0.75)
    return jm.Study(
        jm.TransitionGLM("z", noisy="w", error_variance=0.5),
        truth={"intercept": -1, "y[-1]": 0.5, "w": 1.0, "z": 0.6, "variance": 2.0},
        protocol=jm.Protocol(visits, end=visits),
        population={"z": jm.Bernoulli(0.5), "w": x},
        initial=jm.Normal(0.2, 1.8),
    )
