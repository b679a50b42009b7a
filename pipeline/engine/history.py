"""A key's segments: turns a detector's shifts into messages, and counts each regime's windows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core.ids import message_id
from regimewatch.pipeline.core.jit import kernel
from regimewatch.pipeline.core.time import to_datetime
from regimewatch.pipeline.detectors.protocol import Part, Shift, TracksRegimes
from regimewatch.pipeline.tensors import Windows
from regimewatch.schemas.messages import RegimeShift

FIRST_REGIME = 1
_DESCRIBE_GROWTH_FACTOR = 4
"""A regime has its parts stored again each time that its segment has grown by this factor."""
_DESCRIBE_EVERY_WINDOWS = 256
"""One that lasts has them stored this often."""


@dataclass(slots=True)
class RegimeCount:
    """What a run added to a regime."""

    key: str
    regime: int
    first_seen: int
    last_seen: int
    windows: int
    parts: list[Part] | None = None
    """What the regime is now made of, where that is worth storing again."""


@kernel
def is_worth_describing(before: int, after: int) -> bool:
    """Of a segment that has grown from so many windows to so many."""
    due = 1
    while due <= before and due < _DESCRIBE_EVERY_WINDOWS:
        due *= _DESCRIBE_GROWTH_FACTOR
    return after >= (before // due + 1) * due


def first_shift(stream: str, key: str, at: int) -> RegimeShift:
    """What a new key's first window brings."""
    return History(stream, key, 0).message(Shift(0, at, FIRST_REGIME, True, []))


class History:
    """Follows which regime a key is in. Regime numbers go on from `used`, so that a new model repeats none."""

    def __init__(self, stream: str, key: str, used: int) -> None:
        self._stream, self._key = stream, key
        self._regime: int | None = None
        self._since = 0
        self._segment_windows = 0
        self._base = self._highest = used

    def begin(self) -> None:
        """Enters the first regime of a new key, ahead of its first window."""
        self._regime = self._highest = FIRST_REGIME

    def renumber(self) -> None:
        """For a new model: its regimes are numbered on from those before."""
        self._base = self._highest

    def update(
        self, windows: Windows, filled: NDArray[np.bool_], shifts: Sequence[Shift]
    ) -> tuple[list[RegimeShift], list[RegimeCount]]:
        """Only `filled` windows count toward a regime."""
        messages, regime_counts, begin = [], [], 0
        for shift in (replace(shift, regime=self._base + shift.regime) for shift in shifts):
            self._highest = max(self._highest, shift.regime)
            if self._regime is not None:
                count = int(np.count_nonzero(filled[begin : shift.window])) - shift.earlier
                regime_counts.append(RegimeCount(self._key, self._regime, self._since, shift.at, count))
            messages.append(self.message(shift))
            self._regime, self._since, self._segment_windows, begin = (
                shift.regime,
                shift.at,
                shift.earlier,
                shift.window,
            )
            if shift.earlier:
                regime_counts.append(RegimeCount(self._key, shift.regime, shift.at, shift.at, shift.earlier))
        ends = windows.ends[begin:][filled[begin:]]
        if self._regime is not None and len(ends):
            regime_counts.append(RegimeCount(self._key, self._regime, self._since, int(ends[-1]), len(ends)))
            self._segment_windows += len(ends)
        return messages, regime_counts

    def describe(self, regime_counts: list[RegimeCount], tracker: TracksRegimes, shifted: bool) -> None:
        """Fills in parts after a shift, and ever more rarely during a segment, as a regime settles."""
        if not regime_counts:
            return
        if is_worth_describing(self._segment_windows - regime_counts[-1].windows, self._segment_windows) or shifted:
            for tally in {tally.regime: tally for tally in regime_counts}.values():
                tally.parts = tracker.describe(tally.regime - self._base) or None

    def dump(self) -> Any:
        return [self._regime, self._since, self._segment_windows, self._base, self._highest]

    def load(self, state: Any) -> None:
        self._regime, self._since, self._segment_windows, self._base, self._highest = state

    def message(self, shift: Shift) -> RegimeShift:
        return RegimeShift(
            stream=self._stream,
            key=self._key,
            id=message_id("regime_shift", self._stream, self._key, shift.at),
            at=to_datetime(shift.at),
            from_regime=self._regime,
            to_regime=shift.regime,
            is_new=shift.is_new,
            reasons=shift.reasons,
            merged=shift.merged,
        )
