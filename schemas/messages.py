"""The messages on the output topics. Every time in them is an event time, in UTC."""

from datetime import datetime
from typing import Annotated, Literal, get_args

from msgspec import Meta, Struct

VERSION = 1

PEERS = "peers"
"""Stands in `detectors` for an alert that a comparison with the key's peers has raised."""

Bytes = bytes  # `DeadLetter` has a field of that name
Severity = Literal["info", "warning", "critical"]
SEVERITIES: tuple[Severity, ...] = get_args(Severity)
"""The mildest first."""
Resolution = Literal["recovered", "accepted", "retired", "reset"]


class Reason(Struct, frozen=True):
    """One thing that moved."""

    field: Annotated[str, Meta(description="The attribute or channel; several are joined by ' & '.")]
    value: Annotated[str | None, Meta(description="The category, or null where there is none.")]
    observed: float
    expected: float
    text: Annotated[str, Meta(description="The same in words. Its wording may change.")]


class RegimeShift(Struct, frozen=True, kw_only=True, tag_field="type", tag="regime_shift"):
    """A key entered another regime."""

    version: int = VERSION
    stream: str
    key: str
    id: str
    at: Annotated[datetime, Meta(description="The start of the first window in the new regime.")]
    from_regime: Annotated[int | None, Meta(description="Null for a key's first regime.")]
    to_regime: Annotated[int, Meta(description="The same whenever that regime returns.")]
    is_new: bool
    reasons: list[Reason]
    merged: Annotated[bool, Meta(description="Whether `from_regime` has proved to be the same as `to_regime`.")] = False


class Alert(Struct, frozen=True, kw_only=True, tag_field="type", tag="alert"):
    """An alert, which is one cause on one key, was opened or resolved."""

    version: int = VERSION
    stream: str
    key: str
    id: Annotated[str, Meta(description="Shared by an episode's two messages.")]
    status: Literal["open", "resolved"]
    started_at: Annotated[datetime, Meta(description="The start of the episode's first window.")]
    raised_at: Annotated[datetime, Meta(description="The end of the window that raised it.")]
    ended_at: Annotated[datetime | None, Meta(description="The end of its last strange window; null while open.")]
    severity: Severity
    score: Annotated[float, Meta(description="The worst window so far, as a multiple of the alert threshold.")]
    detectors: list[str]
    reasons: list[Reason]
    models: Annotated[dict[str, str], Meta(description="The version of each trained detector's model.")] = {}
    resolution: Annotated[Resolution | None, Meta(description="Why it was resolved; null while open.")] = None
    previous: Annotated[str | None, Meta(description="The id of the key's last alert with the same cause.")] = None
    last_seen: Annotated[datetime | None, Meta(description="When that alert ended.")] = None


class Incident(Struct, frozen=True, kw_only=True, tag_field="type", tag="incident"):
    """An incident, which is the alerts of one stream that share a time and a cause, was opened, updated or resolved."""

    version: int = VERSION
    stream: str
    id: Annotated[str, Meta(description="Shared by all of an incident's messages.")]
    status: Annotated[
        Literal["open", "updated", "resolved"], Meta(description="`updated` when it turns more severe, or grows.")
    ]
    severity: Severity
    score: Annotated[float, Meta(description="That of its worst alert.")]
    started_at: Annotated[datetime, Meta(description="The earliest start among its alerts.")]
    raised_at: Annotated[datetime, Meta(description="When the first of them was raised.")]
    ended_at: Annotated[datetime | None, Meta(description="The latest end among them; null while one is open.")]
    resolution: Annotated[Resolution | None, Meta(description="`recovered` only if all of them have; null while open.")]
    reasons: Annotated[list[Reason], Meta(description="The commonest among its alerts, each at its worst.")]
    key_count: Annotated[int, Meta(description="How many keys it has touched.")]
    keys: Annotated[list[str], Meta(description="The worst 100, worst first.")]
    key_prefix: Annotated[str | None, Meta(description="What all of several keys begin with, such as 'plant-2/'.")]
    peer_group: Annotated[str | None, Meta(description="The group of `peers` that all of its keys are in.")]
    alert_count: int
    worst_alert: Annotated[str, Meta(description="The id of the alert behind its first reason.")]


class Score(Struct, frozen=True, kw_only=True, tag_field="type", tag="score"):
    """One detector's score for one window."""

    version: int = VERSION
    stream: str
    key: str
    detector: str
    start: datetime
    end: datetime
    score: Annotated[float | None, Meta(description="Higher is stranger. Null during warm-up.")]
    slot_scores: Annotated[list[float | None] | None, Meta(description="One for each slot from `start`.")] = None


class Origin(Struct, frozen=True):
    """Where a record stands in Kafka."""

    topic: str
    partition: int
    offset: int


class DeadLetter(Struct, frozen=True, kw_only=True, tag_field="type", tag="dead_letter"):
    """A record that could not be used."""

    version: int = VERSION
    stream: str
    key: Annotated[str, Meta(description="The model key, or '' where it is not known.")]
    cause: str
    detail: str
    origin: Origin
    bytes: Annotated[bytes | None, Meta(description="The record's value, in base64; null where it had none.")]
    truncated: Annotated[bool, Meta(description="Whether `bytes` is only the start of the value.")] = False
    used_in_part: Annotated[bool, Meta(description="Whether its other events or channels were used.")] = False
    record_key: Annotated[Bytes | None, Meta(description="Its Kafka key, in base64.")] = None
    headers: list[tuple[str, Bytes | None]] = []
    timestamp: Annotated[int | None, Meta(description="Its Kafka timestamp, in milliseconds.")] = None


_Text = Annotated[str, Meta(max_length=2000, pattern="^[^\\x00]*$")]
_Time = Annotated[datetime, Meta(tz=True)]


class Label(Struct, frozen=True, kw_only=True, tag_field="type", tag="label"):
    """A verdict on an alert, or on a span of one key's time. Users produce these."""

    version: Annotated[int, Meta(le=VERSION)] = VERSION
    verdict: Annotated[Literal["real", "false"] | None, Meta(description="Null takes a verdict back.")]
    alert_id: _Text | None = None
    stream: Annotated[_Text | None, Meta(description="Needed for a span, where there are several streams.")] = None
    key: Annotated[str, Meta(max_length=512, pattern="^[^\\x00]*$")] = ""
    start: _Time | None = None
    end: _Time | None = None
    note: _Text | None = None

    def __post_init__(self) -> None:
        if self.alert_id is None and not (self.start and self.end and self.start < self.end):
            raise ValueError("A verdict needs an alert's id, or a start and a later end")


Message = RegimeShift | Alert | Score
