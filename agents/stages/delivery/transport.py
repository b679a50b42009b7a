"""One HTTP POST to a receiver. No error names its URL, which may be a secret."""

import urllib.error
import urllib.request
from base64 import b64encode
from dataclasses import dataclass
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from http.client import HTTPException
from typing import Any
from urllib.parse import unquote, urlsplit

import msgspec

from regimewatch.schemas.connections import reveal
from regimewatch.schemas.errors import ConfigError
from regimewatch.schemas.receivers import Receiver

_TIMEOUT_SECONDS = 10
_MAX_RETRY_AFTER_SECONDS = 3600.0
_ALERTMANAGER_PATH = "/api/v2/alerts"


@dataclass(frozen=True, slots=True)
class Failure:
    """Why a request was not taken."""

    cause: str
    retry_after: float = 0.0
    about_content: bool = False
    """Whether the receiver refuses what was sent, so that sending the same again is of no use."""


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """A redirect would turn the POST into a GET, and could carry its headers to another host."""

    def redirect_request(self, *_: Any, **__: Any) -> None:
        return None


class Transport:
    """Posts to one receiver over HTTP."""

    def __init__(self, name: str, receiver: Receiver) -> None:
        where = f"delivery.{name}"
        self._headers = {
            header: reveal(value, f"{where}.headers.{header}") for header, value in receiver.headers.items()
        }
        if not all(text.isascii() and text.isprintable() for pair in self._headers.items() for text in pair):
            raise ConfigError(f"{where}.headers must be printable ASCII, on one line. Correct them.")
        text = reveal(receiver.url, f"{where}.url").strip()
        try:
            url = urlsplit(text)
            usable = url.scheme in ("http", "https") and url.hostname and url.port != 0
        except ValueError:
            usable = False
        if not usable or not (text.isascii() and text.isprintable()) or " " in text:
            raise ConfigError(f"{where}.url is not a URL. Write it as https://host/path.")
        if url.username is not None:
            credentials = b64encode(f"{unquote(url.username)}:{unquote(url.password or '')}".encode()).decode()
            self._headers.setdefault("Authorization", f"Basic {credentials}")
        if receiver.kind == "alertmanager":
            url = url._replace(path=url.path.rstrip("/").removesuffix(_ALERTMANAGER_PATH) + _ALERTMANAGER_PATH)
        self._url = url._replace(netloc=url.netloc.rpartition("@")[2]).geturl()
        self._opener = urllib.request.build_opener(_NoRedirects)

    def post(self, payload: Any, identity: str) -> Failure | None:
        headers = {"Content-Type": "application/json", "User-Agent": "regimewatch", "Idempotency-Key": identity}
        request = urllib.request.Request(self._url, msgspec.json.encode(payload), headers | self._headers)
        try:
            self._opener.open(request, timeout=_TIMEOUT_SECONDS).close()
        except urllib.error.HTTPError as error:
            with error:
                wait = _seconds(error.headers.get("Retry-After", ""))
                return Failure(f"it answered {error.code}", wait, error.code in (400, 413, 422))
        except (OSError, HTTPException) as error:
            reason = getattr(error, "reason", error)
            return Failure(getattr(reason, "strerror", None) or type(reason).__name__)
        return None


def _seconds(retry_after: str) -> float:
    """The header holds seconds or a date."""
    try:
        if retry_after.strip().isdigit():
            return min(float(retry_after), _MAX_RETRY_AFTER_SECONDS)
        moment = parsedate_to_datetime(retry_after)
        return min(
            (moment.replace(tzinfo=moment.tzinfo or UTC) - datetime.now(UTC)).total_seconds(), _MAX_RETRY_AFTER_SECONDS
        )
    except ValueError:
        return 0.0
