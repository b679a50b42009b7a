"""Seeded event streams with known regimes, and the measure of how well they were recovered."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.detectors.protocol import Context, Shift
from regimewatch.pipeline.tensors import EventWindows

Ints = NDArray[np.int64]
Floats = NDArray[np.float64]
Components = list[Floats]
"""For each attribute, a table of component by value."""

HOUR = 3_600_000_000
PATTERNS = ((1, 2, 1), (1, 2, 3, 2, 1), (1, 2, 3, 4, 1, 2, 3, 4), (1, 2, 2, 1, 3, 3, 3, 1))
"""The paper's orders of regimes (section 5.2)."""


@dataclass(frozen=True)
class Stream:
    context: Context
    windows: EventWindows
    truth: Ints


@dataclass(frozen=True)
class Shape:
    """What every generator can vary."""

    events: int = 1000
    values: tuple[int, ...] = (100, 100, 100)
    slots: int = 10
    length: tuple[int, int] = (10, 10)
    """The least and most windows in a segment."""
    skew: tuple[float, float] = (0.1, 0.5)
    """The range of the Dirichlet parameter: lower is more skewed."""
    swing: float = 1.0
    """The ratio of the busiest window's volume to the quietest's."""
    components: int = 4


def stack(events: Iterable[Ints], values: list[list[str]]) -> EventWindows:
    """Hourly windows from one array for each, with a row for each event: its slot, then its attributes' codes."""
    cells, counts = [], []
    for rows in events:
        rows = rows[np.lexsort(rows.T[::-1])]
        first = np.flatnonzero(np.diff(rows, axis=0, prepend=-1).any(axis=1))
        cells.append(rows[first].astype(np.int32))
        counts.append(np.diff(first, append=len(rows)))
    table, starts = np.concatenate(cells), np.arange(len(cells)) * HOUR
    bounds = np.cumsum([0, *map(len, cells)])
    slot, codes = table[:, 0].copy(), table[:, 1:].copy()
    return EventWindows(starts, starts + HOUR, bounds, slot, codes, np.concatenate(counts), values)


def cut(windows: EventWindows, low: int, high: int) -> EventWindows:
    """Some of a run's windows, as a run."""
    bounds = windows.bounds[low : high + 1]
    cells = slice(bounds[0], bounds[-1])
    spans = windows.starts[low:high], windows.ends[low:high]
    return EventWindows(
        *spans, bounds - bounds[0], windows.slot[cells], windows.codes[cells], windows.counts[cells], windows.values
    )


def names(sizes: Sequence[int]) -> list[list[str]]:
    return [[f"v{code:07}" for code in range(size)] for size in sizes]


def context_for(fields: Sequence[str], slots: int) -> Context:
    return Context("events", "", tuple(fields), slots, HOUR // slots)


def _components(rng: np.random.Generator, shape: Shape, count: int) -> Components:
    return [np.array([rng.dirichlet(rng.uniform(*shape.skew, size)) for _ in range(count)]) for size in shape.values]


def _draw(rng: np.random.Generator, components: Components, rates: Floats, events: int) -> Ints:
    """Events from a table of rates, slot by component."""
    counts = rng.multinomial(events, rates.T.ravel() / rates.sum()).reshape(rates.T.shape)
    columns = [np.repeat(np.tile(np.arange(len(rates)), len(counts)), counts.ravel())]
    for table in components:
        draws = [rng.choice(len(p), n, p=p) for p, n in zip(table, counts.sum(axis=1), strict=True)]
        columns.append(np.concatenate(draws))
    return np.column_stack(columns)


def _stream(
    rng: np.random.Generator, pattern: Sequence[int], shape: Shape, window: Callable[[int, int], Ints]
) -> Stream:
    truth = np.repeat(pattern, rng.integers(shape.length[0], shape.length[1] + 1, len(pattern)))
    volumes = np.ceil(shape.events * shape.swing ** rng.uniform(-0.5, 0.5, len(truth))).astype(int)
    windows = stack(map(window, truth.tolist(), volumes.tolist()), names(shape.values))
    return Stream(context_for([f"a{m}" for m in range(len(shape.values))], shape.slots), windows, truth)


def independent(seed: int, pattern: Sequence[int], shape: Shape) -> Stream:
    """Section 5.2: a regime draws each attribute from frequencies of its own."""
    rng = np.random.default_rng(seed)
    regimes = {regime: _components(rng, shape, 1) for regime in pattern}
    return _stream(rng, pattern, shape, lambda r, n: _draw(rng, regimes[r], np.ones((shape.slots, 1)), n))


def swinging(seed: int, pattern: Sequence[int], shape: Shape, memory: float = 0.0) -> Stream:
    """A regime is a set of components, whose rates swing so widely that some slots are empty.

    With `memory`, the rates also wander from window to window, so that the slots do not average out.
    """
    rng = np.random.default_rng(seed)
    regimes = {regime: _components(rng, shape, shape.components) for regime in pattern}
    level = rng.normal(size=shape.components)

    def window(regime: int, events: int) -> Ints:
        level[:] = memory * level + np.sqrt(1 - memory**2) * rng.normal(size=shape.components)
        rates = rng.gamma(0.3, size=(shape.slots, shape.components)) + 1e-12
        rates[1:] *= rng.random((shape.slots - 1, 1)) > 0.15
        return _draw(rng, regimes[regime], rates * np.exp(level if memory else 0), events)

    return _stream(rng, pattern, shape, window)


def bursting(seed: int, pattern: Sequence[int], shape: Shape) -> Stream:
    """A few of a regime's components fill each window, a third of the slots are empty, and regimes overlap.

    Each component is half its regime's own and half common to all. So the frequencies of neighbouring windows differ
    about as much within a regime as across a change, and only the components tell regimes apart.
    """
    rng = np.random.default_rng(seed)
    common = _components(rng, shape, shape.components)
    regimes = {
        regime: [(a + b) / 2 for a, b in zip(common, _components(rng, shape, shape.components), strict=True)]
        for regime in pattern
    }

    def window(regime: int, events: int) -> Ints:
        rates = rng.gamma(0.3, size=(shape.slots, shape.components)) * rng.gamma(0.5, size=shape.components) + 1e-12
        rates[1:] *= rng.random((shape.slots - 1, 1)) > 1 / 3
        return _draw(rng, regimes[regime], rates, events)

    return _stream(rng, pattern, shape, window)


def weekly(seed: int, pattern: Sequence[int], shape: Shape, weekend_share: float = 0.3) -> Stream:
    """Twenty weeks of daily windows, whatever the pattern, from a random weekday. The truth is 2 at weekends.

    A weekend only tilts the mix towards other components, and every day's mix wobbles.
    """
    rng = np.random.default_rng(seed)
    components = _components(rng, shape, 2 * shape.components)
    mixes = {1: [1.0, weekend_share], 2: [weekend_share, 1.0]}
    days = 1 + ((np.arange(7 * 20) + rng.integers(7)) % 7 >= 5)

    def window(regime: int, events: int) -> Ints:
        mix = np.repeat(mixes[regime], shape.components) * rng.lognormal(0, 0.2, 2 * shape.components)
        return _draw(rng, components, np.tile(mix, (shape.slots, 1)), events)

    stream = _stream(rng, days.tolist(), replace(shape, length=(1, 1)), window)
    windows = replace(stream.windows, starts=24 * stream.windows.starts, ends=24 * stream.windows.ends)
    return Stream(replace(stream.context, slot=24 * stream.context.slot), windows, stream.truth)


def pairing(seed: int, pattern: Sequence[int], shape: Shape) -> Stream:
    """Regimes pair the same components of each attribute in different ways, so no attribute's own counts change."""
    rng = np.random.default_rng(seed)
    first, *others = _components(rng, shape, shape.components)
    regimes = {r: [first, *(np.roll(table, r, axis=0) for table in others)] for r in pattern}
    rates = np.ones((shape.slots, shape.components))
    return _stream(rng, pattern, shape, lambda r, n: _draw(rng, regimes[r], rates, n))


def matching(seed: int, pattern: Sequence[int], shape: Shape, noise: float = 0.1) -> Stream:
    """Every attribute is uniform, and a regime matches the first one's values to the others' in its own way."""
    rng = np.random.default_rng(seed)
    size = min(shape.values)
    regimes = {r: np.column_stack([rng.permutation(size) for _ in shape.values]) for r in pattern}

    def window(regime: int, events: int) -> Ints:
        codes = regimes[regime][rng.integers(size, size=events)]
        codes = np.where(rng.random(codes.shape) < noise, rng.integers(size, size=codes.shape), codes)
        return np.column_stack((rng.integers(shape.slots, size=events), codes))

    return _stream(rng, pattern, shape, window)


def one_attribute(seed: int, pattern: Sequence[int], shape: Shape) -> Stream:
    """Regimes differ in their last attribute alone."""
    rng = np.random.default_rng(seed)
    shared = _components(rng, shape, shape.components)[:-1]
    regimes = {regime: [*shared, _components(rng, shape, shape.components)[-1]] for regime in pattern}
    rates = np.ones((shape.slots, shape.components))
    return _stream(rng, pattern, shape, lambda r, n: _draw(rng, regimes[r], rates, n))


def drifting(seed: int, pattern: Sequence[int], shape: Shape) -> Stream:
    """Each regime fades into the next over a segment's length. The truth is whichever has the larger share."""
    rng = np.random.default_rng(seed)
    regimes = [_components(rng, shape, 1) for _ in range(max(pattern))]
    components = [np.concatenate(tables) for tables in zip(*regimes, strict=True)]
    length = shape.length[1]
    pure = np.eye(len(regimes))[np.repeat(pattern, 2 * length) - 1]
    mixes = np.array([pure[max(0, at - length // 2) : at + length // 2 + 1].mean(axis=0) for at in range(len(pure))])
    events = (_draw(rng, components, np.tile(mix, (shape.slots, 1)), shape.events) for mix in mixes)
    context = context_for([f"a{m}" for m in range(len(shape.values))], shape.slots)
    return Stream(context, stack(events, names(shape.values)), mixes.argmax(axis=1) + 1)


def regimes_of(windows: EventWindows, shifts: Iterable[Shift]) -> Ints:
    """Each window's regime, as the history would show it."""
    labels = np.zeros(len(windows), np.int64)
    for shift in shifts:
        labels[windows.starts >= shift.at] = shift.regime
    return labels


def macro_f1(truth: Ints, found: Ints) -> float:
    """The mean F1 of the true regimes, each matched with a different found one, best pairs first."""
    table = np.zeros((truth.max() + 1, found.max() + 1))
    np.add.at(table, (truth, found), 1)
    scores = 2 * table / np.maximum(table.sum(axis=0) + table.sum(axis=1, keepdims=True), 1)
    matched = []
    for _ in np.unique(truth):
        row, column = np.unravel_index(scores.argmax(), scores.shape)
        matched.append(scores[row, column])
        scores[row], scores[:, column] = 0, 0
    return float(np.mean(matched))
