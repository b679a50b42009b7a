"""The detector: a compiled loop follows the stay, and only a change comes up to the library of regimes."""

from typing import Annotated, ClassVar

import numpy as np
from msgspec import Meta, Struct

from regimewatch.pipeline.detectors.modes.library import Library
from regimewatch.pipeline.detectors.modes.reasons import parts, reasons
from regimewatch.pipeline.detectors.modes.stay import Stay
from regimewatch.pipeline.detectors.protocol import Context, Findings, Part, Shift, State
from regimewatch.pipeline.tensors import SensorWindows
from regimewatch.schemas.messages import Reason

UNCLEAR = (0.55, 1.3)
"""While the nearest stored regime differs by such a strength, more readings are awaited..."""
PATIENCE = 8
"""...up to this many blocks."""


class Settings(Struct, frozen=True, forbid_unknown_fields=True):
    """Operating modes in a sensor stream."""

    max_regimes: Annotated[
        int, Meta(ge=2, le=1000, description="Regimes kept for a key. Beyond it, a long unused one is forgotten.")
    ] = 10


class Modes:
    kinds: ClassVar[tuple[str, ...]] = ("sensors",)
    state_version: ClassVar[int] = 1
    Options: ClassVar[type[Struct]] = Settings
    adjustable: ClassVar[tuple[str, ...]] = ("max_regimes",)

    def __init__(self, context: Context, options: Settings) -> None:
        self._fields = context.fields
        self._stay = Stay(len(context.fields))
        self._library = Library(options.max_regimes)

    def update(self, windows: SensorWindows) -> Findings:
        """A score is the strength of the case for a shift. It is never notable: alerts are other detectors' work."""
        count, shifts = len(windows), []
        if count and not self._library.current:
            self._library.enter(None)
            shifts.append(Shift(0, int(windows.starts[0]), self._library.current, True, []))
        scores, window = np.empty(count), -1
        while (window := self._stay.follow(windows, window + 1, scores)) < count:
            if shift := self._decide(window):
                shifts.append(shift)
        return Findings(scores, _no_reasons, np.zeros(count, np.bool_), shifts)

    def _decide(self, window: int) -> Shift | None:
        before, after = self._stay.sides()
        grains = self._stay.grains
        difference, number = self._library.nearest(after, grains)
        is_new = difference >= 1
        if UNCLEAR[0] < difference < UNCLEAR[1] and after.blocks < PATIENCE:
            return None
        strengths = before.against(after, grains)
        stepped = int(strengths[:, 0].argmax())
        at, earlier = self._stay.cut(before, after, stepped if strengths[stepped, 0] >= 1 else None)
        self._library.leave(before)
        self._library.enter(None if is_new else number)
        why = reasons(self._fields, before, after, strengths)
        return Shift(window, at, self._library.current, is_new, why, earlier)

    def describe(self, regime: int) -> list[Part]:
        profile = self._library.recall(regime, self._stay.whole())
        return parts(self._fields, profile) if profile else []

    def dump(self) -> State:
        return {"stay": self._stay.dump(), "library": self._library.dump()}

    def load(self, state: State, version: int) -> None:
        self._stay.load(state["stay"])
        self._library.load(state["library"])


def _no_reasons(window: int) -> list[Reason]:
    return []
