"""How far a long job has got."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(
    count: int | None, title: str, wanted: bool | None
) -> Iterator[Callable[[int], None]]:
    """On standard error; by default only where a person is watching."""
    notebook = "ipykernel" in sys.modules and not sys.stderr.isatty()
    if not (sys.stderr.isatty() or notebook if wanted is None else wanted):
        yield lambda _done: None
        return
    if notebook:
        with _counter(count, title) as advance:
            yield advance
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    console = Console(stderr=True)
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=console, redirect_stdout=False) as bar:
        task = bar.add_task(title, total=count)
        yield lambda done: bar.advance(task, done)


@contextmanager
def _counter(count: int | None, title: str) -> Iterator[Callable[[int], None]]:
    """One line, rewritten each second, since in a notebook rich's bar needs ipywidgets."""
    total, began = 0, time.monotonic()
    shown = began

    def show(end: str) -> None:
        whole = "" if count is None else f" of {count:,}"
        print(f"\r{title}: {total:,}{whole}", end=end, file=sys.stderr, flush=True)

    def advance(done: int) -> None:
        nonlocal total, shown
        total += done
        if time.monotonic() > shown + 1:
            shown = time.monotonic()
            show("")

    try:
        yield advance
    finally:
        if shown > began:
            show("\n")
