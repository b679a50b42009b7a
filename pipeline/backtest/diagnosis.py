"""Says why a stream gives no output, for `scan` and `status` alike."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from regimewatch.pipeline.core.batch import FILTERED
from regimewatch.schemas.durations import spell
from regimewatch.schemas.streams import Stream

_FEW_EVENTS = 10
_FEW_READINGS = 0.2  # of a window's slots


@dataclass(frozen=True, slots=True)
class Facts:
    """What has been read of a stream, and how far it has come."""

    records: int
    rows: int
    """Events or readings that were read."""
    rejected: Mapping[str, int]
    unseen: Mapping[str, str]
    """Configured fields that no record has had, each with a hint."""
    keys: int
    windows: int
    warming_up: int
    warmup_windows_left: int


def diagnose(stream: Stream, facts: Facts) -> Iterator[str]:
    if not facts.records:
        yield "No record has been read. Check that producers write to this topic, and that a worker is running."
        return
    for name, hint in facts.unseen.items():
        yield f"No record has had the field {name!r}. {hint}".strip()
    cause, count = max(facts.rejected.items(), key=lambda each: each[1], default=("", 0))
    if cause == FILTERED:
        if count >= facts.records:
            yield "`where` leaves out every record. Check its values against the data."
    elif 2 * count > facts.records:
        remedy = "Their windows had closed: raise `grace`, set `key` if devices differ in time, or `reset --replay`."
        share = "Every record is" if count >= facts.records else f"{count / facts.records:.0%} of the records are"
        yield f"{share} {cause}. {remedy if cause == 'late' else 'Their details say why.'}"
    if not facts.windows:
        if facts.rows:
            what = f"a new value of {stream.cycle!r}" if stream.cycle else f"the end of its {spell(stream.window)}"
            yield f"No window has closed yet. One closes after {what}, and {spell(stream.grace)} of grace."
        return
    if facts.warming_up:
        who = "The stream is" if not stream.key else f"{facts.warming_up:,} of {facts.keys:,} keys are"
        left = facts.warmup_windows_left
        length = "" if stream.cycle or not left else f" ({spell(left * stream.window)} of event time)"
        until = f"for {left:,} more windows{length}" if left else "before the next window"
        yield f"{who} still warming up, and can raise no alert {until}. See `warmup`."
    each = facts.rows / facts.windows
    if stream.attributes and each < _FEW_EVENTS:
        yield f"Windows are sparse, with {each:.2g} events each, so only gross changes show. Lengthen `window`."
    elif stream.channels and not stream.cycle and each < _FEW_READINGS * stream.slots:
        yield f"Windows are sparse, with {each:.2g} readings in {stream.slots:,} slots. Lengthen `slot` and `window`."
