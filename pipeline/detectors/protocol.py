"""The one protocol that every detector follows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from hashlib import blake2b
from typing import Any, ClassVar, Protocol, runtime_checkable

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from regimewatch.schemas.durations import DAY
from regimewatch.schemas.messages import Reason, Resolution
from regimewatch.schemas.rules import Rule
from regimewatch.schemas.streams import VOLUME_FIELD as VOLUME_FIELD  # a reason about the number of events has it
from regimewatch.schemas.streams import channel_title

State = dict[str, Any]
"""Numbers, text, None, numpy arrays, and lists and dicts of them. Never an object."""


@dataclass(frozen=True, slots=True)
class Context:
    """Whose windows a detector sees, and their shape."""

    stream: str
    key: str
    fields: tuple[str, ...]
    """The attributes or channels, in the order of the tensor's axes."""
    slots: int
    """Slots in a window; for cycles, the most that one can have."""
    slot: int
    """Microseconds in a slot."""
    timezone: str | None = None
    cycles: bool = False
    accept_after: int = DAY
    """Microseconds that a change must hold before it is the new normal."""
    sensitivity: float = 1.0
    """The stream's setting, for a detector that has limits of its own."""
    warmup: int = 0
    """Microseconds from a key's first window in which it only learns."""
    counters: tuple[str, ...] = ()
    """Channels whose values are a counter's rate, per hour."""
    angles: tuple[str, ...] = ()
    """Channels in degrees, unwrapped: they may lie outside 0 to 360, and are shown modulo 360."""
    rules: tuple[tuple[str, Rule], ...] = ()
    """The stream's `watch`, as pairs of a field and its rule."""
    units: tuple[tuple[str, str], ...] = ()
    """The stream's `units`, as pairs of a channel and its unit."""

    def label(self, field: str) -> str:
        """The words for a field's values in a reason, such as "energy_kwh per hour"."""
        return channel_title(field, self.counters, dict(self.units))

    def seed(self, window_start: int) -> int:
        """63 bits that depend on stream, key and window alone, so that a replay draws the same numbers."""
        text = f"{self.stream}\0{self.key}\0{window_start}"
        return int.from_bytes(blake2b(text.encode(), digest_size=8).digest(), "little") >> 1


@dataclass(frozen=True, slots=True)
class Shift:
    """A change of regime. A key's first window with data brings one too."""

    window: int
    """The position in the run of the window that decided it."""
    at: int
    """The start of the first window in the new regime, which may be earlier than that window."""
    regime: int
    is_new: bool
    reasons: list[Reason]
    earlier: int = 0
    """How many windows with data lie from `at` up to, but without, the one that decided."""
    merged: bool = False
    """Whether the regime that is left has turned out to be the same as this one, and will not be entered again."""


@dataclass(frozen=True, slots=True)
class Sighting:
    """A window in which a cause was strange, or ended."""

    window: int
    """Its position in the run."""
    cause: int
    """The detector's own number for it, never used again on that key."""
    level: float
    """As a multiple of the alert threshold."""
    reason: Reason
    change: float
    """Events more than usual, by which one cause is seen to account for another."""
    is_sudden: bool = False
    """Whether this one window opened it, with no evidence from earlier ones."""
    resolution: Resolution | None = None
    ended: int | None = None
    """With a resolution: the end of its last strange window, from a detector that does not report every one."""


@dataclass(frozen=True, slots=True)
class Findings:
    """What a detector made of a run. Each window is judged by what came before it, and then learnt."""

    scores: NDArray[np.float64]
    """One for each window, higher is stranger; NaN for no opinion. The alert policy calibrates them."""
    explain: Callable[[int], list[Reason]]
    """Ranked reasons for a window of this run. Called for few windows, and before the next `update`."""
    notable: NDArray[np.bool_] | None = None
    """False where a window is within chance or too slight to matter, however it ranks against the key's past."""
    shifts: Sequence[Shift] = ()
    slot_scores: Sequence[NDArray[np.float64]] | None = None
    sightings: Sequence[Sighting] | None = None
    """From a detector that `FollowsCauses`, in order of window. They make its alerts, and its scores are only shown."""


@dataclass(frozen=True, slots=True)
class Part:
    """A top value of one of a regime's latent components."""

    component: int
    share: float
    field: str
    value: str | None
    weight: float


class Detector(Protocol):
    """A model of one key. It is causal and deterministic, and its state is bounded.

    A change to one of its options needs a reset, unless the class lists it in a tuple named `adjustable`.
    """

    kinds: ClassVar[tuple[str, ...]]
    """The kinds of stream that it takes."""
    state_version: ClassVar[int]
    Options: ClassVar[type[Struct]]
    """Its table in the configuration."""

    def __init__(self, context: Context, options: Any) -> None: ...

    def update(self, windows: Any) -> Findings:
        """Score and learn a run of windows from `tensors.py`."""

    def dump(self) -> State: ...

    def load(self, state: State, version: int) -> None:
        """Continue from what `dump` gave when `state_version` was `version`, which is never a newer one."""


@runtime_checkable
class TracksRegimes(Protocol):
    """A detector that reports shifts."""

    def describe(self, regime: int) -> list[Part]:
        """What a regime is made of; nothing if it has been forgotten."""


class CarriesOver(Protocol):
    """A detector that keeps what it has learnt when the list of channels changes. Any other starts afresh."""

    def carry_over(self, former: Any, sources: NDArray[np.int64]) -> Sequence[int]:
        """Stands for `load`. `former` is a detector that was made and loaded with the former channels.

        `sources` has each channel's position among those, or -1 for a new one. Gives the numbers of the causes that
        it can no longer follow.
        """


class FollowsCauses(Protocol):
    """A detector that keeps to the key's budget of false alerts itself, and knows when each cause is over.

    Those that it lists in a tuple named `supersedes` only bear witness to its alerts, once it is warm.
    """

    def follow(self, windows: Any, warm: int, muted: NDArray[np.bool_]) -> Findings:
        """Stands for `update`. No cause opens before position `warm`, and muted windows are not judged or learnt."""


class AcceptsCauses(Protocol):
    """A `FollowsCauses` that can be told to stop waiting. Any other is ignored about that cause until it ends it."""

    def accept(self, cause: int) -> None:
        """An operator has closed the cause's alert, so take the values as they now are for the usual."""
