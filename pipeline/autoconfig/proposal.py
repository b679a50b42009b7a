"""A configuration for a sample, with the reason for each choice."""

import json
import re
import textwrap
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from regimewatch.pipeline.autoconfig import timing
from regimewatch.pipeline.autoconfig.channels import Channel, examine, missing_setting
from regimewatch.pipeline.autoconfig.fields import Profile, profile
from regimewatch.pipeline.autoconfig.sample import Sample
from regimewatch.pipeline.autoconfig.sensitivity import choose_sensitivity
from regimewatch.pipeline.formats.records.columns import to_batch, wanted_fields
from regimewatch.pipeline.formats.records.envelopes import TIME
from regimewatch.pipeline.formats.values import conventions
from regimewatch.pipeline.formats.values.numbers import marks_that_fit
from regimewatch.pipeline.formats.values.times import NO_TIME
from regimewatch.schemas.durations import spell
from regimewatch.schemas.errors import InputError
from regimewatch.schemas.streams import Stream
from regimewatch.schemas.validation import convert

_DEVICE = re.compile(
    r"id$|device|sensor|machine|host|station|asset|unit|meter|node|serial|vehicle|pump|source|@key", re.I
)
_READING = re.compile(r"sensor|metric|name|channel|tag|measure|variable|parameter|signal|type|field", re.I)
_MAX_ATTRIBUTES = 8
"""Of the categorical fields, this many with the fewest values are proposed."""
_MAX_CHANNELS = 1024
"""As many as a stream may have."""
_MAX_REASONS = 10
"""Counters or angles that a comment explains."""
_MAX_STATE_VALUES = 3
"""A number with no more values than this may be a key, however seldom it returns to one."""
_STEADY_REGULARITY = 0.8
"""Above this, records are a sensor's. Regularity is the share of gaps within a quarter of the usual one."""
_POLLED_REGULARITY = 0.5
"""Above this, records may be polled with jitter. Random arrivals have 0.17."""

_KEY_NAME_BONUS = 0.3
"""Added to the regularity of a field whose name is a device's."""
_MIN_KEY_GAIN = 0.2
"""The regularity that a key must add."""


class Setting(NamedTuple):
    """A line of the proposal, with the comment above it. With no value, only the comment is written."""

    name: str
    value: Any
    why: str = ""


def propose(sample: Sample, source: Path, name: str, given: dict[str, str]) -> str:
    """TOML. `given` holds the settings that the user has already stated."""
    if not (clock := timing.find_clock(sample, source, given.get("time_format"))):
        fields = ", ".join(each[:40] for each in list(sample.columns)[:20]) or "none"
        raise InputError(
            f"{source} has no field that reads as a time. Add one, or give --time-format. Its fields: {fields}."
        )
    timed = np.flatnonzero(clock.times != NO_TIME).tolist()
    columns = {
        each: [column[at] for at in timed]
        for each, column in sample.columns.items()
        if each not in (TIME, *clock.fields)
    }
    decimal = given.get("decimal") or _decimal(sample, columns, source)
    profiles = [profile(each, column, decimal) for each, column in columns.items()]
    (kind, *shape), used = _shape(clock.times[timed], columns, profiles, sample.whole, source)

    settings = [kind]
    if "topic" in given:
        settings.append(Setting("topic", given["topic"]))
    settings += _time_settings(clock, sample)
    if decimal and kind.value == "sensors":
        settings.append(Setting("decimal", decimal, "Numbers are written with this decimal mark."))
    settings += [Setting(each, given[each]) for each in ("encoding", "timezone") if each in given]
    settings += shape
    settings.append(_sensitivity(name, settings, sample, clock))
    lines = [
        *_comment(f"Proposed from {len(timed):,} rows of {source.name}."),
        "",
        f"[streams.{_value(name) if '.' in name else name}]",
    ]
    for setting, value, why in settings:
        lines += [*_comment(why), *([] if value is None else [f"{setting} = {_value(value)}"])]
    if left := [each for each in profiles if each.name not in used]:
        lines += ["", "# Left out:"]
        lines += [
            line
            for each in left[:100]
            for line in _comment(f"- {each.name}: {each.why or 'it does not suit this kind'}.")
        ]
    return "\n".join(lines) + "\n"


def _sensitivity(name: str, settings: Sequence[Setting], sample: Sample, clock: timing.Clock) -> Setting:
    stream = convert({each.name: each.value for each in settings if each.value is not None}, Stream, f"streams.{name}")
    # The times have been read already.
    columns = {each: sample.columns.get(each, [None] * len(sample)) for each in wanted_fields(stream)}
    rows = to_batch(stream, columns, np.arange(len(sample)), [], clock.times).batch
    sensitivity, why = choose_sensitivity(name, stream, rows)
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
    times: Any, columns: dict[str, list[Any]], profiles: list[Profile], whole: bool, source: Path
) -> tuple[list[Setting], set[str]]:
    """The settings from `kind` on, and the fields that they use."""
    numbers = [each for each in profiles if each.use == "number"]
    categories = [each for each in profiles if each.use == "category" and each.distinct > 1 and each.name != "@key"]
    reading = None
    switches = [each for each in profiles if each.is_switch]
    if [each.name.lower() for each in numbers or switches] == ["value"]:
        naming = (each for each in categories if _READING.search(each.name) and not each.is_switch)
        reading = next((each for each in naming if each.distinct <= _MAX_CHANNELS), None)
    key, regularity = _find_key(
        times, [each for each in profiles if each.could_be_key and each is not reading], reading
    )
    steady = regularity > _STEADY_REGULARITY or (len(categories) == 1 and len(numbers) > 2) or reading is not None
    fields = [each for each in profiles if each.use == "number" or each.is_switch or each.is_tally]
    is_polled = regularity > _POLLED_REGULARITY and all(each in (*fields, key, reading) for each in categories)
    if (numbers and (steady or not categories)) or (is_polled and any(each is not key for each in fields)):
        return _for_sensors(times, columns, (numbers or switches) if reading else fields, key, reading, whole)
    if not (categories := categories or [each for each in profiles if each.use == "category"]):
        causes = "; ".join(f"{each.name:.40}: {each.why}" for each in profiles[:10]) or "there is no other"
        raise InputError(f"{source} has a time, but no numeric or categorical field to watch ({causes}). Add one.")

    for each in numbers:
        each.why = 'it is a number; a second stream with kind = "sensors" could watch it'
    chosen = sorted(categories, key=lambda each: each.distinct)[:_MAX_ATTRIBUTES]
    span = timing.span_of(times)
    window, slot = timing.for_events(times, whole)
    names = [each.name for each in categories if each in chosen]
    counts = ", ".join(f"{each.name} ({each.distinct:,})" for each in categories if each in chosen)
    return [
        Setting("kind", "events", "Records come at irregular times, and their categories say what happened."),
        Setting(
            "key",
            None,
            'One model serves the whole stream. For one model for each value of a field, add key = "field".',
        ),
        Setting("attributes", names, f"The categorical fields, with their numbers of values: {counts}."),
        Setting(
            "window",
            spell(window),
            f"About {len(times) / span * window:,.0f} events each. Alerts begin after 30 windows.",
        ),
        Setting("slot", spell(slot), "The step at which the mix of events may vary within a window."),
    ], set(names)


def _find_key(times: Any, candidates: Sequence[Profile], reading: Profile | None) -> tuple[Profile | None, float]:
    """The field that turns the sample into steady series with one row for each time, and how steady they are."""

    def regularity(key: Profile | None) -> float:
        series = (key.codes if key else times * 0) * (reading.distinct + 2 if reading else 1) + (
            reading.codes if reading else 0
        )
        order = np.lexsort((times, series))
        gaps = np.diff(times[order])[np.diff(series[order]) == 0]
        usual = timing.usual_gap(times, series)
        return float(np.mean(np.abs(gaps - usual) < 0.25 * usual)) if len(gaps) else 0.0

    alone = regularity(None)
    candidates = [
        each for each in candidates if _DEVICE.search(each.name) or each.distinct <= max(len(times) / 100, 50)
    ]
    if alone > _POLLED_REGULARITY:
        # A switch named "pump" tells no devices apart, and nor does a slow counter named "meter".
        candidates = [each for each in candidates if not each.is_switch and not _moves_on(each)]
    scores = [regularity(each) + _KEY_NAME_BONUS * bool(_DEVICE.search(each.name)) for each in candidates[:30]]
    score = max(scores, default=0.0)
    if score <= alone + _MIN_KEY_GAIN:
        return None, alone
    best = candidates[scores.index(score)]
    return best, regularity(best)


def _moves_on(field: Profile) -> bool:
    """Whether it is a number that takes one value after another, and seldom comes back to one."""
    changes = np.count_nonzero(np.diff(field.codes))
    return (field.use == "number" or field.is_tally) and field.distinct > max(_MAX_STATE_VALUES, changes / 2)


def _for_sensors(
    times: Any,
    columns: dict[str, list[Any]],
    fields: list[Profile],
    key: Profile | None,
    reading: Profile | None,
    whole: bool,
) -> tuple[list[Setting], set[str]]:
    fields = [each for each in fields if each is not key][:_MAX_CHANNELS] or fields
    keys = key.codes if key else times * 0
    gaps = timing.gaps_of(times, keys if reading is None else keys * (reading.distinct + 2) + reading.codes)
    steps = len(times) / (key.distinct if key else 1) / (reading.distinct if reading else 1)
    window, slot = timing.for_sensors(gaps, steps, whole)
    settings = [Setting("kind", "sensors", "Records are numeric readings over time.")]
    if key:
        settings.append(
            Setting("key", key.name, f"Each of its {key.distinct:,} values has a series of its own, and so a model.")
        )
    if reading:
        rows_of: dict[str, list[int]] = {}
        for row, name in enumerate(columns[reading.name]):
            if name is not None:
                rows_of.setdefault(str(name).strip(), []).append(row)
        channels = [examine(name, fields[0], np.array(rows), keys, times) for name, rows in rows_of.items()]
        settings.append(
            Setting("pivot", [reading.name, fields[0].name], "Each record has one reading: its name, and its value.")
        )
        settings.append(Setting("channels", list(rows_of), "The names that the sample holds."))
    else:
        channels = _watched(fields, [examine(each.name, each, np.arange(len(times)), keys, times) for each in fields])
        names = {channel.name for channel in channels}
        fields = [each for each in fields if each.name in names]
        switches = ", ".join(each.name for each in fields if each.is_switch and each.use != "number")
        why = f"The numeric fields, and the switches, which read as 1 and 0: {switches}." if switches else ""
        settings.append(Setting("channels", [each.name for each in channels], why or "The numeric fields."))
    settings += _channel_settings(channels)
    each_has = f"{window // slot} readings each" if window > slot else "One reading each"
    settings += [
        Setting(
            "window",
            spell(window),
            f"How soon you hear. {each_has}. Alerts begin after 30 windows, which is {spell(30 * window)}.",
        ),
        Setting("slot", spell(slot), f"Readings come about every {spell(slot)}."),
    ]
    return settings, {each.name for each in (*fields, key, reading) if each}


def _watched(fields: list[Profile], channels: list[Channel]) -> list[Channel]:
    """Without the clocks and ids, unless there is nothing else. Their profiles are told why."""
    watched = []
    for field, channel in zip(fields, channels, strict=True):
        if channel.kind and channel.kind.name == "left out":
            field.why = channel.kind.why
        elif field.is_switch or not field.is_tally or (channel.kind and channel.kind.name == "counter"):
            watched.append(channel)
    return watched or channels


def _channel_settings(channels: list[Channel]) -> Iterator[Setting]:
    for kind, meaning in (
        ("counter", "Their rate per hour is watched."),
        ("angle", "Degrees, where 359 is next to 0."),
    ):
        if found := {each.name: each.kind.why for each in channels if each.kind and each.kind.name == kind}:
            reasons = " ".join(f"{name}: {why}." for name, why in list(found.items())[:_MAX_REASONS])
            yield Setting(f"{kind}s", list(found), f"{meaning} {reasons}")
    if missing := missing_setting(channels):
        yield Setting("missing", missing, "These repeat, apart from the other values, so they seem to mean no reading.")


def _value(value: Any) -> str:
    """JSON's strings, numbers and arrays are TOML's too, but for DEL."""
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_value(name)} = {_value(each)}" for name, each in value.items()) + " }"
    text = json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f").encode(errors="replace").decode()
    return (
        text
        if len(text) < 100 or not isinstance(value, list)
        else "[\n" + "".join(f"    {_value(each)},\n" for each in value) + "]"
    )


def _comment(text: str) -> list[str]:
    return textwrap.wrap(
        "".join(each if each.isprintable() else "?" for each in text), 110, initial_indent="# ", subsequent_indent="# "
    )
