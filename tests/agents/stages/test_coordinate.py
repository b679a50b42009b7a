from types import SimpleNamespace

from regimewatch.agents.stages.coordinate import PATIENCE_SECONDS, Barrier


def shards(*places):
    """For each, how far it has read partition 0, and how far it has settled."""
    return [
        SimpleNamespace(shard=number, next_block=read, offsets={"0": read}, settled={"0": settled})
        for number, (read, settled) in enumerate(places)
    ]


def test_every_shard_must_settle_as_far_as_the_furthest_had_read():
    barrier = Barrier(due=0, noted_at=0)
    assert not barrier.is_passed(shards((90, 90), (40, 40)), 0)
    assert not barrier.is_passed(shards((200, 150), (120, 80)), 1)
    assert barrier.is_passed(shards((300, 150), (300, 90)), 2)


def test_a_slow_shard_is_waited_for_and_a_stuck_one_is_not():
    barrier = Barrier(due=0, noted_at=0)
    for step in range(5):
        assert not barrier.is_passed(shards((90, 90), (step, 0)), step * PATIENCE_SECONDS)
    assert barrier.is_passed(shards((90, 90), (4, 0)), 5 * PATIENCE_SECONDS)
