"""The thread on which one stage takes its steps."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from queue import SimpleQueue
from typing import Any


class StageThread:
    """Runs calls in turn. Python would wait at its exit for a ThreadPoolExecutor, and so for a step that hangs."""

    def __init__(self, name: str) -> None:
        self._calls = SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None]()
        self._thread = threading.Thread(target=self._run, name=name, daemon=True)
        self._thread.start()

    def submit(self, call: Callable[[], Any]) -> Future[Any]:
        future = Future[Any]()
        self._calls.put((call, future))
        return future

    def close(self) -> None:
        """Waits for the calls that were submitted."""
        self._calls.put(None)
        self._thread.join()

    def _run(self) -> None:
        while submitted := self._calls.get():
            _complete(*submitted)
            del submitted  # or a batch would stay in memory until the next call


def _complete(call: Callable[[], Any], future: Future[Any]) -> None:
    if future.set_running_or_notify_cancel():
        try:
            future.set_result(call())
        except BaseException as error:
            future.set_exception(error)
