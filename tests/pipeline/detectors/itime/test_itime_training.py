"""What `fit` learns, what it leaves out, and what it refuses."""

import pickle
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from sklearn.metrics import roc_auc_score

from regimewatch.pipeline.core import state
from regimewatch.pipeline.detectors.itime import Itime
from regimewatch.pipeline.detectors.itime.layout import Layout, units_of
from regimewatch.pipeline.detectors.itime.samples import MAX_PIECE_SLOTS, Series, split
from regimewatch.pipeline.detectors.itime.threshold import DRIFT_MARGIN, FALSE_ALARM_RATE, calibrate
from regimewatch.pipeline.detectors.trained import ANOMALOUS, UNKNOWN, TrainingSet
from regimewatch.schemas.errors import ModelError
from tests.pipeline.detectors.itime.support import (
    CHANNELS,
    VIEWS,
    detector,
    examples,
    fit,
    machine,
    options,
    prepare,
    run_of,
    trained,
    untrained,
)

FEW = examples(machine(400))


def judge(values, window=20, fitted=None):
    return detector(prepare((fitted or trained()).weights)).update(run_of(examples(values, window)))


@pytest.mark.parametrize("window", [1, 20, 500])
def test_it_finds_readings_that_are_in_range_but_out_of_place(window):
    values, swapped = machine(1000, seed=5), np.random.default_rng(0).random(1000) < 0.05
    values[swapped, 0] = machine(1000, seed=6)[::-1][swapped, 0]
    assert roc_auc_score(swapped, np.concatenate(judge(values, window).slot_scores)) > 0.9


def test_normal_data_is_quiet_even_with_gaps():
    values = machine(4000, seed=7)
    values[np.random.default_rng(0).random(values.shape) < 0.03] = values[500:530] = values[900:1000, 2] = np.nan
    scores = judge(values).scores
    assert np.sum(scores >= trained().threshold) <= 1
    assert trained().usual / 2 < np.nanmedian(scores) < 2 * trained().usual < trained().threshold


@pytest.mark.parametrize("view", VIEWS)
def test_it_names_the_view_that_disagrees(view):
    values, columns = machine(200, seed=8), [CHANNELS.index(name) for name in view]
    true = values.copy()
    values[100:160, columns] = 2 * values[:, columns].mean(axis=0) - values[100:160, columns]
    found = judge(values)
    assert found.scores[6] >= trained().threshold
    reason, slot = found.explain(6)[0], 120 + found.slot_scores[6].argmax()
    assert reason.field == " & ".join(view)
    column = values[slot].tolist().index(reason.observed)
    assert abs(reason.expected - true[slot, column]) < abs(reason.observed - true[slot, column]) / 2


@pytest.mark.parametrize("reading", [30, -1e3, 1e100])
def test_a_reading_far_out_of_range_passes_the_threshold(reading):
    values = machine(40, seed=9)
    values[30, 0] = reading
    found = judge(values)
    assert found.scores[1] >= trained().threshold
    assert (found.slot_scores[1].argmax(), found.explain(1)[0].field) == (10, "current")


def test_the_papers_objective_and_score_learn_too():
    fitted, values = fit(examples(machine(2000)), score="paper", steps=80, learning_rate=0.02), machine(600, seed=5)
    swapped = np.arange(600) % 23 == 11
    values[swapped, 0] = 24 - values[swapped, 0]
    assert roc_auc_score(swapped, np.concatenate(judge(values, fitted=fitted).slot_scores)) > 0.85


def test_a_seed_repeats_a_fit_and_leaves_torchs_own_alone():
    before = torch.get_rng_state()
    first, again, other = (state.pack(fit(FEW, seed).weights, 1) for seed in (1, 1, 2))
    assert first == again != other
    assert torch.equal(before, torch.get_rng_state())


def test_windows_that_are_not_normal_teach_nothing():
    wrong = [*examples(9 * machine(60), label=ANOMALOUS, first=400), *examples(machine(40), label=UNKNOWN, first=460)]
    plain, mixed = fit(FEW), fit([*FEW, *wrong])
    assert (state.pack(mixed.weights, 1), mixed.threshold) == (state.pack(plain.weights, 1), plain.threshold)
    assert mixed.report["windows left out as not normal"] == 5
    assert mixed.report["anomalous windows that raise an alert"] == "3 of 3"


def test_it_reports_progress_and_stops_when_held_out_data_gains_nothing():
    told = []
    fitted = fit(FEW, progress=lambda *each: told.append(each), steps=20, learning_rate=1e-30, patience=2)
    assert fitted.report["steps"] == 3
    assert told == [*(("Training", step, 20) for step in (1, 2, 3)), ("Setting the threshold", 3, 3)]


def test_the_latest_windows_of_each_key_are_held_out():
    learn, held = split([*FEW, *examples(machine(200), key="b")], 0.2)
    assert [(each.key, each.start // 20_000_000) for each in held] == [
        *(("a", window) for window in range(16, 20)),
        *(("b", window) for window in (8, 9)),
    ]
    assert len(learn) == 24
    assert len(split([replace(each, key=str(each.start)) for each in FEW], 0.2)[1]) == 4


def test_pieces_keep_gaps_stay_in_one_key_and_mark_their_faults():
    counts = np.arange(100.0)[:, None].repeat(2, axis=1) / 10
    some = [each for key, sign in (("a", 1), ("b", -1)) for each in examples(sign * (counts + 1), 5, key)]
    series = Series(some[:7] + some[8:], Layout([["x"], ["y"]], np.arange(2), np.zeros(2), np.ones(2)))
    sample = series.draw(300, MAX_PIECE_SLOTS, np.random.default_rng(0), faults=True)
    origins = np.abs(sample.true) - np.arange(MAX_PIECE_SLOTS)[:, None] / 10
    for piece, origin in zip(sample.true, origins, strict=True):
        assert len(np.unique(np.sign(piece[~np.isnan(piece)]))) <= 1
        assert len(np.unique(origin[~np.isnan(origin)].round(3))) <= 1
    np.testing.assert_array_equal(sample.foreign, np.where(np.isnan(sample.true), np.nan, sample.shown != sample.true))
    assert 0.02 < np.nanmean(sample.foreign) < 0.2


def test_units_ignore_a_wild_reading_and_a_constants_last_digit():
    values = np.random.default_rng(0).normal(5, 2, 1000)
    np.testing.assert_allclose(units_of(np.append(values, [1e99, np.nan])), (values.mean(), values.std()))
    assert units_of(20 + 1e-9 * values)[1] > 1
    assert units_of(np.zeros(9)) == (0, 1)


def test_the_threshold_is_passed_about_as_rarely_as_intended():
    windows = list(np.random.default_rng(0).exponential(size=(200, 64)))
    usual, threshold = calibrate(windows, 0)
    assert FALSE_ALARM_RATE / 10 < 64 * np.exp(-usual - (threshold - usual) / DRIFT_MARGIN) < 3 * FALSE_ALARM_RATE
    assert calibrate(windows, 100) == (usual, usual + 100)


@pytest.mark.parametrize("views", [None, [["flow"]], [["speed"], ["current"]]])
def test_views_default_to_the_channels_and_may_leave_some_out(views):
    weights = fit(FEW, views=views, steps=1).weights
    assert weights["views"] == (views or [[name] for name in CHANNELS])
    found = detector(Itime.prepare(weights, CHANNELS, options(views=views))).update(run_of(FEW))
    assert np.isfinite(found.scores).all()


@pytest.mark.parametrize(
    ("some", "views", "words"),
    [
        (FEW[:5], VIEWS, "Too few windows.*more data"),
        (examples(machine(50), 1), VIEWS, "Too few windows"),
        (examples(machine(400), label=UNKNOWN), VIEWS, "has 0 with 0"),
        (FEW, [["presure"], ["flow"]], "Did you mean 'pressure'"),
        (FEW, [["flow", "speed"], ["flow"]], "each channel in one view"),
        (examples(machine(400) * [1, 1, np.nan, 1]), VIEWS, "'speed' has no reading"),
    ],
)
def test_data_that_cannot_be_used_gets_a_remedy(some, views, words):
    with pytest.raises(ModelError, match=words):
        fit(some, views=views)


def test_a_model_must_fit_the_views_and_be_whole():
    weights = untrained()[1]
    assert Itime.prepare(weights, CHANNELS, options(views=VIEWS[::-1])).layout.views == VIEWS
    with pytest.raises(ModelError, match="Change `views`"):
        Itime.prepare(weights, CHANNELS, options(views=None))
    with pytest.raises(ModelError, match=r"needs the channels \['flow'\]"):
        Itime.prepare(weights, CHANNELS[:3], options(views=None))
    short = weights["parameters"] | {"own.0.bias": np.zeros((3, 2), np.float32)}
    for damage in ({"parameters": short}, {"delay": 99}, {"scale": np.zeros(4)}, {"centre": np.zeros(3)}):
        with pytest.raises(ValueError, match="not the weights"):
            prepare(weights | damage)


def test_without_torch_the_remedy_for_training_is_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    with pytest.raises(ModelError, match=r"regimewatch\[deep\]"):
        Itime.fit(TrainingSet(CHANNELS, FEW), options(), 0, print)


WITHOUT_TORCH = """
import pickle, sys
sys.modules["torch"] = None
from regimewatch.pipeline.detectors.itime import Itime
weights, channels, values = pickle.load(sys.stdin.buffer)
scorer = Itime.prepare(weights, channels, Itime.Options(views=weights["views"]))
sys.stdout.buffer.write(scorer.score_windows([values])[0].slot_scores.tobytes())
"""


def test_it_scores_without_torch():
    weights, values = untrained()[1], machine(40)
    given = pickle.dumps((weights, CHANNELS, values))
    scores = np.frombuffer(subprocess.check_output([sys.executable, "-c", WITHOUT_TORCH], input=given))
    np.testing.assert_array_equal(scores, prepare(weights).score_windows([values])[0].slot_scores)
