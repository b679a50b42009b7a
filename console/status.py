"""`status`, in words."""

from collections.abc import Iterator

from regimewatch.agents.commands.status import Status, StreamStatus
from regimewatch.console.summary import count
from regimewatch.console.terminal import printable


def status_lines(status: Status) -> Iterator[str]:
    yield f"{count(status.workers, 'worker')} running" + (
        "" if status.workers else ". Start one with `regimewatch run`."
    )
    for name, stream in status.streams.items():
        yield from ("", f"{name} (topic {stream.topic})")
        yield from (printable(f"  {label:10}{text}") for label, text in _facts(stream))


def _facts(stream: StreamStatus) -> Iterator[tuple[str, str]]:
    if stream.error:
        yield "STOPPED", stream.error
    yield "lag", "the topic does not exist" if stream.lag is None else count(stream.lag, "record")
    until = f", to {stream.closed_until:%Y-%m-%d %H:%M:%S} UTC" if stream.closed_until else ""
    yield (
        "read",
        f"{count(stream.records, 'record')}, {count(stream.keys, 'key')}, {count(stream.windows, 'window')}{until}",
    )
    if ledger := stream.ledger:
        parts = {"used": ledger.used, "waiting": ledger.waiting, "filtered": ledger.filtered}
        parts |= {
            "dead letters": ledger.dead_letters,
            "expired": ledger.expired,
            "without a record": ledger.without_record,
        }
        yield (
            "source",
            f"{count(ledger.offsets, 'offset')} = " + " + ".join(f"{n:,} {name}" for name, n in parts.items()),
        )
    soonest = f"; the first is done in {count(stream.warmup_windows_left, 'window')}"
    yield (
        "warm-up",
        f"{count(stream.warming_up, 'key')} warming up{soonest}" if stream.warming_up else "no key is warming up",
    )
    yield "rejected", ", ".join(f"{cause} {number:,}" for cause, number in stream.rejected.items()) or "none"
    yield "incidents", f"{stream.open_incidents:,} open"
    yield "alerts", f"{stream.open_alerts:,} open, {count(stream.unpublished, 'message')} waiting to be published"
    yield from (("note", note) for note in stream.notes)
