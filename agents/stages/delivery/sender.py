"""One request to a receiver, in the form and at the pace that its kind wants."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any, NamedTuple

from regimewatch.agents.stages.delivery import payloads
from regimewatch.agents.stages.delivery.transport import Failure, Transport
from regimewatch.agents.stages.delivery.wording import Notice
from regimewatch.schemas.connections import reveal
from regimewatch.schemas.receivers import Receiver


class Pace(NamedTuple):
    spacing: float
    """Seconds after one request in which what follows is gathered."""
    most: int
    """Messages in one request."""


_PACES = {
    "webhook": Pace(1.0, 1000),
    "alertmanager": Pace(1.0, 1000),
    # People read these, so they gather for longer.
    "slack": Pace(5.0, 1000),
    "teams": Pace(5.0, 1000),
    # The Events API takes one event a call, and about 120 calls a minute.
    "pagerduty": Pace(0.5, 1),
}


class Sender:
    """Posts groups of messages to one receiver. Making one reads its secrets, and fails if they cannot be used."""

    def __init__(self, name: str, receiver: Receiver, page: str | None) -> None:
        self.pace = _PACES[receiver.kind]
        self._kind = receiver.kind
        self._page = page
        self._routing_key = reveal(receiver.routing_key, f"delivery.{name}.routing_key").strip()
        self._transport = Transport(name, receiver)

    def send(self, group: Sequence[Notice], opened_as: Mapping[str, str]) -> Failure | None:
        """`opened_as` has the severity that each open alert was first sent with, or each incident last."""
        failure = self._transport.post(self._payload(group, opened_as), payloads.group_id(group))
        if failure and failure.about_content and self._kind == "pagerduty":
            # Our events keep to its limits, so the key is the likely cause. Passing them over would lose every page.
            return replace(failure, cause=f"{failure.cause}; check `routing_key`", about_content=False)
        return failure

    def _payload(self, group: Sequence[Notice], opened_as: Mapping[str, str]) -> Any:
        match self._kind:
            case "webhook":
                return payloads.webhook(group, self._page)
            case "slack":
                return payloads.slack(group, self._page)
            case "teams":
                return payloads.teams(group, self._page)
            case "pagerduty":
                (notice,) = group
                return payloads.pagerduty(notice, self._page, self._routing_key)
            case "alertmanager":
                return payloads.alertmanager(group, self._page, opened_as, datetime.now(UTC))
