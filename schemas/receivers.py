"""The configuration of one receiver of alerts."""

from typing import Literal

from msgspec import Struct

from regimewatch.schemas.connections import Secret
from regimewatch.schemas.durations import HOUR, NEVER, SECOND, DurationOrNever
from regimewatch.schemas.messages import Severity

_PAGERDUTY_URL = "https://events.pagerduty.com/v2/enqueue"


class Receiver(Struct, kw_only=True):
    """Where alerts are delivered, and which of them."""

    kind: Literal["webhook", "slack", "teams", "pagerduty", "alertmanager"]
    """What takes the messages."""
    url: Secret = ""
    """Where it listens. PagerDuty needs one only for the EU: `https://events.eu.pagerduty.com/v2/enqueue`."""
    routing_key: Secret = ""
    """For PagerDuty: the key of the service's Events API v2 integration."""
    send: Literal["alerts", "incidents"] = "alerts"
    """Incidents are for people, and alerts for programs."""
    remind_after: DurationOrNever | None = None
    """How long an incident may go unacknowledged before it is sent again. The default is an hour, but `"never"` for
    PagerDuty and Alertmanager, which remind people themselves."""
    streams: list[str] | None = None
    """The streams that it hears of. The default is all."""
    min_severity: Severity = "warning"
    """Anything less severe is left out."""
    headers: dict[str, Secret] = {}
    """Added to each request. Each value may be a secret."""

    def __post_init__(self) -> None:
        if self.kind == "pagerduty":
            if not self.routing_key:
                raise ValueError("`routing_key` is missing. Add the key of the service's Events API v2 integration")
            self.url = self.url or _PAGERDUTY_URL
        elif self.routing_key:
            raise ValueError('`routing_key` is for PagerDuty. Remove it, or set kind = "pagerduty"')
        if not self.url:
            raise ValueError("`url` is missing. Add it")
        if self.remind_after is not None and self.send != "incidents":
            raise ValueError('`remind_after` is for incidents. Remove it, or set send = "incidents"')
        if self.reminder < SECOND:
            raise ValueError('`remind_after` is shorter than a second. Lengthen it, or write "never"')

    @property
    def reminder(self) -> int:
        """`remind_after`, or its default. PagerDuty and Alertmanager remind people themselves."""
        default = NEVER if self.kind in ("pagerduty", "alertmanager") else HOUR
        return default if self.remind_after is None else int(self.remind_after)

    def __repr__(self) -> str:
        return f"Receiver({self.kind!r}, ...)"  # a webhook's URL is its password
