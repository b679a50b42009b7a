"""Takes alert messages to one receiver: filters them, groups them, and tries until they are taken."""

import logging
import random
from collections.abc import Sequence

from regimewatch.agents.observability import metrics
from regimewatch.agents.stages.delivery.sender import Sender
from regimewatch.agents.stages.delivery.wording import SEVERITIES
from regimewatch.schemas.messages import Alert
from regimewatch.schemas.receivers import Receiver

log = logging.getLogger("regimewatch")

_MAX_BACKOFF_SECONDS = 20.0
_MOST_REMEMBERED = 200_000


class Notifier:
    """Gathers one receiver's alerts into groups, and tries each group again until it is taken."""

    def __init__(self, name: str, receiver: Receiver, page: str | None) -> None:
        self._name, self._receiver = name, receiver
        self._sender = Sender(name, receiver, page)
        self.pace = self._sender.pace
        self._opened_as: dict[str, str] = {}
        self._group: list[Alert] = []  # stays the same from one try to the next, and so keeps its id
        self._backoff = 0.0
        self.waiting: list[Alert] = []
        self.next_try = 0.0

    @property
    def idle(self) -> bool:
        return not self.waiting and not self._group

    def add(self, alerts: Sequence[Alert]) -> None:
        receiver = self._receiver
        for alert in alerts:
            grave = SEVERITIES.index(alert.severity) >= SEVERITIES.index(receiver.min_severity)
            if (receiver.streams is None or alert.stream in receiver.streams) and (
                grave or alert.id in self._opened_as
            ):
                self.waiting.append(alert)
                if alert.status == "open":
                    self._opened_as.setdefault(alert.id, alert.severity)
        while len(self._opened_as) > _MOST_REMEMBERED:
            del self._opened_as[next(iter(self._opened_as))]

    def forget(self) -> None:
        """What was not taken is read from the topic again."""
        self.waiting, self._group = [], []

    def attempt(self, now: float) -> None:
        if self.idle or now < self.next_try:
            return
        if not self._group:
            self._group, self.waiting = self.waiting[: self.pace.most], self.waiting[self.pace.most :]
        group = self._group
        failure = self._sender.send(group, self._opened_as)
        metrics.DELIVERIES.labels(self._name, "failed" if failure else "delivered").inc()
        if failure and not failure.about_content:
            self._backoff = min(2 * self._backoff or 1, _MAX_BACKOFF_SECONDS)
            wait = max(self._backoff * random.uniform(0.7, 1), failure.retry_after)
            log.warning("Delivery to %s failed (%s), and is tried again in %.0f s", self._name, failure.cause, wait)
            self.next_try = now + wait
            return
        self._backoff, self.next_try = 0.0, now + self.pace.spacing
        if failure and group[1:]:  # too large, or one of them is at fault
            self._group, self.waiting = group[: len(group) // 2], group[len(group) // 2 :] + self.waiting
            return
        if failure:
            log.error("%s refuses alert %s (%s), which is passed over", self._name, group[0].id, failure.cause)
            metrics.DELIVERIES.labels(self._name, "refused").inc()
        self._group = []
        for alert in group:
            if alert.status == "resolved":
                self._opened_as.pop(alert.id, None)
