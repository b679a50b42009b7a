"""Readings that leap ahead of Kafka's timestamps are set aside, and all that only looks like them is used."""

import random
from collections import Counter
from typing import NamedTuple

import numpy as np
import pytest

from regimewatch.pipeline.core import state
from regimewatch.pipeline.core.batch import NO_LEAD, Batch
from regimewatch.pipeline.formats.records.decoder import Records
from regimewatch.pipeline.windows.windower import Windower
from regimewatch.schemas.durations import SECOND
from tests.support import PUMPS, SHOP, encode, plan_of

T0 = 1_700_000_400
HOUR = 3600
NO_STAMP = -T0 - 0.001
CYCLES = PUMPS.replace('window = "20s"', 'cycle = "batch"')
LONG_WINDOWS = PUMPS.replace('"20s"', '"10m"')


class Sent(NamedTuple):
    """A record's time and Kafka's timestamp, in seconds from T0."""

    time: float
    stamp: float

    def timestamp(self):
        return 1, round((T0 + self.stamp) * 1000)

    def headers(self):
        return None


def decoded(plan, sent, origin):
    fields = {"device": "a", "site": "a", "page": "p", "status": "ok", "pressure": 1, "current": 2, "flow": 3}
    records = [fields | {"time": T0 + each.time, "batch": each.time // 20} for each in sent]
    return Records(plan.stream).decode(encode(records), np.array(origin), sent).batch


def stored(rows):
    return Batch.load(state.unpack(state.pack(rows.dump(), 2), 2, ""))


class Run:
    """Takes records as a shard does. After each `fetch` records, it has read every partition to its end."""

    def __init__(self, sent, toml=PUMPS, fetch=5, partitions=1, restarts=False):
        plan, draw = plan_of(toml), random.Random(0)
        windower, journal = Windower(plan.stream), []
        self.rejects, self.starts = {}, []
        for first in range(0, len(sent), fetch):
            offsets = range(first, min(first + fetch, len(sent)))
            for partition in draw.sample(range(partitions), partitions):
                if own := [at for at in offsets if at % partitions == partition]:
                    self._note(windower.add(stored(decoded(plan, [sent[at] for at in own], own)), 0))
            self._keep(windower, windower.close(windower.clocks(), caught_up=True))
            if restarts:
                anew, rows = windower.buffer.journal()
                journal = ([] if anew else journal) + list(map(stored, rows))
                marks, windower = {"a": windower.mark("a")}, Windower(plan.stream)
                windower.restore(marks, journal, 0)
        self.closed_in_time = len(self.starts)
        self.rejected_in_time = len(self.rejects)
        self._keep(windower, windower.flush())

    def _note(self, rejects):
        self.rejects |= {reject.origin: reject.cause for reject in rejects}

    def _keep(self, windower, closed):
        self._note(closed.rejects)
        self.starts += [start / SECOND - T0 for _, run in windower.tensors(closed) for start in run.starts.tolist()]


def device(count, step=1, lead=0, wrong=(), by=HOUR):
    return [Sent(at * step + lead + by * (at in wrong), at * step) for at in range(count)]


def assert_only_those_are_set_aside(sent, wrong, toml=PUMPS, **options):
    run = Run(sent, toml, **options)
    assert run.rejects == dict.fromkeys(wrong, "future_time")
    assert run.starts == Run([each for at, each in enumerate(sent) if at not in wrong], toml, len(sent)).starts
    return run


@pytest.mark.parametrize("toml", [PUMPS, SHOP, CYCLES, LONG_WINDOWS], ids=["sensors", "events", "cycles", "long"])
@pytest.mark.parametrize("options", [{}, {"restarts": True}, {"fetch": 60, "partitions": 6}], ids=str)
def test_five_readings_from_an_hour_ahead_are_set_aside(toml, options):
    wrong = range(43, 48)
    run = assert_only_those_are_set_aside(device(160, step=10, wrong=wrong), wrong, toml, **options)
    assert run.rejected_in_time == 5


@pytest.mark.parametrize(
    ("options", "wrong"),
    [
        ({}, range(5)),
        ({}, [100]),
        ({}, range(100, 300)),
        ({}, [*range(50, 55), *range(250, 255)]),
        ({}, range(390, 395)),
        ({"by": 300}, range(100, 105)),
        ({"by": 300 * 24 * HOUR}, range(100, 105)),
        ({"step": 600}, range(100, 105)),
        ({"lead": 2 * HOUR}, range(100, 105)),
        ({"lead": -600, "step": 5}, range(100, 105)),
    ],
    ids=["first", "one", "many", "twice", "last", "minutes", "months", "slow", "always ahead", "always behind"],
)
def test_other_leaps_that_end_are_set_aside(options, wrong):
    assert_only_those_are_set_aside(device(400, wrong=wrong, **options), wrong)


def test_a_backlog_that_has_passed_the_wrong_times_still_sets_them_aside():
    wrong = range(40, 45)
    assert_only_those_are_set_aside(device(800, step=10, wrong=wrong), wrong, fetch=800)


def late_deliveries():
    """Sparse readings from a zone that is two hours ahead, each delivered up to nine minutes late."""
    draw = random.Random(1)
    return [Sent(600 * at + 2 * HOUR, 600 * at + draw.uniform(0, 540)) for at in range(200)]


HARMLESS = {
    "history": [Sent(at * 10 - 1e7 + HOUR * (at > 100), at / 1000) for at in range(400)],
    "simulation": [Sent(at * 10, at / 1000) for at in range(400)],
    "simulation with gaps": [Sent(at + HOUR * (at // 50), at / 1000) for at in range(430)],
    "simulation in long steps": [Sent(at * HOUR, at) for at in range(200)],
    "simulation through the present": [Sent(at * 30 - 6000, at / 10) for at in range(400)],
    "simulation in another year": [Sent(at * 10 + 2e8, at / 1000) for at in range(400)],
    "always ahead": device(400, lead=HOUR),
    "always ahead and slow": device(200, step=600, lead=HOUR),
    "always ahead and delivered late": late_deliveries(),
    "a real gap": [Sent(at + HOUR * (at > 100), at + HOUR * (at > 100)) for at in range(400)],
    "summer time": device(600, wrong=range(100, 600)),
    "no timestamps": [Sent(at * 10 + HOUR * (at > 100), NO_STAMP) for at in range(400)],
}


@pytest.mark.parametrize("options", [{}, {"restarts": True, "fetch": 35}, {"fetch": 60, "partitions": 6}], ids=str)
@pytest.mark.parametrize("name", HARMLESS)
def test_records_in_time_order_are_all_used_and_their_windows_close(name, options):
    sent = HARMLESS[name]
    run = Run(sent, **options)
    assert run.rejects == {}
    assert run.starts == sorted({each.time // 20 * 20 for each in sent})
    unwitnessed = Run([each._replace(stamp=NO_STAMP) for each in sent], **options)
    assert run.closed_in_time == unwitnessed.closed_in_time


def test_a_shuffled_simulation_is_all_used():
    sent = [Sent(at * 10, 0) for at in range(600)]
    random.Random(0).shuffle(sent)
    sent = [each._replace(stamp=at / 100) for at, each in enumerate(sent)]
    assert Run(sent, fetch=600, partitions=3).rejects == {}


def test_only_a_few_timestamps_are_read_to_find_every_lead():
    reads = Counter()

    class Counted(Sent):
        def timestamp(self):
            reads["all"] += 1
            return super().timestamp()

    ahead = {0, 77, 2000, 2001, 3999}
    # The second partition is two hours behind the first.
    stamps = [at / 100 - 2 * HOUR * (at >= 2000) for at in range(4000)]
    sent = [Counted(stamp + HOUR * (at in ahead) + 0.5, stamp) for at, stamp in enumerate(stamps)]
    rows = decoded(plan_of(PUMPS), sent, [at + (at < 2000) * 2**44 for at in range(4000)])
    assert rows.leads.tolist() == [HOUR * (at in ahead) for at in range(4000)]
    assert reads["all"] < 100


def test_rows_without_timestamps_stay_so_beside_others():
    plan = plan_of(PUMPS)
    witnessed = decoded(plan, device(3), [0, 1, 2])
    released = Batch.load(witnessed.dump()[:5])
    assert stored(Batch.concat([released, stored(witnessed)])).leads.tolist() == [NO_LEAD] * 3 + [0] * 3
