"""Where a server listens."""

from regimewatch.schemas.errors import UsageError


def parse_address(text: str) -> tuple[str, int]:
    """HOST:PORT, or a port on loopback."""
    host, _, port = text.rpartition(":")
    if not (port.isascii() and port.isdigit() and int(port) < 65_536):
        raise UsageError(f"{text!r} is not an address. Write a port, or HOST:PORT.")
    return host.strip("[]") or "127.0.0.1", int(port)
