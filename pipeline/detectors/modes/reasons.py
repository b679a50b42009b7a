"""Profiles in words, in each channel's own units."""

import math
from collections.abc import Sequence

import numpy as np

from regimewatch.pipeline.detectors.modes.bins import Floats
from regimewatch.pipeline.detectors.modes.profile import Profile
from regimewatch.pipeline.detectors.modes.spans import LEVEL, READINGS, STEP
from regimewatch.pipeline.detectors.protocol import Part
from regimewatch.schemas.messages import Reason

MOST = 5
MARKED = 1.3
"""A factor between two swings, or two steps, that is worth naming."""


def reasons(fields: Sequence[str], usual: Profile, now: Profile, strengths: Floats) -> list[Reason]:
    """The strongest differences first. `strengths` is what `against` gave."""
    found = []
    for place in np.argsort(-strengths, axis=None, kind="stable")[:MOST].tolist():
        channel, is_shape = divmod(place, 2)
        if strengths[channel, is_shape] >= min(1, strengths.max()) > 0:
            found.append((_shape if is_shape else _level)(fields[channel], channel, usual, now))
    return found


def parts(fields: Sequence[str], profile: Profile) -> list[Part]:
    """A sensor regime has one component, with one value for each channel."""
    found = []
    for name, moments, swing in zip(fields, profile.moments.tolist(), profile.swings.tolist(), strict=True):
        if moments[READINGS]:
            level = _figure(moments[LEVEL], swing)
            text = (
                f"about {level} ± {_rough(swing)}, in steps of {_rough(moments[STEP])}"
                if swing
                else f"steady at {level}"
            )
            found.append(Part(0, 1.0, name, text, 1.0))
    return found


def _level(name: str, channel: int, usual: Profile, now: Profile) -> Reason:
    new, old = float(now.moments[channel, LEVEL]), float(usual.moments[channel, LEVEL])
    text = f"{name} is about {_figure(new, new - old)}, usually {_figure(old, new - old)}"
    return Reason(name, None, new, old, text)


def _shape(name: str, channel: int, usual: Profile, now: Profile) -> Reason:
    new, old = float(now.swings[channel]), float(usual.swings[channel])
    if max(new, old) > MARKED * min(new, old):
        text = f"{name} swings {'more' if new > old else 'less'}: ±{_rough(new)}, usually ±{_rough(old)}"
        return Reason(name, None, new, old, text)
    new, old = float(now.moments[channel, STEP]), float(usual.moments[channel, STEP])
    how = "faster" if new > MARKED * old else "more slowly" if old > MARKED * new else "in another pattern"
    return Reason(name, None, new, old, f"{name} moves {how}: by {_rough(new)} a reading, usually {_rough(old)}")


def _rough(value: float) -> str:
    return f"{value:,.0f}" if 10 <= value < 1e9 else f"{value:.2g}"


def _figure(value: float, detail: float) -> str:
    """With enough digits to show two of `detail`."""
    if not detail or not 1e-6 < abs(detail) < 1e9:
        return f"{value:.8g}"
    places = max(0, 1 - math.floor(math.log10(abs(detail))))
    return f"{round(value, places) + 0.0:.{places}f}"
