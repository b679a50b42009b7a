"""Records with known regimes, and ways to run them through the engine."""

import json
import os
import subprocess
import sys
from datetime import UTC, datetime, timedelta

import msgspec
import numpy as np

from regimewatch.pipeline.backtest.backtest import Backtest
from regimewatch.pipeline.engine.plan import Plan
from regimewatch.pipeline.formats.records.decoder import Records
from regimewatch.schemas import config

START = datetime(2024, 3, 1, tzinfo=UTC)

SHOP = """
[streams.shop]
kind = "events"
time = "time"
key = "site"
attributes = ["page", "status"]
window = "1m"
slot = "10s"
"""

PUMPS = """
[streams.pumps]
kind = "sensors"
time = "time"
key = "device"
channels = ["pressure", "current", "flow"]
window = "20s"
slot = "1s"
"""

PUMPS_OF_EVERY_KIND = PUMPS.replace('"flow"]', '"flow", "litres", "vane"]\ncounters = ["litres"]\nangles = ["vane"]')

_MIXES = {
    "a": ([0.5, 0.3, 0.15, 0.05], [0.97, 0.02, 0.01]),
    "b": ([0.1, 0.1, 0.2, 0.6], [0.45, 0.05, 0.5]),
    "c": ([0.05, 0.8, 0.1, 0.05], [0.3, 0.69, 0.01]),
}
STORY = "a" * 45 + "b" * 6 + "a" * 15 + "c" * 6 + "a" * 8


def minute(number):
    return (START + timedelta(minutes=number)).isoformat().replace("+00:00", "Z")


def shop_events(story=STORY, sites=("north",), rate=200, seed=0, first=0):
    """A minute of events for each letter of the story, in time order. A space is an empty minute."""
    random, events = np.random.default_rng(seed), []
    for number, letter in enumerate(story, first):
        if letter == " ":
            continue
        size = rate * len(sites) * (5 if letter.isupper() else 1)
        pages = random.choice(["home", "search", "cart", "pay"], size, p=_MIXES[letter.lower()][0])
        statuses = random.choice(["ok", "slow", "error"], size, p=_MIXES[letter.lower()][1])
        seconds = np.sort(random.integers(0, 60_000, size)) / 1000
        for second, site, page, status in zip(seconds, random.choice(sites, size), pages, statuses, strict=True):
            time = (START + timedelta(minutes=number, seconds=second)).isoformat()
            events.append({"time": time, "site": str(site), "page": str(page), "status": str(status)})
    return events


def pump_readings(seconds=1400, devices=("p1",), fault=(1000, 1100), seed=0):
    """A reading a second, in batches of 17 to 23 seconds. During the fault the pressure is high and unsteady."""
    random, records = np.random.default_rng(seed), []
    batches = np.repeat(np.arange(seconds), random.integers(17, 24, seconds))
    for second in range(seconds):
        for device in devices:
            load, faulty = np.sin(second * np.pi / 10), fault[0] <= second < fault[1]
            pressure = 5 + 0.3 * load + random.normal(0, 0.1) + faulty * random.normal(3, 1)
            values = {"pressure": pressure, "current": 12 + load + random.normal(0, 0.3), "flow": random.normal(40, 1)}
            record = {"time": int(START.timestamp()) + second, "device": device, "batch": int(batches[second])}
            records.append(record | {name: float(value) for name, value in values.items()})
    return records


def readings_of_every_kind(devices=("p1",)):
    """With a 16-bit counter that races and a vane about north that turns during the fault, and some error codes."""
    random, totals, records = np.random.default_rng(1), dict.fromkeys(devices, 0), pump_readings(devices=devices)
    for record in records:
        faulty = 1000 <= record["time"] - START.timestamp() < 1100
        totals[record["device"]] += int(random.normal(900 if faulty else 300, 10))
        record["litres"] = totals[record["device"]] % 2**16
        record["vane"] = float(random.normal(150 * faulty, 4) % 360)
        if random.random() < 0.01:
            record["flow"] = 327.67
    return records


def plan_of(toml, stream=None):
    settings = config.parse(toml)
    name = settings.pick(stream)
    return Plan.of(name, settings.streams[name])


def encode(records):
    return [each if each is None or isinstance(each, bytes) else json.dumps(each).encode() for each in records]


def decode(plan, records):
    return Records(plan.stream).decode(encode(records), np.arange(len(records)))


def as_json(plan, results, scores=False):
    messages = [*results.messages]
    if scores:
        runs = [*results.scores, *(run for each in results.scored for run in each.by_key())]
        messages += [score for run in runs for score in run.messages(plan.name)]
    return json.loads(msgspec.json.encode(messages))


def scan(toml, records, stream=None, scores=False):
    """The messages of a backtest, as JSON."""
    plan = plan_of(toml, stream)
    runs = Backtest(plan).of_batches([decode(plan, records).batch])
    return [message for results in runs for message in as_json(plan, results, scores)]


def of_type(messages, kind, **fields):
    return [message for message in messages if message["type"] == kind and fields.items() <= message.items()]


def by_key(messages):
    """The order that the product promises: by type and key."""
    return sorted(
        messages,
        key=lambda each: (each["type"], each["stream"], each["key"], each.get("detector", ""), each.get("start", "")),
    )


def write_jsonl(path, records):
    path.write_text("".join(json.dumps(record) + "\n" for record in records))
    return path


def regimewatch(*arguments, cwd, env=None, timeout=300, **options):
    command = [sys.executable, "-m", "regimewatch.console", *map(str, arguments)]
    own = {name: value for name, value in os.environ.items() if not name.startswith("REGIMEWATCH_")}
    return subprocess.run(
        command, cwd=cwd, env=own | (env or {}), capture_output=True, text=True, timeout=timeout, **options
    )
