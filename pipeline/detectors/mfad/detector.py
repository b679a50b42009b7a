"""MFAD on a stream: each window or cycle is scored by one-class SVMs fitted to the features of earlier ones."""

from typing import Annotated, ClassVar

import numpy as np
from msgspec import Meta, Struct
from numpy.typing import NDArray

from regimewatch.pipeline.detectors.mfad import reasons
from regimewatch.pipeline.detectors.mfad.boundary import Boundary
from regimewatch.pipeline.detectors.mfad.features import Floats, counted, describe
from regimewatch.pipeline.detectors.mfad.reduction import Method, Reduction
from regimewatch.pipeline.detectors.protocol import Context, Findings, State
from regimewatch.pipeline.detectors.sampling import spread_out
from regimewatch.pipeline.tensors import SensorWindows
from regimewatch.schemas.messages import Reason

MIN_STRETCH_READINGS = 16
"""A window with fewer readings is described together with those before it."""
_MAX_SLIDING_SLOTS = 4096
"""A longer window is not kept for cutting overlapping ones."""
_EARLY_WINDOWS = 24
"""While a key has learnt fewer windows than this, it also learns overlapping ones. Whole ones then replace them."""
_PHASES = 16
"""The overlapping windows are a window's length over this apart."""
_MAX_WINDOWS_BETWEEN_FITS = 48
"""The SVMs are refitted when the past has grown by a quarter, or by this many windows."""
_MIN_COVERAGE_TO_SCORE = 0.5
"""The share of its usual readings that a series needs to have features."""
_MIN_COVERAGE_TO_ALERT = 0.8
"""The share of its usual readings that a series needs to be notable."""
_WHOLE_WINDOW_SHARE = 0.9
"""The input's last window is partial if it has less than this share of the usual readings."""
NOTABLE_SPREADS = 5.0
"""How far outside its boundary a series must be for the window to be notable."""
_AVERAGED_WINDOWS = 8
"""The memory of the moving means of a window's length and coverage."""


class Mfad:
    """Finds windows or cycles whose shape is unlike that of earlier ones.

    The channels are reduced to their first component (section II-B-1). That series and each channel are described by
    six meta-features (section II-A, eq. 1 to 5), their mean and their steps. A one-class SVM for each series
    (section II-B-3) bounds the features of past windows, and the score is the largest distance outside a boundary.

    Hu and others, "Detecting Anomalies in Time Series Data via a Meta-Feature Based Approach", IEEE Access, 2018. The
    paper scores the samples that it fits. Here a window is scored first and learnt afterwards.
    """

    kinds: ClassVar[tuple[str, ...]] = ("sensors",)
    state_version: ClassVar[int] = 2

    class Options(Struct, frozen=True):
        """The table [streams.NAME.detectors.mfad]."""

        reduction: Annotated[Method, Meta(description="How channels become one series.")] = "pca"
        each_channel: Annotated[bool, Meta(description="Judge each channel too, beside that series.")] = True
        level: Annotated[bool, Meta(description="Add the mean to the paper's six features.")] = True
        history: Annotated[int, Meta(ge=32, le=2048, description="Past windows that the SVM is fitted to.")] = 128
        gamma: Annotated[
            float, Meta(ge=0.001, le=100, description="The SVM's RBF kernel parameter, on standardised features.")
        ] = 2.0
        nu: Annotated[
            float, Meta(ge=0.01, le=0.9, description="The largest share of the past outside the SVM's boundary.")
        ] = 0.1
        steps: Annotated[bool, Meta(description="Add the largest rise, the largest fall and the roughness.")] = True

    def __init__(self, context: Context, options: Options) -> None:
        channels = len(context.fields)
        self._context = context
        self._options = options
        self._reduction = Reduction(channels, options.reduction)
        self._boundary = Boundary(channels + 1, options.gamma, options.nu)
        self._slides = not context.cycles and MIN_STRETCH_READINGS <= context.slots <= _MAX_SLIDING_SLOTS
        self._tail = np.zeros((0, channels + 1))  # the latest slots that had readings, each with its time last
        self._coverage = np.zeros(channels + 1)  # each series' usual readings in a window, or in a slot of a cycle
        self._length = 0.0  # a window's usual number of slots with readings
        self._is_whole = np.zeros(0, np.bool_)  # for each of the boundary's rows: whether it is no overlap
        self._learnt = 0  # windows
        self._fitted = 0  # windows that had been learnt at the last fit
        self._fresh = 0  # readings since the last window that was learnt
        self._end = 0  # of the last window
        self._withheld = 0.0  # notable windows kept out of the past; it falls with each normal one

    def update(self, windows: SensorWindows) -> Findings:
        scores = np.full(len(windows), np.nan)
        notable = np.zeros(len(windows), np.bool_)
        found = {}
        spans = zip(windows.starts.tolist(), windows.ends.tolist(), windows, strict=True)
        for window, (start, end, slots) in enumerate(spans):
            is_filled = ~np.isnan(slots).all(axis=1)
            values = slots[is_filled]
            partial = (
                windows.cut_short and window == len(windows) - 1 and len(values) < _WHOLE_WINDOW_SHARE * self._length
            )
            if not len(values) or (partial and not self._slides and self._length > MIN_STRETCH_READINGS):
                continue
            if not self._learnt:
                self._reduction.observe(values, 0)
                self._reduction.fit()
            times = start / self._context.slot + np.flatnonzero(is_filled)
            joined = np.concatenate((self._tail, np.column_stack((values, times))))
            stretch = joined[-max(len(values), MIN_STRETCH_READINGS, round(self._length) if partial else 0) :]
            features, whole = self._describe(stretch, len(slots), judge=True)

            outside = self._outside(features)
            if not np.isnan(worst := np.fmax.reduce(outside)):
                # What fills up a partial window was judged before.
                scores[window] = worst * len(values) / len(stretch) if partial else worst
            elif self._learnt > 1 and not self._boundary.sizes.max() > 1:
                scores[window] = 0  # nothing has been seen to vary
            if worst > NOTABLE_SPREADS and not partial and (strange := whole & (outside > NOTABLE_SPREADS)).any():
                notable[window] = True
                found[window] = self._reasons(features, np.where(strange, outside, 0))

            if not partial:
                self._learn(values, features, bool(notable[window]), joined if start == self._end else None)
            self._tail = joined[
                -(len(values) + MIN_STRETCH_READINGS if self._slides else MIN_STRETCH_READINGS) :
            ].copy()
            self._end = end
        return Findings(scores, lambda window: found.get(window, []), notable)

    def dump(self) -> State:
        return {
            "reduction": self._reduction.dump(),
            "boundary": self._boundary.dump(),
            "tail": self._tail,
            "coverage": self._coverage,
            "places": self._is_whole,
            "figures": [self._length, self._learnt, self._fitted, self._fresh, self._end, self._withheld],
        }

    def load(self, state: State, version: int) -> None:
        self._reduction.load(state["reduction"])
        self._boundary.load(state["boundary"])
        self._tail = state["tail"]
        self._coverage = state["coverage"]
        self._is_whole = np.array(state["places"], np.bool_)
        if version == 1:  # its tail has no times, and it marks rows only while some overlap
            self._tail = np.column_stack((self._tail, np.arange(len(self._tail))))
            self._is_whole = (
                self._is_whole if len(self._is_whole) else np.ones(len(state["boundary"]["past"]), np.bool_)
            )
        self._length, self._learnt, self._fitted, self._fresh, self._end, self._withheld = state["figures"]

    def _describe(self, stretch: Floats, slots: int, *, judge: bool) -> tuple[Floats, NDArray[np.bool_]]:
        """Features, and which series have about all their usual readings. A gap changes a shape, and is no fault."""
        series, times = self._reduction.series(stretch[:, :-1]), stretch[:, -1].copy()
        features, counts = describe(series, times, self._reduction.units)
        coverage = counts / max(slots, len(stretch)) if self._context.cycles else counts
        features[coverage < _MIN_COVERAGE_TO_SCORE * self._coverage] = np.nan
        whole = coverage >= _MIN_COVERAGE_TO_ALERT * self._coverage
        if judge:
            self._coverage = self._coverage + (coverage - self._coverage) / min(self._learnt + 1, _AVERAGED_WINDOWS)
        return features, whole

    def _outside(self, features: Floats) -> Floats:
        outside = self._boundary.distances(features)
        if not self._options.each_channel and not np.isnan(outside[-1]):
            outside[:-1] = np.nan
        return outside

    def _learn(self, values: Floats, features: Floats, strange: bool, joined: Floats | None) -> None:
        self._length += (len(values) - self._length) / min(self._learnt + 1, _AVERAGED_WINDOWS)
        self._fresh += len(values)
        if self._fresh < MIN_STRETCH_READINGS // 2:
            return  # this stretch is mostly the last one again
        self._fresh = 0
        # A brief fault stays out of the past, to be found again. One that lasts or keeps coming back is learnt.
        if strange and self._fitted >= _EARLY_WINDOWS // 2 and 4 * self._withheld < self._options.history:
            self._withheld += 1
            return
        if not strange:
            self._withheld = max(self._withheld - 1 / 8, 0.0)

        overlaps = self._learn_overlaps(joined, len(values)) if self._learnt < _EARLY_WINDOWS else 0
        self._is_whole = np.append(self._is_whole, [False] * overlaps + [True])
        self._boundary.add(features)
        if self._learnt:
            self._reduction.observe(values, self._learnt)
        self._learnt += 1
        is_full = self._learnt == self._options.history
        if is_full or self._learnt - self._fitted >= min(self._fitted // 4, _MAX_WINDOWS_BETWEEN_FITS):
            self._fit()

    def _learn_overlaps(self, joined: Floats | None, size: int) -> int:
        """A few windows show a rhythm in few of its phases. So learn those between this window and the last too."""
        if (
            not self._slides
            or joined is None
            or size < MIN_STRETCH_READINGS
            or len(joined) < 2 * size - size // _PHASES
        ):
            return 0
        for phase in range(1, _PHASES):
            self._boundary.add(self._describe(joined[: -(size * phase // _PHASES)][-size:], size, judge=False)[0])
        return _PHASES - 1

    def _fit(self) -> None:
        history = self._options.history
        room = (_PHASES - 1) * _EARLY_WINDOWS * max(history - self._learnt, 0) // (history - _EARLY_WINDOWS)
        overlaps = np.flatnonzero(~self._is_whole)
        overlaps = overlaps[spread_out(len(overlaps), room)]
        kept = np.sort(np.concatenate((overlaps, np.flatnonzero(self._is_whole)[-history:])))
        self._boundary.keep(kept)
        self._is_whole = self._is_whole[kept]
        units = self._reduction.units.copy()
        # The first few windows give too little to choose a new component by, and too little past to lose.
        if (self._learnt > 4 or not self._reduction.units.all()) and self._reduction.fit():
            self._boundary.forget(-1)
        self._boundary.change_units(units, self._reduction.units)
        features = counted(level=self._options.level, steps=self._options.steps)
        self._boundary.fit(self._reduction.units, features, self._is_whole)
        self._fitted = self._learnt

    def _reasons(self, features: Floats, outside: Floats) -> list[Reason]:
        fields = self._context.fields
        found = []
        if outside[:-1].any():
            outside[-1] = 0  # a channel is the plainer reason
        for series in np.argsort(-outside, kind="stable")[:3].tolist():
            if outside[series] > outside.max() / 2:
                names = [fields[at] for at in (self._reduction.leaders() if series == len(fields) else [series])]
                usual = self._boundary.usual(features, series)
                spreads = self._boundary.spreads[series]
                found += reasons.reasons(names, self._reduction.units[series], features[series], usual, spreads)
        return found
