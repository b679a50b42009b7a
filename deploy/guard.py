"""Runs a command and ends it when the process that asked for it is gone.

    python guard.py OWNER_PID STOP_SIGNAL COMMAND...

SIGTERM asks the command to stop and SIGUSR1 kills it. This is a process of its own because Linux's parent-death signal
follows the starting thread, not the process, and macOS has none. It imports only the standard library.
"""

import ctypes
import math
import os
import signal
import subprocess
import sys
import time

GRACE_SECONDS = 20
"""A command that has not stopped this long after it was asked to is killed."""
_PR_SET_PDEATHSIG = 1
"""From Linux's prctl.h."""


def _die_with_guard() -> None:
    """Covers the owner and the guard being killed together."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


def guard(owner: int, stop_signal: int, command: list[str]) -> int:
    """Returns the command's exit status, as a shell would give it."""
    received: set[int] = set()
    for each in (signal.SIGTERM, signal.SIGUSR1):
        signal.signal(each, lambda number, _: received.add(number))
    try:
        child = subprocess.Popen(command, preexec_fn=_die_with_guard)
    except OSError as error:
        print(f"ERROR cannot run {command[0]}: {error.strerror}", file=sys.stderr)
        return 127

    deadline = math.inf
    while (status := child.poll()) is None:
        if signal.SIGUSR1 in received or time.monotonic() > deadline:
            child.kill()
        elif deadline == math.inf and (signal.SIGTERM in received or os.getppid() != owner):
            child.send_signal(stop_signal)
            deadline = time.monotonic() + GRACE_SECONDS
        time.sleep(0.05)
    return status if status >= 0 else 128 - status


if __name__ == "__main__":
    sys.exit(guard(int(sys.argv[1]), int(sys.argv[2]), sys.argv[3:]))
