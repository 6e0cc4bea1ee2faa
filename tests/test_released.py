"""A program written against a release keeps working, and its saved files stay as they are."""

import functools
import hashlib
import json

import pytest

from tests.support import released, saved

RELEASES = {path.stem: json.loads(path.read_text()) for path in released.FOLDER.glob("*.json")}
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def breaks(old, new):
    """How a call that suited the `old` arguments would fail, or mean something else."""
    if new is None:
        return ["can no longer be called"]
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    found = []
    for place, (name, kind, default) in enumerate(old):
        if name not in now:
            found += [f"lacks {name}"] * (not kind.startswith("VAR"))
        elif kind in POSITIONAL and (now[name][0] != place or now[name][1] not in POSITIONAL):
            found.append(f"has moved {name}")
        elif kind != "POSITIONAL_ONLY" == now[name][1]:
            found.append(f"no longer takes {name} by name")
        elif default not in (None, "optional", now[name][2]) or (default and not now[name][2]):
            found.append(f"has another default for {name}")
    known = {name for name, *_ in old}
    required = (n for n, kind, default in new if default is None and not kind.startswith("VAR"))
    return found + [f"now needs {name}" for name in required if name not in known]


def test_each_kind_of_break_is_seen():
    a, b = ["a", "POSITIONAL_OR_KEYWORD", None], ["b", "KEYWORD_ONLY", "1"]
    c = ["c", "POSITIONAL_OR_KEYWORD", "None"]
    assert breaks([a, b], [a, c, b]) == []
    assert breaks([a, b], [a]) == ["lacks b"]
    assert breaks([a], [c, a]) == ["has moved a"]
    assert breaks([b], [[*b[:2], "2"]]) == ["has another default for b"]
    assert breaks([b], [a, b]) == ["now needs a"]


@pytest.mark.parametrize("release", RELEASES)
def test_names_and_arguments(release):
    now, then = released.names(), RELEASES[release]["names"]
    assert sorted(then.keys() - now.keys()) == []
    broken = {name: breaks(old, now[name]) for name, old in then.items() if old is not None}
    assert {name: found for name, found in broken.items() if found} == {}


@functools.cache
def current(section):
    return released.LISTS[section]()


@pytest.mark.parametrize("section", released.LISTS)
@pytest.mark.parametrize("release", RELEASES)
def test_flags_keys_labels_and_columns(release, section):
    now, then = current(section), RELEASES[release][section]
    lost = {key: [x for x in old if x not in now.get(key, ())] for key, old in then.items()}
    assert {key: found for key, found in lost.items() if found} == {}
    if section == "labels":  # their order is that of theta
        assert {key: now[key] for key in then} == then


def test_the_saved_files_of_each_release_are_unchanged():
    sums = "".join(path.read_text() for path in released.FOLDER.glob("*.sha256")).splitlines()
    assert len(sums) > 30
    for digest, name in map(str.split, sums):
        assert hashlib.sha256((saved.FOLDER / name).read_bytes()).hexdigest() == digest, name
