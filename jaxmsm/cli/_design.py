"""The report of `jaxmsm design`."""

from typing import Any

import pandas as pd

import jaxmsm as jm
from jaxmsm._errors import warn


def report(study: jm.Study, asked: dict[str, Any], grid: jm.Grid | None) -> dict[str, Any]:
    """Beside the powers of a grid, it is no error if the study itself has no answers."""
    found = {}
    if asked and grid is not None:
        found["grid"] = grid.power(asked["labels"], **test_options(asked)).to_dict("records")
    try:
        return overview(study) | (answers(study, **asked) if asked else {}) | found
    except jm.InputError as error:
        if not found:
            raise
        warn(f"Only the grid is reported. For the study itself: {error}", jm.DesignWarning)
        return found


def overview(study: jm.Study) -> dict[str, Any]:
    """A label that the design cannot identify has no variance."""
    parameters = {}
    for label in study.information().index:
        try:
            variance, error = study.variance(label), study.variance_error(label)
        except jm.InputError:
            variance = error = float("nan")
        parameters[label] = {
            "truth": float(study.truth[label]),
            "variance": variance,
            "variance_error": error,
        }
    return {
        "exact": study.exact,
        "expected_visits": study.expected_visits(),
        "parameters": parameters,
    }


def answers(
    study: jm.Study,
    *,
    labels: Any,
    power: float = 0.8,
    alpha: float = 0.05,
    null: Any = 0.0,
    n: int | None = None,
    recruit_cost: float | None = None,
    visit_cost: float | None = None,
    budget: float | None = None,
    max_visits: int | None = None,
    test: str = "wald",
) -> dict[str, Any]:
    """Whatever the keys of a [design] table allow: `n` adds the power, and the costs a search."""
    planned: dict[str, Any] = {"alpha": alpha, "null": null, "test": test}
    report: dict[str, Any] = {"labels": labels, "target_power": power}
    report["sample_size"] = study.sample_size(labels, power=power, **planned)
    if n is not None:
        report |= {"n": n, "power": study.power(labels, n=n, **planned)}
    search: dict[str, Any] = {"recruit_cost": recruit_cost, "visit_cost": visit_cost}
    if None in search.values():
        if any(value is not None for value in (*search.values(), budget, max_visits)):
            raise jm.InputError(
                "A search over designs needs both recruit_cost and visit_cost in [design]."
            )
        return report
    search |= planned | ({} if max_visits is None else {"max_visits": max_visits})
    report["cheapest"] = _of_design(study.cheapest(labels, power=power, **search))
    if budget is not None:
        report["most_powerful"] = _of_design(study.most_powerful(labels, budget=budget, **search))
    return report


def test_options(asked: dict[str, Any]) -> dict[str, Any]:
    """The keys of a [design] table that describe its test."""
    return {name: asked[name] for name in ("alpha", "null", "test") if name in asked}


def _of_design(design: jm.Design) -> dict[str, Any]:
    best = {name: getattr(design, name) for name in ("visits", "n", "cost", "power")}
    return best | {"table": design.table.to_dict("index")}


def as_text(report: dict[str, Any]) -> str:
    parts = [_study_as_text(report)] if "parameters" in report else []
    if "grid" in report:
        powers = pd.DataFrame(report["grid"]).to_string(index=False, float_format="{:.4g}".format)
        parts.append(f"Power in each scenario of the grid:\n{powers}")
    return "\n\n".join(parts)


def _study_as_text(report: dict[str, Any]) -> str:
    table = pd.DataFrame.from_dict(report["parameters"], orient="index")
    method = "exact" if report["exact"] else "simulated, with its Monte Carlo error"
    shown = table.drop(columns=["variance_error"] * report["exact"])
    lines = [
        f"Asymptotic variance for one subject ({method}):",
        shown.to_string(float_format="{:#.5g}".format, na_rep="unidentified"),
        f"\nExpected visits for one subject: {report['expected_visits']:.3f}",
    ]
    if "labels" in report:
        lines.append(
            f"Sample size for {report['target_power']:.0%} power to test {report['labels']}: "
            f"{report['sample_size']:,}"
        )
    if "n" in report:
        lines.append(f"Power with {report['n']:,} subjects: {report['power']:.1%}")
    for key, title in (("cheapest", "Cheapest design"), ("most_powerful", "Most powerful design")):
        if found := report.get(key):
            lines.append(
                f"{title}: {found['visits']} visits and {found['n']:,} subjects, at a cost of "
                f"{found['cost']:,.0f} and a power of {found['power']:.1%}"
            )
    return "\n".join(lines)
