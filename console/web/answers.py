"""What the API answers. The report holds the same.

A docstring on one of these classes goes into the OpenAPI document, so remarks for developers are comments.
"""

from datetime import datetime
from typing import Any, Generic, Literal, TypeVar

from pydantic import BaseModel, Field

from regimewatch.schemas.messages import Resolution

T = TypeVar("T")


class Page(BaseModel, Generic[T]):
    items: list[T]
    next: int | None = Field(description="The `offset` of the next page; null on the last.")

    @classmethod
    def of(cls, items: list[T], offset: int, limit: int) -> "Page[T]":
        """`items` has one beyond the limit if there are more."""
        return cls(items=items[:limit], next=offset + limit if len(items) > limit else None)


class Problem(BaseModel):
    detail: str = Field(description="The cause, in words.")


class Reason(BaseModel):
    field: str
    value: str | None
    observed: float | None
    expected: float | None
    text: str


# An alert from its start to its end, with the user's verdict.
class Episode(BaseModel):
    id: str
    stream: str
    key: str
    status: str
    started_at: datetime
    raised_at: datetime
    ended_at: datetime | None
    severity: str
    score: float = Field(description="Its worst window, as a multiple of the alert threshold.")
    detectors: list[str]
    reasons: list[Reason]
    verdict: Literal["real", "false"] | None = None
    note: str | None = None
    # The CSV has these as its columns, in order, so new ones go last.
    resolution: Resolution | None = Field(None, description="Only `recovered` says that the values are back to usual.")
    previous: str | None = Field(None, description="The id of the key's last alert with the same cause.")
    last_seen: datetime | None = Field(None, description="When that alert ended.")


class StreamSettings(BaseModel):
    name: str
    kind: str
    key: str | None = Field(description="The field that holds the key.")
    channels: list[str]
    timezone: str
    has_shapelets: bool
    pictures: list[str] = Field([], description="The detectors that `/api/picture` can draw.")


# One stream's counts and troubles.
class Health(BaseModel):
    stream: str
    records: int
    keys: int
    windows: int
    warming_up: int
    rejected: dict[str, int]
    closed_until: datetime | None
    open_alerts: int
    unpublished: int = 0
    error: str | None = None
    notes: list[str] = []
    open_incidents: int = 0


class Overview(BaseModel):
    streams: list[Health]
    idle_seconds: float | None = Field(description="Since a worker last stored a score.")


class LastReading(BaseModel):
    at: datetime = Field(description="The latest time in a closed window.")
    values: dict[str, float] = Field(
        description="By channel, while that window is kept. For events, their count in it."
    )


# A row of the list of keys.
class KeyState(BaseModel):
    stream: str
    key: str
    warmup_left: int = Field(description="Windows until it can alert.")
    regime: int | None
    regime_name: str | None
    regime_since: datetime | None
    alert: Episode | None = Field(description="The gravest that is open, or else its latest.")
    open_alerts: int
    last_reading: LastReading | None = None


# The gravest alert of a key in one stretch of time.
class HeatmapCell(BaseModel):
    alert: str = Field(description="Its id.")
    severity: str
    text: str = Field(description="Its first reason.")


class HeatmapRow(BaseModel):
    key: str
    cells: list[HeatmapCell | None]


class Heatmap(BaseModel):
    stream: str
    start: datetime
    step_seconds: float = Field(description="The length of each column.")
    alerts: list[int] = Field(description="How many were open in each column, on all keys.")
    alerted_keys: int
    rows: list[HeatmapRow] = Field(description="The keys with the gravest alerts, by name.")


class Regime(BaseModel):
    regime: int
    name: str | None
    first_seen: datetime
    last_seen: datetime
    windows: int
    merged_into: int | None = Field(default=None, description="The older regime that it proved to be the same as.")


# An unbroken stretch of time in one regime. The JSON calls these `stays`.
class Segment(BaseModel):
    regime: int
    started_at: datetime
    ended_at: datetime | None
    reasons: list[Reason]


class Series(BaseModel):
    name: str
    times: list[float] = Field(description="Milliseconds since 1970.")
    values: list[float | None] = Field(description="Null marks a gap.")
    label: str | None = Field(default=None, description="For readings, what they are: a counter's are its rate.")


# All that is drawn for one key over a span.
class Timeline(BaseModel):
    stream: str
    key: str
    first: datetime = Field(description="The start of all that is known of the key.")
    last: datetime
    start: datetime
    end: datetime
    regimes: list[Regime]
    stays: list[Segment]
    alerts: list[Episode]
    readings: list[Series] = Field(description="For events, their count in each window.")
    scores: list[Series]
    notes: list[str] = Field(description="What is missing, and why.")


# A top value of one of a regime's components.
class Part(BaseModel):
    component: int
    share: float
    field: str
    value: str | None
    weight: float


# One way in which a regime differs from the usual one.
class Difference(BaseModel):
    field: str
    value: str | None
    here: float | str | None = Field(description="A share of events, or a channel's level.")
    usual: float | str | None


class RegimeDetail(BaseModel):
    stream: str
    key: str
    regime: Regime
    usual: Regime = Field(description="The key's regime with the most windows.")
    same: list[Regime] = Field(description="The regimes that merges have made one with it. `stays` has theirs too.")
    parts: list[Part]
    differences: list[Difference]
    stays: Page[Segment]


class Mark(BaseModel):
    kind: Literal["expected", "limit", "peers"]
    value: float


class Comparison(Series):
    """Readings, with the 10th, 50th and 90th percentile of the same slot in earlier windows that had no alert."""

    low: list[float | None]
    usual: list[float | None]
    high: list[float | None]
    least: list[float | None] = Field([], description="With `centre` and `most`, the band that it was expected in.")
    centre: list[float | None] = []
    most: list[float | None] = []
    basis: str | None = Field(None, description="What that band was taken from.")
    reference: Mark | None = Field(None, description="What the alert's reason measures it against.")
    departure: tuple[float, float] | None = Field(None, description="The time and the value at which it left the band.")
    is_named: bool = Field(False, description="Whether a reason is about it.")


# An earlier alert with the same cause.
class Similar(BaseModel):
    alert: Episode
    close: bool = Field(description="Alike in size as well as in cause.")


# As the message, with the status `open` or `resolved`, and what operators have done.
class IncidentState(BaseModel):
    id: str
    stream: str
    status: str
    severity: str
    score: float
    started_at: datetime
    raised_at: datetime
    ended_at: datetime | None
    resolution: Resolution | None
    reasons: list[Reason]
    key_count: int
    keys: list[str] = Field(description="The worst 100.")
    key_prefix: str | None
    peer_group: str | None
    alert_count: int
    worst_alert: str
    acknowledged_at: datetime | None = None
    snoozed_until: datetime | None = Field(None, description="Null unless it is snoozed now.")


# All that an alert's page shows.
class Evidence(BaseModel):
    alert: Episode
    regime: Regime | None
    readings: list[Comparison]
    normal_windows: int
    similar: list[Similar]
    notes: list[str]
    slices: list[Comparison] = Field(description="For events, the shares of the slices that its reasons name.")
    until: datetime = Field(description="The end of the part of it that is drawn.")
    incident: IncidentState | None = None


class ActionTaken(BaseModel):
    action: str
    stored_at: datetime
    alert_id: str | None = Field(description="Null if it was taken on the whole incident.")
    key: str | None
    until: datetime | None
    note: str | None


class IncidentDetail(BaseModel):
    incident: IncidentState
    evidence: Evidence = Field(description="Of its worst alert.")
    earlier: list[IncidentState] = Field(description="With the same first reason.")
    actions: list[ActionTaken] = Field(description="The latest first.")


class ActionOutcome(BaseModel):
    done: bool = Field(description="False if there was nothing left to do.")
    detail: str


class ShapeletModel(BaseModel):
    stream: str
    version: str | None = Field(description="Null until one is trained.")
    slot_seconds: float
    display: dict[str, Any] | None = Field(description="Its `range`, `roc`, `shapelets` and `examples`.")


class Picture(BaseModel):
    stream: str
    key: str
    detector: str
    caption: str
    figure: dict[str, Any] | None = Field(description="Plotly's `data` and `layout`, with times on the stream's clock.")
    notes: list[str] = Field(description="Why there is no figure.")
