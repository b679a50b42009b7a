"""The `signal` detector."""

from typing import Annotated, ClassVar

import numpy as np
from msgspec import Meta, Struct
from numpy.typing import NDArray

from regimewatch.pipeline.core.channel_set import Sources
from regimewatch.pipeline.core.state import TABLES, as_bytes
from regimewatch.pipeline.detectors.protocol import Context, Findings, Sighting, State
from regimewatch.pipeline.detectors.signal import carry, upgrade
from regimewatch.pipeline.detectors.signal.model import Model
from regimewatch.pipeline.detectors.signal.reasons import reason
from regimewatch.pipeline.detectors.signal.tables import ACCEPTED, STRANGE, Record
from regimewatch.pipeline.tensors import SensorWindows
from regimewatch.schemas.messages import Reason

MAX_SCORE = 1000.0
"""The cap on a score, which has no bound of its own where a limit is tiny."""
_NO_REASON = Reason("", None, 0.0, 0.0, "")


class Signal:
    """Finds spikes, changes of level or noise, slow leaks, missed rhythms, odd shapes and channels that disagree.

    Each channel has a forecast from its level, trend and rhythms. Several views are drawn from the readings: the
    forecast's residual and its exponential means, the error of an autoregression (Burg), a left matrix profile (Yeh and
    others, 2016), the error of a ridge regression on the other channels, and lengths of runs. Each is judged against a
    limit that is learnt from its own past peaks. docs/signal.md has the method.
    """

    kinds: ClassVar[tuple[str, ...]] = ("sensors",)
    state_version: ClassVar[int] = 2
    adjustable = ("deviations",)
    without: ClassVar[tuple[str, ...]] = ()
    """Parts that a benchmark has switched off."""

    class Options(Struct, frozen=True):
        deviations: Annotated[
            float, Meta(ge=1, le=100, description="A change of fewer standard deviations than this is no alert.")
        ] = 5.0

    def __init__(self, context: Context, options: Options) -> None:
        self._context = context
        self.model = Model(context, options.deviations, self.without)
        self._strange_before: list[upgrade.Fault] = []

    def update(self, windows: SensorWindows) -> Findings:
        return self.follow(windows, 0, np.zeros(len(windows), np.bool_))

    def follow(self, windows: SensorWindows, warm: int, muted: NDArray[np.bool_]) -> Findings:
        scores, news = self.model.update(windows, warm, muted)
        sightings = [self._sighting(row) for row in news]

        def explain(window: int) -> list[Reason]:
            return [each.reason for each in sightings if each.window == window and not each.resolution]

        return Findings(np.minimum(scores, MAX_SCORE), explain, sightings=sightings)

    def _sighting(self, news: Record) -> Sighting:
        window = int(news["window"])
        cause = int(news["group"])
        if news["status"] == STRANGE:
            return Sighting(window, cause, float(news["strength"]), reason(news, self._context), 0.0, is_sudden=True)
        is_accepted = news["status"] == ACCEPTED
        return Sighting(
            window,
            cause,
            0.0,
            _NO_REASON,
            0.0,
            resolution="accepted" if is_accepted else "recovered",
            ended=int(news["ended"]),
        )

    def accept(self, cause: int) -> None:
        self.model.groups["is_closed"] |= self.model.groups["number"] == cause

    def dump(self) -> State:
        return {TABLES: {name: as_bytes(table) for name, table in self.tables().items()}}

    def dump_rest(self) -> State:
        return {}

    def tables(self) -> dict[str, Record]:
        return self.model.stored()

    def load(self, state: State, version: int) -> None:
        if version == 1:
            self._strange_before = upgrade.convert(state, self.model, self._context.timezone)
        else:
            self.model.load(state[TABLES])

    def carry_over(self, former: "Signal", sources: Sources) -> list[int]:
        return carry.carry_over(self.model, former.model, sources, self._context.warmup)

    def resume(self, started: int, strength: float) -> int | None:
        """Follows an alert that was open in a checkpoint of version 1. Gives its cause's number, unless it is over."""
        return upgrade.open_group(self.model, self._strange_before, started, strength)
