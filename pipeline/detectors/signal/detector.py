"""Readings far from their channel's usual level."""

from typing import ClassVar

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from regimewatch.pipeline.detectors.protocol import Context, Findings, State
from regimewatch.pipeline.jit import kernel
from regimewatch.pipeline.tensors import SensorWindows
from regimewatch.schemas.messages import Reason

Floats = NDArray[np.float64]


@kernel
def _judge(values: Floats, bounds: NDArray[np.int64], model: Floats) -> Floats:
    found = np.zeros((len(bounds) - 1, 4))
    for window in range(len(bounds) - 1):
        for channel in range(values.shape[1]):
            count, mean, variance = model[channel, 0], model[channel, 1], model[channel, 2]
            usual, spread = mean, np.sqrt(variance) if count >= 20 else 0.0
            for slot in range(bounds[window], bounds[window + 1]):
                value = values[slot, channel]
                if value != value:
                    continue
                if spread > 1e-5 * abs(usual) and abs(value - usual) > found[window, 0] * spread:
                    found[window, 0], found[window, 1] = abs(value - usual) / spread, channel
                    found[window, 2], found[window, 3] = value, usual
                count = min(count + 1, 2000.0)
                step = value - mean
                mean += step / count
                variance += (step * (value - mean) - variance) / count
            model[channel, 0], model[channel, 1], model[channel, 2] = count, mean, variance
    return found


class Signal:
    kinds: ClassVar[tuple[str, ...]] = ("sensors",)
    state_version: ClassVar[int] = 1

    class Options(Struct, frozen=True):
        pass

    def __init__(self, context: Context, options: Options) -> None:
        self._fields = context.fields
        self._model = np.zeros((len(context.fields), 3))

    def update(self, windows: SensorWindows) -> Findings:
        found = _judge(windows.values, windows.bounds, self._model)

        def explain(window: int) -> list[Reason]:
            _, channel, observed, expected = found[window].tolist()
            name = self._fields[int(channel)]
            return [Reason(name, None, observed, expected, f"{name} was {observed:.4g}, usually {expected:.4g}")]

        scores = found[:, 0].copy()
        return Findings(scores, explain, notable=scores > 5)

    def dump(self) -> State:
        return {"model": self._model}

    def load(self, state: State, version: int) -> None:
        self._model = state["model"]
