"""Loopback ports that a server keeps from one start to the next."""

import random
import socket
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from regimewatch.schemas.errors import ServiceError

from .files import write_private

HOST = "127.0.0.1"

# Below the ports that systems give to outgoing connections, one of which could take a stopped server's.
_CANDIDATES = range(15_000, 32_000)


def is_free(port: int) -> bool:
    try:
        socket.create_server((HOST, port)).close()
    except OSError:
        return False
    return True


def free_port(avoid: Collection[int] = ()) -> int:
    for port in random.SystemRandom().sample(_CANDIDATES, 200):
        if port not in avoid and is_free(port):
            return port
    raise ServiceError(f"No port can be opened on {HOST}. Check that the loopback interface is up.")


def remembered_port(record: Path, avoid: Collection[int] = ()) -> int:
    """The port named in `record` if it is free; otherwise a new one, which is written there."""
    with suppress(FileNotFoundError, ValueError, OverflowError):
        port = int(record.read_text())
        if port and port not in avoid and is_free(port):
            return port
    port = free_port(avoid)
    write_private(record, f"{port}\n")
    return port
