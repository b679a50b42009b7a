"""A child process that logs to a file and cannot outlive this one."""

import os
import re
import signal
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import IO

from regimewatch.schemas.errors import ServiceError

from . import guard
from .files import lock

Command = Sequence[str | Path]

_COMPLAINT = re.compile(r"\b(ERROR|FATAL|PANIC|[Ee]rror:)|^Caused by: |^Exception in |^[\w.]+(Exception|Error)\b")
_OUTPUT_BYTES = 2**20
"""How much of the end of a log is read."""
_SIGNAL_STATUS = 128
"""A shell, and so the guard, reports death by a signal as this plus the signal's number."""


class Process:
    """A command that runs under guard.py, with its output in a log.

    The log doubles as a lock. Every descendant inherits it, so it is free exactly when the last has gone.
    """

    def __init__(
        self,
        command: Command,
        log: Path,
        *,
        stop_signal: signal.Signals = signal.SIGTERM,
        env: Mapping[str, str] | None = None,
    ) -> None:
        self.log = log
        with claim(log) as output:
            self._log_start = output.seek(0, os.SEEK_END)
            self._guard = subprocess.Popen(
                [sys.executable, "-I", "-S", guard.__file__, str(os.getpid()), str(stop_signal.value), *command],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                cwd=log.parent,
                env=env,
                start_new_session=True,  # Ctrl-C must reach only the owner, which stops things in order.
            )

    @property
    def running(self) -> bool:
        return self._guard.poll() is None

    def wait(self) -> int:
        """Waits for the exit status. An interruption stops the process."""
        try:
            return self._guard.wait()
        finally:
            self.stop()

    def stop(self) -> None:
        self._end(signal.SIGTERM)

    def kill(self) -> None:
        self._end(signal.SIGUSR1)

    def _end(self, request: signal.Signals) -> None:
        if self.running:
            self._guard.send_signal(request)
            self._guard.wait()
            claim(self.log).close()

    def output(self) -> str:
        """The last megabyte that this process logged."""
        try:
            with self.log.open("rb") as log:
                log.seek(max(self._log_start, log.seek(0, os.SEEK_END) - _OUTPUT_BYTES))
                return log.read().decode(errors="replace")
        except FileNotFoundError:
            return ""

    def cause(self) -> str:
        """Why the process ended, for a message."""
        status = self._guard.poll()
        if status in (_SIGNAL_STATUS + signal.SIGKILL, -signal.SIGKILL):
            return "it was killed (SIGKILL), by someone or for lack of memory"
        lines = [line.strip() for line in self.output().splitlines() if line.strip()]
        if status in (0, _SIGNAL_STATUS + signal.SIGTERM):
            return "it was told to stop"
        complaints = [line for line in lines if _COMPLAINT.search(line)]
        telling = list(dict.fromkeys(complaints))[-3:] or lines[-2:]
        return "\n  ".join(line[:400] for line in telling) or "it logged nothing"


def claim(log: Path) -> IO[bytes]:
    """Opens the log once all its earlier writers, such as the servers of a killed owner, have gone."""
    output = log.open("ab")
    if not lock(output, timeout=guard.GRACE_SECONDS + 10):
        output.close()
        raise ServiceError(f"An earlier process is still writing to {log}. Find it with `lsof {log}` and end it.")
    return output
