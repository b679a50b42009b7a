"""Who may ask: the Host header, the token, and where a write comes from."""

import hmac
from ipaddress import ip_address
from urllib.parse import urlsplit

from starlette.requests import Request

from regimewatch.schemas.connections import from_environment, reveal
from regimewatch.schemas.errors import ConfigError

TOKEN_VARIABLE = "REGIMEWATCH_TOKEN"
SIGN_IN = "/api/session"
_MIN_TOKEN_CHARACTERS = 16
"""A shorter token is refused at start-up."""
_MAX_BODY_BYTES = 32_768
"""A write with a larger body is refused unread."""


def read_token() -> str | None:
    if (secret := from_environment(TOKEN_VARIABLE)) is None:
        return None
    token = reveal(secret, "The token").strip()
    if len(token) < _MIN_TOKEN_CHARACTERS or not (token.isascii() and token.isprintable()):
        raise ConfigError(
            f"The token must be {_MIN_TOKEN_CHARACTERS} or more ASCII characters. Make one with `openssl rand -hex 16`."
        )
    return token


def is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _same(given: str, wanted: str) -> bool:
    return hmac.compare_digest(given.encode(errors="replace"), wanted.encode())


class Access:
    """Decides whether a request may go on. Without a token, only requests addressed to localhost may."""

    def __init__(self, token: str | None) -> None:
        self._token = token
        # A browser keeps this instead of the token. Cookies ignore ports, so each token has a name of its own.
        self.cookie_value = hmac.new((token or "").encode(), b"cookie", "sha256").hexdigest()
        self.cookie_name = "regimewatch-" + hmac.new((token or "").encode(), b"name", "sha256").hexdigest()[:6]

    def accepts(self, token: str) -> bool:
        return self._token is None or _same(token, self._token)

    def refusal(self, request: Request) -> tuple[int, str] | None:
        """The status and the cause, if it may not go on."""
        try:
            host = urlsplit("//" + request.headers.get("host", "")).hostname
        except ValueError:
            host = None
        if not host:
            return 400, "The Host header is missing or malformed."
        # Another site can point its name at this machine, but its pages have no token.
        if self._token is None and not is_loopback(host):
            return 400, f"This page answers only as localhost. To reach it by another name, set {TOKEN_VARIABLE}."
        if request.method not in ("GET", "HEAD") and (refusal := _unsafe_write(request)):
            return refusal
        path = request.scope["path"]
        if path.startswith("/api/") and path != SIGN_IN and not self._signed_in(request):
            return 401, "This needs the token. Send it as `Authorization: Bearer TOKEN`."
        return None

    def _signed_in(self, request: Request) -> bool:
        scheme, _, token = request.headers.get("authorization", "").partition(" ")
        return self.accepts(token if scheme.lower() == "bearer" else "") or _same(
            request.cookies.get(self.cookie_name, ""), self.cookie_value
        )


def _unsafe_write(request: Request) -> tuple[int, str] | None:
    headers = request.headers
    if site := headers.get("sec-fetch-site"):
        foreign = site != "same-origin"
    else:  # over plain HTTP to another machine, browsers send only this
        foreign = "origin" in headers and headers["origin"].partition("://")[2] != headers["host"]
    if foreign:
        return 403, "Writes from another site's page are refused."
    if headers.get("content-type", "").partition(";")[0].strip().lower() != "application/json":
        return 415, "Send the body as application/json."
    length = headers.get("content-length", "")
    if not (length.isascii() and length.isdigit()) or "transfer-encoding" in headers:
        return 411, "Send a Content-Length."
    return (413, f"The body is over {_MAX_BODY_BYTES:,} bytes.") if int(length) > _MAX_BODY_BYTES else None
