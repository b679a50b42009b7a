"""The protocol's promises, bad input and the caps."""

import logging
from dataclasses import replace
from itertools import pairwise

import msgspec
import numpy as np
import pytest

from benchmarks.events.generators import (
    HOUR,
    Shape,
    context_for,
    cut,
    independent,
    names,
    regimes_of,
    stack,
    swinging,
    weekly,
)
from regimewatch.pipeline.core.state import pack, unpack
from regimewatch.pipeline.detectors.compblast import CompBlast, Options, vocabulary
from regimewatch.pipeline.detectors.compblast.vocabulary import warn_of_identifier
from regimewatch.pipeline.detectors.protocol import TracksRegimes
from regimewatch.pipeline.tensors import MISSING, OVERFLOW
from tests.pipeline.detectors.compblast.streams import false_start, restless

CONTEXT = context_for(["host", "code", "request"], 4)


def stable(rng, events):
    """Events with a slot and three attributes, each of a few values."""
    return rng.integers(0, [4, 5, 3, 6], (events, 4))


def size(detector):
    return len(pack(detector.dump(), 1))


def narrowed(run):
    """The same run, with no label that it does not use."""
    used = [np.unique(column) for column in run.codes.T]
    codes = np.column_stack([np.searchsorted(u, column) for u, column in zip(used, run.codes.T, strict=True)])
    values = [[labels[code] for code in u] for labels, u in zip(run.values, used, strict=True)]
    return replace(run, codes=codes.astype(np.int32), values=values)


def replay(context, windows, options, cuts, restart):
    detector, told = CompBlast(context, options), []
    for low, high in pairwise([0, *cuts, len(windows)]):
        run = cut(windows, low, high)
        findings = detector.update(narrowed(run) if restart else run)
        for at in range(len(run)):
            shifts = [replace(shift, window=0) for shift in findings.shifts if shift.window == at]
            told.append((findings.scores[at].tobytes(), findings.notable[at], findings.explain(at), shifts))
        if restart:
            state, detector = unpack(pack(detector.dump(), 1), 1, "state"), CompBlast(context, options)
            detector.load(state, CompBlast.state_version)
    return told, pack(detector.dump(), 1)


@pytest.mark.parametrize("options", [Options(), Options(rule="paper"), Options(max_values=25, max_regimes=2)])
@pytest.mark.parametrize("generate", [independent, swinging])
def test_runs_labels_and_restarts_change_nothing(options, generate, monkeypatch):
    monkeypatch.setattr(vocabulary, "STALE_WINDOWS", 4)
    shape = Shape(events=1500, values=(40, 300, 8), slots=3, length=(4, 8), swing=20)
    stream = generate(1, (1, 2, 3, 1, 4, 2), shape)
    whole = replay(stream.context, stream.windows, options, [], restart=False)
    assert sum(len(shifts) for *_, shifts in whole[0]) > (options.rule != "paper")
    assert replay(stream.context, stream.windows, options, range(1, len(stream.truth)), restart=True) == whole
    assert replay(stream.context, stream.windows, options, [3, 4, 17], restart=True) == whole


@pytest.mark.parametrize("options", [Options(), Options(max_regimes=2)])
@pytest.mark.parametrize("make", [lambda: weekly(1, (), Shape(events=300)), false_start, lambda: restless(12)])
def test_splits_merges_and_late_numbers_survive_restarts(options, make):
    stream = make()
    context = replace(stream.context, warmup=30 * HOUR, accept_after=30 * HOUR)
    whole = replay(context, stream.windows, options, [], restart=False)
    assert replay(context, stream.windows, options, range(1, len(stream.truth)), restart=True) == whole


def test_a_value_that_is_new_every_hour_brings_few_regimes():
    rng, count = np.random.default_rng(9), 1500
    rows = [stable(rng, 100) for _ in range(count)]
    for at, window in enumerate(rows):
        window[:, 3] = at // 4
    windows = stack(rows, names([5, 3, count]))
    detector = CompBlast(CONTEXT, Options(max_values=100))
    findings = detector.update(windows)
    assert np.isfinite(findings.scores[1:]).all()
    assert max(shift.regime for shift in findings.shifts) <= 10
    assert size(detector) < 300_000


def test_ten_attributes_are_quiet():
    stream = independent(10, (1,), Shape(events=200, values=(30,) * 10, length=(120, 120)))
    findings = CompBlast(stream.context, Options()).update(stream.windows)
    assert np.isfinite(findings.scores[1:]).all()
    assert len(findings.shifts) == 1


def test_empty_windows_score_nan_and_change_nothing():
    rng = np.random.default_rng(2)
    empty = stable(rng, 0)
    windows = stack([empty, *(stable(rng, 100) for _ in range(5)), *[empty] * 365 * 24], names([5, 3, 6]))
    detector = CompBlast(CONTEXT, Options())
    (first,) = detector.update(cut(windows, 0, 6)).shifts
    assert (first.window, first.at, first.regime, first.is_new) == (1, windows.starts[1], 1, True)
    state = pack(detector.dump(), 1)
    findings = detector.update(cut(windows, 6, len(windows)))
    assert np.isnan(findings.scores).all()
    assert not findings.shifts
    assert findings.explain(0) == []
    assert pack(detector.dump(), 1) == state


@pytest.mark.parametrize("rule", ["evidence", "paper"])
@pytest.mark.parametrize("case", ["one event", "one value", "missing", "huge counts", "many slots"])
def test_degenerate_streams_are_quiet(case, rule):
    rng = np.random.default_rng(3)
    events = [stable(rng, 1 if case == "one event" else 50) * (case != "one value") for _ in range(60)]
    windows, context = stack(events, names([5, 3, 6])), CONTEXT
    if case == "missing":
        windows = stack([rows * [1, 1, 0, 1] for rows in events], [*names([5]), [MISSING], *names([6])])
    elif case == "huge counts":
        windows = stack([events[0]] * 60, windows.values)
        windows = replace(windows, counts=windows.counts * 10**8)
    elif case == "many slots":
        windows, context = replace(windows, slot=windows.slot * 28_000), replace(CONTEXT, slots=86_400)
    detector = CompBlast(context, Options(rule=rule))
    findings = detector.update(windows)
    assert np.isfinite(findings.scores[1:]).all()
    assert not findings.notable.any()
    assert len(findings.shifts) == 1 or rule == "paper"
    assert all(np.isfinite([r.observed, r.expected]).all() for r in findings.explain(59))
    assert size(detector) < 30_000


@pytest.mark.parametrize(("events", "repeats"), [(20, 1), (600, 1), (600, 3)])
def test_an_identifier_is_bounded_quiet_and_named_once(events, repeats, caplog):
    warn_of_identifier.cache_clear()
    rng, count = np.random.default_rng(4), 80
    rows = [stable(rng, events) for _ in range(count)]
    for at, window in enumerate(rows):
        window[:, 3] = (at * events + np.arange(events)) // repeats
    windows, detector = stack(rows, names([5, 3, count * events])), CompBlast(CONTEXT, Options(max_values=500))
    with caplog.at_level(logging.WARNING, "regimewatch"):
        findings = detector.update(windows)
        CompBlast(replace(CONTEXT, key="another"), Options(max_values=500)).update(windows)
    assert len(findings.shifts) == 1
    assert not findings.notable.any()
    (message,) = caplog.messages
    assert "'events'" in message
    assert "'request'" in message
    assert size(detector) < 40_000


def test_an_attribute_that_always_overflows_is_named_too(caplog):
    warn_of_identifier.cache_clear()
    rng = np.random.default_rng(5)
    windows = stack([stable(rng, 400) * [1, 1, 1, 0] for _ in range(10)], [*names([5, 3]), [OVERFLOW]])
    findings = CompBlast(CONTEXT, Options()).update(windows)
    assert len(findings.shifts) == 1
    assert not findings.notable.any()
    assert len(caplog.messages) == 1


def test_a_full_vocabulary_makes_room_for_current_values():
    rng = np.random.default_rng(6)
    rows = [stable(rng, 60) + np.array([0, 0, 0, 6 * (at >= 10)]) for at in range(vocabulary.STALE_WINDOWS + 20)]
    detector = CompBlast(CONTEXT, Options(max_values=6))
    detector.update(stack(rows, names([5, 3, 12])))
    assert sorted(detector.vocabulary.known[2]) == names([12])[0][6:]


def test_forgotten_regimes_never_give_up_their_numbers():
    stream = independent(7, (1, 2, 3, 4, 3, 1), Shape(events=300))
    detector = CompBlast(replace(stream.context, accept_after=6 * HOUR), Options(max_regimes=3))
    found = regimes_of(stream.windows, detector.update(stream.windows).shifts)
    assert found[::10].tolist() == [1, 2, 3, 4, 3, 5]
    assert isinstance(detector, TracksRegimes)
    assert [bool(detector.describe(number)) for number in range(1, 6)] == [False, False, True, True, True]


@pytest.mark.parametrize("options", [Options(components=5), Options(rule="paper")])
def test_state_from_other_options_is_dropped_but_numbers_go_on(options):
    stream = independent(8, (1, 2), Shape(events=300))
    old, new = CompBlast(stream.context, Options()), CompBlast(stream.context, options)
    old.update(cut(stream.windows, 0, 15))
    new.load(old.dump(), CompBlast.state_version)
    assert [shift.regime for shift in new.update(cut(stream.windows, 15, 20)).shifts] == [3]


@pytest.mark.parametrize("table", [{"components": 0}, {"rule": "other"}, {"componets": 4}])
def test_wrong_options_are_refused(table):
    with pytest.raises(msgspec.ValidationError):
        msgspec.convert(table, Options)
