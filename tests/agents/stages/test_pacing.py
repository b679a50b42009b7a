from regimewatch.agents.stages.pacing import SHORTEST_SECONDS, CommitSchedule, Idleness, Linger
from regimewatch.schemas.durations import MILLISECOND, MINUTE, SECOND


def linger_after(window, records_a_second, speed):
    linger, now = Linger(window), 0.0
    for _ in range(20):
        now += linger.seconds
        linger.fetched(round(records_a_second * linger.seconds), [None, round(speed * now * SECOND)], now)
    return linger.seconds


def test_only_light_traffic_in_real_time_is_gathered_for_long():
    assert linger_after(MINUTE, 1000, speed=1) == 0.25
    assert linger_after(2 * SECOND, 1000, speed=1) == 0.1
    assert linger_after(MINUTE, 100_000, speed=1) == 0.04
    assert linger_after(MINUTE, 1000, speed=500) == SHORTEST_SECONDS


def test_shards_commit_one_at_a_time_unless_they_are_overdue_or_the_stage_is_idle():
    schedule = CommitSchedule()
    for at, shard in enumerate("bac"):
        schedule.committed(shard, at, at + 1, was_urgent=False)
    assert schedule.due("abc", 3, SECOND // 2, is_idle=False) == []
    assert schedule.due("abc", 3, SECOND // 2, is_idle=True) == list("bac")
    assert schedule.due("abc", 3, 3 * SECOND // 2, is_idle=False) == ["b"]
    assert schedule.due("abc", 3, 3 * SECOND, is_idle=False) == list("bac")


def test_urgent_commits_leave_half_of_the_time_for_other_work():
    schedule = CommitSchedule()
    schedule.committed("a", 0, 50 * MILLISECOND, was_urgent=False)
    assert schedule.allows_urgent(50 * MILLISECOND)
    schedule.committed("a", 50 * MILLISECOND, 80 * MILLISECOND, was_urgent=True)
    assert [schedule.allows_urgent(at * MILLISECOND) for at in (109, 110)] == [False, True]


def test_commits_give_way_to_closing_windows_but_not_for_ever():
    schedule = CommitSchedule()
    waits = [schedule.gives_way(at * MILLISECOND, to_windows=True) for at in range(0, 800, 100)]
    assert waits == [True, True, True, False] * 2
    assert schedule.gives_way(SECOND, to_windows=True)
    assert not schedule.gives_way(SECOND + 1, to_windows=False)


def test_looks_thin_out_while_no_work_comes(monkeypatch):
    now = 0
    monkeypatch.setattr("time.monotonic", lambda: now)
    idle = Idleness()
    assert (idle.seconds, idle.stretched(5)) == (0.5, 5)
    now = 60
    assert (idle.seconds, idle.stretched(5)) == (1, 10)
    idle.note_work()
    assert (idle.seconds, idle.stretched(5)) == (0.5, 5)
