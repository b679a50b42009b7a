"""Takes alerts or incidents to one receiver: filters them, groups them, and tries until they are taken."""

import logging
import random
from collections.abc import Sequence

from regimewatch.agents.observability import metrics
from regimewatch.agents.stages.delivery.sender import Sender
from regimewatch.agents.stages.delivery.wording import Notice, noun
from regimewatch.schemas.messages import SEVERITIES, Incident
from regimewatch.schemas.receivers import Receiver

log = logging.getLogger("regimewatch")

_MAX_BACKOFF_SECONDS = 20.0
_MOST_REMEMBERED = 200_000


class Notifier:
    """Gathers one receiver's messages into groups, and tries each group again until it is taken."""

    def __init__(self, name: str, receiver: Receiver, page: str | None) -> None:
        self._name, self._receiver = name, receiver
        self._sender = Sender(name, receiver, page)
        self.pace = self._sender.pace
        self._opened_as: dict[str, str] = {}
        self._group: list[Notice] = []  # stays the same from one try to the next, and so keeps its id
        self._backoff = 0.0
        self.waiting: list[Notice] = []
        self.next_try = 0.0

    @property
    def idle(self) -> bool:
        return not self.waiting and not self._group

    def add(self, notices: Sequence[Notice]) -> None:
        for notice in notices:
            if self._wants(notice):
                self.waiting.append(notice)
                if notice.status != "resolved":
                    self._opened_as.setdefault(notice.id, notice.severity)
        while len(self._opened_as) > _MOST_REMEMBERED:
            del self._opened_as[next(iter(self._opened_as))]

    def forget(self) -> None:
        """What was not taken is read from the topic again."""
        self.waiting, self._group = [], []

    def attempt(self, now: float) -> list[Notice]:
        """Gives the messages that it is done with."""
        if self.idle or now < self.next_try:
            return []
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
            return []
        self._backoff, self.next_try = 0.0, now + self.pace.spacing
        if failure and group[1:]:  # too large, or one of them is at fault
            self._group, self.waiting = group[: len(group) // 2], group[len(group) // 2 :] + self.waiting
            return []
        if failure:
            what = f"{noun(group[0])} {group[0].id}"
            log.error("%s refuses %s (%s), which is passed over", self._name, what, failure.cause)
            metrics.DELIVERIES.labels(self._name, "refused").inc()
        self._group = []
        for notice in group:
            if notice.status == "resolved":
                self._opened_as.pop(notice.id, None)
            elif isinstance(notice, Incident):
                self._opened_as[notice.id] = notice.severity
        return group

    def _wants(self, notice: Notice) -> bool:
        receiver = self._receiver
        is_grave = SEVERITIES.index(notice.severity) >= SEVERITIES.index(receiver.min_severity)
        is_watched = receiver.streams is None or notice.stream in receiver.streams
        return is_watched and (is_grave or notice.id in self._opened_as)
