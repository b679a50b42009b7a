"""Sends one made-up alert to a receiver, to show that alerts reach it. It needs no Kafka and no Postgres."""

import secrets
from datetime import UTC, datetime

from regimewatch.agents.stages.delivery.sender import Sender
from regimewatch.schemas.config import Config
from regimewatch.schemas.errors import ServiceError, UsageError, suggest
from regimewatch.schemas.messages import Alert, Reason


def try_receiver(config: Config, name: str) -> Alert:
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
    if failure := Sender(name, receiver, page=None).send([alert], {}):  # the page has no such alert to link to
        raise ServiceError(f"Delivery to {name} failed ({failure.cause}). Check the settings under [delivery.{name}].")
    return alert
