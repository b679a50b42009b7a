"""Which shapelets raised a score, and where they matched."""

import numpy as np

from regimewatch.pipeline.detectors.protocol import Context
from regimewatch.pipeline.detectors.shapelets.model import Model
from regimewatch.pipeline.detectors.shapelets.series import Floats, Ints
from regimewatch.schemas.durations import spell
from regimewatch.schemas.messages import Reason

_MAX_REASONS = 3
"""Shapelets that are named for one window."""


def reasons(model: Model, context: Context, distances: Floats, firsts: Ints, ends: Ints) -> list[Reason]:
    """For one window. Each shapelet's best match covers the points from `firsts` up to `ends`."""
    features = model.standard.features(distances[None])[0]
    shares = np.where(np.isnan(distances), -np.inf, model.slopes(distances[None])[0] * features)
    order = np.argsort(-shares, kind="stable").tolist()
    # Many shapelets say the same, so each channel names one shape that is there and one that is not.
    best: dict[tuple[int, bool], int] = {}
    for k in order:
        if np.isfinite(shares[k]) and (shares[k] >= shares[order[0]] / 4 or k == order[0]):
            best.setdefault((int(model.bank.channels[k]), bool(features[k] < 0)), k)
    found = []
    for (channel, matches), k in list(best.items())[:_MAX_REASONS]:
        name = context.fields[channel]
        scale = model.scaling.scales[channel]
        point = model.scaling.stride * context.slot
        observed, usual = float(np.sqrt(distances[k]) * scale), float(model.standard.usual_distances()[k] * scale)
        place = f"{spell(int(firsts[k]) * point)} to {spell(int(ends[k]) * point)}"
        place += f" into the {'cycle' if context.cycles else 'window'}"
        what = f"matches fault shapelet {k + 1}, from" if matches else f"lacks normal shapelet {k + 1}, nearest from"
        text = f"{name} {what} {place}: distance {observed:.3g}, usually {usual:.3g}"
        found.append(Reason(name, f"shapelet {k + 1}", observed, usual, text))
    return found
