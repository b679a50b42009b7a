"""The streams that the release watched, and their records before and after the upgrade.

Times are minutes from `ORIGIN`. The fixtures were made from this file, so a change to it needs new fixtures. Random
numbers come from `random.random` alone, which every version of Python repeats.
"""

import math
from datetime import UTC, datetime, timedelta
from random import Random
from statistics import NormalDist

ORIGIN = datetime(2024, 3, 12, 20, tzinfo=UTC)
DAY = 24 * 60
UPGRADE = 2
"""The release has stored the records before this minute. It is inside a window, so some rows are still open."""
IN_BLOCKS, IN_SOURCE = 6, 10
"""It has put the records before these minutes into blocks, and been sent them."""

WINDOW = {"shop": 10, "pumps": 5, "presses": 5}
_SENSORS = """
kind = "sensors"
time = "time"
key = "key"
channels = ["pressure", "flow"]
window = "5m"
slot = "15s"
"""
CONFIG = f"""
[kafka]
shards = 2

[streams.shop]
kind = "events"
time = "time"
key = "key"
attributes = ["page", "status"]
window = "10m"
slot = "2m"

[streams.pumps]
{_SENSORS}
[streams.presses]
{_SENSORS}
[streams.presses.detectors.shapelets]
"""

PAST = {
    ("shop", "rhythm"): {-9 * DAY: "usual"},
    ("shop", "healthy"): {-2 * DAY: "usual", -900: "sale", -720: "usual"},
    ("shop", "mix"): {-2 * DAY: "usual", -20: "errors"},
    ("shop", "volume"): {-2 * DAY: "usual", -40: "drop"},
    ("pumps", "healthy"): {-DAY: "usual", -400: "flush", -380: "usual"},
    ("pumps", "leaking"): {-DAY: "usual", -30: "leak"},
    ("presses", "healthy"): {-120: "usual"},
}
"""For each stream and key, the minute at which each condition begins."""
OPEN = [("shop", "mix"), ("shop", "volume"), ("pumps", "leaking")]
"""The keys that have an open alert at the upgrade."""
REGIME_NAME = "spring sale"

_PAGES, _STATUSES = ["home", "search", "cart", "pay"], ["ok", "slow", "error"]
_USUAL_MIX = [50, 30, 15, 5], [96, 3, 1]
_MIXES = {"sale": ([5, 10, 45, 40], [60, 39, 1]), "errors": ([50, 30, 15, 5], [35, 5, 60])}


def moment(minute):
    return ORIGIN + timedelta(minutes=minute)


def records(stream, key, start, end, changes=None):
    """A key's records in a span. Its last condition in `PAST` goes on, unless `changes` has later ones."""
    conditions = PAST[stream, key] | (changes or {})
    make = _events if stream == "shop" else _readings
    made = []
    for minute in range(max(start, min(conditions)), end):
        condition = conditions[max(since for since in conditions if since <= minute)]
        for second, fields in make(key, minute, condition, Random(f"{stream} {key} {minute}")):
            made.append({"time": int(moment(minute).timestamp()) + second, "key": key, **fields})
    return made


def records_of_all_keys(stream, start, end, changes=None):
    """In time order. `changes` is by stream and key."""
    keys = [key for own, key in PAST if own == stream]
    made = [each for key in keys for each in records(stream, key, start, end, (changes or {}).get((stream, key)))]
    return sorted(made, key=lambda each: each["time"])


def _events(key, minute, condition, random):
    is_night = key == "rhythm" and not 6 <= moment(minute).hour < 22
    per_second = (2 if is_night or condition == "drop" else 20) / 60
    pages, statuses = _MIXES.get(condition, _USUAL_MIX)
    second = 0.0
    while (second := second - math.log(1 - random.random()) / per_second) < 60:
        yield int(second), {"page": _pick(_PAGES, pages, random), "status": _pick(_STATUSES, statuses, random)}


def _pick(values, percents, random):
    left = 100 * random.random()
    return next(value for value, percent in zip(values, percents, strict=True) if (left := left - percent) < 0)


def _readings(key, minute, condition, random):
    for quarter in range(4):
        load = math.sin((4 * minute + quarter) * math.pi / 10)
        pressure = NormalDist(5 + 0.3 * load, 0.05).inv_cdf(random.random())
        flow = NormalDist(40 + 3 * load, 0.5).inv_cdf(random.random())
        pressure += {"leak": -2, "hammer": 3 * (-1) ** quarter}.get(condition, 0)
        flow += 30 if condition == "flush" else 0
        yield 15 * quarter, {"pressure": round(pressure, 3), "flow": round(flow, 2)}


def model_config(detector, model):
    """The presses alone, with one trained detector."""
    small = "hidden = 16\nlatent = 4\nlearning_rate = 0.02" if detector == "itime" else ""
    return f"[streams.presses]\n{_SENSORS}\n[streams.presses.detectors.{detector}]\nmodel = '{model}'\n{small}"


def training_records():
    """Every tenth window hammers, and is marked."""
    made = []
    for window in range(150):
        is_faulty = window % 10 == 5
        start = 5 * window
        own = records("presses", "healthy", start, start + 5, {start: "hammer" if is_faulty else "usual"})
        made += [each | {"faulty": int(is_faulty)} for each in own]
    return made


def scored_records():
    return records("presses", "healthy", 1000, 1100, {1040: "hammer", 1055: "usual"})
