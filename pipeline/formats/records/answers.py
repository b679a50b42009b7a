"""The events in an API's answer: a Prometheus query's, or any list of readings, however deep it lies."""

import re
from collections.abc import Collection, Iterator
from typing import Any

from regimewatch.pipeline.formats.limits import UnusableError

Event = dict[str, Any]

SERIES = "series"
"""The field that tells an answer's series apart."""
TIME_NAME = re.compile(r"time|date|stamp|^ts$|^t$|_at$|_ts$|epoch|^when$|zeit|datum|fecha", re.IGNORECASE)

MAX_INHERITED_FIELDS = 64
"""Of an envelope's fields, those that its events inherit besides the configured ones."""

_MAX_DEPTH = 8
_ROWS_LOOKED_AT = 1000
_ROW_LISTS = ("values", "data", "rows")
"""Where the rows are, beside a list of "columns"."""


def lookup(event: Event, name: str) -> Any:
    """`a.b` is a field of that name if there is one, and otherwise b inside a."""
    if (value := event.get(name)) is None and "." in name:
        value = event
        for step in name.split("."):
            value = value.get(step) if type(value) is dict else None
    return value


def prometheus_samples(answer: Event) -> list[Event | UnusableError] | None:
    """An event for each time and set of labels, with a field for each metric. None if it is no such answer."""
    if answer.get("status") == "error" and "errorType" in answer:
        return [UnusableError("bad_value", f"Prometheus answered with an error: {answer.get('error')!s:.200}")]
    data = answer.get("data", answer)
    if not isinstance(data, dict) or data.get("resultType") not in ("matrix", "vector"):
        return None
    events: dict[tuple[str, float], Event] = {}
    try:
        for series in data["result"]:
            labels = dict(series["metric"])
            metric = str(labels.pop("__name__", None) or "value")
            name = ",".join(f"{label}={value}" for label, value in sorted(labels.items())) or "all"
            for time, value in series["values"] if "values" in series else [series["value"]]:
                events.setdefault((name, time), labels | {"time": time, SERIES: name})[metric] = value
    except (KeyError, TypeError, ValueError):
        return [UnusableError("bad_value", "a series of Prometheus has no plain samples; query a histogram's quantile")]
    return list(events.values())


def nested_readings(answer: Event, fields: Collection[str]) -> list[Event] | None:
    """The rows of each list that has one of `fields`, or with none given a time. None if there is no such list.

    Rows inherit the fields around their list. Where there are several lists, SERIES is each one's path.
    """

    def is_wanted(row: Event) -> bool:
        if fields:
            return any(lookup(row, name) is not None for name in fields) or _names_a_channel(row, fields)
        return any(map(TIME_NAME.search, row))

    found = [each for each in _lists(answer, (), {}) if any(map(is_wanted, each[1][:_ROWS_LOOKED_AT]))]
    if not found:
        return None
    events = []
    for path, rows, around in found:
        shared = around | ({SERIES: ".".join(path)} if found[1:] else {})
        events += [shared | row for row in rows]
    return events


def _names_a_channel(row: Event, fields: Collection[str]) -> bool:
    return "value" in row and any(isinstance(each, str) and each in fields for each in row.values())


def _lists(item: Event, path: tuple[str, ...], around: Event) -> Iterator[tuple[tuple[str, ...], list[Event], Event]]:
    """Each list's path, its rows, and the fields of the objects that it is in."""
    plain = {name: value for name, value in item.items() if not isinstance(value, dict | list)}
    around = dict(list((around | plain).items())[-MAX_INHERITED_FIELDS:])
    if rows := _table(item):
        tags = item["tags"] if isinstance(item.get("tags"), dict) else {}  # InfluxDB's
        yield path, rows, around | dict(list(tags.items())[:MAX_INHERITED_FIELDS])
        return
    for name, value in item.items():
        if isinstance(value, dict) and len(path) < _MAX_DEPTH:
            yield from _lists(value, (*path, name), around)
        elif isinstance(value, list) and value and all(isinstance(each, dict) for each in value):
            yield (*path, name), value, around


def _table(item: Event) -> list[Event]:
    """From names and rows, or from lists of one length of which one is a time."""
    names = item.get("columns")
    rows: list[Any] = next((item[name] for name in _ROW_LISTS if isinstance(item.get(name), list)), [])
    if isinstance(names, list) and all(isinstance(name, str) for name in names):
        is_whole = all(isinstance(row, list) and len(row) == len(names) for row in rows)
        return [dict(zip(names, row, strict=True)) for row in rows] if is_whole else []
    columns = {name: each for name, each in item.items() if isinstance(each, list) and each}
    columns = {name: each for name, each in columns.items() if not isinstance(each[0], dict | list)}
    if len(columns) < 2 or len(set(map(len, columns.values()))) > 1 or not any(map(TIME_NAME.search, columns)):
        return []
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
