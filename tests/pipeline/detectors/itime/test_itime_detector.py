"""Scoring: the same bits however the work is cut, and any shape of window."""

from dataclasses import replace

import numpy as np
import pytest

from regimewatch.pipeline.core import state
from regimewatch.pipeline.detectors.itime import Itime, scorer
from regimewatch.pipeline.detectors.itime.pieces import LEAD_SLOTS
from regimewatch.pipeline.detectors.trained import NORMAL, Example
from tests.pipeline.detectors.itime.support import SLOT, detector, examples, machine, prepare, run_of, untrained


@pytest.fixture(scope="module", params=["disagreement", "paper"])
def model(request):
    return prepare(untrained(request.param)[1])


def ragged(seed, count=25):
    """Cycles of any length, off the grid, with pauses, missing readings and a wild one."""
    random, some, start = np.random.default_rng(seed), [], 0
    for number in range(count):
        values = machine(int(random.choice([1, 1, 2, 7, 16, 17, 45])), seed * 100 + number)
        values[random.random(values.shape) < random.choice([0, 0.5])] = np.nan
        values[0, 0] = 1e100 if number == 9 else values[0, 0]
        some.append(Example("a", start, start + len(values) * SLOT, values, NORMAL))
        start = some[-1].end + int(random.choice([0, 0, 0.3, 3, 1000]) * SLOT)
    return some


def bits(found):
    return [(found.scores[at].tobytes(), own.tobytes(), found.explain(at)) for at, own in enumerate(found.slot_scores)]


@pytest.mark.parametrize("seed", range(2))
def test_runs_restarts_and_other_keys_change_no_bit(model, seed, monkeypatch):
    random, waiting = np.random.default_rng(seed), [ragged(10 * seed + key) for key in range(9)]
    alone = [bits(detector(model).update(run_of(own))) for own in waiting]
    monkeypatch.setattr(scorer, "_ROWS_AT_ONCE", int(random.integers(1, 2000)))
    detectors, together = [detector(model) for _ in waiting], [[] for _ in waiting]
    while any(waiting):
        keys = [key for key in random.permutation(9)[: random.integers(1, 10)] if waiting[key]]
        sizes = random.integers(1, 6, len(keys))
        runs = [run_of(waiting[key][:size]) for key, size in zip(keys, sizes, strict=True)]
        found = Itime.update_many([detectors[key] for key in keys], runs)
        for key, size, own in zip(keys, sizes, found, strict=True):
            together[key] += bits(own)
            del waiting[key][:size]
            if random.random() < 0.5:
                saved, detectors[key] = state.pack(detectors[key].dump(), 1), detector(model)
                detectors[key].load(state.unpack(saved, 1, ""), 1)
    assert together == alone


def test_a_slot_has_a_score_just_if_it_has_a_reading(model):
    some = ragged(1, 60)
    found = detector(model).update(run_of(some))
    for each, slots, score in zip(some, found.slot_scores, found.scores, strict=True):
        empty = np.isnan(each.values).all(axis=1)
        assert np.isfinite(slots).tolist() == (~empty).tolist()
        assert np.isnan(score) if empty.all() else score == np.nanmax(slots)


def test_a_window_depends_on_the_slots_before_it_and_on_no_later_one(model):
    values = machine(60)
    before = bits(detector(model).update(run_of(examples(values))))
    values[39] *= 1.1
    after = bits(detector(model).update(run_of(examples(values))))
    assert [one == other for one, other in zip(before, after, strict=True)] == [True, False, False]


def test_a_gap_is_as_empty_slots_and_a_long_one_ends_the_past(model):
    values = machine(80)
    values[20:23] = values[40:60] = np.nan
    some = examples(values, 1)
    sparse = [each for each in some if not np.isnan(each.values).all()]
    scores = detector(model).update(run_of(some)).scores
    assert detector(model).update(run_of(sparse)).scores.tolist() == scores[~np.isnan(scores)].tolist()
    assert detector(model).update(run_of(some[60:])).scores.tolist() == scores[60:].tolist()


def test_the_state_is_a_few_slots_and_is_kept_without_a_model(model):
    *past, last = examples(machine(400))
    waiting, working = detector(None), detector(model)
    assert np.isnan(waiting.update(run_of(past)).scores).all()
    working.update(run_of(past))
    assert working.dump()["tail"].shape == (LEAD_SLOTS, 4)
    waiting.use(model, "2")
    assert bits(waiting.update(run_of([last]))) == bits(working.update(run_of([last])))


def test_a_window_without_readings_has_no_opinion(model):
    found = detector(model).update(run_of([replace(examples(machine(20))[0], values=np.full((20, 4), np.nan))]))
    assert np.isnan(found.scores[0])
    assert found.explain(0) == []
