"""Results for programs to read. A value that is not finite is null."""

import json
import math
from typing import Any

import jaxmsm as jm

_FIELDS = ("status", "converged", "problems", "loglik", "aic", "bic", "variance", "iterations")
_COUNTS = ("n_subjects", "n_rows", "n_parameters", "maxima", "penalised")


def of_fit(fit: jm.Fit, runs: jm.Replicates | None, draws: jm.Posterior | None = None) -> str:
    report = {name: getattr(fit, name) for name in (*_FIELDS, *_COUNTS)}
    report |= {"coef": fit.coef.to_dict(), "se": fit.se.to_dict()}
    report["summary"] = fit.summary().to_dict("index")
    if runs is not None:
        report["bootstrap"] = of_replicates(runs)
    if draws is not None:
        report["posterior"] = {"divergences": draws.divergences, "problems": draws.problems}
        report["posterior"]["summary"] = draws.summary().to_dict("index")
    return dumps(report)


def of_pooled(pooled: jm.Pooled) -> str:
    report = {"imputations": len(pooled.fits), "problems": pooled.problems}
    report |= {"coef": pooled.coef.to_dict(), "se": pooled.se.to_dict()}
    return dumps(report | {"summary": pooled.summary().to_dict("index")})


def of_replicates(runs: jm.Replicates) -> dict[str, Any]:
    return {"counts": runs.counts, "summary": runs.summary().to_dict("index")}


def of_grid(runs: jm.GridReplicates) -> dict[str, Any]:
    return {"counts": runs.counts.to_dict("records"), "summary": runs.summary().to_dict("records")}


def dumps(report: dict[str, Any]) -> str:
    return json.dumps(_finite(report), indent=2, allow_nan=False)


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
