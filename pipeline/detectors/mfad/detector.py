"""MFAD on a stream: each window or cycle is scored by one-class SVMs fitted to the features of earlier ones."""

from typing import Annotated, ClassVar

import numpy as np
from msgspec import Meta, Struct
from numpy.typing import NDArray

from regimewatch.pipeline.detectors.mfad import reasons
from regimewatch.pipeline.detectors.mfad.boundary import Boundary
from regimewatch.pipeline.detectors.mfad.features import Floats, describe
from regimewatch.pipeline.detectors.mfad.reduction import Method, Reduction
from regimewatch.pipeline.detectors.protocol import Context, Findings, State
from regimewatch.pipeline.tensors import SensorWindows
from regimewatch.schemas.messages import Reason

SHORTEST = 16
"""A window with fewer readings is described together with those before it."""
_LONGEST_TAIL = 4096
_YOUNG, _PHASES = 24, 16
_REFIT = 48
_SPARSE, _GAPPY, _WHOLE = 0.5, 0.8, 0.9  # shares of the usual readings
_CHANCE = 5.0  # spreads


class Mfad:
    kinds: ClassVar[tuple[str, ...]] = ("sensors",)
    state_version: ClassVar[int] = 1

    class Options(Struct, frozen=True):
        reduction: Annotated[Method, Meta(description="How channels become one series.")] = "pca"
        each_channel: Annotated[bool, Meta(description="Judge each channel too, beside that series.")] = True
        level: Annotated[bool, Meta(description="Add the mean to the paper's six features.")] = True
        history: Annotated[int, Meta(ge=32, le=2048, description="Past windows that the SVM is fitted to.")] = 128
        gamma: Annotated[float, Meta(ge=0.001, le=100, description="The RBF kernel's, on standard features.")] = 2.0
        nu: Annotated[float, Meta(ge=0.01, le=0.9, description="The most of the past left outside the SVM.")] = 0.1

    def __init__(self, context: Context, options: Options) -> None:
        channels = len(context.fields)
        self._context, self._options = context, options
        self._reduction = Reduction(channels, options.reduction)
        self._boundary = Boundary(channels + 1, options.gamma, options.nu)
        self._slides = not context.cycles and SHORTEST <= context.slots <= _LONGEST_TAIL
        self._tail = np.zeros((0, channels))  # the latest slots that had readings
        self._coverage = np.zeros(channels + 1)  # each series' usual readings in a window, or in a slot of a cycle
        self._length = 0.0  # a window's usual number of slots with readings
        self._places: list[int] = []  # while young: which of the boundary's rows are real windows, 1 or 0
        self._learnt = self._fitted = self._fresh = self._end = 0
        self._withheld = 0.0

    def update(self, windows: SensorWindows) -> Findings:
        scores, notable = np.full(len(windows), np.nan), np.zeros(len(windows), np.bool_)
        found = {}
        spans = zip(windows.starts.tolist(), windows.ends.tolist(), windows, strict=True)
        for window, (start, end, slots) in enumerate(spans):
            values = slots[~np.isnan(slots).all(axis=1)]
            partial = windows.cut_short and window == len(windows) - 1 and len(values) < _WHOLE * self._length
            if not len(values) or (partial and not self._slides and self._length > SHORTEST):
                continue
            if not self._learnt:
                self._reduction.observe(values, 0)
                self._reduction.fit()
            joined = np.concatenate((self._tail, values))
            stretch = joined[-max(len(values), SHORTEST, round(self._length) if partial else 0) :]
            features, whole = self._describe(stretch, len(slots), judge=True)

            outside = self._outside(features)
            if not np.isnan(worst := np.fmax.reduce(outside)):
                # What fills up a partial window was judged before.
                scores[window] = worst * len(values) / len(stretch) if partial else worst
            elif self._learnt > 1 and not self._boundary.sizes.max() > 1:
                scores[window] = 0  # nothing has been seen to vary
            if worst > _CHANCE and not partial and (strange := whole & (outside > _CHANCE)).any():
                notable[window], found[window] = True, self._reasons(features, np.where(strange, outside, 0))

            if not partial:
                self._learn(values, features, bool(notable[window]), joined if start == self._end else None)
            self._tail, self._end = joined[-(len(values) + SHORTEST if self._slides else SHORTEST) :].copy(), end
        return Findings(scores, lambda window: found.get(window, []), notable)

    def dump(self) -> State:
        return {
            "reduction": self._reduction.dump(),
            "boundary": self._boundary.dump(),
            "tail": self._tail,
            "coverage": self._coverage,
            "places": list(self._places),
            "figures": [self._length, self._learnt, self._fitted, self._fresh, self._end, self._withheld],
        }

    def load(self, state: State, version: int) -> None:
        self._reduction.load(state["reduction"])
        self._boundary.load(state["boundary"])
        self._tail, self._coverage, self._places = state["tail"], state["coverage"], list(state["places"])
        self._length, self._learnt, self._fitted, self._fresh, self._end, self._withheld = state["figures"]

    def _describe(self, stretch: Floats, slots: int, *, judge: bool) -> tuple[Floats, NDArray[np.bool_]]:
        """Features, and which series have about all their usual readings. A gap changes a shape, and is no fault."""
        features, counts = describe(self._reduction.series(stretch), self._reduction.units)
        coverage = counts / max(slots, len(stretch)) if self._context.cycles else counts
        features[coverage < _SPARSE * self._coverage] = np.nan
        whole = coverage >= _GAPPY * self._coverage
        if judge:
            self._coverage = self._coverage + (coverage - self._coverage) / min(self._learnt + 1, 8)
        return features, whole

    def _outside(self, features: Floats) -> Floats:
        outside = self._boundary.distances(features)
        if not self._options.each_channel and not np.isnan(outside[-1]):
            outside[:-1] = np.nan
        return outside

    def _learn(self, values: Floats, features: Floats, strange: bool, joined: Floats | None) -> None:
        self._length += (len(values) - self._length) / min(self._learnt + 1, 8)
        self._fresh += len(values)
        if self._fresh < SHORTEST // 2:
            return  # this stretch is mostly the last one again
        self._fresh = 0
        # A brief fault stays out of the past, to be found again. One that lasts or keeps coming back is learnt.
        if strange and self._fitted >= _YOUNG // 2 and 4 * self._withheld < self._options.history:
            self._withheld += 1
            return
        if not strange:
            self._withheld = max(self._withheld - 1 / 8, 0.0)

        if self._learnt < _YOUNG:
            self._places += [0] * self._rehearse(joined, len(values)) + [1]
        self._boundary.add(features)
        if self._learnt:
            self._reduction.observe(values, self._learnt % 2**20)
        self._learnt += 1
        if self._learnt == _YOUNG or self._learnt - self._fitted >= min(self._fitted // 4, _REFIT):
            self._fit()

    def _rehearse(self, joined: Floats | None, size: int) -> int:
        """A few windows show a rhythm in few of its phases. So learn those between this window and the last too."""
        if not self._slides or joined is None or size < SHORTEST or len(joined) < 2 * size - size // _PHASES:
            return 0
        for phase in range(1, _PHASES):
            self._boundary.add(self._describe(joined[: -(size * phase // _PHASES)][-size:], size, judge=False)[0])
        return _PHASES - 1

    def _fit(self) -> None:
        if self._learnt == _YOUNG:
            self._boundary.keep(np.flatnonzero(self._places))
            self._places = []
        elif self._learnt > _YOUNG:
            self._boundary.keep(slice(-self._options.history, None))
        units = self._reduction.units.copy()
        # The first few windows give too little to choose a new component by, and too little past to lose.
        if (self._learnt > 4 or not self._reduction.units.all()) and self._reduction.fit():
            self._boundary.forget(-1)
        self._boundary.change_units(units, self._reduction.units)
        self._boundary.fit(self._reduction.units, self._options.level)
        self._fitted = self._learnt

    def _reasons(self, features: Floats, outside: Floats) -> list[Reason]:
        fields, found = self._context.fields, []
        if outside[:-1].any():
            outside[-1] = 0  # a channel is the plainer reason
        for series in np.argsort(-outside, kind="stable")[:3].tolist():
            if outside[series] > outside.max() / 2:
                names = [fields[at] for at in (self._reduction.leaders() if series == len(fields) else [series])]
                usual, spreads = self._boundary.usual(features, series), self._boundary.spreads[series]
                found += reasons.reasons(names, self._reduction.units[series], features[series], usual, spreads)
        return found
