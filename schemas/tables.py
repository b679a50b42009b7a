"""The tables, as the newest migration leaves them. They live in the schema that the configuration names."""

from typing import Any

from sqlalchemy import (
    BigInteger,
    Boolean,
    Column,
    DateTime,
    Double,
    Identity,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    Text,
    func,
    text,
)
from sqlalchemy.dialects.postgresql import ARRAY, JSON, JSONB

REVISION = "0004"
"""The newest migration."""

SHARD_PAGES = 2**26
"""The page numbers that each shard has to itself."""

metadata = MetaData()
_TIME = DateTime(timezone=True)


def _key(name: str, kind: Any = Text) -> Column[Any]:
    return Column(name, kind, primary_key=True, autoincrement=False)


def _required(name: str, kind: Any = Text) -> Column[Any]:
    return Column(name, kind, nullable=False)


def _empty(name: str) -> Column[Any]:
    return Column(name, JSONB, nullable=False, server_default=text("'{}'"))


def _zero(name: str) -> Column[Any]:
    return Column(name, BigInteger, nullable=False, server_default=text("0"))


def _serial(name: str) -> Column[Any]:
    return Column(name, BigInteger, Identity(), primary_key=True)


def _score_columns() -> list[Column[Any]]:
    names = _required("stream"), _required("key"), _required("detector")
    return [*names, _required("window_start", _TIME), _required("window_end", _TIME), Column("score", Double)]


def _stored_at() -> Column[Any]:
    return Column("stored_at", _TIME, nullable=False, server_default=func.now())


# Public: users query these.

regime_history = Table(
    "regime_history",
    metadata,
    _key("stream"),
    _key("key"),
    _required("regime", Integer),
    _key("started_at", _TIME),
    Column("ended_at", _TIME),
    _required("reasons", JSONB),
    Index("regime_history_current", "stream", "key", postgresql_where=text("ended_at IS NULL")),
)

regimes = Table(
    "regimes",
    metadata,
    _key("stream"),
    _key("key"),
    _key("regime", Integer),
    Column("name", Text),
    _required("first_seen", _TIME),
    _required("last_seen", _TIME),
    _required("windows", BigInteger),
    Column("merged_into", Integer),  # always a regime that is not itself merged
)

regime_components = Table(
    "regime_components",
    metadata,
    _required("stream"),
    _required("key"),
    _required("regime", Integer),
    _required("component", Integer),
    _required("share", Double),
    _required("field"),
    Column("value", Text),
    _required("weight", Double),
    Index("regime_components_regime", "stream", "key", "regime"),
)

alerts = Table(
    "alerts",
    metadata,
    _key("id"),
    _key("stream"),
    _required("key"),
    _required("status"),
    _required("started_at", _TIME),
    _required("raised_at", _TIME),
    Column("ended_at", _TIME),
    _required("severity"),
    _required("score", Double),
    _required("detectors", ARRAY(Text)),
    _required("reasons", JSONB),
    _required("models", JSONB),
    Column("resolution", Text),
    Column("previous", Text),
    Column("last_seen", _TIME),
    Index("alerts_key", "stream", "key", "started_at"),
    Index("alerts_newest", "started_at", "id"),
    Index("alerts_open", "stream", postgresql_where=text("status = 'open'")),
)

incidents = Table(
    "incidents",
    metadata,
    _key("id"),
    _key("stream"),
    _required("status"),  # open or resolved
    _required("severity"),
    _required("score", Double),
    _required("started_at", _TIME),
    _required("raised_at", _TIME),
    Column("ended_at", _TIME),
    Column("resolution", Text),
    _required("reasons", JSONB),
    _required("key_count", BigInteger),
    _required("keys", ARRAY(Text)),
    Column("key_prefix", Text),
    Column("peer_group", Text),
    _required("alert_count", BigInteger),
    _required("worst_alert"),
    Column("acknowledged_at", _TIME),
    Column("snoozed_until", _TIME),
    Index("incidents_newest", "started_at", "id"),
    Index("incidents_open", "stream", postgresql_where=text("status = 'open'")),
    Index("incidents_snoozed", "stream", postgresql_where=text("snoozed_until IS NOT NULL")),
)

incident_alerts = Table(
    "incident_alerts",
    metadata,
    _key("alert_id"),
    _key("stream"),
    _required("incident_id"),
    _required("key"),
    Index("incident_alerts_incident", "incident_id", "key"),
)

actions = Table(
    "actions",
    metadata,
    _serial("number"),
    _required("stream"),
    _required("action"),
    Column("incident_id", Text),
    Column("alert_id", Text),
    Column("key", Text),
    Column("until", _TIME),
    Column("note", Text),
    _stored_at(),
    Index("actions_incident", "incident_id"),
)

# A view of `single_scores` and `bulk_scores`.
window_scores = Table("window_scores", MetaData(), *_score_columns(), _stored_at())

labels = Table(
    "labels",
    metadata,
    _key("stream"),
    _key("key"),
    _key("subject"),  # the alert's id, or the span
    Column("alert_id", Text),
    _required("started_at", _TIME),
    _required("ended_at", _TIME),
    _required("verdict"),
    Column("note", Text),
    _stored_at(),
)

# Internal: these may change with any migration.

streams = Table(
    "streams",
    metadata,
    _key("stream"),
    _required("token"),  # marks the blocks and Kafka offsets that belong with this state
    _required("shards", Integer),
    _required("shape", JSONB),  # the settings that the stored models depend on
    _required("source_id"),  # Kafka's ids of the two topics, which change when a topic is made again
    _required("blocks_id"),
    _empty("starts"),  # where each source partition began when the token was made
    _empty("log_settings"),  # those under which `window_log` was written, by their digest
    Column("convert_from", Text),  # checkpoints from this key on may still have the first format
)

shards = Table(
    "shards",
    metadata,
    _key("stream"),
    _key("shard", Integer),
    _required("epoch", BigInteger),  # raised by each new owner, which fences the one before
    _required("next_block", BigInteger),
    _required("offsets", JSONB),  # the next offset of each source partition
    _required("counted", JSONB),  # after a reset, records before these offsets are read again but not counted again
    _required("fields", JSONB),  # for each configured field: null once seen, and until then a hint
    _required("records", BigInteger),
    _required("events", BigInteger),
    _required("rejected", JSONB),  # counts by cause
    Column("error", Text),  # why it stopped
    _zero("commit_id"),  # random, and new with each write, so that an owner notices if the database goes back
    _empty("epochs"),  # the leader epoch of each source partition's last record
    Column("former_token", Text),  # while it still has blocks from a former source topic to take
    _zero("without_record"),  # source offsets of transaction markers, and of aborted or compacted records
    _zero("needed_grace"),  # the longest that a late record has needed, in microseconds
    _empty("settled"),  # it has closed every window that the records before these offsets allow
    Column("first_page", BigInteger, Identity(increment=SHARD_PAGES), nullable=False),  # a reset gives a new one
)

checkpoints = Table(
    "checkpoints",
    metadata,
    _key("stream"),
    _key("key"),
    _required("shard", Integer),
    _required("closed", BigInteger),
    _required("latest", BigInteger),
    _required("windows", BigInteger),
    _required("warm", Boolean),
    _required("warmup_left", BigInteger),  # in windows
    _required("state", LargeBinary),
    Column("retired", Boolean, nullable=False, server_default=text("false")),
    _stored_at(),
    Column("number", Integer),  # in its shard; null until it closes a window
    Column("snapshot_windows", BigInteger),  # those that `state` has seen, if the others may be in `window_log`
)

# Rows in bulk belong to a page of 64 keys, and their `members` have a bit for each key that they hold.
key_places = Table(
    "key_places",
    metadata,
    _required("stream"),
    _required("key"),
    _key("page", BigInteger),
    _key("bit", Integer),
    Index("key_places_key", "stream", "key"),
)

window_log = Table(
    "window_log",
    metadata,
    _key("page", BigInteger),
    _serial("position"),
    _required("members", BigInteger),
    _required("settings"),
    _required("data", LargeBinary),
)

bulk_scores = Table(
    "bulk_scores",
    metadata,
    _required("page", BigInteger),
    _required("members", BigInteger),
    _required("detector"),
    _required("window_start", _TIME),
    _required("window_end", _TIME),
    _required("scores", ARRAY(Double)),  # one for each member; NaN stands for null
    _stored_at(),
    Index("bulk_scores_page", "page", "window_start"),
    Index("bulk_scores_age", "stored_at"),
    postgresql_partition_by="RANGE (stored_at)",
)

bulk_windows = Table(
    "bulk_windows",
    metadata,
    _required("page", BigInteger),
    _required("members", BigInteger),
    _required("started_at", _TIME),
    _required("ended_at", _TIME),
    _required("size", Integer),  # of `data`, before it was compressed
    _required("data", LargeBinary),
    _stored_at(),
    Index("bulk_windows_page", "page", "ended_at"),
    Index("bulk_windows_age", "stored_at"),
    postgresql_partition_by="RANGE (stored_at)",
)

# Scores from before revision 0004, until they expire.
single_scores = Table(
    "single_scores",
    metadata,
    *_score_columns(),
    _stored_at(),
    Index("window_scores_key", "stream", "key", "window_start"),
    Index("window_scores_age", "stored_at"),
)

open_rows = Table(
    "open_rows",
    metadata,
    _key("stream"),
    _key("shard", Integer),
    _serial("position"),
    _required("data", LargeBinary),
)

outbox = Table(
    "outbox",
    metadata,
    _key("stream"),
    _serial("position"),
    _required("shard", Integer),
    _required("topic"),
    _required("key", LargeBinary),
    _required("value", LargeBinary),
)

publishers = Table(
    "publishers",
    metadata,
    _key("stream"),
    _required("turn", BigInteger),  # as `commit_id`
    Column("marks", JSONB),  # how far each output topic is accounted for
)

# Messages that are in the output topics, but that the database has lost and will make again.
published = Table(
    "published",
    metadata,
    _serial("number"),
    _required("stream"),
    _required("identity", LargeBinary),
    _stored_at(),
    Index("published_identity", "stream", "identity"),
)

faults = Table("faults", metadata, _required("stream"), _required("text"), _stored_at())

stalls = Table("stalls", metadata, _key("worker"), _key("stage"), _required("cause"), _stored_at())

# Windows from before revision 0004, and those that a verdict has kept beyond their time in `bulk_windows`.
kept_windows = Table(
    "kept_windows",
    metadata,
    _required("stream"),
    _required("key"),
    _required("started_at", _TIME),
    _required("ended_at", _TIME),
    _required("data", LargeBinary),
    _stored_at(),
    Column("member", Integer),  # which of the keys in `data` this is, if it has come from `bulk_windows`
    Index("kept_windows_key", "stream", "key", "ended_at"),
    Index("kept_windows_age", "stored_at"),
)

models = Table(
    "models",
    metadata,
    _key("stream"),
    _key("detector"),
    _key("version", Integer),
    _required("in_service", Boolean),
    _required("report", JSON),  # not JSONB, which would lose its order
    _required("data", LargeBinary),
    _stored_at(),
)

topic_offsets = Table(
    "topic_offsets",
    metadata,
    _key("topic_id"),
    _key("partition", Integer),
    _required("next", BigInteger),
)

replayed = Table("replayed", metadata, _key("stream"), _key("origin", BigInteger))

# A stream's row is the lock on its incidents, and holds the keys that are unlike their peers.
coordinators = Table("coordinators", metadata, _key("stream"), Column("peers", LargeBinary))

open_incidents = Table(
    "open_incidents",
    metadata,
    _key("stream"),
    _key("id"),
    _required("last_start", BigInteger),
    _required("is_told_in_full", Boolean),  # its last message counted all of its keys
    _required("state", LargeBinary),
)

# What the shards have found, until the coordinator takes it in order of `due`.
alert_changes = Table(
    "alert_changes",
    metadata,
    _serial("position"),
    _required("stream"),
    _required("due", BigInteger),
    _required("rank", LargeBinary),
    _required("data", LargeBinary),
    _stored_at(),
    Index("alert_changes_order", "stream", "due", "rank"),
)

peer_windows = Table(
    "peer_windows",
    metadata,
    _serial("position"),
    _required("stream"),
    _required("due", BigInteger),
    _required("keys", Integer),
    _required("data", LargeBinary),
    _stored_at(),
    Index("peer_windows_order", "stream", "due"),
)

# Alerts to close and keys to retire, until their owner has done it.
requests = Table(
    "requests",
    metadata,
    _serial("number"),
    _required("stream"),
    _required("shard", Integer),
    _required("key"),
    Column("alert_id", Text),  # null to retire the key
    Index("requests_shard", "stream", "shard", "number"),
)

# Open alerts that have turned critical since their message.
escalations = Table("escalations", metadata, _key("stream"), _key("alert_id"))

# The open incidents and escalations that a receiver knows of. `sent_at` is null while a snooze holds one back.
deliveries = Table("deliveries", metadata, _key("receiver"), _key("id"), Column("sent_at", _TIME))
