"""Surges, drops and silence in the number of events, against a key's daily and weekly rhythm."""

from typing import Annotated, ClassVar

import numpy as np
from msgspec import Meta, Struct

from regimewatch.pipeline.detectors import rate_model
from regimewatch.pipeline.detectors.protocol import Context, Findings, State
from regimewatch.pipeline.moments import to_local
from regimewatch.pipeline.tensors import EventWindows
from regimewatch.schemas.durations import DAY, MINUTE, WEEK, spell
from regimewatch.schemas.messages import Reason

_BIN = 30 * MINUTE
_CHANCE = 4.5  # standard deviations


class Rate:
    kinds: ClassVar[tuple[str, ...]] = ("events",)
    state_version: ClassVar[int] = 1
    adjustable = ("min_change",)

    class Options(Struct, frozen=True):
        min_change: Annotated[float, Meta(ge=1, description="A change by less than this factor is no alert.")] = 1.3

    def __init__(self, context: Context, options: Options) -> None:
        self._timezone, self._min_change = context.timezone, options.min_change
        self._window = context.slots * context.slot
        self._bin = max(self._window, _BIN)
        # A rhythm is only learnt where bins tile its period.
        periods = [
            period // self._bin if period > self._bin and period % self._bin == 0 else 0 for period in (DAY, WEEK)
        ]
        self._lags = np.array([0, *periods])
        self._repeats = np.array([0, 7, 3 if self._bin < DAY else 5])
        self._first_bin: int | None = None
        self._bins = np.zeros((0, 3), np.float32)
        self._figures = np.zeros((rate_model.EXPERTS + 1, rate_model.FIGURES))

    def update(self, windows: EventWindows) -> Findings:
        counts = windows.totals().astype(np.float64)
        bins = to_local(windows.starts, self._timezone) // self._bin
        if self._first_bin is None:
            self._first_bin = int(bins[0])
        bins -= self._first_bin
        capacity = int((self._lags * self._repeats).max()) + 2
        if (short := min(int(bins.max()) + 1, capacity) - len(self._bins)) > 0:
            self._bins = np.concatenate((self._bins, np.full((short, 3), np.nan, np.float32)))

        # The part of the usual count that a window may hold, at least and at most.
        lengths = (windows.ends - windows.starts) / self._window
        least, most = np.minimum(lengths, 1), np.maximum(lengths, 1)
        if windows.cut_short:
            least[-1] = 0
        model = self._bins, self._figures, self._lags, self._repeats, capacity, self._bin > self._window
        scores, expected, empties = rate_model.judge(counts, bins, least, most, *model)
        changed = (counts >= expected * self._min_change) | (counts * self._min_change <= expected)

        def explain(window: int) -> list[Reason]:
            count, usual = float(counts[window]), float(expected[window])
            typical = f"{usual:,.0f}" if usual >= 10 else f"{usual:.2g}"
            if not count:
                silent = spell(int(empties[window]) * self._window)
                text = f"silence: no events for {silent}, usually {typical} every {spell(self._window)}"
            else:
                change = "surge" if count > usual else "drop"
                text = f"{change}: {count:,.0f} events in {spell(self._window)}, usually {typical}"
            return [Reason("events", None, count, round(usual, 3), text)]

        return Findings(scores, explain, notable=changed & (scores >= _CHANCE))

    def dump(self) -> State:
        return {"first_bin": self._first_bin, "bins": self._bins, "figures": self._figures}

    def load(self, state: State, version: int) -> None:
        self._first_bin, self._bins, self._figures = state["first_bin"], state["bins"], state["figures"]
