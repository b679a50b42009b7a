"""Progress of long jobs, on standard error: a bar at a terminal, and otherwise a line now and then."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from regimewatch.console.terminal import note
from regimewatch.pipeline.core.progress import Progress

_LINE_SECONDS = 3.0


@contextmanager
def progress_bar(*, plain: bool = False) -> Iterator[Progress]:
    """`plain` is for jobs that print to the same terminal as they go."""
    if plain or not sys.stderr.isatty():
        yield _lines(note)
        return
    from rich.console import Console
    from rich.progress import Progress as Bar

    with Bar(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("Starting", total=None)
        yield lambda stage, done, total: bar.update(task, description=stage, completed=done, total=total or None)


@contextmanager
def progress_in_log(*, as_json: bool) -> Iterator[Progress]:
    """For a worker, which seldom has any to show: the bar appears with the first report."""
    if as_json or not sys.stderr.isatty():
        yield _lines(logging.getLogger("regimewatch").info)
        return
    with ExitStack() as stack:
        bar = cache(lambda: stack.enter_context(progress_bar()))
        yield lambda stage, done, total: bar()(stage, done, total)


def _lines(say: Callable[[str], None]) -> Progress:
    last = time.monotonic()

    def report(stage: str, done: int, total: int) -> None:
        nonlocal last
        if total and done < total and time.monotonic() - last > _LINE_SECONDS:
            last = time.monotonic()
            say(f"{stage}: {done / total:.0%}")

    return report
