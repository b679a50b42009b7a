"""The settings of a stream of sensors."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from regimewatch.pipeline.autoconfig import timing
from regimewatch.pipeline.autoconfig.channels import Channel, examine, missing_setting
from regimewatch.pipeline.autoconfig.fields import Profile
from regimewatch.pipeline.autoconfig.keys import Key, key_setting
from regimewatch.pipeline.autoconfig.sample import Sample
from regimewatch.pipeline.autoconfig.settings import Setting
from regimewatch.pipeline.core.ragged import Integers
from regimewatch.pipeline.formats.values.categories import spell_category
from regimewatch.schemas.durations import spell

MAX_CHANNELS = 1024
"""As many as a stream may have."""
_MAX_REASONS = 10
"""Counters or angles that a comment explains."""


def for_sensors(
    times: Integers,
    columns: dict[str, list[Any]],
    fields: list[Profile],
    key: Key,
    reading: Profile | None,
    sample: Sample,
) -> tuple[list[Setting], set[str]]:
    """The settings from `kind` on, and the fields that they use."""
    fields = [each for each in fields if each not in key.fields][:MAX_CHANNELS] or fields
    keys = key.codes(len(times))
    gaps = timing.gaps_of(times, keys if reading is None else keys * (reading.distinct + 2) + reading.codes)
    steps = len(times) / len(np.unique(keys)) / (reading.distinct if reading else 1)
    window, slot = timing.for_sensors(gaps, steps, sample.whole)
    settings = [Setting("kind", "sensors", "Records are numeric readings over time.")]
    if key.fields:
        settings.append(key_setting(key, len(times)))
    if reading:
        rows_of: dict[str, list[int]] = {}
        for row, name in enumerate(columns[reading.name]):
            if name is not None:
                rows_of.setdefault(spell_category(str(name)), []).append(row)
        named = [examine(name, fields[0], np.array(rows), keys, times) for name, rows in rows_of.items()]
        channels = [each for each in named if len(each.readings)] or named
        settings.append(
            Setting("pivot", [reading.name, fields[0].name], "Each record has one reading: its name, and its value.")
        )
        settings.append(Setting("channels", [each.name for each in channels], "The names that the sample holds."))
        if texts := ", ".join(each.name for each in named if not len(each.readings) and channels is not named):
            where = {reading.name: [each.name for each in channels]}
            settings.append(Setting("where", where, f"It leaves out those that have no numbers: {texts:.200}."))
    else:
        channels = _watched(fields, [examine(each.name, each, np.arange(len(times)), keys, times) for each in fields])
        names = {channel.name for channel in channels}
        fields = [each for each in fields if each.name in names]
        switches = ", ".join(each.name for each in fields if each.is_switch and each.use != "number")
        why = f"The numeric fields, and the switches, which read as 1 and 0: {switches}." if switches else ""
        settings.append(Setting("channels", [each.name for each in channels], why or "The numeric fields."))
    if units := {each.name: sample.units[each.name][:40] for each in channels if each.name in sample.units}:
        settings.append(Setting("units", units, "From the header. Reasons and plots show them."))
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
    return settings, {each.name for each in (*fields, *key.fields, reading) if each}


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
