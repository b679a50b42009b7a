import numpy as np
import pytest

from regimewatch.pipeline.alerts.calibration import HOLD_LEVEL, Calibration, threshold

PATIENCE = 100


def levels(scores, false_alarms=1e-4, notable=None):
    nowhere = np.zeros(len(scores), np.bool_)
    return Calibration(false_alarms, PATIENCE).levels(np.asarray(scores, float), notable, 30, nowhere, ~nowhere)


@pytest.mark.parametrize("size", [8, 31, 512])
def test_the_threshold_is_as_written_plainly(size):
    past = np.random.default_rng(size).lognormal(size=size).astype(np.float32)
    ordered, tail = np.sort(past).astype(float), size // 4
    base = ordered[-tail - 1]
    scale = np.minimum(ordered[-tail:] - base, 6 * (ordered[-(tail // 2) - 1] - base)).mean()
    limit = base + scale * (tail + 16) * (250 ** (1 / (tail + 16)) - 1)
    assert threshold(past, 1e-3) == pytest.approx((ordered[size // 2], limit))


@pytest.mark.parametrize("false_alarms", [1e-2, 1e-3])
@pytest.mark.parametrize(("shape", "unit", "offset"), [(1, 1e-6, 0), (0.5, 1e4, 0), (4, 1, -50)])
def test_one_setting_gives_about_one_rate_whatever_the_scores(false_alarms, shape, unit, offset):
    scores = np.random.default_rng(0).gamma(shape, unit, 200_000) + offset
    assert 0.3 < (levels(scores, false_alarms) >= 1).mean() / false_alarms < 3


def test_an_anomaly_does_not_poison_the_baseline():
    scores = np.random.default_rng(1).exponential(size=700)
    scores[10:13] = scores[200:500] = 1000
    scores[[60, 510]] = 40
    assert (levels(scores)[[60, 200, 510]] >= 1).all()


def test_a_lasting_change_becomes_normal_and_can_itself_be_exceeded():
    scores = np.random.default_rng(2).exponential(size=2000)
    scores[100:] += 100
    scores[[400, 1900]] = 200
    found = levels(scores)
    assert (found[100 : 100 + PATIENCE] >= 1).all()
    assert np.median(found[100 + PATIENCE :]) < HOLD_LEVEL
    assert (np.flatnonzero(found[100 + PATIENCE :] >= 2) + 100 + PATIENCE).tolist() == [400, 1900]


def test_constant_scores_and_slight_changes():
    scores = np.array([1.0] * 50 + [2.0, np.nan, 2.0])
    assert np.flatnonzero(levels(scores, notable=np.arange(53) == 52)).tolist() == [52]
    assert np.isfinite(levels(scores)).all()
