"""The one protocol that every detector follows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from hashlib import blake2b
from typing import Any, ClassVar, Protocol, runtime_checkable

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from regimewatch.schemas.durations import DAY
from regimewatch.schemas.messages import Reason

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
