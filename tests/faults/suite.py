"""Plays a group's seeds side by side, on services that they share."""

import time
import traceback
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from tests.faults.losses import Replica, Tail
from tests.faults.run import Run
from tests.faults.scenarios import Scenario


@dataclass
class Outcome:
    scenario: Scenario
    recoveries: list
    failure: str | None


def play(scenarios, services, directory):
    (outages,) = {scenario.outages for scenario in scenarios}
    runs, failures = [Run(scenario, services, directory) for scenario in scenarios], {}

    def each(step):
        def attempt(run):
            try:
                step(run)
            except Exception:
                failures[run] = f"{traceback.format_exc()}Its pipeline is {run.live.name}, in {directory}."

        with ThreadPoolExecutor(len(runs)) as pool:
            list(pool.map(attempt, [run for run in runs if run not in failures]))

    try:
        each(_begin)
        for service, how in outages:
            each(lambda run: run.have_workers(1))  # one that is still starting would give up, as it should
            if how == "failover":
                _fail_over(services, each)
            elif how == "lose_tail":
                _lose_tails(services, each)
            else:
                each(Run.feed_until_busy)
                getattr(getattr(services, service), how)()
                time.sleep(1)
                getattr(services, service).start()
        each(_end)
    finally:
        for run in runs:
            run.close()
    return [Outcome(run.scenario, run.recoveries, failures.get(run)) for run in runs]


def _fail_over(services, each):
    """The replica lacks a whole phase that was published, and whatever has been stored of the next."""
    replica = Replica(services.postgres)
    each(lambda run: (run.source.feed(), run.catch_up()))
    each(Run.feed_until_busy)
    replica.take_over()


def _lose_tails(services, each):
    """Each source loses a phase of its first partition, which was read. The next phase takes those offsets."""
    tails = {}

    def feed(run):
        tails[run] = Tail(services.kafka, run.live.topic(), 0), run.source.ends()[0]
        run.source.feed()
        run.catch_up()

    each(feed)
    services.kafka.kill()
    for run, (tail, offset) in tails.items():
        tail.lose()
        run.source.forget_from(0, offset)
    services.kafka.start()
    each(lambda run: run.source.feed())


def _begin(run):
    run.scenario.opening(run)
    run.have_workers(run.scenario.workers)
    _act(run, run.scenario.before)


def _end(run):
    _act(run, run.scenario.after)
    run.finish()


def _act(run, acts):
    for act in acts:
        run.have_workers(1)
        act(run)
