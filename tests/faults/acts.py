"""What can happen to a run. Each act feeds at most two phases, and leaves at least one worker."""

import signal
import threading
import time

from tests.faults.proxy import forgets_messages, stores_messages, stores_scores
from tests.faults.run import PATIENCE


def kill(run):
    run.feed_until_busy()
    _replace(run, run.random.choice(run.live.workers))


def kill_at_a_commit(run):
    matches = run.random.choice([stores_messages, stores_scores, forgets_messages])
    committed = run.random.random() < 0.5
    _replace(run, run.feed_until_commit(matches, committed=committed, send=signal.SIGKILL, cut=True))


def kill_while_starting(run):
    worker = run.start_worker()
    run.source.feed()
    time.sleep(run.random.uniform(0.5, 5))
    run.live.kill(worker)


def freeze(run):
    """The others take over; then it wakes, still believing in its shards, and perhaps in an open transaction."""
    run.have_workers(2)
    run.live.wait_until(lambda: run.members() == len(run.live.workers), "every worker to join")
    awake = threading.Event()
    if run.random.random() < 0.3:
        run.feed_until_busy()
        (frozen := run.random.choice(run.live.workers)).send_signal(signal.SIGSTOP)
    else:
        matches = run.random.choice([stores_messages, stores_scores])
        committed = run.random.random() < 0.5
        frozen = run.feed_until_commit(matches, committed=committed, send=signal.SIGSTOP, hold=awake)
    run.source.feed()
    run.live.wait_until(lambda: run.members() == len(run.live.workers) - 1, "the frozen worker to be dropped")
    run.catch_up()
    frozen.send_signal(signal.SIGCONT)
    awake.set()


def join_and_leave(run):
    leaver = run.random.choice(run.live.workers)
    run.have_workers(len(run.live.workers) + 1)
    run.feed_until_busy()
    run.stop_worker(leaver)


def cut_before_a_commit(run):
    matches = run.random.choice([stores_messages, stores_scores, forgets_messages])
    run.feed_until_commit(matches, committed=False, cut=True)


def cut_after_a_commit(run):
    run.feed_until_commit(run.random.choice([stores_messages, stores_scores]), committed=True, cut=True)


def transactions(run):
    with run.source.open_transaction():
        run.source.feed()
        others = {partition: end for partition, end in run.source.ends().items() if partition != 0}
        run.live.wait_until(lambda: run.has_stored(others), "the other partitions to be read", PATIENCE)
        time.sleep(0.5)  # for a worker to close windows too soon


def added_partitions(run):
    run.source.add_partitions()
    run.source.feed()


def retention(run):
    run.catch_up()
    for worker in list(run.live.workers):
        run.stop_worker(worker)
    run.source.feed_and_expire()
    run.have_workers(1)


def _replace(run, worker):
    """As a supervisor would."""
    run.live.kill(worker)
    killed_at = time.monotonic()
    run.start_worker()
    run.source.feed()
    run.catch_up()
    run.recoveries.append(time.monotonic() - killed_at)


# These come before the first worker.


def empty_topic(run):
    """The workers wait for the first record."""


def compacted_topic(run):
    run.source.feed_compacted()


def one_partition_far_behind(run):
    """Its backlog takes many fetches, and the others' one."""
    run.source.feed(padding=20_000)
    run.source.feed(padding=20_000)


def backlog(run):
    run.source.feed()


OPENINGS = [empty_topic, backlog, compacted_topic, one_partition_far_behind]
SLOW = [kill, kill_at_a_commit, freeze, kill_while_starting]
QUICK = [join_and_leave, cut_before_a_commit, cut_after_a_commit, transactions, added_partitions, retention]
