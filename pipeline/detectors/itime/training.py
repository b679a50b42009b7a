"""From a training set to weights, a threshold and a report, and from weights back to a scorer."""

from collections.abc import Sequence
from importlib import import_module

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core.progress import Progress
from regimewatch.pipeline.detectors.itime.layout import Layout, columns_of, resolve_views, units_of
from regimewatch.pipeline.detectors.itime.options import Options
from regimewatch.pipeline.detectors.itime.parameters import layers_of, shapes
from regimewatch.pipeline.detectors.itime.pieces import LEAD_SLOTS, Tail
from regimewatch.pipeline.detectors.itime.samples import Series, split
from regimewatch.pipeline.detectors.itime.scorer import Scorer
from regimewatch.pipeline.detectors.itime.threshold import calibrate
from regimewatch.pipeline.detectors.protocol import State
from regimewatch.pipeline.detectors.trained import ANOMALOUS, NORMAL, Example, Fitted, TrainingSet
from regimewatch.schemas.errors import ModelError

MIN_WINDOWS = 12
"""Normal windows that training needs."""
MIN_SLOTS = 200
"""Slots with readings that those must have in all."""
_MIN_MARGIN_NATS = 3.0
"""The threshold is at least this far above the usual score."""
_WINDOWS_AT_ONCE = 256
"""Windows that are scored between two reports of progress."""


def _need_torch() -> None:
    try:
        import_module("torch")
    except ImportError:
        raise ModelError(
            "Training itime needs torch, which is not installed. Add it with: pip install 'regimewatch[deep]'."
        ) from None


def fit(data: TrainingSet, options: Options, seed: int, progress: Progress) -> Fitted:
    _need_torch()
    from regimewatch.pipeline.detectors.itime.descent import descend

    views = resolve_views(options.views, data.channels)
    columns = columns_of(views, data.channels)
    filled = [(each, int((~np.isnan(each.values[:, columns])).any(axis=1).sum())) for each in data.examples]
    normal = [each for each, slots in filled if slots and each.label == NORMAL]
    total = sum(slots for each, slots in filled if each.label == NORMAL)
    if len(normal) < MIN_WINDOWS or total < MIN_SLOTS:
        raise ModelError(
            f"Too few windows: itime needs {MIN_WINDOWS} normal ones with {MIN_SLOTS} slots of readings in all, "
            f"and has {len(normal)} with {total}. Train on more data, or shorten `window` or `slot`."
        )
    learn, held = split(normal, max(options.holdout, 2 / len(normal)))
    units = np.array([_units(learn, column, data.channels[column]) for column in columns.tolist()])
    layout = Layout(views, columns, *units.T.copy())
    learnt = descend(Series(learn, layout), Series(held, layout), layout.sizes, options, seed, progress)
    scorer = Scorer(layout, layers_of(learnt.parameters), options.score, options.delay)

    anomalous = [each for each, slots in filled if slots and each.label == ANOMALOUS]
    slot_scores = _slot_scores(scorer, data.examples, [*held, *anomalous], progress)
    usual, threshold = calibrate(slot_scores[: len(held)], _MIN_MARGIN_NATS)
    alerts = [bool(np.nanmax(slots) >= threshold) for slots in slot_scores]
    report = {
        "normal windows that raise an alert": f"{sum(alerts[: len(held)])} of {len(held)}",
        "anomalous windows that raise an alert": f"{sum(alerts[len(held) :])} of {len(anomalous)}",
        "usual score": usual,
        "threshold": threshold,
        "windows trained on": len(learn),
        "windows left out as not normal": sum(each.label != NORMAL for each in data.examples),
        "steps": learnt.steps,
        "device": learnt.device,
    }
    if not anomalous:
        del report["anomalous windows that raise an alert"]
    weights = {
        "views": views,
        "centre": layout.centre,
        "scale": layout.scale,
        "score": options.score,
        "delay": options.delay,
        "parameters": learnt.parameters,
    }
    return Fitted(weights, usual, threshold, report)


def _units(examples: Sequence[Example], column: int, name: str) -> tuple[float, float]:
    values = np.concatenate([each.values[:, column] for each in examples])
    if np.isnan(values).all():
        raise ModelError(f"The channel {name!r} has no reading to train on. Leave it out of itime's `views`.")
    return units_of(values)


def _slot_scores(
    scorer: Scorer, examples: Sequence[Example], wanted: Sequence[Example], progress: Progress
) -> list[NDArray[np.float64]]:
    """As they would be live, with the slots that came before."""
    joined = dict.fromkeys(map(id, wanted), np.empty(0))
    key = None
    for each in examples:
        if each.key != key:
            key = each.key
            tail = Tail.empty(each.values.shape[1])
        values, tail = tail.join(each.start, each.end, each.values)
        if id(each) in joined:
            joined[id(each)] = values
    windows = list(joined.values())
    scores = []
    for first in range(0, len(windows), _WINDOWS_AT_ONCE):
        scores += [scored.slot_scores for scored in scorer.score_windows(windows[first : first + _WINDOWS_AT_ONCE])]
        progress("Setting the threshold", len(scores), len(windows))
    return scores


def prepare(weights: State, channels: tuple[str, ...], options: Options) -> Scorer:
    """Raises ValueError for weights that no training gave."""
    views = weights["views"]
    wanted = resolve_views(options.views, channels)
    if absent := [name for view in views for name in view if name not in channels]:
        raise ModelError(f"The itime model needs the channels {absent}. Add them to `channels`, or train it again.")
    if sorted(map(sorted, views)) != sorted(map(sorted, wanted)):
        raise ModelError(
            f"The itime model was trained on the views {views}, and the configuration has {wanted}. "
            "Change `views`, or train it again."
        )
    units = (np.asarray(weights[name], np.float64) for name in ("centre", "scale"))
    layout = Layout(views, columns_of(views, channels), *units)
    parameters = {name: np.asarray(each, np.float32) for name, each in dict(weights["parameters"]).items()}
    hidden, latent = parameters["combiner.weight"].shape
    sound = (  # the kernels check no bounds
        {name: each.shape for name, each in parameters.items()} == shapes(layout.sizes, latent, hidden)
        and layout.centre.shape == layout.scale.shape == layout.columns.shape
        and all(np.isfinite(each).all() for each in parameters.values())
        and np.isfinite(layout.centre + layout.scale).all()
        and (layout.scale > 0).all()
        and weights["score"] in ("disagreement", "paper")
        and weights["delay"] in range(1, LEAD_SLOTS + 2)
    )
    if not sound:
        raise ValueError("not the weights of an itime network")
    return Scorer(layout, layers_of(parameters), weights["score"], int(weights["delay"]))
