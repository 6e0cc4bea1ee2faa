"""How far a long job has got, and that a compilation is going on."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_MOMENT = 1.0  # seconds, after which a wait is shown
_COMPILING = "Compiling for this model"

Notice = Callable[[str], None]
"""Shows a text for the time being. An empty one removes it."""

_notices: list[Notice | None] = []  # of the jobs under way; None for one that was told to be quiet


def _in_notebook() -> bool:
    return "ipykernel" in sys.modules and not sys.stderr.isatty()


def _is_watched() -> bool:
    return sys.stderr is not None and (sys.stderr.isatty() or _in_notebook())


class _StatusLine:
    """One line of standard error, which each text writes over."""

    def __init__(self) -> None:
        self.width = 0

    def __call__(self, text: str) -> None:
        end = "" if text else "\r"
        print(f"\r{text:<{self.width}}", end=end, file=sys.stderr, flush=True)
        self.width = len(text)


class _CellOutput:
    """An output of a notebook's cell, which each text replaces."""

    def __init__(self, display: Callable[..., Any]) -> None:
        self.display, self.handle = display, None

    def __call__(self, text: str) -> None:
        content = {"text/plain": text} if text else {}
        if self.handle is None:
            self.handle = self.display(content, raw=True, display_id=True)
        else:
            self.handle.update(content, raw=True)


def _new_notice() -> Notice:
    """A saved notebook would keep every line that was written to standard error."""
    module = sys.modules.get("IPython.display") if _in_notebook() else None
    return _StatusLine() if module is None else _CellOutput(module.display)


@contextmanager
def compiling() -> Iterator[None]:
    """After a moment this says so where a person is watching, and leaves no trace when done."""
    notice = _notices[-1] if _notices else _new_notice() if _is_watched() else None
    if notice is None:
        yield
        return
    done, began = threading.Event(), time.monotonic()

    def count() -> None:
        shown = False
        while not done.wait(_MOMENT):
            notice(f"{_COMPILING}: {time.monotonic() - began:.0f} s")
            shown = True
        if shown:
            notice("")

    counter = threading.Thread(target=count, daemon=True)
    counter.start()
    try:
        yield
    finally:
        done.set()
        counter.join()


@contextmanager
def progress_bar(
    count: int | None, title: str, wanted: bool | None
) -> Iterator[Callable[[int], None]]:
    """On standard error; by default only where a person is watching."""
    shown = _is_watched() if wanted is None else wanted
    display = _silence if not shown else _counter if _in_notebook() else _bar
    with display(count, title) as (advance, notice):
        _notices.append(notice)
        try:
            yield advance
        finally:
            _notices.remove(notice)


Display = Iterator[tuple[Callable[[int], None], Notice | None]]


@contextmanager
def _silence(_count: int | None, _title: str) -> Display:
    yield lambda _done: None, None


@contextmanager
def _bar(count: int | None, title: str) -> Display:
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as bar:
        task = bar.add_task(title, total=count)
        yield (
            lambda done: bar.advance(task, done),
            lambda text: bar.update(task, description=text or title),
        )


@contextmanager
def _counter(count: int | None, title: str) -> Display:
    """One line, rewritten each second, since in a notebook rich's bar needs ipywidgets."""
    total, began, line = 0, time.monotonic(), _StatusLine()
    shown = began

    def show() -> None:
        line(f"{title}: {total:,}" + ("" if count is None else f" of {count:,}"))

    def advance(done: int) -> None:
        nonlocal total, shown
        total += done
        if time.monotonic() > shown + _MOMENT:
            shown = time.monotonic()
            show()

    try:
        yield advance, line
    finally:
        if shown > began:
            show()
            print(file=sys.stderr)
