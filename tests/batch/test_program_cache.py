"""Compiled programs on disk, and the notice of a long compilation."""

import io
import os
import stat
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import jax
import numpy as np
import pytest

from jaxmsm.batch import _program_cache, _program_key, _programs, _progress, compiled, progress_bar
from jaxmsm.kernels._uniformisation import reciprocal


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXMSM_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def compiles(monkeypatch):
    """Calls a program as a new process would, and says whether it had to be compiled."""
    seen, notice = [], _programs.compiling
    monkeypatch.setattr(_programs, "compiling", lambda: seen.append(1) or notice())

    def call(size=3, function=reciprocal):
        before = len(seen)
        monkeypatch.setattr(_programs, "_table", jax.jit(lambda: _programs._Executables()))
        np.testing.assert_array_equal(compiled()(function)(np.full(size, 4.0)), np.full(size, 0.25))
        return len(seen) > before

    return call


def test_a_program_is_kept_for_its_user_alone(folder, compiles):
    assert (compiles(), compiles()) == (True, False)
    (entry,) = folder.iterdir()
    assert [stat.S_IMODE(path.stat().st_mode) for path in (folder, entry)] == [0o700, 0o600]
    entry.chmod(0o666)
    assert (compiles(), compiles()) == (True, False)


def test_whatever_a_program_depends_on_makes_another_entry(folder, compiles, monkeypatch):
    assert compiles()
    assert compiles(size=4)
    with jax.default_matmul_precision("highest"):
        assert compiles()
    monkeypatch.setattr(_program_key, "_processor", lambda: ["another"])
    assert compiles()
    monkeypatch.setattr(_program_key, "_SOURCE", "another release")
    assert compiles()
    assert len([*folder.iterdir()]) == 5


def test_code_from_outside_the_package_is_not_kept(folder, compiles):
    assert compiles(function=lambda x: 1 / x)
    assert not folder.exists()


def test_a_damaged_entry_is_built_again(folder, compiles):
    compiles(size=4)
    (other,) = folder.iterdir()
    compiles()
    (entry,) = {*folder.iterdir()} - {other}
    whole = entry.read_bytes()
    for content in (b"", whole[:-1], whole[:99] + bytes(8) + whole[107:], other.read_bytes()):
        entry.write_bytes(content)
        assert (compiles(), compiles()) == (True, False)


def test_the_entries_used_least_lately_make_room(folder, compiles, monkeypatch):
    compiles(3), compiles(4)
    for entry in folder.iterdir():
        os.utime(entry, (1, 1))
    (folder / "notes.txt").write_text("mine")
    monkeypatch.setattr(_program_cache, "MOST_BYTES", 2.5 * entry.stat().st_size)
    assert (compiles(3), compiles(5), compiles(3), compiles(4)) == (False, True, False, True)
    assert len([*folder.iterdir()]) == 3
    assert (folder / "notes.txt").exists()


def test_writers_at_once_leave_one_sound_entry(folder):
    program, device = jax.jit(reciprocal).lower(np.ones(3)).compile(), jax.devices()[0]

    def write_and_read(_):
        _program_cache.store(folder, "key", program)
        return _program_cache.load(folder, "key", device)(np.full(3, 4.0))

    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(
            [*pool.map(write_and_read, range(12))], np.full((12, 3), 0.25)
        )
    assert [path.name for path in folder.iterdir()] == ["key.program"]


def test_a_new_process_can_run_a_program_that_calls_lapack(folder):
    program = jax.jit(jax.numpy.linalg.eigvalsh).lower(np.eye(2)).compile()
    _program_cache.store(folder, "key", program)
    script = """
import jax, numpy as np
from jaxmsm.batch._program_cache import folder, load
assert load(folder(), "key", jax.devices()[0])(np.diag([2.0, 1.0])).tolist() == [1, 2]
"""
    assert subprocess.run([sys.executable, "-c", script], timeout=120).returncode == 0


def test_a_folder_that_cannot_be_made_is_no_error(folder, compiles):
    folder.write_text("a file")
    assert (compiles(), compiles()) == (True, True)


def test_where_the_cache_is(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXMSM_CACHE", "off")
    assert _program_cache.folder() is None
    monkeypatch.delenv("JAXMSM_CACHE")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert _program_cache.folder() == tmp_path / "jaxmsm"
    with monkeypatch.context() as turned_on:
        turned_on.setenv("JAXMSM_CACHE", "1")
        assert _program_cache.folder() == tmp_path / "jaxmsm"
    jax.config.update("jax_compilation_cache_dir", str(tmp_path / "own"))
    try:
        assert _program_cache.folder() is None
    finally:
        jax.config.update("jax_compilation_cache_dir", None)


class Screen(io.StringIO):
    def __init__(self, is_terminal):
        super().__init__()
        self.isatty, self.written = lambda: is_terminal, threading.Event()

    def flush(self):
        self.written.set()


@pytest.mark.parametrize("place", ["terminal", "notebook", "file", "quiet job"])
def test_a_long_compilation_is_shown_where_a_person_is_watching(place, monkeypatch):
    screen, shown = Screen(place in ("terminal", "quiet job")), place in ("terminal", "notebook")
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(_progress, "_MOMENT", 0.001)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    monkeypatch.delitem(sys.modules, "IPython.display", raising=False)
    if place == "notebook":
        monkeypatch.setitem(sys.modules, "ipykernel", None)
    if place == "quiet job":
        with progress_bar(1, "Job", False), _progress.compiling():
            time.sleep(0.05)
    else:
        with _progress.compiling():
            screen.written.wait(60 if shown else 0.05)
    assert ("Compiling" in screen.getvalue()) == shown
    assert screen.getvalue().endswith(" \r") == shown


def test_a_notebook_keeps_no_trace_of_a_compilation(monkeypatch):
    module, shown = mock.Mock(), threading.Event()
    handle = mock.Mock()
    module.display.side_effect = lambda *_, **__: shown.set() or handle
    monkeypatch.setattr(sys, "stderr", Screen(is_terminal=False))
    monkeypatch.setattr(_progress, "_MOMENT", 0.001)
    monkeypatch.setitem(sys.modules, "ipykernel", None)
    monkeypatch.setitem(sys.modules, "IPython.display", module)
    with _progress.compiling():
        shown.wait(60)
    assert "Compiling" in module.display.call_args.args[0]["text/plain"]
    assert (handle.update.call_args.args, sys.stderr.getvalue()) == (({},), "")
