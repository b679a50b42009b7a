"""Carries on from a state of version 1, whose regimes have moments but none of today's features."""

import numpy as np

from regimewatch.pipeline.detectors.modes.layout import BLOCK_ROWS, MOMENTS, Floats
from regimewatch.pipeline.detectors.modes.library import Library
from regimewatch.pipeline.detectors.modes.profile import Profile
from regimewatch.pipeline.detectors.modes.steps import LAST_DIGIT_SHARE, MIN_STEP_GRAINS, PAUSE_BLOCKS, STEP_DEVIATIONS
from regimewatch.pipeline.detectors.protocol import State

LEVEL_CHECK_BLOCKS = 6
"""Blocks after the upgrade from which the level is compared with the old regime's."""
PACE_CHECK_BLOCKS = 20
"""The same for the size of the moves."""
PACE_FACTOR = 2.5
"""The factor by which the moves must have grown or shrunk."""

_UNDECIDED_SPANS = 3
"""Version 1 needed so many spans after a change, so the last ones may belong to the next regime."""
_GRAIN_COLUMN = 9
"""In version 1's table of channels."""


def restore_library(state: State, library: Library) -> None:
    old = state["library"]
    stored = {number: _profile(moments) for number, _, moments, *_ in old["stored"]}
    library.restore(stored, old["current"], old["founded"])
    spans = state["stay"]["moments"]
    for moments in spans[: max(len(spans) - _UNDECIDED_SPANS, 2)]:
        library.learn(_profile(moments))


def grains_of(state: State) -> Floats:
    grains: Floats = state["stay"]["channels"][:, _GRAIN_COLUMN]
    return grains


def has_left(regime: Profile, stretch: Profile, grains: Floats, is_final: bool) -> bool:
    """Whether the first readings after the upgrade are plainly not the current regime's.

    The search for splits has no spans from before the upgrade, so it would miss a change at that very time. A level
    is judged as in `steps.py`.
    """
    old, new = regime.moments, stretch.moments
    swings = np.maximum(regime.swings, stretch.swings)
    grains = np.maximum(grains, (np.minimum(regime.swings, stretch.swings) == 0) * LAST_DIGIT_SHARE * abs(old["level"]))
    uncertainty = _slowness_by_block(regime) + _slowness_by_block(stretch)
    wander = STEP_DEVIATIONS * (1 + PAUSE_BLOCKS * uncertainty) * np.sqrt(np.maximum(old["between"], new["between"]))
    differs = abs(new["level"] - old["level"]) > np.maximum(np.maximum(wander, swings), MIN_STEP_GRAINS * grains)
    if is_final:
        slower, faster = np.minimum(old["step"], new["step"]), np.maximum(old["step"], new["step"])
        is_quick = old["between"] <= old["within"]  # the moves of a slow curve depend on its phase
        differs |= is_quick & (faster > PACE_FACTOR * slower + grains)
    return bool(differs[old["blocks"] * new["blocks"] > 0].any())


def _slowness_by_block(profile: Profile) -> Floats:
    moments = profile.moments
    return np.asarray(moments["between"] / (profile.swings * moments["step"] * moments["blocks"] + 1e-100))


def _profile(columns: Floats) -> Profile:
    """From channel by (readings, level, between, within, step)."""
    moments = np.zeros(len(columns), MOMENTS)
    for name, column in zip(("blocks", "level", "between", "within", "step"), columns.T, strict=True):
        moments[name] = column
    moments["blocks"] = np.ceil(moments["blocks"]) / BLOCK_ROWS
    return Profile(np.zeros_like(moments)).joined(Profile(moments))  # which rounds them as they are stored
