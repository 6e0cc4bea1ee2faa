"""The public interface as plain data.

At a release, `python -m tests.support.released COMMIT` stores it in tests/data/released. A file
there is never rewritten: it stands for the programs that users have.
"""

import contextlib
import dataclasses
import inspect
import io
import json
import re
import sys
import tempfile
import typing
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

import jaxmsm as jm
from jaxmsm import inference, models
from jaxmsm.cli import _app, _cache, _config, _study_config, main
from tests.support import cohort, saved

FOLDER = cohort.FOLDER / "released"
FOR_AUTHORS = {
    inference: ("Affine", "Objective"),
    models: (
        "Block",
        "Bound",
        "Constraints",
        "Kind",
        "Model",
        "Parameters",
        "Predictor",
        "Sample",
    ),
}
AUTHORS_MEMBERS = {
    "Objective": ("by_subject",),
    "Bound": ("parameters", "sample", "predictor", "restricted", "extended", "decode"),
    "Constraints": ("of",),
    "Model": ("arguments", "bind", "plan", "predictor", "replace"),
    "Parameters": ("of", "lift"),
    "Predictor": ("saved",),
    "Sample": ("of", "subjects"),
}


def _arguments(function):
    """Each with its kind and its default. Keywords that a TypedDict declares count too."""
    found = []
    for own in inspect.signature(function).parameters.values():
        default = None if own.default is own.empty else re.sub(r" at 0x\w+", "", repr(own.default))
        found.append([own.name, own.kind.name, default])
        for options in typing.get_args(own.annotation) * (own.kind is own.VAR_KEYWORD):
            found += [[name, "KEYWORD_ONLY", "optional"] for name in options.__annotations__]
    return found


def _members(kind):
    fields = (
        [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    )
    inherited = {*dir(tuple), *dir(Exception)}
    return sorted(name for name in {*dir(kind), *fields} - inherited if not name.startswith("_"))


def _documented(name):
    """Whether a page names this member, which is what makes it public."""
    pages = [*cohort.FOLDER.parents[1].glob("docs/*.md"), cohort.FOLDER.parents[1] / "README.md"]
    return any(re.search(rf"[`.]{name}\b", page.read_text(encoding="utf-8")) for page in pages)


def names(everything=True):
    """By dotted name, the arguments of what can be called, and None for anything else."""
    objects = {name: getattr(jm, name) for name in jm.__all__}
    objects |= {f"plot.{name}": getattr(jm.plot, name) for name in jm.plot.__all__}
    for name, kind in list(objects.items()):
        members = _members(kind) if inspect.isclass(kind) else []
        own = (member for member in members if everything or _documented(member))
        objects |= {f"{name}.{member}": getattr(kind, member, None) for member in own}
    for module, listed in FOR_AUTHORS.items():
        for name in listed:
            kind, prefix = getattr(module, name), module.__name__.removeprefix("jaxmsm.")
            objects[f"{prefix}.{name}"] = kind if name in ("Affine", "Block", "Kind") else None
            for member in set(AUTHORS_MEMBERS.get(name, ())) & set(_members(kind)):
                objects[f"{prefix}.{name}.{member}"] = None
    results = (jm.Fit, jm.Likelihood, jm.Replicates, jm.StudyReplicates)  # which users never make
    return {
        name: _arguments(value)
        if callable(value) and value not in results and not name.endswith(("Error", "Warning"))
        else None
        for name, value in sorted(objects.items())
    }


def flags():
    found = {}
    for command in ("fit", "design", "simulate", "screen", "demo"):
        arguments = _app.app[command].assemble_argument_collection()
        found[command] = [name for argument in arguments for name in argument.names]
    return found


_DATA = '[data]\nsubject = "id"\ntime = "time"\nstate = "state"\n'
_MODEL = '[model]\ntransitions = ["1->2"]\ncovariates = "x"\n'
_STUDY = """[study]
truth = { "1->2" = -1, "1->2:x" = 0.5 }
protocol = { visits = %s, end = 2 }
population.x = { family = "bernoulli", p = 0.5 }
[design]
labels = "1->2:x"
n = 100
recruit_cost = 1
visit_cost = 0.5
budget = 300
max_visits = 3
"""
_FILES = (
    (_config.read_fit, _DATA + _MODEL + '[hidden]\nemissions = { errors = ["1->2"] }\n'),
    (_config.read_fit, _DATA + _MODEL + '[mixture]\nclasses = { a = [], b = ["1->2"] }\n'),
    *(
        (_config.read_fit, f'{_DATA}{_MODEL}[hidden]\nemissions.{name} = {{ family = "{name}" }}\n')
        for name in ("normal", "poisson", "bernoulli", "exactly", "autoregressive")
    ),
    (_config.read_fit, _DATA + "[case_control]\n"),
    (_config.read_fit, _DATA + "[transition_glm]\n"),
    (_study_config.read_study, _MODEL + _STUDY % "{ mean = 3 }" + "[analysis]\n"),
    (_study_config.read_study, _MODEL + _STUDY % "{ mean = 3 }"),
    (_study_config.read_study, "[illness_death_study]\n"),
    (_study_config.read_study, "[case_control_study]\n"),
    (_config.read_fit, _DATA + _MODEL),
)


def toml_keys():
    """By table, the keys that the reader checks a file against."""
    found = {}
    with tempfile.TemporaryDirectory() as folder:
        for read, text in _FILES:
            Path(folder, "a.toml").write_text(text)
            with (
                mock.patch.object(_config, "require_keys", wraps=_config.require_keys) as check,
                mock.patch.object(_study_config, "require_keys", check),
                contextlib.suppress(jm.InputError),
            ):
                read(Path(folder, "a.toml"))
            for _, where, known, _ in (call.args for call in check.call_args_list):
                found[where] = sorted({*found.get(where, ()), *known})
    return found


def labels():
    kinds = {kind: make() for kind, make in saved.KINDS.items()}
    kinds["phases"] = cohort.model(phases={1: 2}), cohort.panel()
    separate = {"classes": dict.fromkeys("ab", cohort.TRANSITIONS), "separate": ["1->2"]}
    kinds["separate"] = jm.Mixture(cohort.model(), **separate), cohort.panel()
    return {kind: list(jm.likelihood(*both).names) for kind, both in kinds.items()}


def _layout(result):
    """The names by which a program picks things out of a result."""
    if isinstance(result, pd.DataFrame):
        return [f"index {name}" for name in result.index.names] + [*map(str, result.columns)]
    if isinstance(result, jm.Estimate):
        return [*result.axes, *result.to_frame().columns]
    if isinstance(result, dict):
        inner = (f"{k}.{name}" for k, v in result.items() for name in _layout(v))
        return [*result, *inner]
    return []


def _from_a_fit(panel):
    model = jm.Markov(["1->2"], covariates="x")
    fit = jm.fit(model, panel)
    rng = np.random.default_rng(0)
    markers = pd.DataFrame(rng.binomial(2, 0.3, (panel.n_subjects, 2)), panel.subjects, ["a", "b"])
    hits = jm.screen(fit, markers, on="1->2", permutations=9)
    mixture = jm.load(saved.FOLDER / "mixture.v1.json", panel=cohort.panel())
    misread = jm.load(saved.FOLDER / "misread.v1.json")
    return {
        "summary": fit.summary(),
        "profile": fit.profile("1->2"),
        "influence": fit.influence(),
        "score_residuals": fit.score_residuals(),
        "decode": fit.decode(),
        "classes": mixture.classes(),
        "prevalence": fit.prevalence([1]),
        "pearson_test": fit.pearson_test(2).table,
        "bootstrap": fit.bootstrap(2).summary(),
        "compare_fits": jm.compare_fits([fit]),
        "sensitivity": jm.sensitivity(model, panel, covariates=["x"]),
        "state_table": panel.state_table(),
        "rates": fit.rates(),
        "sojourn": fit.sojourn(),
        "transition_matrix": fit.transition_matrix(1),
        "occupancy": fit.occupancy([1]),
        "time_in_states": fit.time_in_states(1),
        "error_matrix": misread.error_matrix(),
        "screen": hits,
        "screen.attrs": hits.attrs,
        "refit_markers": jm.refit_markers(fit, markers, variants=["a"], on="1->2"),
    }


def _printed(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as out, mock.patch.object(_cache, "enable"):
        assert main([*map(str, arguments), "--json"]) == 0
    return json.loads(out.getvalue())


def _from_commands(folder, panel):
    (model := folder / "model.toml").write_text(_DATA + _MODEL)
    (study := folder / "study.toml").write_text(_MODEL + _STUDY % "2")
    panel.frame.to_csv(data := folder / "data.csv", index=False)
    markers = pd.DataFrame({"id": panel.subjects, "a": np.arange(panel.n_subjects) % 3})
    markers.to_csv(folder / "markers.csv", index=False)
    out = ("--out", folder / "out")
    found = {"fit --json": _printed("fit", model, data, "--bootstrap", 2)}
    found["design --json"] = _printed("design", study)
    found["simulate --json"] = _printed("simulate", study, "--n", 50, "--replicates", 2, *out)
    found["simulate --out"] = pd.read_csv(folder / "out")
    found["screen --json"] = _printed(
        "screen", model, data, folder / "markers.csv", "--on", "1->2", *out
    )
    found["screen --out"] = pd.read_csv(folder / "out", sep="\t")
    planned = _study_config.read_study(study).study
    found["cheapest"] = planned.cheapest(
        "1->2:x", recruit_cost=1, visit_cost=0.5, max_visits=3
    ).table
    return found | {"simulate": planned.simulate(50).frame}


def results():
    rng = np.random.default_rng(0)
    onset, time = rng.exponential(3, 200).repeat(3), np.tile(np.arange(3), 200)
    rows = {"id": np.arange(200).repeat(3), "time": time, "state": 1 + (time > onset)}
    frame = pd.DataFrame(rows | {"x": rng.normal(size=200).repeat(3)})
    panel = cohort.panel(frame[time <= onset + 1])
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        found = _from_a_fit(panel) | _from_commands(Path(folder), panel)
    return {name: _layout(result) for name, result in found.items()}


LISTS = {"flags": flags, "toml_keys": toml_keys, "labels": labels, "results": results}

if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    whole = {"names": names(everything=False)} | {name: make() for name, make in LISTS.items()}
    sections = (
        f' "{name}": {{\n'
        + ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in section.items())
        + "\n }"
        for name, section in whole.items()
    )
    with open(FOLDER / f"{sys.argv[1]}.json", "x", encoding="utf-8") as file:
        file.write("{\n" + ",\n".join(sections) + "\n}\n")
