"""An open incident: a running account of its alerts, of bounded size however many they are."""

import os
import re
from heapq import nsmallest
from typing import Literal

import msgspec

from regimewatch.pipeline.alerts.changes import Change
from regimewatch.pipeline.alerts.episode import MAX_REASONS
from regimewatch.pipeline.alerts.severity import WIDESPREAD_KEYS
from regimewatch.pipeline.core.time import from_datetime, to_datetime
from regimewatch.pipeline.fleet.subjects import subject_of
from regimewatch.schemas.messages import SEVERITIES, Alert, Incident, Reason, Resolution, Severity

MAX_KEYS = 100
"""The worst keys, which a message lists."""
MAX_FINDINGS = 32
"""Subjects that are counted. Any that come later are rare ones."""
GROWTH_FACTOR = 1.5
"""An incident is updated when it has this many times the keys that it was last said to have."""
_LEAST_GOOD_FIRST: tuple[Resolution, ...] = ("accepted", "retired", "reset", "recovered")
_UP_TO_SEPARATOR = re.compile(r".*[/.:_ -]", re.DOTALL)


class Example(msgspec.Struct, order=True):
    """An alert's reason. The least is the best example: one that came first in its alert, and then the worst."""

    is_side_effect: bool
    mildness: float
    key: str
    alert_id: str


class Finding(msgspec.Struct):
    """How many alerts opened with one subject, and the best example of it."""

    example: Example
    reason: Reason
    alerts: int = 0
    first_in: int = 0
    """How many of them gave it as their first reason."""


class Tally(msgspec.Struct, kw_only=True):
    """What it says depends on which changes it has been given, and hardly on their order."""

    id: str
    subjects: list[str]
    """Those of its first alert. An alert needs one of them to join."""
    first_alert: str
    started: int
    last_start: int
    raised: int
    ended: int
    common_prefix: str
    group: str
    """Empty unless all of its keys are in one."""
    open_alerts: int = 0
    alert_count: int = 0
    key_count: int = 0
    gravest: Severity = "info"
    resolution: Resolution = "recovered"
    worst: dict[str, float] = {}
    findings: dict[str, Finding] = {}
    told_severity: Severity | None = None
    told_keys: int = 0

    @classmethod
    def begin(cls, incident_id: str, subjects: list[str], change: Change) -> "Tally":
        alert = change.alert
        started, raised = from_datetime(alert.started_at), from_datetime(alert.raised_at)
        return cls(
            id=incident_id,
            subjects=subjects,
            first_alert=alert.id,
            started=started,
            last_start=started,
            raised=raised,
            ended=started,
            common_prefix=alert.key,
            group=change.group,
        )

    @property
    def severity(self) -> Severity:
        return "critical" if self.gravest == "warning" and self.key_count >= WIDESPREAD_KEYS else self.gravest

    def admit(self, change: Change, *, is_new_key: bool) -> None:
        """Counts an alert in. `note` must follow."""
        alert = change.alert
        started = from_datetime(alert.started_at)
        self.started = min(self.started, started)
        self.last_start = max(self.last_start, started)
        self.raised = min(self.raised, from_datetime(alert.raised_at))
        self.common_prefix = os.path.commonprefix([self.common_prefix, alert.key])  # noqa: RUF071 (keys are no paths)
        self.group = self.group if change.group == self.group else ""
        self.open_alerts += 1
        self.alert_count += 1
        self.key_count += is_new_key
        for place, (subject, reason) in enumerate(_by_subject(alert).items()):
            if subject in self.findings or len(self.findings) < MAX_FINDINGS:
                finding = self.findings.setdefault(subject, Finding(_example(alert, place), reason))
                finding.alerts += 1
                finding.first_in += not place

    def note(self, alert: Alert) -> None:
        """Takes the latest state of one of its alerts."""
        self.gravest = max(self.gravest, alert.severity, key=SEVERITIES.index)
        self.worst[alert.key] = max(alert.score, self.worst.get(alert.key, 0.0))
        if len(self.worst) > 2 * MAX_KEYS:
            self.worst = {key: self.worst[key] for key in self._worst_keys()}
        for place, (subject, reason) in enumerate(_by_subject(alert).items()):
            if (finding := self.findings.get(subject)) and (example := _example(alert, place)) <= finding.example:
                finding.example, finding.reason = example, reason
        if alert.ended_at:
            self.open_alerts -= 1
            self.ended = max(self.ended, from_datetime(alert.ended_at))
            self.resolution = min(self.resolution, alert.resolution or "recovered", key=_LEAST_GOOD_FIRST.index)

    def tell(self, stream: str, *, any_growth: bool = False) -> list[Incident]:
        """The messages that are due since it was last asked."""
        statuses: list[Literal["open", "updated", "resolved"]] = []
        has_grown = self.key_count > self.told_keys if any_growth else self.key_count >= GROWTH_FACTOR * self.told_keys
        if self.told_severity is None:
            statuses.append("open")
        elif self.open_alerts and (has_grown or self.severity != self.told_severity):
            statuses.append("updated")
        if not self.open_alerts:
            statuses.append("resolved")
        if statuses:
            self.told_severity = self.severity
            self.told_keys = self.key_count
        return [self.message(stream, status) for status in statuses]

    def state(self, stream: str) -> Incident:
        """As the table has it."""
        return self.message(stream, "open" if self.open_alerts else "resolved")

    def message(self, stream: str, status: Literal["open", "updated", "resolved"]) -> Incident:
        ranked = sorted(self.findings.items(), key=lambda each: (-each[1].first_in, -each[1].alerts, each[0]))
        findings = [finding for _, finding in ranked[:MAX_REASONS]]
        prefix = _UP_TO_SEPARATOR.match(self.common_prefix) if self.key_count > 1 else None
        return Incident(
            stream=stream,
            id=self.id,
            status=status,
            severity=self.severity,
            score=max(self.worst.values()),
            started_at=to_datetime(self.started),
            raised_at=to_datetime(self.raised),
            ended_at=to_datetime(self.ended) if status == "resolved" else None,
            resolution=self.resolution if status == "resolved" else None,
            reasons=list(map(self._reason, findings)),
            key_count=self.key_count,
            keys=self._worst_keys(),
            key_prefix=prefix[0] if prefix else None,
            peer_group=self.group or None,
            alert_count=self.alert_count,
            worst_alert=findings[0].example.alert_id if findings else self.first_alert,
        )

    def _worst_keys(self) -> list[str]:
        return nsmallest(MAX_KEYS, self.worst, key=lambda key: (-self.worst[key], key))

    def _reason(self, finding: Finding) -> Reason:
        if self.key_count == 1:
            return finding.reason
        among = f", the worst of {finding.alerts:,} alerts" if finding.alerts > 1 else ""
        return msgspec.structs.replace(finding.reason, text=f"{finding.reason.text} (on {finding.example.key}{among})")


def _example(alert: Alert, place: int) -> Example:
    return Example(place > 0, -alert.score, alert.key, alert.id)


def _by_subject(alert: Alert) -> dict[str, Reason]:
    """The first reason about each."""
    reasons: dict[str, Reason] = {}
    for reason in alert.reasons:
        reasons.setdefault(subject_of(reason), reason)
    return reasons
