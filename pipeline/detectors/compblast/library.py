"""A key's stored regimes, which either rule chooses between."""

from typing import NamedTuple

from regimewatch.pipeline.detectors.compblast.excess import Matches, Window
from regimewatch.pipeline.detectors.compblast.options import Options
from regimewatch.pipeline.detectors.compblast.regime import Regime
from regimewatch.pipeline.detectors.compblast.vocabulary import Changes
from regimewatch.pipeline.detectors.protocol import Context, State


class Move(NamedTuple):
    """A change of regime that users are told of."""

    regime: int
    is_new: bool
    at: int
    earlier: int = 0
    merged: bool = False


class Entry(NamedTuple):
    """The first window of a stay in a regime."""

    start: int
    ordinal: int


class Library:
    """Regimes in order of last use, so the current one is last. A subclass supplies B-Compress.

    A stored regime has happened before. It is *normal*, and so is something to score windows against, only if it was
    founded during the key's warm-up or has held for `accept_after` in total.

    A rule may use a regime for a while before it gives it a number. Until then, users are told of no change.
    """

    def __init__(self, context: Context, options: Options) -> None:
        self.context = context
        self.options = options
        self.regimes: list[Regime] = []
        self.founded = 0
        """The highest number that a regime has been given."""
        self.stored = 0
        """The highest serial that a regime has been given."""
        self.reported = 0
        """The number of the regime that users were last told of."""
        self.entry = Entry(0, 0)
        self.first_start: int | None = None
        self.last_end: int | None = None

    def place(self, matches: Matches) -> Move | None:
        """Place a window in a regime and learn it."""
        window = matches.window
        if self.first_start is None:
            # A checkpoint of version 1 has windows behind it, but not their times.
            self.first_start = window.start - (window.ordinal - 1) * window.length
        merged = self._decide(matches)
        self.last_end = window.start + window.length
        current = self.regimes[-1]
        is_new = not current.number and self._claim_number(current)
        if is_new:
            self.founded += 1
            current.number = self.founded
        if current.number in (0, self.reported):
            return None
        self.reported = current.number
        return Move(current.number, is_new, self.entry.start, window.ordinal - self.entry.ordinal, merged)

    def _decide(self, matches: Matches) -> bool:
        """Enter the window's regime and learn it. Gives whether the regime that users were told of was merged."""
        raise NotImplementedError

    def _claim_number(self, regime: Regime) -> bool:
        """Whether a regime without a number is to have one now."""
        return True

    def last_reported(self) -> Regime:
        """The regime that users were last told of, or the current one if that is forgotten."""
        for regime in reversed(self.regimes):
            if regime.number == self.reported:
                return regime
        return self.regimes[-1]

    def store(self, regime: Regime, founded_at: int) -> None:
        """Add a regime as the one used last but for the current one."""
        assert self.first_start is not None
        self.stored += 1
        regime.serial = self.stored
        regime.family = regime.family or regime.serial
        regime.is_normal = not self.regimes or founded_at < self.first_start + self.context.warmup
        self.regimes.insert(-1, regime)

    def enter(self, regime: Regime, entry: Entry) -> None:
        """Make a regime the current one, and store it if it is new."""
        if not regime.serial:
            self.store(regime, entry.start)
        self.regimes.remove(regime)
        self.regimes.append(regime)
        self.entry = entry
        self.forget_beyond_cap()

    def forget_beyond_cap(self) -> None:
        """Forget the longest unused, but so that a spell of oddities does not push out what is normal."""
        while len(self.regimes) > self.options.max_regimes:
            older = self.regimes[: len(self.regimes) // 2 + 1]
            self.regimes.remove(min(older, key=lambda regime: (regime.is_normal, regime.number > 0)))

    def hold(self, regime: Regime, duration: int) -> None:
        """Count time that the key has spent in a regime."""
        regime.held += duration
        if regime.held >= self.context.accept_after:
            regime.is_normal = True

    def elapsed(self, window: Window) -> int:
        """The time that a window adds to a stay: its own, and the silence before it unless that was long."""
        gap = 0 if self.last_end is None else window.start - self.last_end
        return window.length + (gap if gap < self.context.accept_after else 0)

    def normal(self) -> list[Regime]:
        """The regimes that a window is scored against. A key's first is one, and one is always kept."""
        return [regime for regime in self.regimes if regime.is_normal]

    def follow(self, changes: Changes, rows: int) -> None:
        for regime in self.regimes:
            regime.components.follow(changes, rows)
        if self.regimes:
            self.regimes[-1].components.promote(changes)

    def dump(self) -> State:
        return {
            "regimes": [regime.dump() for regime in self.regimes],
            "founded": self.founded,
            "stored": self.stored,
            "told": self.reported,
            "entry": list(self.entry),
            "first_start": self.first_start,
            "last_end": self.last_end,
        }

    def load(self, state: State) -> None:
        self.regimes = [Regime.load(regime) for regime in state["regimes"]]
        self.founded = state["founded"]
        self.stored = state["stored"]
        self.reported = state["told"]
        self.entry = Entry(*state["entry"])
        self.first_start = state["first_start"]
        self.last_end = state["last_end"]
