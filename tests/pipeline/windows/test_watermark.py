from regimewatch.pipeline.windows import watermark
from regimewatch.pipeline.windows.watermark import LIVE_SETTLE, REPLAY_SETTLE, SETTLE, Watermark
from regimewatch.pipeline.windows.windower import Windower
from regimewatch.schemas.durations import MINUTE, SECOND
from tests.support import SHOP, decode, plan_of

PLAN = plan_of(SHOP)


class Shard:
    def __init__(self):
        self.windower = Windower(PLAN.stream)
        self.watermark = Watermark(self.windower, PLAN.stream.window, 1)
        self.read, self.ends = {}, {0: 0, 1: 0}

    def fetch(self, partition, seconds, now, behind=0):
        assert self.windower.add(decode(PLAN, [{"time": second, "site": "k"} for second in seconds]).batch, now) == []
        self.read[partition] = self.read.get(partition, 0) + len(seconds)
        self.ends[partition] = self.read[partition] + behind
        self.watermark.heard(partition, min(seconds) * SECOND, now)
        return self.release(now)

    def release(self, now):
        closed = self.watermark.release(self.read, lambda: dict(self.ends), now)
        return [
            start // SECOND
            for each in closed
            for _, run in self.windower.tensors(each)
            for start in run.starts.tolist()
        ]


def test_an_idle_partition_holds_nothing_back():
    shard = Shard()
    assert shard.fetch(0, [0, 30, 70], 0) == []
    assert shard.release(SETTLE) == [0]


def test_real_time_waits_less_than_faster_time():
    for elapsed, starts in ((MINUTE - SECOND, [60]), (SECOND, [])):
        shard = Shard()
        assert shard.fetch(0, [0, 30, 70], 0) + shard.release(SETTLE) == [0]
        assert shard.fetch(0, [130], elapsed) + shard.release(elapsed + LIVE_SETTLE) == starts


def test_a_partition_with_a_backlog_holds_windows_open():
    shard = Shard()
    shard.ends[1] = 1
    assert shard.fetch(0, [0, 70, 130], 0) == shard.release(10 * MINUTE) == []
    assert shard.fetch(1, [10], 10 * MINUTE) == [0, 60]


def test_a_replay_at_full_speed_is_given_longer():
    shard = Shard()
    for step in range(REPLAY_SETTLE // SETTLE + 1):
        assert shard.fetch(0, range(300 * step, 300 * step + 300, 30), step * SETTLE) == []
    assert shard.fetch(1, [5], REPLAY_SETTLE) == [0, 60, 120, 180]


def test_a_long_backlog_closes_as_far_as_the_slowest_partition(monkeypatch):
    monkeypatch.setattr(watermark, "HOLD_ROWS", 10)
    shard = Shard()
    shard.ends[1] = 1000
    assert shard.fetch(0, range(0, 300, 10), 0, behind=1000) == shard.fetch(0, [300, 310], 0, behind=1000) == []
    assert shard.fetch(1, [130, 200], 1, behind=1000) == [0, 60]


def test_a_lone_reading_closes_after_the_timeout():
    shard = Shard()
    assert shard.fetch(0, [30], 0) == shard.release(59 * SECOND) == shard.release(60 * SECOND) == []
    assert shard.release(61 * SECOND) == [0]
