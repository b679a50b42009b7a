"""Regimes split and merge, and a key has few."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.events.generators import HOUR, Shape, independent, macro_f1, regimes_of, stack, swinging, weekly
from regimewatch.pipeline.detectors.compblast import CompBlast, Options
from regimewatch.pipeline.engine.history import History
from tests.pipeline.detectors.compblast.streams import false_start, restless, with_error_rates


def shifts_of(stream, **settings):
    return CompBlast(replace(stream.context, **settings), Options()).update(stream.windows).shifts


@pytest.mark.parametrize("seed", range(7))
def test_weekends_become_a_regime_whichever_day_comes_first(seed):
    stream = weekly(seed, (), Shape(swing=2))
    found = regimes_of(stream.windows, shifts_of(stream))
    assert found.max() == 2
    assert macro_f1(stream.truth[35:], found[35:]) >= 0.97


def test_days_that_differ_only_in_their_hours_are_split():
    rng, stream = np.random.default_rng(0), weekly(0, (), Shape(values=(5, 5)))
    days = [rng.integers(0, [10 if kind == 1 else 6, 5, 5], (500, 3)) for kind in stream.truth]
    windows = replace(stack(days, stream.windows.values), starts=stream.windows.starts, ends=stream.windows.ends)
    found = regimes_of(windows, shifts_of(replace(stream, windows=windows)))
    assert macro_f1(stream.truth[35:], found[35:]) == 1


def test_a_mix_that_swings_in_no_order_is_not_split():
    stream = swinging(1, (1,), Shape(events=2000, slots=1, length=(600, 600)))
    assert [shift for shift in shifts_of(stream) if shift.window > 20 and shift.is_new] == []


def test_a_step_that_a_loose_regime_tolerates_is_split_off_and_backdated():
    rng = np.random.default_rng(2)
    stream = with_error_rates([*rng.normal(0.25, 0.01, 60), *rng.normal(0.45, 0.01, 30)])
    _, shift = shifts_of(stream)
    assert (shift.regime, shift.at, shift.window - shift.earlier) == (2, stream.windows.starts[60], 60)


def test_a_false_start_is_merged_into_the_older_number():
    stream = false_start()
    shifts = shifts_of(stream, warmup=30 * HOUR)
    messages, tallies = History("s", "", used=4).update(stream.windows, stream.windows.filled(), shifts)
    (merge,) = [message for message in messages if message.merged]
    assert (merge.from_regime, merge.to_regime, merge.is_new, merge.reasons) == (6, 5, False, [])
    assert all(message.to_regime != 6 for message in messages[messages.index(merge) :])
    assert len({message.id for message in messages}) == len(messages)
    assert sum(tally.windows for tally in tallies) == len(stream.windows)


def test_a_fault_is_not_merged_into_what_is_normal():
    stream = with_error_rates([*[0.05] * 40, *np.random.default_rng(3).normal(0.3, 0.05, 300)])
    findings = CompBlast(replace(stream.context, accept_after=2**61), Options()).update(stream.windows)
    assert all(shift.regime != 1 for shift in findings.shifts[1:])
    assert findings.notable[40:].all()


def test_regimes_that_differ_are_never_merged():
    stream = independent(3, (1, 2) * 6, Shape(length=(30, 30)))
    assert [(shift.regime, shift.merged) for shift in shifts_of(stream)] == [(1, False), (2, False)] * 6


def test_a_restless_key_numbers_few_regimes_but_still_one_that_lasts():
    stream = restless(60)
    *early, last = shifts_of(stream)
    assert [shift.regime for shift in early] == list(range(1, 8))
    assert (last.regime, last.is_new, last.at) == (8, True, stream.windows.starts[180])
    assert last.window - last.earlier == 180
    assert last.reasons[0].observed != pytest.approx(last.reasons[0].expected, rel=0.5)
