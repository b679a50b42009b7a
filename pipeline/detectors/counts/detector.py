"""What `rate` and `slices` have in common: a model of counts, whose news becomes sightings of causes."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core.time import to_local
from regimewatch.pipeline.detectors.counts.model import Model
from regimewatch.pipeline.detectors.counts.recurring_jobs import RecurringJobs
from regimewatch.pipeline.detectors.counts.tables import ACCEPTED, NONE, RECOVERED, Record
from regimewatch.pipeline.detectors.protocol import Context, Findings, Sighting, State
from regimewatch.pipeline.tensors import EventWindows
from regimewatch.schemas.messages import Reason, Resolution

_RESOLUTIONS: dict[int, Resolution] = {RECOVERED: "recovered", ACCEPTED: "accepted"}


class CountDetector:
    """Follows causes in a key's counts. A subclass says which counts, and puts a cause into words."""

    def __init__(self, context: Context, model: Model) -> None:
        self.context = context
        self.model = model
        self.window = context.slots * context.slot
        self.recurring_jobs = RecurringJobs(self.window)

    def reason(self, news: Record, texts: Mapping[int, str]) -> Reason:
        """A row of the kernel's news in words. `texts` gives the value for each hash."""
        raise NotImplementedError

    def update(self, windows: EventWindows) -> Findings:
        """As `follow`, for a caller that knows only the `Detector` protocol. The engine calls `follow`."""
        warm = max(-(-self.context.warmup // self.window) - int(self.model.key["windows"][0]), 0)
        return self.follow(windows, warm, np.zeros(len(windows), np.bool_))

    def follow(self, windows: EventWindows, warm: int, muted: NDArray[np.bool_]) -> Findings:
        seen = int(self.model.key["windows"][0])
        scores, news, texts = self.model.update(windows, warm, muted)
        if len(self.model.attributes):
            news = news[news["fields"][:, 0] != NONE]  # the volume is only their background
        sightings: list[Sighting] = []
        starts = to_local(windows.starts[news["window"]], self.context.timezone).tolist() if len(news) else []
        for row, start in zip(news, starts, strict=True):
            window = int(row["window"])
            if self.recurring_jobs.is_news(row, start, (seen + window) * self.window):
                sightings.append(
                    Sighting(
                        window,
                        cause=int(row["cause"]),
                        level=float(row["strength"]),
                        reason=self.reason(row, texts),
                        change=float(row["change"]),
                        is_sudden=bool(row["is_sudden"]),
                        resolution=_RESOLUTIONS.get(int(row["status"])),
                    )
                )

        def explain(window: int) -> list[Reason]:
            return [each.reason for each in sightings if each.window == window and not each.resolution]

        return Findings(scores, explain, sightings=sightings)

    def accept(self, cause: int) -> None:
        if not self.model.key["empties"][0]:  # silence is never the usual
            self.model.causes["is_closed"] |= self.model.causes["number"] == cause

    def dump(self) -> State:
        return {"model": self.model.dump(), "habits": self.recurring_jobs.dump()}

    def load(self, state: State, version: int) -> None:
        self.model.load(state["model"])
        self.recurring_jobs.load(state["habits"])
