"""Spikes, changes of level and of noise, flat lines, broken correlations and missed rhythms, with no tuning."""

from math import log, sqrt
from typing import Annotated, ClassVar

import numpy as np
from msgspec import Meta, Struct

from regimewatch.pipeline.detectors.protocol import Context, Findings, State
from regimewatch.pipeline.detectors.signal.judge import COLUMN, FAULTS, FIELDS, OTHER, RATIO, VIEW, judge
from regimewatch.pipeline.detectors.signal.reasons import reason
from regimewatch.pipeline.detectors.signal.track import POLICY, SUMMARY, TRACK
from regimewatch.pipeline.detectors.signal.views import CHANNEL, PARTNER, VIEWS
from regimewatch.pipeline.moments import to_local
from regimewatch.pipeline.tensors import SensorWindows
from regimewatch.schemas.messages import Reason
from regimewatch.schemas.streams import CYCLE_SLOTS

MIN_WIDTH = 0.5
"""The most that `sensitivity` narrows the limits."""


class Signal:
    kinds: ClassVar[tuple[str, ...]] = ("sensors",)
    state_version: ClassVar[int] = 1

    class Options(Struct, frozen=True):
        deviations: Annotated[
            float, Meta(ge=1, le=100, description="A change of fewer standard deviations than this is no alert.")
        ] = 5.0

    def __init__(self, context: Context, options: Options) -> None:
        self._context = context
        # As a normal tail would have it: each nat of odds is two of squared deviations.
        width = sqrt(max(1 - 2 * log(context.sensitivity) / options.deviations**2, MIN_WIDTH**2))
        window = CYCLE_SLOTS * context.slot if context.cycles else context.slots * context.slot
        self._policy = np.array([(options.deviations, width, min(-(-context.accept_after // window), 2**30))], POLICY)
        columns = len(context.fields)
        self._rows = 0
        self._channels = np.zeros(columns + 1, CHANNEL)
        self._tracks = np.zeros((columns + 1, VIEWS), TRACK)
        self._products = np.zeros((columns, columns), np.float32)
        self._summaries, self._standard = np.zeros(1, SUMMARY), np.zeros(columns)

    def update(self, windows: SensorWindows) -> Findings:
        context, count = self._context, len(windows)
        scores, notable, faults = np.empty(count), np.zeros(count, np.bool_), np.zeros((count, FAULTS + 1, FIELDS))
        series = np.empty((VIEWS, len(windows.values) if count < 2 else np.diff(windows.bounds).max()))
        run = windows.values, windows.bounds, to_local(windows.starts, context.timezone), context.slot
        model, scratch = (self._channels, self._tracks, self._products), (self._summaries, series, self._standard)
        adapted = np.zeros(count, np.bool_)
        judge(*run, self._policy, self._rows, *model, *scratch, scores, notable, adapted, faults)
        self._rows += len(windows.values)

        def explain(window: int) -> list[Reason]:
            found = [fault for fault in faults[window, :FAULTS].tolist() if fault[RATIO]]
            # A channel that only disagrees with a faulty partner is a witness, not the cause.
            faulty = {fault[COLUMN] for fault in found if fault[VIEW] != PARTNER}
            found.sort(key=lambda fault: fault[VIEW] == PARTNER and fault[OTHER] in faulty)
            return [reason(fault, context.fields) for fault in found]

        return Findings(scores, explain, notable, adapted=adapted)

    def dump(self) -> State:
        channels, tracks = self._channels[:-1].view(np.uint8), self._tracks[:-1].view(np.uint8)
        return {"rows": self._rows, "channels": channels, "tracks": tracks, "products": self._products}

    def load(self, state: State, version: int) -> None:
        self._rows, self._products = state["rows"], state["products"]
        self._channels[:-1].view(np.uint8)[:] = state["channels"]
        self._tracks[:-1].view(np.uint8)[:] = state["tracks"]
