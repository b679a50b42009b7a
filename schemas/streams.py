"""The configuration of one stream."""

import codecs
from collections.abc import Collection, Mapping
from datetime import date, datetime
from itertools import pairwise
from math import inf
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

from msgspec import Meta, Struct, field, structs

from regimewatch.schemas.durations import (
    DAY,
    HOUR,
    MILLISECOND,
    MINUTE,
    NEVER,
    SECOND,
    Duration,
    DurationOrNever,
    spell,
)
from regimewatch.schemas.errors import suggest
from regimewatch.schemas.rules import Rule

MAX_SLOTS = 100_000
"""In a window."""
MAX_CYCLE_SLOTS = 10_000
"""A longer cycle is cut, and goes on as a new one."""
CYCLE_SLOTS = 100
"""The nominal length of a cycle, for timeouts and budgets."""
MIN_SENSITIVITY, MAX_SENSITIVITY = 0.001, 100.0
KINDS = ("events", "sensors")
VOLUME_FIELD = "events"
"""Stands for the number of events in a window, where a channel's name would."""
FORMATS = ("auto", "json", "telegraf", "line-protocol", "senml", "connect", "cloudevents", "registry", "access-log")
TIME_FORMATS = ("day-first", "month-first", "s", "ms", "us", "ns", "spreadsheet")

Field = Annotated[str, Meta(min_length=1)]
Topic = Annotated[str, Meta(pattern=r"^[A-Za-z0-9._-]{1,249}$")]

Value = str | int | float | bool
Markers = list[int | float | str]

UNSET = Duration(-1)
"""A duration that the user left out. `Stream` replaces it with the default."""

RATE_UNIT = HOUR
"""A counter's rate is what it gains in this time, so that kWh become kW."""
_ACCEPTANCE_WINDOWS = 30
"""The default of `accept_after` is this many windows, or a day if that is longer."""


def channel_label(channel: str, counters: Collection[str]) -> str:
    """The words for what is watched of a channel."""
    return f"{channel} per hour" if channel in counters else channel


def channel_title(channel: str, counters: Collection[str], units: Mapping[str, str]) -> str:
    unit = f" ({units[channel]})" if channel in units else ""
    return channel + unit + channel_label(channel, counters).removeprefix(channel)


class Mute(Struct, frozen=True, kw_only=True):
    """A maintenance period, in event time."""

    start: Any = field(name="from")
    """When it begins, in the stream's `timezone` unless it has an offset."""
    until: Any
    """When it ends."""
    every: Duration | None = None
    """Repeats it, at the same hour on the local clock."""
    keys: list[str] | None = None
    """The keys that it covers. The default is all."""

    def __post_init__(self) -> None:
        for moment in (self.start, self.until):
            if isinstance(moment, str):
                datetime.fromisoformat(moment)
            elif not isinstance(moment, date):
                raise ValueError(f"{moment!r} is not a time. Write one such as 2025-03-01T02:00:00")
        if self.every == 0:
            raise ValueError("`every` is zero. Remove it for a period that does not repeat")


class Stream(Struct, kw_only=True):
    """A table [streams.NAME]: how to read a topic's records, cut them into windows, and judge those.

    A stream of events has categorical `attributes`, and one of sensors has numeric `channels`. Each value of `key`
    gets models of its own. Time is cut into windows, and a window into slots.

    Making one checks the settings against each other and fills in `window`, `slot` and `grace`. A mistake raises a
    ValueError that names the remedy. With `cycle`, `window` becomes a nominal length for timeouts.
    """

    kind: str
    """`events` or `sensors`."""
    topic: Topic | None = None
    """The source topic, if it is not named as the stream is. Streams may share one."""
    format: str = "auto"
    """Narrows the formats that a record is recognised in to one."""
    time: Field | Annotated[list[Field], Meta(min_length=2, max_length=2)] | None = None
    """The field with the event time, or two for a date and a time of day. Without it, Kafka's timestamp serves."""
    time_format: str | None = None
    """How to read a time that could mean several things."""
    key: Field | Annotated[list[Field], Meta(min_length=1, max_length=8)] | None = None
    """Each value of this field, or of a list of fields, gets models of its own."""
    where: dict[str, Value | Annotated[list[Value], Meta(min_length=1)]] = {}
    """Only records with these values are used, such as `{ method = ["GET", "POST"] }`."""
    attributes: Annotated[list[Field], Meta(max_length=32)] = []
    """For events: up to 32 categorical fields."""
    channels: Annotated[list[Field], Meta(max_length=1024)] = []
    """For sensors: up to 1,024 fields with numbers or switches."""
    bins: dict[str, Annotated[list[float], Meta(min_length=1, max_length=255)]] = {}
    """Makes categories of a number, such as `{ duration_ms = [100, 1000] }`."""
    units: dict[str, Annotated[str, Meta(min_length=1, max_length=40)]] = {}
    """By channel, such as `{ flow = "l/s" }`. Plots show them, and so do the reasons of `signal`, limits and peers."""
    counters: list[Field] = []
    """The channels that only grow. Their rate per hour is watched."""
    angles: list[Field] = []
    """The channels in degrees, where 359 is next to 0."""
    pivot: list[Field] = []
    """Where a record has one reading: the fields with the channel's name and with its value."""
    missing: Markers | dict[str, Markers] = []
    """The values that mean no reading, as a list for every field or as a table by field."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark, where the data cannot tell."""
    encoding: str | None = None
    """A file's encoding, if it is neither Unicode nor Windows-1252."""
    cycle: Field | None = None
    """For sensors, instead of `window`: each run of this field's value is a window, cut at 10,000 slots."""
    window: Duration = UNSET
    """The stretch of time that is judged at once. Windows are aligned to the epoch, or to `timezone`."""
    slot: Duration = UNSET
    """The time step inside a window, which it must divide. The default is the window, or 1s for cycles. Readings in one
    slot are averaged, except a counter's."""
    warmup: Duration | None = None
    """Until then a key raises no alert and its scores are null, though its regimes are tracked. The default is 30
    windows, which for sensors must have data."""
    grace: Duration = UNSET
    """How long a window waits for stragglers, in event time. The default is a tenth of the window, from 5s to 5m, and
    at most half of the window."""
    timezone: str | None = None
    """For times without an offset, for the bounds of windows, and for daily rhythms. The default is UTC."""
    sensitivity: Annotated[float, Meta(ge=MIN_SENSITIVITY, le=MAX_SENSITIVITY)] = 1.0
    """The false alerts a month that a healthy key aims at. Raise it to hear of smaller changes."""
    accept_after: DurationOrNever | None = None
    """How long a change must hold steady before its alert resolves as `accepted`, or `"never"`. The default is a day or
    30 windows, whichever is longer."""
    mute: list[Mute] = []
    """Periods in which no alert is raised."""
    watch: dict[str, Rule] = {}
    """A table of rules for each channel that has any."""
    unique: Field | None = None
    """A record that repeats this field within its key's window is dropped as a duplicate."""
    peers: bool | Field = False
    """`true` also compares each key with the others. A field's name compares it within that field's groups."""
    retire_after: DurationOrNever | None = None
    """A key that has been silent so long is retired. The default is never."""
    max_keys: Annotated[int, Meta(ge=1)] = 1_000_000
    """The most keys in a shard, and for `scan` in the file."""
    detectors: dict[str, dict[str, Any]] = {}
    """A table of options for each detector. Naming any replaces the default set."""

    def __post_init__(self) -> None:
        if self.kind not in KINDS:
            raise ValueError(f"there is no kind {self.kind!r}. {suggest(self.kind, KINDS)}".rstrip("."))
        if isinstance(self.key, list) and len(self.key) == 1:
            (self.key,) = self.key  # so that stored models fit either spelling
        self._check_fields()
        self._check_bins_and_units()
        self._check_channel_kinds()
        self._check_formats()
        self._settle_times()
        self._check_rules()
        if self.timezone is not None:
            try:
                ZoneInfo(self.timezone)
            except (ZoneInfoNotFoundError, ValueError, OSError):
                hint = suggest(self.timezone, sorted(available_timezones())).rstrip(".")
                raise ValueError(f"there is no time zone {self.timezone!r}. {hint}") from None

    @property
    def fields(self) -> list[str]:
        """The fields that detectors see."""
        return self.attributes or self.channels

    def label(self, channel: str) -> str:
        """What is watched of a channel, and the name under which its windows are kept."""
        return channel_label(channel, self.counters)

    def title(self, channel: str) -> str:
        """The `label` with its unit, for people."""
        return channel_title(channel, self.counters, self.units)

    @property
    def keys(self) -> list[str]:
        """The fields whose values, joined with a slash, make the key."""
        return [self.key] if isinstance(self.key, str) else self.key or []

    def markers(self, name: str) -> Markers:
        """The values that mean that this field has none."""
        return self.missing.get(name, []) if isinstance(self.missing, dict) else self.missing

    @property
    def times(self) -> list[str]:
        """The fields with the event time: none, one, or a date and a time of day."""
        return [self.time] if isinstance(self.time, str) else self.time or []

    @property
    def acceptance(self) -> int:
        """How long a change must hold before it is the new normal: `accept_after`, or its default."""
        return max(DAY, _ACCEPTANCE_WINDOWS * self.window) if self.accept_after is None else int(self.accept_after)

    @property
    def retirement(self) -> int:
        """How long a silence retires a key: `retire_after`, or never."""
        return NEVER if self.retire_after is None else int(self.retire_after)

    @property
    def measures(self) -> list[str]:
        """What has a number in each window: the channels, or the count of events."""
        return self.channels or [VOLUME_FIELD]

    @property
    def peer_field(self) -> str | None:
        """The field that names each key's group of peers."""
        return self.peers if isinstance(self.peers, str) else None

    def replace(self, **settings: Any) -> Self:
        """A changed copy, which is checked again."""
        return structs.replace(self, **({"window": UNSET} if self.cycle else {}) | settings)

    @property
    def slots(self) -> int:
        """In a window; for cycles, at most."""
        return MAX_CYCLE_SLOTS if self.cycle else self.window // self.slot

    def _check_fields(self) -> None:
        if self.kind == "sensors":
            if self.attributes:
                raise ValueError("`attributes` is for events. List a sensor's numeric fields as `channels`")
            if not self.channels:
                raise ValueError('`channels` is missing. List the numeric fields, such as channels = ["pressure"]')
        elif self.channels or self.cycle:
            raise ValueError('`channels` and `cycle` are for sensors. Remove them, or set kind = "sensors"')
        elif not self.attributes:
            raise ValueError('`attributes` is missing. List the categorical fields, such as attributes = ["status"]')
        if twice := [name for names in (self.fields, self.keys) for name in names if names.count(name) > 1]:
            raise ValueError(f"{twice[0]!r} is listed twice. Remove one")

    def _check_bins_and_units(self) -> None:
        for setting, names, among, known in (
            ("bins", self.bins, "attributes", self.attributes),
            ("units", self.units, "channels", self.channels),
        ):
            if name := next((name for name in names if name not in known), None):
                problem = f"`{setting}` has {name!r}, which is not in `{among}`. Add it there or correct it"
                raise ValueError(f"{problem}. {suggest(name, known)}".rstrip(". "))
        for name, edges in self.bins.items():
            if not all(low < high for low, high in pairwise([-inf, *edges, inf])):
                raise ValueError(f"the `bins` of {name!r} do not rise. List their edges in order, as in [10, 100]")

    def _check_channel_kinds(self) -> None:
        for setting, names in (("counters", self.counters), ("angles", self.angles)):
            if names and self.kind != "sensors":
                raise ValueError(f'`{setting}` is for sensors. Remove it, or set kind = "sensors"')
            for name in names:
                if name not in self.channels:
                    hint = suggest(name, self.channels).rstrip(".")
                    raise ValueError(
                        f"`{setting}` has {name!r}, which is not in `channels`. Add it there or correct it. {hint}"
                    )
                if names.count(name) > 1:
                    raise ValueError(f"{name!r} is listed twice in `{setting}`. Remove one")
        if both := [name for name in self.counters if name in self.angles]:
            raise ValueError(f"{both[0]!r} is in both `counters` and `angles`. Remove it from one")

    def _check_rules(self) -> None:
        for name in self.watch:
            if name not in self.measures:
                hint = suggest(name, self.measures).rstrip(".")
                raise ValueError(f"`watch` has {name!r}, which is no channel. Remove or correct it. {hint}")
        if self.peers and not self.key:
            raise ValueError("`peers` compares keys, and there is no `key`. Add one, or remove `peers`")
        if self.peers and self.cycle:
            raise ValueError("`peers` compares keys in the same window, and cycles share none. Remove one of them")
        if self.peer_field is not None and [self.peer_field] == self.keys:
            raise ValueError("`peers` names the key, so each would be alone. Name what keys share, or write true")
        if self.unique is not None and self.unique in (*self.keys, *self.attributes):
            raise ValueError(f"`unique` is {self.unique!r}, which many records share. Name a record's own id")
        if self.retirement <= self.window:
            raise ValueError(f"`retire_after` is no longer than a window of {spell(self.window)}. Lengthen it")

    def _check_formats(self) -> None:
        for name in self.missing if isinstance(self.missing, dict) else ():
            if name not in self.fields:
                hint = suggest(name, self.fields).rstrip(".")
                raise ValueError(
                    f"`missing` has {name!r}, which is no channel or attribute. Remove or correct it. {hint}"
                )
        if self.format not in FORMATS:
            raise ValueError(f"there is no format {self.format!r}. {suggest(self.format, FORMATS)}".rstrip("."))
        if self.time_format is not None and self.time_format not in TIME_FORMATS and "%" not in self.time_format:
            raise ValueError(f'`time_format` is one of {", ".join(TIME_FORMATS)}, or a pattern such as "%Y%m%d"')
        if self.pivot and (len(self.pivot) != 2 or not self.channels):
            raise ValueError(
                '`pivot` names the two fields of a reading, such as ["sensor", "value"], and needs `channels`'
            )
        try:
            b"".decode(codecs.lookup(self.encoding or "utf-8").name)
        except LookupError:
            raise ValueError(f'there is no encoding {self.encoding!r}. Write one such as "cp1250"') from None

    def _settle_times(self) -> None:
        if self.cycle:
            if self.window != UNSET:
                raise ValueError("`cycle` stands instead of `window`. Remove one of them")
            self.slot = Duration(SECOND) if self.slot == UNSET else self.slot
            self.window = Duration(CYCLE_SLOTS * self.slot)
        if self.window == UNSET:
            raise ValueError('`window` is missing. Add one, such as window = "1m"')
        if self.slot == UNSET:
            self.slot = self.window
        if min(self.window, self.slot) < MILLISECOND:
            raise ValueError("`window` and `slot` must be 1ms or longer")
        if self.window % self.slot:
            raise ValueError(
                f"a window of {spell(self.window)} is not a whole number of {spell(self.slot)} slots. "
                "Choose a `slot` that divides `window`"
            )
        if self.slots > MAX_SLOTS:
            raise ValueError(f"a window has {self.slots:,} slots, and the limit is {MAX_SLOTS:,}. Lengthen `slot`")
        if self.grace == UNSET:
            self.grace = Duration(min(max(self.window // 10, 5 * SECOND), self.window // 2, 5 * MINUTE))
