"""`serve`: the page on a socket."""

import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import uvicorn

from regimewatch.agents.store.database import Database
from regimewatch.console.web.access import TOKEN_VARIABLE, is_loopback, read_token
from regimewatch.console.web.app import create_app
from regimewatch.schemas.addresses import parse_address
from regimewatch.schemas.config import Config
from regimewatch.schemas.errors import ServiceError, UsageError


@contextmanager
def _server(config: Config, listen: str, token: str | None) -> Iterator[tuple[uvicorn.Server, socket.socket, str]]:
    host, port = parse_address(listen)
    if token is None and not is_loopback(host):
        raise UsageError(
            f"Other machines could reach {host}, and the page has no token. "
            f"Set {TOKEN_VARIABLE} or {TOKEN_VARIABLE}_FILE, or listen on 127.0.0.1."
        )
    database = Database(config)
    app = create_app(config, database, token)
    settings = uvicorn.Config(
        app, log_config=None, access_log=False, server_header=False, ws="none", timeout_graceful_shutdown=3
    )
    try:
        listener = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        cause = str(error.strerror or error).partition(" (while")[0]
        raise ServiceError(f"Cannot listen on {listen}: {cause}. Choose another address with --listen.") from None
    # Connections inherit this. Without it, each answer on a kept connection waits 40 ms for an acknowledgement.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    try:
        shown = f"[{host}]" if ":" in host else host
        yield uvicorn.Server(settings), listener, f"http://{shown}:{listener.getsockname()[1]}"
    finally:
        listener.close()
        database.close()


def run_serve(config: Config, listen: str) -> None:
    with _server(config, listen, read_token()) as (server, listener, url), suppress(KeyboardInterrupt):
        print(f"The page is at {url} until Ctrl-C.", flush=True)
        server.run([listener])


@contextmanager
def serving(config: Config, token: str | None = None) -> Iterator[str]:
    """Serves from a thread, on a free loopback port. Gives the URL."""
    with _server(config, "0", token) as (server, listener, url):
        thread = threading.Thread(target=server.run, args=([listener],), name="page", daemon=True)
        thread.start()
        try:
            yield url
        finally:
            server.should_exit = True
            thread.join()
