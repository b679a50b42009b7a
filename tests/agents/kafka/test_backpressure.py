import pytest

from regimewatch.agents.kafka.backpressure import AHEAD_ROWS, Pacing

FETCH = 10_000


def paced(*partitions):
    pacing = Pacing()
    for partition in partitions:
        pacing.assigned(partition)
    return pacing


def run_ahead():
    pacing = paced(0, 1)
    pacing.fetched(0, 0, FETCH)
    pacing.fetched(1, 100, AHEAD_ROWS)
    assert pacing.review() == ({1}, set())
    return pacing


@pytest.mark.parametrize("partitions", [2, 6])
def test_rows_ahead_of_the_slowest_partition_stay_bounded(partitions):
    """The first partition is given a fetch for every ten of the others'. A fetch spans one unit of event time."""
    pacing, at, fetches, most = paced(*range(partitions)), [0] * partitions, 300, 0
    for turn in range(10 * fetches + 100):
        for partition in set(range(turn % 10 > 0, partitions)) - pacing.paused:
            if at[partition] < fetches:
                pacing.fetched(partition, at[partition], FETCH)
                at[partition] += 1
            else:
                pacing.reached_end(partition)
        pacing.review()
        most = max(most, sum(each - min(at) for each in at) * FETCH)
    assert at == [fetches] * partitions
    assert 0 < most <= AHEAD_ROWS + partitions * FETCH


@pytest.mark.parametrize(
    "change",
    [lambda pacing: pacing.reached_end(0), lambda pacing: pacing.revoked(0), lambda pacing: pacing.fetched(0, 101, 1)],
    ids=["ends", "is revoked", "overtakes"],
)
def test_a_partition_resumes_when_the_slow_one(change):
    pacing = run_ahead()
    assert pacing.review() == (set(), set())
    change(pacing)
    assert pacing.review() == (set(), {1})


def test_a_partition_that_has_given_nothing_holds_nothing_back():
    pacing = paced(0, 1)
    pacing.fetched(1, 100, 10 * AHEAD_ROWS)
    assert pacing.review() == (set(), set())


def test_a_revoked_partition_is_not_resumed():
    pacing = run_ahead()
    pacing.revoked(1)
    pacing.reached_end(0)
    assert pacing.review() == (set(), set())
