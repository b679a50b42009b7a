"""The detector: a compiled loop follows the segment, and only a split or a review comes up to the regimes."""

from typing import Annotated, Any, ClassVar

import numpy as np
from msgspec import Meta, Struct
from numpy.typing import NDArray

from regimewatch.pipeline.core.channel_set import NEW, Sources
from regimewatch.pipeline.core.state import TABLES, as_bytes
from regimewatch.pipeline.detectors.modes import upgrade
from regimewatch.pipeline.detectors.modes.library import Library
from regimewatch.pipeline.detectors.modes.profile import Profile
from regimewatch.pipeline.detectors.modes.reasons import parts, reasons
from regimewatch.pipeline.detectors.modes.segment import Segment
from regimewatch.pipeline.detectors.protocol import Context, Findings, Part, Shift, State
from regimewatch.pipeline.tensors import SensorWindows
from regimewatch.schemas.messages import Reason

UNCLEAR_FACTOR = 2.0
"""A return is unclear while the nearest regime's distance is within this factor of the limit for one."""
PATIENCE_BLOCKS = 16.0
"""An unclear return waits for more readings, until there are so many blocks after the split."""


class Settings(Struct, frozen=True, forbid_unknown_fields=True):
    """Operating modes in a sensor stream."""

    max_regimes: Annotated[
        int, Meta(ge=2, le=1000, description="Regimes kept for a key. Beyond it, a long unused one is forgotten.")
    ] = 10


class Modes:
    """Finds a machine's operating modes, and gives each its old number when it returns.

    The `Segment` since the last shift is searched for a step in a level, or for a change in how the channels move, by a
    self-normalised test for a change point. The features of movement include competing random patterns, as in Dempster,
    Schmidt and Webb's Hydra. What follows a split returns to a regime of the `Library`, or founds one. A regime that
    later proves to be the same as an older one is merged into it. docs/sensor-regimes.md has the method.
    """

    kinds: ClassVar[tuple[str, ...]] = ("sensors",)
    state_version: ClassVar[int] = 2
    Options: ClassVar[type[Struct]] = Settings
    adjustable: ClassVar[tuple[str, ...]] = ("max_regimes",)

    def __init__(self, context: Context, options: Settings) -> None:
        self._fields = context.fields
        self._segment = Segment(len(context.fields))
        self._library = Library(options.max_regimes)
        self._is_unconfirmed = False  # after an upgrade, until the readings are seen to be the current regime's still

    def update(self, windows: SensorWindows) -> Findings:
        """A score is the strength of the evidence for a shift. Alerts are other detectors' work."""
        count = len(windows)
        shifts = []
        if count and not self.has_begun:
            shifts.append(Shift(0, int(windows.starts[0]), self.begin(), True, []))
        scores = np.empty(count)
        window = -1
        while (window := self._segment.follow(windows, window + 1, scores)) < count:
            if self._is_unconfirmed and (shift := self._confirm(window)):
                shifts.append(shift)
            decide = self._split if self._segment.has_split else self._review
            if shift := decide(windows, window):
                shifts.append(shift)
        return Findings(scores, _no_reasons, shifts=shifts, sightings=())

    def _split(self, windows: SensorWindows, window: int) -> Shift | None:
        """Acts on the segment's split, unless its regime or its first window is not yet clear."""
        segment = self._segment
        before, after = segment.sides()
        contrast = after.distance(before, segment.grains)
        distance, number = self._library.nearest(after, contrast, segment.grains)
        if 1 / UNCLEAR_FACTOR < distance < UNCLEAR_FACTOR and after.blocks < PATIENCE_BLOCKS:
            return None
        first = segment.date(before, after, int(windows.starts[window]), int(windows.ends[window]))
        if first is None:
            return None
        why = reasons(self._fields, before, after, segment.grains, segment.stepped)
        self._library.learn(before)
        self._library.enter(number if distance < 1 else None, contrast)
        earlier = segment.begin(first.number)
        segment.cut()
        segment.review_later(self._library.has_older)
        return Shift(window, first.start, self._library.current, distance >= 1, why, earlier)

    def _review(self, windows: SensorWindows, window: int) -> Shift | None:
        """Merges the current regime into an older one that it has proved to be the same as."""
        segment = self._segment
        shift = None
        if segment.began < segment.latest and (duplicate := self._library.duplicate(segment.whole(), segment.grains)):
            self._library.merge_into(duplicate)
            segment.begin(segment.latest)
            shift = Shift(window, int(windows.starts[window]), duplicate, False, [], merged=True)
        segment.review_later(self._library.has_older or self._is_unconfirmed)
        return shift

    def _confirm(self, window: int) -> Shift | None:
        """After an upgrade, leaves the current regime if the first readings are plainly not its own."""
        segment = self._segment
        regime = self._library.stored(self._library.current)
        stretch = segment.sides()[0] if segment.has_split else segment.later_half()
        is_final = segment.has_split or segment.whole().blocks >= upgrade.PACE_CHECK_BLOCKS
        has_left = regime is not None and upgrade.has_left(regime, stretch, segment.grains, is_final)
        self._is_unconfirmed = not (has_left or is_final)
        if regime is None or not has_left:
            return None
        contrast = stretch.distance(regime, segment.grains)
        distance, number = self._library.nearest(stretch, contrast, segment.grains)
        self._library.enter(number if distance < 1 else None, contrast)
        why = reasons(self._fields, regime, stretch, segment.grains, None)
        first = segment.first_window
        earlier = segment.begin(first.number)
        if not segment.has_split:
            segment.keep_later_half()
        return Shift(window, first.start, self._library.current, distance >= 1, why, earlier)

    def describe(self, regime: int) -> list[Part]:
        profile: Profile | None = self._library.stored(regime)
        if regime == self._library.current:
            profile = profile.joined(self._segment.whole()) if profile else self._segment.whole()
        return parts(self._fields, profile.moments) if profile else []

    def dump(self) -> State:
        return self.dump_rest() | {TABLES: {name: as_bytes(table) for name, table in self.tables().items()}}

    def dump_rest(self) -> State:
        return {"sizes": self._segment.sizes, "library": self._library.dump(), "unconfirmed": self._is_unconfirmed}

    def tables(self) -> dict[str, NDArray[Any]]:
        return self._segment.stored()

    def begin(self) -> int:
        """Founds the first regime, and gives its number."""
        self._library.enter(None)
        return self._library.current

    @property
    def has_begun(self) -> bool:
        return bool(self._library.current)

    @property
    def has_returned(self) -> bool:
        """Whether the current regime is more than the present segment."""
        return self._library.stored(self._library.current) is not None

    def load(self, state: State, version: int) -> None:
        if version == 1:
            upgrade.restore_library(state, self._library)
            self._is_unconfirmed = bool(self._library.current)
            if self._is_unconfirmed:
                self._segment.resume(upgrade.grains_of(state), upgrade.LEVEL_CHECK_BLOCKS)
            return
        self._segment.load(state["sizes"], state[TABLES])
        self._library.load(state["library"], len(self._fields))
        self._is_unconfirmed = state["unconfirmed"]

    def carry_over(self, former: "Modes", sources: Sources) -> list[int]:
        self._segment = former._segment
        self._library = former._library
        self._is_unconfirmed = former._is_unconfirmed
        has_same_neighbour = (sources != NEW) & (np.roll(sources, 1) == (sources - 1) % len(former._fields))
        self._segment.change_channels(sources, ~has_same_neighbour)
        self._library.change_channels(sources, ~has_same_neighbour)
        return []


def _no_reasons(window: int) -> list[Reason]:
    return []
