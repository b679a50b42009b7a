"""A configuration for a sample, with the reason for each choice."""

import json
import re
import textwrap
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from regimewatch.pipeline.formats import conventions
from regimewatch.pipeline.formats.envelopes import TIME
from regimewatch.pipeline.formats.numbers import marks_that_fit
from regimewatch.pipeline.formats.times import NO_TIME
from regimewatch.pipeline.survey import timing
from regimewatch.pipeline.survey.fields import Profile, profile
from regimewatch.pipeline.survey.sample import Sample
from regimewatch.schemas.durations import MINUTE, SECOND, spell
from regimewatch.schemas.errors import InputError

_DEVICE = re.compile(
    r"id$|device|sensor|machine|host|station|asset|unit|meter|node|serial|vehicle|pump|source|@key", re.I
)
_READING = re.compile(r"sensor|metric|name|channel|tag|measure|variable|parameter|signal|type|field", re.I)
_MOST_ATTRIBUTES, _MOST_CHANNELS = 8, 1024

Setting = tuple[str, Any, str]
"""Its name, its value, and why."""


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
    shape, used = _shape(clock.times[timed], columns, profiles, sample.whole, source)

    settings: list[Setting] = [shape[0]]
    if "topic" in given:
        settings.append(("topic", given["topic"], ""))
    settings += _time_settings(clock, sample)
    if decimal and shape[0][1] == "sensors":
        settings.append(("decimal", decimal, "Numbers are written with this decimal mark."))
    settings += [(each, given[each], "") for each in ("encoding", "timezone") if each in given]
    lines = [
        *_comment(f"Proposed from {len(timed):,} rows of {source.name}."),
        "",
        f"[streams.{_value(name) if '.' in name else name}]",
    ]
    for setting, value, why in settings + shape[1:]:
        lines += [*_comment(why), *([] if value is None else [f"{setting} = {_value(value)}"])]
    if left := [each for each in profiles if each.name not in used]:
        lines += ["", "# Left out:"]
        lines += [
            line
            for each in left[:100]
            for line in _comment(f"- {each.name}: {each.why or 'it does not suit this kind'}.")
        ]
    return "\n".join(lines) + "\n"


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
        yield "time", None, "No `time` is set, so each record's own timestamp, or Kafka's, is the event time."
        return
    example = " ".join(str(next(filter(None, sample.columns[field]), 0)) for field in clock.fields)
    zoned = re.search(r"(Z|UTC|GMT|:\d\d(\.\d+)? ?[-+]\d\d:?\d\d)$|^[\d.]+$", example)
    zone = (
        "" if zoned else ' It has no offset, so it is read as UTC unless you add one such as timezone = "Europe/Rome".'
    )
    yield "time", clock.fields if clock.fields[1:] else clock.fields[0], f"The event time, such as {example:.40}.{zone}"
    if clock.form:
        yield "time_format", clock.form, "It is the only reading that fits every date in the sample."


def _shape(
    times: Any, columns: dict[str, list[Any]], profiles: list[Profile], whole: bool, source: Path
) -> tuple[list[Setting], set[str]]:
    """The settings from `kind` on, and the fields that they use."""
    numbers = [each for each in profiles if each.use == "number"]
    categories = [each for each in profiles if each.use == "category" and each.distinct > 1 and each.name != "@key"]
    reading = None
    if [each.name.lower() for each in numbers] == ["value"]:
        reading = next(
            (each for each in categories if _READING.search(each.name) and each.distinct <= _MOST_CHANNELS), None
        )
    key, regularity = _find_key(
        times, [each for each in profiles if each.could_be_key and each is not reading], reading
    )
    steady = regularity > 0.8 or (len(categories) == 1 and len(numbers) > 2) or reading is not None
    if numbers and (steady or not categories):
        return _for_sensors(times, columns, numbers, key, reading, whole)
    if not (categories := categories or [each for each in profiles if each.use == "category"]):
        causes = "; ".join(f"{each.name:.40}: {each.why}" for each in profiles[:10]) or "there is no other"
        raise InputError(f"{source} has a time, but no numeric or categorical field to watch ({causes}). Add one.")

    for each in numbers:
        each.why = 'it is a number; a second stream with kind = "sensors" could watch it'
    chosen = sorted(categories, key=lambda each: each.distinct)[:_MOST_ATTRIBUTES]
    span = max(float(np.ptp(np.percentile(times, [1, 99]))) / 0.98, SECOND)
    window, slot = timing.for_events(times, whole)
    names = [each.name for each in categories if each in chosen]
    counts = ", ".join(f"{each.name} ({each.distinct:,})" for each in categories if each in chosen)
    return [
        ("kind", "events", "Records come at irregular times, and their categories say what happened."),
        ("key", None, 'One model serves the whole stream. For one model for each value of a field, add key = "field".'),
        ("attributes", names, f"The categorical fields, with their numbers of values: {counts}."),
        (
            "window",
            spell(window),
            f"About {len(times) / span * window:,.0f} events each. Alerts begin after 30 windows.",
        ),
        ("slot", spell(slot), "The step at which the mix of events may vary within a window."),
    ], set(names)


def _find_key(times: Any, candidates: Sequence[Profile], reading: Profile | None) -> tuple[Profile | None, float]:
    """The field that turns the sample into steady series with one row for each time, and how steady they are."""

    def regularity(key: Profile | None) -> float:
        series = (key.codes if key else times * 0) * (reading.distinct + 2 if reading else 1) + (
            reading.codes if reading else 0
        )
        order = np.lexsort((times, series))
        gaps, usual = np.diff(times[order])[np.diff(series[order]) == 0], timing.usual_gap(times, series)
        return float(np.mean(np.abs(gaps - usual) < 0.25 * usual)) if len(gaps) else 0.0

    alone = regularity(None)
    candidates = [
        each for each in candidates if _DEVICE.search(each.name) or each.distinct <= max(len(times) / 100, 50)
    ]
    scored = [(regularity(each) + 0.3 * bool(_DEVICE.search(each.name)), at) for at, each in enumerate(candidates[:30])]
    score, at = max(scored, key=lambda each: (each[0], -each[1]), default=(0.0, 0))
    return (candidates[at], regularity(candidates[at])) if score > alone + 0.2 else (None, alone)


def _for_sensors(
    times: Any,
    columns: dict[str, list[Any]],
    numbers: list[Profile],
    key: Profile | None,
    reading: Profile | None,
    whole: bool,
) -> tuple[list[Setting], set[str]]:
    numbers = [each for each in numbers if each is not key][:_MOST_CHANNELS] or numbers
    keys = key.codes if key else times * 0
    gap = timing.usual_gap(times, keys if reading is None else keys * (reading.distinct + 2) + reading.codes) or MINUTE
    steps = len(times) / (key.distinct if key else 1) / (reading.distinct if reading else 1)
    window, slot = timing.for_sensors(gap, steps, whole)
    settings: list[Setting] = [("kind", "sensors", "Records are numeric readings over time.")]
    if key:
        settings.append(
            ("key", key.name, f"Each of its {key.distinct:,} values has a series of its own, and so a model.")
        )
    if reading:
        channels = list(dict.fromkeys(str(value).strip() for value in columns[reading.name] if value is not None))
        settings.append(
            ("pivot", [reading.name, numbers[0].name], "Each record has one reading: its name, and its value.")
        )
        settings.append(("channels", channels, "The names that the sample holds."))
    else:
        settings.append(("channels", [each.name for each in numbers], "The numeric fields."))
    if markers := list(dict.fromkeys(marker for each in numbers for marker in each.markers)):
        settings.append(
            ("missing", markers, "These repeat, apart from the other values, so they seem to mean no reading.")
        )
    settings += [
        (
            "window",
            spell(window),
            f"{window // slot} readings each. Alerts begin after 30 windows, which is {spell(30 * window)}.",
        ),
        ("slot", spell(slot), f"Readings come about every {spell(int(gap))}."),
    ]
    return settings, {each.name for each in (*numbers, key, reading) if each}


def _value(value: Any) -> str:
    """JSON's strings, numbers and arrays are TOML's too, but for DEL."""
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
