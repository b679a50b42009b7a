"""Private files and file locks."""

import tempfile
import time
from pathlib import Path
from typing import IO


def write_private(path: Path, text: str) -> None:
    """Replaces the file in one step, readable by its owner alone."""
    with tempfile.NamedTemporaryFile("w", encoding="utf-8", dir=path.parent, prefix=".", delete=False) as draft:
        draft.write(text)
    Path(draft.name).replace(path)


def lock(file: IO[bytes], timeout: float = 0) -> bool:
    """Tries to take a lock that lasts until every process that has this open file has closed it or died."""
    import fcntl  # Windows has none, and must get as far as the message that says so.

    deadline = time.monotonic() + timeout
    while True:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            if time.monotonic() >= deadline:
                return False
            time.sleep(0.02)
        else:
            return True
