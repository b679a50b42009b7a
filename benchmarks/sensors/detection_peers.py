"""Two well-known detectors, scored causally and given the same windows and alert policy as the product's."""

import numpy as np
from river import anomaly, preprocessing

from regimewatch.pipeline.alerts.calibration import Calibration
from regimewatch.pipeline.alerts.episodes import Episodes
from regimewatch.pipeline.alerts.levels import DetectorLevels
from regimewatch.pipeline.alerts.warmup import WARMUP_WINDOWS
from regimewatch.pipeline.detectors.budget import false_alarms
from regimewatch.pipeline.tensors import Windows
from regimewatch.schemas.durations import DAY
from regimewatch.schemas.messages import Reason


def hotelling(series):
    """T² of each row against the rows before it, and the channel that adds most. SKAB's fit stops after warm-up."""
    rows, channels = series.values.shape
    scores, blamed = np.full(rows, np.nan), np.zeros(rows, int)
    mean, scatter, count = np.zeros(channels), np.zeros((channels, channels)), 0
    for row, values in enumerate(series.values):
        away = values - mean
        if count > channels + 8:
            parts = away * np.linalg.solve(scatter / count + np.diag(1e-6 * scatter.diagonal() / count + 1e-12), away)
            scores[row], blamed[row] = parts.sum(), parts.argmax()
        if series.warmup is None or series.seconds[row] < series.seconds[0] + series.warmup:
            count += 1
            mean += away / count
            scatter += np.outer(away, values - mean)
    return scores, blamed


def half_space_trees(series):
    """River's defaults, behind its MinMaxScaler. It names no channel."""
    scaler, trees = preprocessing.MinMaxScaler(), anomaly.HalfSpaceTrees(seed=0)
    scores = np.full(len(series.values), np.nan)
    for row, values in enumerate(series.values.tolist()):
        scaler.learn_one(features := dict(enumerate(values)))
        features = scaler.transform_one(features)
        if row >= trees.window_size:
            scores[row] = trees.score_one(features)
        trees.learn_one(features)
    return scores, None


def window_means(series, scores):
    """The windows that hold rows, the first row of each, and its mean score."""
    numbers, firsts, counts = np.unique(series.seconds // series.window, return_index=True, return_counts=True)
    windows = Windows(numbers * series.window * 10**6, (numbers + 1) * series.window * 10**6)
    return windows, firsts, np.add.reduceat(scores, firsts) / counts


def alerts_of(series, scores, blamed):
    windows, firsts, means = window_means(series, scores)
    warm = WARMUP_WINDOWS
    if series.warmup is not None:
        warm = int(windows.starts.searchsorted(windows.starts[0] + series.warmup * 10**6))
    window = series.window * 10**6
    patience = max(DAY // window, WARMUP_WINDOWS)
    levels = Calibration(false_alarms(window, 1), patience).levels(
        means, None, warm, ~windows.filled(), windows.filled()
    )

    def explain(window):
        return [] if blamed is None else [Reason(f"c{blamed[firsts[window]]}", None, 0, 0, "")]

    changes = Episodes("s", "", patience * window, "sensors", window).update(
        windows, [DetectorLevels("", levels, explain)], []
    )
    return list({change.alert.id: change.alert for change in changes}.values())
