"""The fixed limits of `watch`: `above` and `below`. They need no warm-up, and nothing is learnt."""

from collections.abc import Iterator
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.alerts.levels import LIMIT, NamedSighting
from regimewatch.pipeline.channels.angles import TURN
from regimewatch.pipeline.detectors.protocol import Sighting
from regimewatch.pipeline.detectors.wording import figures
from regimewatch.pipeline.tensors import Windows
from regimewatch.schemas.messages import Reason
from regimewatch.schemas.streams import Stream

RECOVERY_WINDOWS = 2
"""Windows in a row within the limit that end a breach, so that a flicker is one alert."""


class Breach(msgspec.Struct):
    """A channel that is past one of its limits."""

    field: str
    sign: int
    """1 for `above`, and -1 for `below`."""
    cause: int
    calm: int = 0


class Limits:
    """Follows one key's breaches as causes."""

    def __init__(self, stream: Stream) -> None:
        self._stream = stream
        sides = (
            (name, sign, limit)
            for name, rule in stream.watch.items()
            for sign, limit in ((1, rule.above), (-1, rule.below))
        )
        self._limits = {(name, sign): limit for name, sign, limit in sides if limit is not None}
        self._open: dict[tuple[str, int], Breach] = {}
        self._causes = 0

    @property
    def is_breached(self) -> bool:
        return bool(self._open)

    def update(self, windows: Windows, muted: NDArray[np.bool_], *, is_first: bool) -> list[NamedSighting]:
        """`is_first` says that the run begins with the key's first window."""
        if not self._limits:
            return []
        readings = windows.as_readings()
        found = list[Sighting]()
        for (field, sign), limit in self._limits.items():
            values = readings.values[:, self._stream.measures.index(field)]
            values = values % TURN if field in self._stream.angles else values
            excess = np.fmax.reduceat(sign * (values - limit), readings.bounds[:-1])
            excess[muted] = np.nan
            if sign < 0 and not self._stream.channels:  # a count is too low where the input begins or ends
                excess[[0] * is_first + [-1] * windows.cut_short] = np.nan
            if (field, sign) in self._open or (excess > 0).any():
                found += self._follow(field, sign, excess)
        return [(LIMIT, each) for each in sorted(found, key=lambda each: each.window)]

    def dump(self) -> Any:
        return self._causes, list(self._open.values())

    def load(self, state: Any) -> list[int]:
        """Gives the causes whose limits have been removed."""
        self._causes, breaches = msgspec.convert(state, tuple[int, list[Breach]])
        self._open = {(each.field, each.sign): each for each in breaches if (each.field, each.sign) in self._limits}
        return [each.cause for each in breaches if (each.field, each.sign) not in self._limits]

    def _follow(self, field: str, sign: int, excesses: NDArray[np.float64]) -> Iterator[Sighting]:
        """Every window past the limit is a sighting. So if its alert is closed, the next one opens another."""
        limit = self._limits[field, sign]
        for window, excess in enumerate(excesses.tolist()):
            breach = self._open.get((field, sign))
            if excess > 0:
                if breach is None:
                    self._causes += 1
                    breach = self._open[field, sign] = Breach(field, sign, self._causes)
                breach.calm = 0
                level = 1 + excess / (abs(limit) or 1)  # a limit of 0 has no size, so the channel's unit stands in
                yield Sighting(window, breach.cause, level, self._reason(breach, excess), 0.0)
            elif breach and excess <= 0:  # and so not NaN
                breach.calm += 1
                if breach.calm == RECOVERY_WINDOWS:
                    del self._open[field, sign]
                    yield Sighting(window, breach.cause, 0.0, self._reason(breach, 0), 0.0, resolution="recovered")

    def _reason(self, breach: Breach, excess: float) -> Reason:
        limit = self._limits[breach.field, breach.sign]
        observed = limit + breach.sign * excess
        got, allowed = figures(observed, limit)
        what = f"reached {got}, above" if breach.sign > 0 else f"fell to {got}, below"
        text = f"past a limit: {self._stream.title(breach.field)} {what} the limit of {allowed}"
        return Reason(breach.field, None, observed, limit, text)
