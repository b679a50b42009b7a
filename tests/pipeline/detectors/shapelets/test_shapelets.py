import json
import re
from dataclasses import replace

import numpy as np
import pytest

from regimewatch.pipeline.core import state
from regimewatch.pipeline.detectors import registry
from regimewatch.pipeline.detectors.protocol import Context
from regimewatch.pipeline.detectors.shapelets import Shapelets, fitting
from regimewatch.pipeline.detectors.shapelets.sample import Sample
from regimewatch.pipeline.detectors.trained import UNKNOWN
from regimewatch.pipeline.tensors import SensorWindows
from regimewatch.pipeline.training.models import Model
from regimewatch.schemas.errors import ConfigError, ModelError
from tests.pipeline.detectors.shapelets.cycles import CHANNELS, cycle, cycles, findings, fit, trained, training_set
from tests.pipeline.replay import replay
from tests.support import PUMPS, by_key, of_type, plan_of

VARIANTS = [{}, {"prune": True}, {"kernel": True}]
NEW, NEW_LABELS = cycles(200, 50, seed=1)


def errors(fitted, windows=NEW, labels=NEW_LABELS, **given):
    """The shares missed and falsely raised."""
    raised = findings(fitted, windows, **given).scores >= fitted.threshold
    return 1 - raised[labels].mean(), raised[~labels].mean()


@pytest.mark.parametrize(
    "options", [*VARIANTS, {"start": "kmeans"}, {"false_alarms": 0.02, "lengths": (6,), "count": 4}], ids=str
)
def test_it_learns_a_fault_that_may_come_anywhere(options):
    missed, false_alarms = errors(trained(**options))
    assert missed <= 0.04
    assert false_alarms <= 0.02


def test_pruning_keeps_fewer():
    assert trained(prune=True, count=128).report["shapelets"] <= trained(count=128).report["shapelets"] / 2


def test_the_kernel_beats_a_line_where_the_boundary_bends():
    """Either of two bumps is normal. Both, or neither, is a fault."""

    def draw(seed):
        random = np.random.default_rng(seed)
        bumps, windows = random.random((240, 2)) < 0.5, random.normal(0, 0.1, (240, 12, 2))
        windows[:, 4:8] += bumps[:, None]
        return list(windows), bumps[:, 0] == bumps[:, 1]

    linear, curved = (sum(errors(fit(training_set(*draw(0)), kernel=on), *draw(1))) for on in (False, True))
    assert curved < linear / 2


def test_a_handful_of_anomalies_among_hundreds():
    missed, false_alarms = errors(fit(training_set(*cycles(400, 5, seed=2))))
    assert missed <= 0.2
    assert false_alarms <= 0.02


def test_a_seed_repeats_it_and_unknown_windows_and_units_change_nothing():
    windows, labels = cycles(20, 6)
    data, stages = training_set(windows, labels), []
    first = Shapelets.fit(data, Shapelets.Options(count=8), 3, lambda *step: stages.append(step))
    assert stages[-1] == ("Training on all windows", first.report["steps"], first.report["steps"])
    assert first.report["steps"] < fitting.MAX_ROUNDS * fitting.STEPS_PER_ROUND
    unknown = [replace(each, label=UNKNOWN, values=each.values * 9) for each in data.examples]
    again = fit(replace(data, examples=[*unknown, *data.examples]), 3, count=8)
    assert state.pack(again.weights, 1) == state.pack(first.weights, 1)
    assert fit(data, 4, count=8).threshold != first.threshold

    def converted(windows):
        return [each * [1 / 64, 1024] + [0, 101_325] for each in windows]

    other = fit(training_set(converted(windows), labels), 3, count=8)
    np.testing.assert_allclose(findings(other, converted(NEW)).scores, findings(first, NEW).scores, atol=0.02)


def test_the_report_is_of_windows_that_it_did_not_learn():
    windows = cycles(300, 0)[0]
    assert fit(training_set(windows, np.arange(300) % 2), count=16).report["AUC"] < 0.7


def test_a_judged_window_counts_above_the_rest():
    """One chattering cycle, with the heat up, was marked false."""
    windows, labels = cycles(300, 12)
    excused = cycle(np.random.default_rng(5), faulty=True) + np.array([6, 0])
    data, random = training_set([excused, *windows], [False, *labels], judged={0}), np.random.default_rng(0)
    sample = Sample.of(data.examples, random)
    rows, weights = sample.draw(64, random)
    assert weights[sample.judged[rows]].sum() == pytest.approx(weights[~sample.anomalous[rows]].sum() / 2)

    fitted = fit(data)
    assert fitted.report["judged windows right, after training"] == "1 of 1"
    assert findings(fitted, [excused]).scores[0] < fitted.threshold
    assert errors(fitted)[0] <= 1 / 3  # excusing the very shape of the fault costs some real ones


def test_the_calm_end_of_a_real_alert_is_left_out():
    random = np.random.default_rng(0)
    windows = [cycle(random, faulty=40 <= number < 48, at=20) for number in range(100)]
    fitted = fit(training_set(windows, [40 <= number < 50 for number in range(100)], range(40, 50)), missed=0.1)
    assert fitted.report["windows of real alerts left out as normal"] in (2, 3)
    assert errors(fitted)[1] <= 0.02


def test_an_alert_names_the_shapelet_and_the_place():
    window = cycle(np.random.default_rng(0), faulty=True, at=20)
    window[:2] = np.nan
    reasons = findings(trained(lengths=(6,), count=4), [window]).explain(0)
    reason = next(each for each in reasons if "matches" in each.text)
    found = re.match(r"force matches fault (shapelet \d+), from (\d+)s to (\d+)s into the cycle", reason.text)
    assert (reason.field, reason.value) == ("force", found[1])
    assert abs(int(found[2]) - 20) <= 2
    assert int(found[3]) == int(found[2]) + 6
    assert reason.observed < reason.expected


def test_an_alert_says_that_a_normal_shape_is_missing():
    random, labels = np.random.default_rng(0), np.arange(40) % 4 == 0
    windows = random.normal(0, 0.3, (40, 30, 1))
    for window in np.flatnonzero(~labels):
        windows[window, random.integers(20) :][:6, 0] += [2, 4, 6, -6, -4, -2]
    fitted = fit(training_set(windows, labels, channels=("flow",)), count=4, lengths=[6])
    reasons = findings(fitted, [windows[0]], ("flow",)).explain(0)
    assert any(each.text.startswith("flow lacks normal shapelet") for each in reasons)


def test_gaps_dead_channels_and_wild_readings():
    def spoil(windows, seed):
        random = np.random.default_rng(seed)
        return [np.where((random.random(each.shape) < 0.05) | [True, False], np.nan, each) for each in windows]

    windows, labels = cycles(60, 15)
    windows[0], windows[1] = windows[0][:2], windows[1] * np.nan
    windows[2][5] = 1e99
    assert sum(errors(fit(training_set(spoil(windows, 0), labels), count=16), spoil(NEW, 1))) < 0.15

    found = findings(trained(), [NEW[0] * np.nan, NEW[0][:1], NEW[0][:7], NEW[0] * 1e97, NEW[0] * [1, np.nan]])
    assert np.isfinite(found.scores[:4]).tolist() == [False, True, True, True]
    assert all(np.isfinite([each.observed for each in found.explain(window)]).all() for window in range(5))


def test_constant_data_gives_a_model_that_raises_nothing():
    windows = [np.full((1, 2), 7.0)] * 12
    fitted = fit(training_set(windows, np.arange(12) < 4), count=4, prune=True)
    assert findings(fitted, windows).scores.max() < fitted.threshold


def test_a_part_of_a_window_raises_no_alert_but_a_short_cycle_may():
    windows = [NEW[0][:9], NEW[0], NEW[0][:9]]
    assert findings(trained(), windows, is_cycle=False).notable.tolist() == [False, True, False]
    assert findings(trained(), windows).notable.tolist() == [True, True, True]
    assert findings(trained(), windows, cut_short=True).notable.tolist() == [True, True, False]


def test_without_a_model_it_has_no_opinion_and_it_is_no_default():
    detector = Shapelets(Context("s", "", CHANNELS, 1, 1), Shapelets.Options())
    found = detector.update(SensorWindows(np.array([0]), np.array([1]), np.array([0, 1]), np.ones((1, 2))))
    assert np.isnan(found.scores).all()
    assert all("shapelets" not in names for names in registry.DEFAULTS.values())


@pytest.mark.parametrize("options", VARIANTS, ids=str)
def test_batches_and_restarts_change_nothing(tmp_path, options):
    fitted, path = trained(**options), tmp_path / "model"
    path.write_bytes(Model("shapelets", [*CHANNELS], 10**6, None, fitted.weights, 0, fitted.threshold, {}).encode())
    toml = f"""[streams.press]
        kind = "sensors"
        time = "time"
        channels = {list(CHANNELS)}
        cycle = "part"
        detectors.shapelets.model = "{path}"
    """
    rows = [(part, *row) for part, window in enumerate(NEW[:40]) for row in window.tolist()]
    records = [dict(zip(("part", *CHANNELS), row, strict=True), time=1.7e9 + at) for at, row in enumerate(rows)]
    messages = by_key(replay(toml, records, seed=0, largest=10**6))
    assert by_key(replay(toml, records, seed=1, largest=90)) == messages
    assert [each["score"] for each in of_type(messages, "score")] == findings(fitted, NEW[:40]).scores.tolist()
    assert of_type(messages, "alert")


@pytest.mark.parametrize(
    ("normal", "faulty", "message"),
    [(20, 0, "labelled anomalous"), (0, 20, "labelled normal"), (20, 2, "Label more"), (4, 4, "Too few")],
)
def test_too_little_to_learn_from(normal, faulty, message):
    with pytest.raises(ModelError, match=message):
        fit(training_set(*cycles(normal, faulty)))


@pytest.mark.parametrize("table", ["missed = 0.1\nfalse_alarms = 0.1", "prune = true\nkernel = true", "missed = 0"])
def test_options_that_cannot_hold(table):
    with pytest.raises(ConfigError, match=r"Remove one|> 0"):
        plan_of(f"{PUMPS}[streams.pumps.detectors.shapelets]\n{table}")


@pytest.mark.parametrize("options", VARIANTS, ids=str)
def test_display(options):
    fitted = trained(**options)
    shown = Shapelets.display(state.unpack(state.pack(fitted.weights, 1), 1, ""), CHANNELS)
    assert json.loads(json.dumps(shown, allow_nan=False)) == shown
    assert shown["range"] == {"error": "missed", "share": 0.1, "text": "up to 10% of anomalies missed"}
    assert shown["partial_auc"] == fitted.report["partial AUC"]
    ends = [(each["false_alarms"], each["missed"]) for each in (shown["roc"][0], shown["roc"][-1])]
    assert ends == [(0, 1), (1, 0)]
    assert np.all(np.diff([each["threshold"] for each in shown["roc"]]) < 0)
    assert len(shown["shapelets"]) == fitted.report["shapelets"]
    assert len(shown["examples"]) <= 13
    assert shown["shapelets"][0]["channel"] == "force"
    for shapelet in shown["shapelets"]:
        example = shown["examples"][shapelet["example"]]
        assert example["channel"] == shapelet["channel"]
        gaps = np.array(example["values"][shapelet["offset"] :][: len(shapelet["values"])]) - shapelet["values"]
        assert np.sqrt(np.mean(gaps**2)) == pytest.approx(shapelet["distance"], abs=1e-3)
