"""The configuration of one receiver of alerts."""

from typing import Literal

from msgspec import Struct

from regimewatch.schemas.connections import Secret
from regimewatch.schemas.messages import Severity


class Receiver(Struct, kw_only=True):
    """Where alerts are delivered, and which of them."""

    kind: Literal["webhook", "slack", "alertmanager"]
    url: Secret
    streams: list[str] | None = None
    min_severity: Severity = "warning"
    headers: dict[str, Secret] = {}

    def __repr__(self) -> str:
        return f"Receiver({self.kind!r}, ...)"  # a webhook's URL is its password
