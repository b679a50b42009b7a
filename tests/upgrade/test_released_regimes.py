"""CompBlast carries on from the release's state: regimes keep their numbers, and are normal only if they were."""

import numpy as np
import pytest

from benchmarks.events.generators import stack
from regimewatch.pipeline.core import state
from regimewatch.pipeline.detectors.compblast import CompBlast, Options
from regimewatch.pipeline.engine.history import History
from regimewatch.pipeline.tensors import EventWindows
from tests.support import plan_of
from tests.upgrade import snapshot, story

VALUES = [["cart", "home", "pay", "search"], ["error", "ok", "slow"]]
MIXES = {
    "usual": ([15, 50, 5, 30], [1, 96, 3]),
    "sale": ([45, 5, 40, 10], [1, 60, 39]),
    "errors": ([15, 50, 5, 30], [60, 35, 5]),
    "novel": ([0, 0, 100, 0], [0, 0, 100]),
}
WINDOW = story.WINDOW["shop"] * 60 * 10**6


def released(key):
    return state.unpack(snapshot.load("checkpoints")["shop"].states[key], 1, key)


def upgraded(key):
    version, model, *_ = released(key)["detectors"]["compblast"]
    assert version == 1
    detector = CompBlast(plan_of(story.CONFIG, "shop").context(key), Options())
    detector.load(model, version)
    return detector


def windows_of(conditions):
    rng = np.random.default_rng(0)

    def events(condition):
        columns = [rng.choice(len(mix), 200, p=np.array(mix) / 100) for mix in MIXES[condition]]
        return np.column_stack((rng.integers(5, size=200), *columns))

    run = stack(map(events, conditions), VALUES)
    starts = int(story.ORIGIN.timestamp()) * 10**6 + WINDOW * np.arange(len(run))
    return EventWindows(starts, starts + WINDOW, run.bounds, run.slot, run.codes, run.counts, VALUES)


@pytest.mark.parametrize("key", ["healthy", "mix", "rhythm", "volume"])
def test_everything_that_was_learnt_is_kept(key):
    _, before, *_ = released(key)["detectors"]["compblast"]
    after = upgraded(key).dump()
    for old, new in zip(before["library"].pop("regimes"), after["library"]["regimes"], strict=True):
        np.testing.assert_equal({name: new[name] for name in old}, old)
    after["library"] = {name: after["library"][name] for name in before["library"]}
    np.testing.assert_equal(after, before)


def test_a_regime_that_was_normal_returns_under_its_number_and_is_still_normal():
    windows, history = windows_of(["usual"] * 3 + ["sale"] * 3 + ["novel"] * 3), History("shop", "healthy", 0)
    history.load(released("healthy")["history"])
    findings = upgraded("healthy").update(windows)
    messages, _ = history.update(windows, windows.filled(), findings.shifts)
    assert [(each.from_regime, each.to_regime, each.is_new) for each in messages] == [(1, 2, False), (2, 3, True)]
    assert findings.notable.tolist() == [False] * 6 + [True] * 3


def test_a_fault_that_was_not_yet_normal_scores_high_until_it_has_held_for_a_day():
    day = 24 * 60 // story.WINDOW["shop"]
    findings = upgraded("mix").update(windows_of(["errors"] * (day + 5)))
    assert findings.notable[: day - 3].all()
    assert not findings.notable[day:].any()
