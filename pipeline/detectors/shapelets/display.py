"""What a model keeps in order to be shown, and the same as JSON values."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from regimewatch.pipeline.detectors.protocol import State
from regimewatch.pipeline.detectors.shapelets.model import Model
from regimewatch.pipeline.detectors.shapelets.objective import partial_auc, roc
from regimewatch.pipeline.detectors.shapelets.options import MAX_LENGTH, ErrorRange
from regimewatch.pipeline.detectors.shapelets.sample import Sample
from regimewatch.pipeline.detectors.shapelets.series import Floats, Ints, Series

MAX_SCORES = 1000
"""Held-out scores of each class. Beyond that they are taken evenly by rank."""
MAX_EXAMPLES = 12
"""Example windows. Beyond that, only a channel that has no example gets one."""
MAX_ROC_POINTS = 400
"""Corners of the ROC curve that are drawn."""
_MAX_EXAMPLE_POINTS = 2 * MAX_LENGTH
"""An example is cut to this length around its match."""


def _evenly(count: int, most: int) -> Ints:
    return np.linspace(0, count - 1, min(count, most)).round().astype(np.int64)


def exhibits(model: Model, sample: Sample, held_out: Floats, within: ErrorRange, threshold: float) -> State:
    normal, odd = (np.sort(held_out[rows])[_evenly(len(rows), MAX_SCORES)] for rows in sample.classes())
    distances, offsets = model.bank.match(sample.series, sample.rows)
    pulls = -model.slopes(distances[sample.anomalous]).mean(0)
    examples: dict[tuple[int, int], State] = {}
    for k in np.argsort(-np.abs(pulls), kind="stable").tolist():
        channel = int(model.bank.channels[k])
        if len(examples) >= MAX_EXAMPLES and any(channel == own for _, own in examples):
            continue
        # The nearest window of the class that it stands for, and a whole match before a partial one.
        short = sample.series.sizes[:, channel] < model.bank.lengths[k]
        row = int(
            np.lexsort((distances[:, k], short, sample.anomalous != (pulls[k] > 0), np.isnan(distances[:, k])))[0]
        )
        points = sample.series.of(row, channel)
        example = sample.examples[row]
        first = max(min(int(offsets[row, k]) - MAX_LENGTH // 2, len(points) - _MAX_EXAMPLE_POINTS), 0)
        examples[row, channel] = {
            "key": example.key,
            "start": int(example.start),
            "anomalous": bool(sample.anomalous[row]),
            "channel": channel,
            "lead": int(sample.series.leads[row, channel]) + first,
            "points": points[first:][:_MAX_EXAMPLE_POINTS].copy(),
        }
    return {
        "range": [within.share, within.of_anomalies],
        "threshold": threshold,
        "scores": np.concatenate((normal, odd)),
        "anomalous": np.arange(len(normal) + len(odd)) >= len(normal),
        "pulls": pulls,
        "examples": list(examples.values()),
    }


def display(weights: State, channels: Sequence[str]) -> dict[str, Any]:
    model = Model.load(weights["model"], len(channels))
    kept = weights["exhibits"]
    within = ErrorRange(*kept["range"])
    scores = kept["scores"]
    anomalous = kept["anomalous"]
    examples = [
        {
            "key": each["key"],
            "start": each["start"],
            "anomalous": each["anomalous"],
            "channel": channels[each["channel"]],
            "first_slot": each["lead"] * model.scaling.stride,
            "values": model.scaling.restore(each["points"], each["channel"]).tolist(),
        }
        for each in kept["examples"]
    ]
    return {
        "range": {
            "error": "missed" if within.of_anomalies else "false_alarms",
            "share": within.share,
            "text": str(within),
        },
        "threshold": kept["threshold"],
        "partial_auc": partial_auc(scores, anomalous, within),
        "roc": _corners(*roc(scores, anomalous)),
        "slots_per_value": model.scaling.stride,
        "shapelets": _shapelets(model, kept, channels),
        "examples": examples,
    }


def _corners(levels: Floats, false_alarms: Floats, missed: Floats) -> list[dict[str, float]]:
    """From no alert at all to one for every window. A window alerts from its threshold up."""
    thresholds = np.concatenate(([levels[0] + 0.05], (levels[:-1] + levels[1:]) / 2, levels[-1:]))
    points = np.column_stack((thresholds, np.append(0, false_alarms), np.append(1, missed)))
    straight = (points[2:, 1:] == points[:-2, 1:]).any(1)
    points = points[~np.concatenate(([False], straight, [False]))]
    names = "threshold", "false_alarms", "missed"
    return [dict(zip(names, row, strict=True)) for row in points[_evenly(len(points), MAX_ROC_POINTS)].tolist()]


def _shapelets(model: Model, kept: State, channels: Sequence[str]) -> list[dict[str, Any]]:
    """Heaviest first. A positive weight means that a close match speaks for an anomaly."""
    examples = kept["examples"]
    bank = model.bank
    found = []
    sizes = np.zeros((len(examples), len(channels)), np.int64)
    for number, each in enumerate(examples):
        sizes[number, each["channel"]] = len(each["points"])
    points = np.concatenate([each["points"] for each in examples]).astype(np.float32)
    series = Series(points, (np.cumsum(sizes) - sizes.ravel()).reshape(sizes.shape), sizes, 0 * sizes)
    distances, offsets = bank.match(series, np.arange(len(examples)))
    for k in np.argsort(-np.abs(kept["pulls"]), kind="stable").tolist():
        channel = int(bank.channels[k])
        shape = bank.shapes[k, : bank.lengths[k]]
        weight = float(kept["pulls"][k])
        other = np.array([each["anomalous"] != (weight > 0) for each in examples])
        best = int(np.lexsort((distances[:, k], other, sizes[:, channel] < len(shape), np.isnan(distances[:, k])))[0])
        offset = int(offsets[best, k])
        if bank.floating[k]:  # drawn at the level of its match
            match = series.of(best, channel)[max(offset, 0) :][: len(shape)]
            shape = shape + (match.mean() - shape[max(-offset, 0) :][: len(match)].mean())
        found.append(
            {
                "number": k + 1,
                "channel": channels[channel],
                "kind": "fault" if weight > 0 else "normal",
                "weight": weight,
                "any_level": bool(bank.floating[k]),
                "values": model.scaling.restore(shape, channel).tolist(),
                "example": best,
                "offset": offset,
                "distance": float(np.sqrt(distances[best, k]) * model.scaling.scales[channel]),
            }
        )
    return found
