"""A configuration for a sample, with the reason for each choice."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from regimewatch.pipeline.autoconfig import keys, timing
from regimewatch.pipeline.autoconfig.fields import Profile, profile
from regimewatch.pipeline.autoconfig.for_events import for_events
from regimewatch.pipeline.autoconfig.for_sensors import MAX_CHANNELS, for_sensors
from regimewatch.pipeline.autoconfig.sample import Sample
from regimewatch.pipeline.autoconfig.sensitivity import choose_sensitivity
from regimewatch.pipeline.autoconfig.settings import Setting, as_toml
from regimewatch.pipeline.core.ragged import Integers
from regimewatch.pipeline.formats.files.headers import plain_name
from regimewatch.pipeline.formats.files.sections import Influx
from regimewatch.pipeline.formats.records.columns import to_batch, wanted_fields
from regimewatch.pipeline.formats.records.decoder import KAFKA_KEY
from regimewatch.pipeline.formats.records.envelopes import TIME
from regimewatch.pipeline.formats.values import conventions
from regimewatch.pipeline.formats.values.numbers import marks_that_fit
from regimewatch.pipeline.formats.values.times import NO_TIME
from regimewatch.schemas.errors import InputError, suggest
from regimewatch.schemas.streams import Stream
from regimewatch.schemas.validation import convert

_READING = re.compile(r"sensor|metric|name|channel|tag|measure|variable|parameter|signal|type|field", re.I)
_INFLUX_READING = "_field"
_REQUEST = re.compile(r"(^|[_.-])(method|verb|path|ur[il]|route|endpoint|status(_?code)?)$", re.I)
"""Fields of a log of requests, which is one of events however steadily they come."""
_MIN_REQUEST_FIELDS = 3
_MAX_LEFT_OUT = 100


def propose(sample: Sample, source: Path, name: str, given: Mapping[str, Any], *, explains: bool = True) -> str:
    """TOML. `given` holds the settings that the user has already stated, with `time` and `key` as lists.

    Without `explains`, the settings are the same, but a reason that is slow to work out may be missing.
    """
    stated = {each: [_field(sample, source, name) for name in given[each]] for each in ("time", "key") if each in given}
    clock = timing.find_clock(sample, source, given.get("time_format"), stated.get("time", []))
    timed = np.flatnonzero(clock.times != NO_TIME).tolist()
    columns = {
        each: [column[at] for at in timed]
        for each, column in sample.columns.items()
        if each not in (TIME, *clock.fields)
    }
    decimal = given.get("decimal") or _decimal(sample, columns, source)
    profiles = [profile(each, column, decimal) for each, column in columns.items()]
    for each in profiles if _INFLUX_READING in columns else ():  # as after a spreadsheet has saved it
        if each.name in Influx.BOOKKEEPING:
            each.use, each.why, each.is_switch, each.could_be_key = "", "it is InfluxDB's own", False, False
    if sample.is_of_files:  # a file's name may be a key, and nothing else
        at = list(columns).index(KAFKA_KEY)
        profiles[at] = replace(profiles[at], use="", is_switch=False, is_tally=False, is_of_files=True)
    key = [each for name in stated["key"] for each in profiles if each.name == name] if "key" in stated else None
    (kind, *shape), used = _shape(clock.times[timed], columns, profiles, sample, source, given.get("kind"), key)

    settings = [kind._replace(why="") if "kind" in given else kind]
    if "topic" in given:
        settings.append(Setting("topic", given["topic"]))
    settings += _time_settings(clock, sample)
    if decimal and (kind.value == "sensors" or any(each.name == "bins" for each in shape)):
        settings.append(Setting("decimal", decimal, "Numbers are written with this decimal mark."))
    settings += [Setting(each, given[each]) for each in ("encoding", "timezone") if each in given]
    settings += shape
    settings.append(_sensitivity(name, settings, sample, clock, explains=explains))
    left = [each for each in profiles if each.name not in used and not each.is_of_files][:_MAX_LEFT_OUT]
    reasons = [f"{each.name}: {each.why or 'it does not suit this kind'}" for each in left]
    reasons += [f"{each}: several columns have this name" for each in sorted(sample.doubled)]
    if untimed := len(sample) - len(timed):
        reasons.append(f"{untimed:,} of the rows: their time cannot be read")
    if sample.rejected:
        reasons.append(f"{sample.rejected:,} of the records, such as {sample.problem}")
    return as_toml(f"Proposed from {len(timed):,} rows of {source.name}.", name, settings, reasons)


def _field(sample: Sample, source: Path, name: str) -> str:
    """The sample's own spelling of a name that the user gave."""
    names = [each for each in sample.columns if each != TIME]
    if found := [each for each in names if each == name] or [e for e in names if plain_name(e) == plain_name(name)]:
        return found[0]
    raise InputError(f"{source} has no field {name!r}. {suggest(name, [each[:80] for each in names])}")


def _sensitivity(
    name: str, settings: Sequence[Setting], sample: Sample, clock: timing.Clock, *, explains: bool
) -> Setting:
    stream = convert({each.name: each.value for each in settings if each.value is not None}, Stream, f"streams.{name}")
    # The times have been read already.
    columns = {each: sample.columns.get(each, [None] * len(sample)) for each in wanted_fields(stream)}
    rows = to_batch(stream, columns, np.arange(len(sample)), [], clock.times).batch
    sensitivity, why = choose_sensitivity(name, stream, rows, explains=explains)
    return Setting("sensitivity", None if sensitivity == stream.sensitivity else sensitivity, why)


def _decimal(sample: Sample, columns: dict[str, list[Any]], source: Path) -> str | None:
    """Only where some column of numbers has commas."""
    texts = []
    for column in columns.values():
        own = [value for value in dict.fromkeys(map(str, filter(None, column))) if any(map(str.isdigit, value))]
        if all(map(marks_that_fit, own[:50])) and isinstance(next(filter(None, column), None), str):
            texts += own
    return conventions.decimal_mark(source, texts, sample.separator) if any("," in text for text in texts) else None


def _time_settings(clock: timing.Clock, sample: Sample) -> Iterator[Setting]:
    if not clock.fields:
        yield Setting("time", None, "No `time` is set, so each record's own timestamp, or Kafka's, is the event time.")
        return
    example = " ".join(str(next(filter(None, sample.columns[field]), 0)) for field in clock.fields)
    zoned = re.search(r"(Z|UTC|GMT|:\d\d(\.\d+)? ?[-+]\d\d:?\d\d)$|^[\d.]+$", example)
    zone = (
        "" if zoned else ' It has no offset, so it is read as UTC unless you add one such as timezone = "Europe/Rome".'
    )
    fields = clock.fields if clock.fields[1:] else clock.fields[0]
    yield Setting("time", fields, f"The event time, such as {example:.40}.{zone}")
    if clock.form:
        yield Setting("time_format", clock.form, "It is the only reading that fits every date in the sample.")


def _shape(
    times: Integers,
    columns: dict[str, list[Any]],
    profiles: list[Profile],
    sample: Sample,
    source: Path,
    kind: str | None,
    stated_key: list[Profile] | None,
) -> tuple[list[Setting], set[str]]:
    """The settings from `kind` on, and the fields that they use."""
    free = [each for each in profiles if each not in (stated_key or ())]
    numbers = [each for each in free if each.use == "number"]
    switches = [each for each in free if each.is_switch]
    labels = [each for each in free if each.use == "category" and each.name != KAFKA_KEY]
    is_of_requests = sum(bool(_REQUEST.search(each.name)) for each in labels) >= _MIN_REQUEST_FIELDS
    # A sample of requests may hold one status alone, and the first error is then what matters most.
    categories = [each for each in labels if each.distinct > 1 or (is_of_requests and _REQUEST.search(each.name))]
    reading = None
    if [plain_name(each.name) for each in numbers or switches] == ["value"]:
        naming = [each for each in labels if each.name == _INFLUX_READING]
        naming += [each for each in categories if _READING.search(each.name) and not each.is_switch]
        reading = next((each for each in naming if each.distinct <= MAX_CHANNELS), None)
    key = keys.find_key(times, free, reading) if stated_key is None else keys.key_of(times, stated_key, reading)
    fields = [each for each in free if each.use == "number" or each.is_switch or each.is_tally]

    is_steady = key.regularity > keys.STEADY_REGULARITY or (len(categories) == 1 and len(numbers) > 2) or reading
    is_polled = key.regularity > keys.POLLED_REGULARITY
    is_polled &= all(each in (*fields, *key.fields, reading) for each in categories)
    is_sensor = (numbers and (is_steady or not categories)) or (is_polled and any(e not in key.fields for e in fields))
    if fields and (kind == "sensors" if kind else is_sensor and not is_of_requests):
        return for_sensors(times, columns, (numbers or switches) if reading else fields, key, reading, sample)
    if kind == "sensors" or not (labels or numbers):
        causes = "; ".join(f"{each.name:.40}: {each.why or 'it holds text'}" for each in free[:10])
        what = "numeric" if kind == "sensors" else "numeric or categorical"
        raise InputError(
            f"{source} has a time, but no {what} field to watch ({causes or 'there is no other'}). Add one."
        )
    return for_events(times, categories or labels, numbers, keys.Key(stated_key or [], 0), whole=sample.whole)
