"""CompBlast as an estimator of regimes and components."""

from typing import Any, Self

import numpy as np
import polars as pl
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from regimewatch.console.web import figures
from regimewatch.methods._base import Floats, as_plotly, names_of, options_of, seed_of, whole_number
from regimewatch.methods._events import Clock, Events, Ints, columns_of, labels_of
from regimewatch.pipeline.alerts.warmup import WARMUP_WINDOWS
from regimewatch.pipeline.detectors import compblast
from regimewatch.pipeline.detectors.compblast.summary import Summary
from regimewatch.pipeline.detectors.protocol import Context
from regimewatch.schemas.durations import DAY
from regimewatch.schemas.errors import suggest


class CompBlast(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Finds the latent components of a stream of categorical events, and the regimes that it passes through.

    Nakamura, Matsubara, Kawabata, Umeda, Wada and Sakurai, "複合イベントストリームのための多方向特徴自動抽出".

    X has a row for each event, and a column for each attribute. Every value is a category. The events are cut into
    windows, and each window is judged by those before it and then learnt.

    Args:
        window: Its length: a duration such as "1d" for datetimes, a number for numeric times, or else a count of rows.
        time: The column of times, by name or position. Without it, the rows are in time order.
        slots: In a window. Each has its own mix of components.
        timezone: The zone whose days the windows follow, and whose clock the results show. Times without one are UTC.
        components: The paper's K.
        history: Past windows in a window's prior: the paper's L.
        sweeps: The most passes over a window's events.
        rule: How regimes are chosen: "evidence", or "paper" for Algorithm 2.
        sampler: "expectation", or "gibbs" for Algorithm 1.
        max_regimes: Beyond this, the longest unused is forgotten.
        max_values: Values that are modelled for each attribute. Further ones are pooled.
        random_state: A seed repeats a fit.

    Attributes:
        labels_: The regime of each event of the last `fit` or `partial_fit`, from 1.
        windows_: A polars frame of that call's windows: `start`, `events`, `regime` and `score`, where higher is
            stranger.
        components_: For each attribute, the matrix A as a polars frame: a row for each value and a column for each
            component, the largest first. The value null is the pool of rare ones.

    >>> import numpy as np
    >>> random = np.random.default_rng(0)
    >>> X = np.concatenate([random.integers(low, low + 5, (5000, 2)) for low in (0, 3, 0)])
    >>> CompBlast(window=1000, random_state=0).fit(X).windows_["regime"].to_list()
    [1, 1, 1, 1, 1, 2, 2, 2, 2, 2, 1, 1, 1, 1, 1]
    """

    def __init__(
        self,
        window: str | float = 1000,
        *,
        time: str | int | None = None,
        slots: int = 10,
        timezone: str | None = None,
        components: int = 8,
        history: int = 2,
        sweeps: int = 20,
        rule: str = "evidence",
        sampler: str = "expectation",
        max_regimes: int = 32,
        max_values: int = 2000,
        random_state: Any = None,
    ) -> None:
        self.window = window
        self.time = time
        self.slots = slots
        self.timezone = timezone
        self.components = components
        self.history = history
        self.sweeps = sweeps
        self.rule = rule
        self.sampler = sampler
        self.max_regimes = max_regimes
        self.max_values = max_values
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learns the events from nothing."""
        self.__dict__.pop("labels_", None)
        options = options_of(self, compblast.Options)
        columns = columns_of(self, X, reset=True)
        names = names_of(self, len(columns))
        self._time = self._time_column(names)
        fields = tuple(name for at, name in enumerate(names) if at != self._time)
        if not fields:
            raise ValueError("X has only the times. Add a column for each attribute of the events.")
        clock = self._clock = Clock.of(self.window, whole_number(self, "slots", 1), self.timezone, self._times(columns))
        warmup = WARMUP_WINDOWS * clock.length
        key = str(seed_of(self.random_state))  # the detector's draws follow from its key
        slot = clock.length // clock.slots
        context = Context("X", key, fields, clock.slots, slot, accept_after=max(DAY, warmup), warmup=warmup)
        self._detector = compblast.CompBlast(context, options)
        self._regime = 1
        return self._learn(self._events(columns))

    def partial_fit(self, X: Any, y: Any = None) -> Self:
        """Goes on with later events. Each call must hold whole windows; without `time`, each call starts a new one."""
        if not hasattr(self, "labels_"):
            return self.fit(X)
        events = self._events(columns_of(self, X, reset=False), self._next_window)
        if events.numbers[0] < self._next_window:
            (start,) = self._clock.shown(np.array([self._next_window]))
            raise ValueError(f"X has events from before {start}, whose windows are learnt. Cut X between windows.")
        return self._learn(events)

    def fit_predict(self, X: Any, y: Any = None) -> Ints:
        """Each event's regime, as it was found on the way."""
        return self.fit(X).labels_

    def predict(self, X: Any) -> Ints:
        """For each event, the known regime that describes its window best. Nothing is learnt."""
        events = self._read(X)
        return self._nearest(events)[0][events.window]

    def score(self, X: Any, y: Any = None) -> float:
        """The mean log-likelihood of an event, given that regime and the rest of its slot. Higher is better."""
        events = self._read(X)
        return float(-np.log(2) * self._nearest(events)[1].sum() / len(events.window))

    def transform(self, X: Any) -> Floats:
        """Event by component: the chance that it belongs to each."""
        events = self._read(X)
        rows, summary = len(events.window), self._summary
        ones = np.ones(rows, np.int64)
        return summary.shares(summary.cells(summary.rows(events.codes, events.values), ones, 0 * ones, 1)).astype(float)

    def activity(self, X: Any) -> pl.DataFrame:
        """The matrix B: for each slot of the windows with events, its `start` and the events of each component."""
        starts, activity = self._activity(self._read(X))
        return pl.DataFrame({"start": starts, **dict(zip(self.get_feature_names_out(), activity.T, strict=True))})

    def plot(self, X: Any, *, by_window: bool = False) -> Any:
        """Each component's events over time, below the regimes. `by_window` adds up the slots, for a long span."""
        events = self._read(X)
        is_fitted = self._time is not None or len(events.window) == len(self.labels_)
        if is_fitted and np.array_equal(events.numbers, self._numbers):
            regimes = self.windows_["regime"].to_numpy()
        else:
            regimes, _ = self._nearest(events)
        starts, activity = self._activity(events)
        if by_window:
            starts, activity = (
                starts[:: self._clock.slots],
                activity.reshape(len(regimes), self._clock.slots, -1).sum(1),
            )
        regimes = regimes.repeat(len(starts) // len(regimes))
        return as_plotly(figures.components(starts, regimes, activity, self._summary.names()))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.categorical = tags.input_tags.string = True
        return tags

    def _time_column(self, names: list[str]) -> int | None:
        if self.time is None:
            return None
        if self.time in names:
            return names.index(self.time)
        if self.time in range(len(names)):
            return int(self.time)
        raise ValueError(f"X has no column {self.time!r} for the times. {suggest(str(self.time), names)}")

    def _times(self, columns: list[NDArray[Any]]) -> NDArray[Any]:
        if self._time is None:
            return np.arange(len(columns[0]))
        times = columns[self._time]
        return np.array(times.tolist()) if times.dtype == object else times

    def _events(self, columns: list[NDArray[Any]], first_window: int = 0) -> Events:
        numbers, slot = self._clock.place(self._times(columns))
        distinct, window = np.unique(numbers + first_window * (self._time is None), return_inverse=True)
        attributes = (column for at, column in enumerate(columns) if at != self._time)
        return Events(distinct, window, slot, list(map(labels_of, attributes, self._detector.context.fields)))

    def _read(self, X: Any) -> Events:
        check_is_fitted(self, "labels_")
        return self._events(columns_of(self, X, reset=False))

    def _learn(self, events: Events) -> Self:
        tensors = events.tensors(self._clock.grid)
        found = self._detector.update(tensors)
        regimes = np.full(len(tensors), self._regime)
        for shift in found.shifts:
            regimes[tensors.starts >= shift.at] = self._regime = shift.regime
        self._numbers = events.numbers
        self._next_window = int(events.numbers[-1]) + 1
        self._summary = Summary(self._detector)
        self._n_features_out = len(self._summary.components.totals)
        self.labels_: Ints = regimes[events.window]
        columns = {"start": self._clock.shown(events.numbers), "events": tensors.totals(), "regime": regimes}
        self.windows_ = pl.DataFrame(columns | {"score": found.scores}, nan_to_null=True)
        self.components_ = {}
        for at, field in enumerate(self._detector.context.fields):
            values, matrix = self._summary.matrix(at)
            weights = dict(zip(self.get_feature_names_out(), matrix.T, strict=True))
            self.components_[field] = pl.DataFrame({"value": pl.Series(values, dtype=pl.String), **weights})
        return self

    def _nearest(self, events: Events) -> tuple[Ints, Floats]:
        """Each window's regime, and its bits under that."""
        summary, tensors = self._summary, events.tensors(self._clock.grid)
        rows = np.split(summary.rows(tensors.codes, tensors.values), tensors.bounds[1:-1])
        regimes, bits = zip(
            *(
                summary.nearest(summary.cells(own, window.counts, window.slot.astype(np.int64), self._clock.slots))
                for own, window in zip(rows, tensors, strict=True)
            ),
            strict=True,
        )
        return np.array(regimes), np.array(bits)

    def _activity(self, events: Events) -> tuple[NDArray[Any], Floats]:
        summary, slots, windows = self._summary, self._clock.slots, len(events.numbers)
        rows = summary.rows(events.codes, events.values)
        cells = summary.cells(rows, np.ones(len(rows), np.int64), events.window * slots + events.slot, windows * slots)
        starts = self._clock.shown(events.numbers.repeat(slots), np.tile(np.arange(slots), windows))
        return starts, summary.activity(cells)
