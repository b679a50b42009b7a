import pytest

from regimewatch.agents.kafka.backpressure import AHEAD_ROWS, Backpressure

FETCH = 10_000


def paced(*partitions):
    backpressure = Backpressure()
    for partition in partitions:
        backpressure.assigned(partition)
    return backpressure


def run_ahead():
    backpressure = paced(0, 1)
    backpressure.fetched(0, 0, FETCH)
    backpressure.fetched(1, 100, AHEAD_ROWS)
    assert backpressure.review() == ({1}, set())
    return backpressure


@pytest.mark.parametrize("partitions", [2, 6])
def test_rows_ahead_of_the_slowest_partition_stay_bounded(partitions):
    """The first partition is given a fetch for every ten of the others'. A fetch spans one unit of event time."""
    backpressure, at, fetches, most = paced(*range(partitions)), [0] * partitions, 300, 0
    for turn in range(10 * fetches + 100):
        for partition in set(range(turn % 10 > 0, partitions)) - backpressure.paused:
            if at[partition] < fetches:
                backpressure.fetched(partition, at[partition], FETCH)
                at[partition] += 1
            else:
                backpressure.reached_end(partition)
        backpressure.review()
        most = max(most, sum(each - min(at) for each in at) * FETCH)
    assert at == [fetches] * partitions
    assert 0 < most <= AHEAD_ROWS + partitions * FETCH


@pytest.mark.parametrize(
    "change",
    [
        lambda backpressure: backpressure.reached_end(0),
        lambda backpressure: backpressure.revoked(0),
        lambda backpressure: backpressure.fetched(0, 101, 1),
    ],
    ids=["ends", "is revoked", "overtakes"],
)
def test_a_partition_resumes_when_the_slow_one(change):
    backpressure = run_ahead()
    assert backpressure.review() == (set(), set())
    change(backpressure)
    assert backpressure.review() == (set(), {1})


def test_a_partition_that_has_given_nothing_holds_nothing_back():
    backpressure = paced(0, 1)
    backpressure.fetched(1, 100, 10 * AHEAD_ROWS)
    assert backpressure.review() == (set(), set())


def test_a_revoked_partition_is_not_resumed():
    backpressure = run_ahead()
    backpressure.revoked(1)
    backpressure.reached_end(0)
    assert backpressure.review() == (set(), set())
