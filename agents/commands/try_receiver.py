"""Sends one made-up alert or incident to a receiver, to show that they reach it. It needs no Kafka and no Postgres."""

import secrets
from datetime import UTC, datetime

from regimewatch.agents.stages.delivery.sender import Sender
from regimewatch.agents.stages.delivery.wording import Notice
from regimewatch.schemas.config import Config
from regimewatch.schemas.errors import ServiceError, UsageError, suggest
from regimewatch.schemas.messages import Alert, Incident, Reason


def try_receiver(config: Config, name: str) -> Notice:
    if not config.delivery:
        raise UsageError("The configuration has no receiver. Add a table such as [delivery.on-call].")
    if name not in config.delivery:
        raise UsageError(f"There is no receiver {name!r}. {suggest(name, config.delivery)}")
    receiver = config.delivery[name]
    now = datetime.now(UTC).replace(microsecond=0)
    # A stream and a severity that it is sent, so that its own routing is tried too.
    alert = Alert(
        stream=next(iter(receiver.streams or config.streams)),
        key="test",
        id=f"test-{secrets.token_hex(8)}",
        status="open",
        started_at=now,
        raised_at=now,
        ended_at=None,
        severity=receiver.min_severity,
        score=1.0,
        detectors=["test"],
        reasons=[Reason("test", None, 0.0, 0.0, "This is a test of delivery from Regimewatch. Nothing is wrong.")],
    )
    notice = _incident_of(alert) if receiver.send == "incidents" else alert
    if failure := Sender(name, receiver, page=None).send([notice], {}):  # the page has no such alert to link to
        raise ServiceError(f"Delivery to {name} failed ({failure.cause}). Check the settings under [delivery.{name}].")
    return notice


def _incident_of(alert: Alert) -> Incident:
    shared = {name: getattr(alert, name) for name in Incident.__struct_fields__ if hasattr(alert, name)}
    return Incident(
        **shared, key_count=1, keys=[alert.key], key_prefix=None, peer_group=None, alert_count=1, worst_alert=alert.id
    )
