"""Training data: the split, and random pieces with gaps and faults put in."""

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.detectors.itime.layout import Floats, Layout
from regimewatch.pipeline.detectors.itime.pieces import BODY_SLOTS, LEAD_SLOTS, TRAIL_SLOTS, slots_between
from regimewatch.pipeline.detectors.trained import Example

MAX_PIECE_SLOTS = LEAD_SLOTS + BODY_SLOTS + TRAIL_SLOTS
"""The length of a whole piece."""
_MAX_DEVIATIONS = 30.0
"""Training readings are clipped to this, so that a wild one does not swamp the gradient."""
_NEARBY_ROWS = 500
"""How far away a nearby fault takes its readings from."""
_LONE_FAULT_SHARE = 0.03
"""Of a view's slots, those that get a fault of one slot."""
_RUN_FAULT_SHARE = 0.15
"""Of a view's pieces, those that get a run of faulty slots."""
_GAP_SHARE = 0.1
"""The share of pieces with each kind of gap."""
_NEARBY_FAULT_SHARE = 0.15
"""Of pieces, those whose faults show readings from near in time."""
_PARTIAL_FAULT_SHARE = 0.3
"""Of pieces, those whose faults touch only some channels of a view."""
_OFFSET_FAULT_SHARE = 0.15
"""Of pieces, those whose faults add an offset to the true readings."""
_MIN_OFFSET_DEVIATIONS = 0.5
"""The smallest offset of such a fault."""
_MAX_OFFSET_DEVIATIONS = 8.0
"""The largest. Offsets are log-uniform between the two."""


def split(examples: Sequence[Example], share: float) -> tuple[list[Example], list[Example]]:
    """The last windows of each key are held out. Fractions carry over, for keys with only a window or two."""
    learn: list[Example] = []
    held: list[Example] = []
    for _, group in groupby(examples, lambda example: example.key):
        own = list(group)
        keep = len(own) - (round(share * (len(learn) + len(held) + len(own))) - len(held))
        learn += own[:keep]
        held += own[keep:]
    return learn, held


class Sample(NamedTuple):
    """Piece by slot by channel."""

    shown: Floats
    true: Floats
    foreign: Floats
    """By view: 1 where what is shown is from elsewhere, 0 where it is true, NaN where nothing is."""


class Series:
    """The slots with readings of all keys on one axis, where no piece can reach from one key to another."""

    def __init__(self, examples: Sequence[Example], layout: Layout) -> None:
        rows = []
        places = []
        place = 0
        last = None
        for example in examples:
            values = layout.standardise(example.values)
            follows = last is not None and last.key == example.key
            gap = (
                slots_between(last.end, example.start, example.end, len(values))
                if last and follows
                else MAX_PIECE_SLOTS
            )
            place += min(gap, MAX_PIECE_SLOTS)
            filled = np.flatnonzero(~np.isnan(values).all(axis=1))
            rows.append(values[filled].clip(-_MAX_DEVIATIONS, _MAX_DEVIATIONS))
            places.append(place + filled)
            place += len(values)
            last = example
        self._values = np.concatenate(rows)
        self._places = np.concatenate(places)
        self._edges = layout.edges
        self._view_of = np.repeat(np.arange(len(layout.views)), layout.sizes)

    def __len__(self) -> int:
        return len(self._values)

    def draw(self, pieces: int, slots: int, random: np.random.Generator, *, faults: bool) -> Sample:
        anchors, at = random.integers(len(self), size=pieces), random.integers(slots, size=pieces)
        true = self._around(anchors, at, slots)
        shown = true.copy()
        foreign = np.zeros(true.shape, np.bool_)
        if faults:
            wrong = self._wrong(true, anchors, at, random)
            foreign = self._faults(pieces, slots, random) & ~np.isnan(true) & ~np.isnan(wrong) & (wrong != true)
            shown[foreign] = wrong[foreign]
        hidden = self._gaps(pieces, slots, random)
        shown[hidden] = true[hidden] = np.nan
        any_foreign, any_shown = (
            np.logical_or.reduceat(each, self._edges[:-1], axis=2) for each in (foreign & ~hidden, ~np.isnan(shown))
        )
        return Sample(shown, true, np.where(any_shown, any_foreign, np.nan).astype(np.float32))

    def _around(self, anchors: NDArray[np.int64], at: NDArray[np.int64], slots: int) -> Floats:
        """Pieces that have the row `anchors` in the slot `at`."""
        wanted = (self._places[anchors] - at)[:, None] + np.arange(slots)
        rows = np.searchsorted(self._places, wanted).clip(max=len(self) - 1)
        return np.where((self._places[rows] == wanted)[..., None], self._values[rows], np.float32(np.nan))

    def _wrong(
        self, true: Floats, anchors: NDArray[np.int64], at: NDArray[np.int64], random: np.random.Generator
    ) -> Floats:
        """What a fault would show: readings from anywhere, from near in time, or the true ones with an offset."""
        pieces, slots, channels = true.shape
        near = anchors + random.integers(-_NEARBY_ROWS, _NEARBY_ROWS, pieces)
        far = random.integers(len(self), size=pieces)
        donors = self._around(np.where(random.random(pieces) < _NEARBY_FAULT_SHARE, near % len(self), far), at, slots)
        shape = (pieces, 1, channels)
        offsets = random.choice([-1, 1], shape) * np.exp(
            random.uniform(np.log(_MIN_OFFSET_DEVIATIONS), np.log(_MAX_OFFSET_DEVIATIONS), shape)
        )
        return np.where(random.random((pieces, 1, 1)) < _OFFSET_FAULT_SHARE, true + offsets.astype(np.float32), donors)

    def _faults(self, pieces: int, slots: int, random: np.random.Generator) -> NDArray[np.bool_]:
        """Lone slots and runs of a view. In some pieces they touch only a few of its channels."""
        views = len(self._edges) - 1
        where = (random.random((pieces, slots, views)) < _LONE_FAULT_SHARE) | _runs(
            pieces, slots, views, _RUN_FAULT_SHARE, random
        )
        share = np.where(
            random.random((pieces, 1, 1)) < _PARTIAL_FAULT_SHARE, 1 / np.sqrt(np.diff(self._edges))[self._view_of], 1
        )
        chosen: NDArray[np.bool_] = where[..., self._view_of] & (random.random((pieces, 1, len(self._view_of))) < share)
        return chosen

    def _gaps(self, pieces: int, slots: int, random: np.random.Generator) -> NDArray[np.bool_]:
        """Outages of everything, of a view and of a channel, and scattered losses. None of them is a fault."""
        views = len(self._edges) - 1
        channels = len(self._view_of)
        slot_loss, reading_loss = np.where(
            random.random((2, pieces, 1, 1)) < _GAP_SHARE / 2, random.random((2, pieces, 1, 1)) / 2, 0
        )
        hidden: NDArray[np.bool_] = (
            (np.arange(slots)[:, None] < LEAD_SLOTS * (random.random((pieces, 1, 1)) < _GAP_SHARE / 2))
            | _runs(pieces, slots, 1, _GAP_SHARE / 2, random)
            | _runs(pieces, slots, views, _GAP_SHARE / views, random)[..., self._view_of]
            | _runs(pieces, slots, channels, _GAP_SHARE / channels, random)
            | (random.random((pieces, slots, 1)) < slot_loss)
            | (random.random((pieces, slots, channels)) < reading_loss)
        )
        return hidden


def _runs(pieces: int, slots: int, lanes: int, share: float, random: np.random.Generator) -> NDArray[np.bool_]:
    """Runs may begin before the piece and end after it, so that a long fault is known by more than its edges."""
    shape = (pieces, 1, lanes)
    slot = np.arange(slots)[:, None]
    first = random.integers(-slots, slots, shape)
    return (random.random(shape) < share) & (slot >= first) & (slot < first + random.integers(2, 3 * slots, shape))
