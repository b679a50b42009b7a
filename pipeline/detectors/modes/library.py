"""A key's stored regimes, and the choice between a return, a new regime and a merge.

The constants were chosen with benchmarks/sensors/regimes.py, on the series that it does not hold out.
"""

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core.channel_set import Sources
from regimewatch.pipeline.detectors.modes.features import ROUGHNESS
from regimewatch.pipeline.detectors.modes.layout import MOMENTS, Floats, pack_moments, unpack_moments
from regimewatch.pipeline.detectors.modes.profile import Profile
from regimewatch.pipeline.detectors.protocol import State

RETURN_DISTANCE = 0.9
"""A stretch returns to a regime only within this distance."""
RETURN_SHARE = 0.6
"""It must also be within this share of its distance from the regime that it left."""
MERGE_DISTANCE = 0.6
MERGE_SHARE = 0.35
"""The same two for a merge. They are stricter, since it cannot be undone."""
SHARE_STEP = 16
"""A regime's features other than sizes are kept as multiples of this, in a byte each."""
_UNKNOWN_SHARE = -128
"""The byte for NaN."""


class Library:
    """Regimes by number. What the current one has learnt in the present segment is not yet in it."""

    def __init__(self, cap: int) -> None:
        self._cap = cap
        self._stored: dict[int, Profile] = {}  # in order of last use
        self.current = self._founded = 0
        self._contrast = 0.0  # the distance that the last shift spanned

    @property
    def has_older(self) -> bool:
        return any(number < self.current for number in self._stored)

    def nearest(self, stretch: Profile, contrast: float, grains: Floats) -> tuple[float, int]:
        """The nearest regime but the current one, after its distance as a multiple of the limit for a return."""
        distance, number = self._nearest(stretch, [each for each in self._stored if each != self.current], grains)
        return distance / (min(RETURN_DISTANCE, RETURN_SHARE * contrast) + 1e-9), number

    def duplicate(self, segment: Profile, grains: Floats) -> int | None:
        """An older regime that the current one has proved to be the same as. Nothing is put down to chance."""
        whole = self._stored.get(self.current, Profile(np.zeros(len(grains), MOMENTS))).joined(segment)
        distance, number = self._nearest(whole, [each for each in self._stored if each < self.current], grains)
        return number if distance < min(MERGE_DISTANCE, MERGE_SHARE * self._contrast) else None

    def _nearest(self, profile: Profile, numbers: list[int], grains: Floats) -> tuple[float, int]:
        distances = ((profile.distance(self._stored[number], grains), number) for number in numbers)
        return min(distances, default=(np.inf, 0))

    def stored(self, number: int) -> Profile | None:
        return self._stored.get(number)

    def learn(self, stretch: Profile) -> None:
        """Adds it to the current regime."""
        stored = self._stored.pop(self.current, None)
        self._stored[self.current] = _coarsen(stored.joined(stretch) if stored else stretch)

    def enter(self, number: int | None, contrast: float = 0.0) -> None:
        """None founds a regime."""
        if number is None:
            number = self._founded = self._founded + 1
        self.current = number
        self._contrast = contrast
        while len(self._stored.keys() | {number}) > self._cap:
            # A spell of oddities must not push out what is normal.
            older = [each for each in self._stored if each != number][: len(self._stored) // 2 + 1]
            del self._stored[min(older, key=lambda each: self._stored[each].blocks)]

    def merge_into(self, number: int) -> None:
        merged = self._stored.pop(self.current, None)
        self.current = number
        if merged:
            self.learn(merged)

    def restore(self, stored: dict[int, Profile], current: int, founded: int) -> None:
        self._stored = stored
        self.current = current
        self._founded = founded

    def change_channels(self, sources: Sources, has_new_neighbour: NDArray[np.bool_]) -> None:
        self._stored = {number: each.carried(sources, has_new_neighbour) for number, each in self._stored.items()}

    def dump(self) -> State:
        counters = {"current": self.current, "founded": self._founded, "contrast": self._contrast}
        if not self._stored:
            return counters
        features = [each.features for each in self._stored.values() if each.features is not None]
        table = np.array(features) if features else np.zeros((0, 0, 0))
        moments = b"".join(each.moments.tobytes() for each in self._stored.values())
        return counters | {
            "numbers": list(self._stored),
            "has_features": [each.features is not None for each in self._stored.values()],
            "moments": pack_moments(np.frombuffer(moments, MOMENTS)),
            "sizes": table[:, :, :ROUGHNESS].astype(np.int16),
            "shares": np.nan_to_num(table[:, :, ROUGHNESS:] / SHARE_STEP, nan=_UNKNOWN_SHARE).astype(np.int8),
        }

    def load(self, state: State, channels: int) -> None:
        self.restore({}, state["current"], state["founded"])
        self._contrast = state["contrast"]
        if "numbers" not in state:
            return
        shares = np.where(state["shares"] == _UNKNOWN_SHARE, np.nan, state["shares"] * np.float32(SHARE_STEP))
        features = iter(np.concatenate((state["sizes"], shares), 2, dtype=np.float32))
        rows = zip(state["numbers"], unpack_moments(state["moments"], channels), state["has_features"], strict=True)
        self._stored = {number: Profile(moments, next(features) if has else None) for number, moments, has in rows}


def _coarsen(profile: Profile) -> Profile:
    if profile.features is None:
        return profile
    features = profile.features.copy()
    features[:, ROUGHNESS:] = np.rint(features[:, ROUGHNESS:] / SHARE_STEP).clip(-127, 127) * SHARE_STEP
    return Profile(profile.moments, features)
