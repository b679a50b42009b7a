"""The user's cache folder, where downloaded programs are kept."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from platformdirs import user_cache_path

from regimewatch.schemas.errors import ServiceError

from .files import lock

_DOWNLOAD_SECONDS = 900
"""How long to wait for another process's download."""


def cache_folder() -> Path:
    return user_cache_path("regimewatch").absolute()


@contextmanager
def downloading() -> Iterator[Path]:
    """Waits for this process's turn to add to the cache, and gives a scratch folder there."""
    cache = cache_folder()
    cache.mkdir(parents=True, exist_ok=True)
    with (cache / "lock").open("ab") as turn:
        if not lock(turn, timeout=_DOWNLOAD_SECONDS):
            raise ServiceError(f"another process is still downloading to {cache}. Wait for it, or end it.")
        with tempfile.TemporaryDirectory(dir=cache, prefix="download-") as scratch:
            yield Path(scratch)
