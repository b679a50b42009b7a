"""Profiles in words, in each channel's own units."""

import math
from collections.abc import Sequence

import numpy as np

from regimewatch.pipeline.detectors.modes.features import CONCORDANCE, UNIT
from regimewatch.pipeline.detectors.modes.layout import Floats, Records
from regimewatch.pipeline.detectors.modes.profile import Profile
from regimewatch.pipeline.detectors.modes.strength import MULTIPLICITY_SHARE
from regimewatch.pipeline.detectors.protocol import Part
from regimewatch.schemas.messages import Reason

MAX_REASONS = 5
"""The most that a shift gives."""
CLEAR_DIFFERENCE = 0.6
"""Beside the largest, a difference is named if it is this large. Among many channels it must be larger."""
MARKED_FACTOR = 1.3
"""The factor between two swings, or two steps, that is worth naming."""
MARKED_CONCORDANCE = 0.25
"""A change in the share of moves that two channels make the same way, that is worth naming."""


def reasons(fields: Sequence[str], usual: Profile, now: Profile, grains: Floats, stepped: int | None) -> list[Reason]:
    """The largest differences first, after that of the channel whose level has `stepped`."""
    differences = np.nan_to_num(now.differences(usual, grains))
    if stepped is not None:
        differences[stepped] = np.nextafter(differences.max(), np.inf), 0
    least = min(CLEAR_DIFFERENCE * (1 + MULTIPLICITY_SHARE * math.log(len(fields))), differences.max())
    found = []
    for place in np.argsort(-differences, axis=None, kind="stable")[:MAX_REASONS].tolist():
        channel, is_movement = divmod(place, 2)
        if differences[channel, is_movement] >= least > 0:
            found.append((_movement if is_movement else _level)(fields, channel, usual, now))
    return found


def parts(fields: Sequence[str], moments: Records) -> list[Part]:
    """A sensor regime has one component, with one value for each channel."""
    found = []
    for name, (blocks, mean, between, within, step) in zip(fields, moments.tolist(), strict=True):
        if blocks:
            swing = math.sqrt(between + within)
            level = _figure(mean, swing)
            text = f"about {level} ± {_rough(swing)}, in steps of {_rough(step)}" if swing else f"steady at {level}"
            found.append(Part(0, 1.0, name, text, 1.0))
    return found


def _level(fields: Sequence[str], channel: int, usual: Profile, now: Profile) -> Reason:
    name = fields[channel]
    new, old = float(now.moments["level"][channel]), float(usual.moments["level"][channel])
    text = f"{name} is about {_figure(new, new - old)}, usually {_figure(old, new - old)}"
    return Reason(name, None, new, old, text)


def _movement(fields: Sequence[str], channel: int, usual: Profile, now: Profile) -> Reason:
    name = fields[channel]
    new, old = float(now.swings[channel]), float(usual.swings[channel])
    if max(new, old) > MARKED_FACTOR * min(new, old):
        text = f"{name} swings {'more' if new > old else 'less'}: ±{_rough(new)}, usually ±{_rough(old)}"
        return Reason(name, None, new, old, text)
    if now.features is not None and usual.features is not None:
        new, old = (0.5 + float(features[channel, CONCORDANCE]) / UNIT for features in (now.features, usual.features))
        if abs(new - old) > MARKED_CONCORDANCE:
            text = f"{name} moves with {fields[channel - 1]} {new:.0%} of the time, usually {old:.0%}"
            return Reason(name, None, new, old, text)
    new, old = float(now.moments["step"][channel]), float(usual.moments["step"][channel])
    how = (
        "faster" if new > MARKED_FACTOR * old else "more slowly" if old > MARKED_FACTOR * new else "in another pattern"
    )
    return Reason(name, None, new, old, f"{name} moves {how}: by {_rough(new)} a reading, usually {_rough(old)}")


def _rough(value: float) -> str:
    return f"{value:,.0f}" if 10 <= value < 1e9 else f"{value:.2g}"


def _figure(value: float, detail: float) -> str:
    """With enough digits to show two of `detail`."""
    if not detail or not 1e-6 < abs(detail) < 1e9:
        return f"{value:.8g}"
    places = max(0, 1 - math.floor(math.log10(abs(detail))))
    return f"{round(value, places) + 0.0:.{places}f}"
