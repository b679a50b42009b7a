"""The `rate` detector."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, ClassVar

import numpy as np
from msgspec import Meta, Struct
from numpy.typing import NDArray

from regimewatch.pipeline.detectors.counts import upgrade
from regimewatch.pipeline.detectors.counts.detector import CountDetector
from regimewatch.pipeline.detectors.counts.model import Model
from regimewatch.pipeline.detectors.counts.tables import Record
from regimewatch.pipeline.detectors.protocol import VOLUME_FIELD, Context, Findings, State
from regimewatch.pipeline.tensors import EventWindows
from regimewatch.schemas.durations import spell
from regimewatch.schemas.messages import Reason


class Rate(CountDetector):
    """Finds surges, drops and silence in the number of events, against a key's daily and weekly rhythm.

    Each window's count has a forecast from the key's level, trend and rhythms. Its score is the quasi-Poisson deviance
    (McCullagh and Nelder), for the window alone, for decaying sums of up to a day, and for Page's CUSUM. A score past
    the threshold opens a cause, which Wald's sequential test ends. docs/events.md has the method.
    """

    kinds: ClassVar[tuple[str, ...]] = ("events",)
    state_version: ClassVar[int] = 2
    adjustable = ("min_change",)

    class Options(Struct, frozen=True):
        min_change: Annotated[float, Meta(ge=1, description="A change by less than this factor is no alert.")] = 1.3

    def __init__(self, context: Context, options: Options) -> None:
        super().__init__(context, Model(context, 0, options.min_change))

    def reason(self, news: Record, texts: Mapping[int, str]) -> Reason:
        count, usual = float(news["observed"]), float(news["expected"])
        typical = f"{usual:,.0f}" if usual >= 10 else f"{usual:.2g}" if usual >= 0.01 else "0"
        if not count:
            silent = spell(int(news["empties"]) * self.window)
            text = f"silence: no events for {silent}, usually {typical} every {spell(self.window)}"
        else:
            change = "surge" if news["rising"] else "drop"
            text = f"{change}: {count:,.0f} events in {spell(self.window)}, usually {typical}"
        return Reason(VOLUME_FIELD, None, count, round(usual, 3), text)

    def follow(self, windows: EventWindows, warm: int, muted: NDArray[np.bool_]) -> Findings:
        found = super().follow(windows, warm, muted)
        if rule := dict(self.context.rules).get(VOLUME_FIELD):
            allowed = [each for each in found.sightings or () if each.resolution or rule.allows(each.change)]
            return replace(found, sightings=allowed)
        return found

    def load(self, state: State, version: int) -> None:
        if version == 1:
            upgrade.convert(state, self.model)
        else:
            super().load(state, version)

    def resume(self, reason: Reason, started: int) -> int:
        """Follows an alert that was open in a checkpoint of version 1. Gives its cause's number."""
        number = upgrade.open_cause(self.model, reason.observed, reason.expected, started)
        self.recurring_jobs.resume(number)
        return number
