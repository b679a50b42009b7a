"""A key's stored regimes: B-Compress's choice between a return and a new one."""

from dataclasses import astuple

from regimewatch.pipeline.detectors.modes.bins import Floats
from regimewatch.pipeline.detectors.modes.profile import Profile
from regimewatch.pipeline.detectors.protocol import State


class Library:
    def __init__(self, cap: int) -> None:
        self._cap = cap
        self._stored: dict[int, Profile] = {}  # in order of last use, and without the present stay
        self.current = self._founded = 0

    def nearest(self, profile: Profile, grains: Floats) -> tuple[float, int]:
        """The stored regime that differs least, other than the current one, after the strength of the difference."""
        others = (number for number in self._stored if number != self.current)
        found = ((float(self._stored[number].against(profile, grains).max()), number) for number in others)
        return min(found, default=(float("inf"), 0))

    def recall(self, number: int, stay: Profile) -> Profile | None:
        """A regime; if it is the current one, with what it has learnt in the present stay."""
        stored = self._stored.get(number)
        if number != self.current:
            return stored
        return stored.joined(stay) if stored else stay

    def leave(self, stay: Profile) -> None:
        stored = self._stored.pop(self.current, None)
        self._stored[self.current] = stored.joined(stay) if stored else stay

    def enter(self, number: int | None) -> None:
        """None founds a regime."""
        if number is None:
            number = self._founded = self._founded + 1
        self.current = number
        while len(self._stored.keys() | {number}) > self._cap:
            # A spell of oddities must not push out what is normal.
            older = [each for each in self._stored if each != number][: len(self._stored) // 2 + 1]
            del self._stored[min(older, key=lambda each: self._stored[each].blocks)]

    def dump(self) -> State:
        stored = [[number, *astuple(profile)] for number, profile in self._stored.items()]
        return {"stored": stored, "current": self.current, "founded": self._founded}

    def load(self, state: State) -> None:
        self._stored = {number: Profile(*profile) for number, *profile in state["stored"]}
        self.current, self._founded = state["current"], state["founded"]
