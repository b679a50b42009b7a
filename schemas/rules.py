"""What an operator states about one channel."""

from math import inf, isfinite
from typing import Annotated, Literal

from msgspec import Meta, Struct


class Rule(Struct, frozen=True, kw_only=True):
    """A table [streams.NAME.watch.FIELD]. Its figures are in the channel's units."""

    direction: Literal["up", "down"] | None = None
    """Only a change this way raises an alert."""
    min_change: Annotated[float, Meta(ge=0)] = 0.0
    """A smaller change from the usual raises no alert."""
    above: float | None = None
    """A reading above this always raises an alert."""
    below: float | None = None
    """So does a reading below this."""

    def __post_init__(self) -> None:
        for name in ("min_change", "above", "below"):
            if not isfinite(getattr(self, name) or 0):
                raise ValueError(f"`{name}` is not a finite number. Correct or remove it")
        if (-inf if self.below is None else self.below) > (inf if self.above is None else self.above):
            raise ValueError(
                f"the limits cross, so every reading is above {self.above:g} or below {self.below:g}. "
                "Swap `above` and `below`"
            )

    @property
    def sign(self) -> int:
        """1 or -1 for the direction that matters, and 0 if both do."""
        return {"up": 1, "down": -1, None: 0}[self.direction]

    def allows(self, change: float) -> bool:
        """Whether such a change from the usual may raise an alert."""
        return change * self.sign >= 0 and abs(change) >= self.min_change
