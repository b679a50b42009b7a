"""A fleet of meters with a reading a minute, and what a backtest makes of it."""

import json
from types import SimpleNamespace

import msgspec
import numpy as np

from regimewatch.pipeline.backtest.backtest import Backtest
from tests.support import START, decode, plan_of

METERS = """
[streams.meters]
kind = "sensors"
time = "time"
key = "device"
channels = ["volts", "temp"]
window = "1m"
"""


def during(minutes, start, length):
    return (start <= minutes) & (minutes < start + length)


def meters(count, length, volts=lambda n, t: 0, temp=lambda n, t: 0, seed=0, name="d{:02}".format, **more):
    """`volts` and `temp` give what is added to meter `n` at the minutes `t`. Where volts is NaN it sends nothing."""
    random, minutes, records = np.random.default_rng(seed), np.arange(length), []
    for n in range(count):
        columns = (
            230 + volts(n, minutes) + random.normal(0, 1, length),
            20 + temp(n, minutes) + random.normal(0, 0.2, length),
        )
        fields = {"device": name(n)} | {field: make(n) for field, make in more.items()}
        records += [
            {"time": int(START.timestamp()) + 60 * minute, "volts": float(v), "temp": float(t)} | fields
            for minute, (v, t) in enumerate(zip(*columns, strict=True))
            if v == v
        ]
    return sorted(records, key=lambda each: each["time"])


def minute_of(moment):
    return moment and int((moment - START).total_seconds() // 60)


def backtest(toml, records):
    """`alerts` and `incidents` are as they end, `opened` as they began, and `told` has the incidents' messages."""
    plan = plan_of(toml)
    run = Backtest(plan)
    parts = list(run.of_batches([decode(plan, records).batch]))
    changes = [change for part in parts for change in part.changes]
    incidents, told = run.incidents()
    return SimpleNamespace(
        changes=changes,
        opened=[change.alert for change in changes if change.step == 0],
        alerts=list({change.alert.id: change.alert for change in changes}.values()),
        incidents=[tally.state(plan.name) for tally in incidents.tallies.values()],
        told=told,
        messages=as_dicts([message for part in parts for message in part.messages]),
        rejected=run.rejections.counts,
        monitors=run.engine.judge.monitors,
    )


def as_dicts(messages):
    return json.loads(msgspec.json.encode(messages))


def spans(alerts):
    return sorted((each.key, minute_of(each.started_at), minute_of(each.ended_at), each.resolution) for each in alerts)
