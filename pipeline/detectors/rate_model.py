"""The rate detector's kernel.

Three experts forecast a window's count: the recent level, the same time on earlier days, and the same time in earlier
weeks. Each has its own negative binomial dispersion. The one that has predicted best judges the window, and a count is
excused if earlier days or weeks had the like at that time.
"""

from math import log, log1p, sqrt

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.jit import kernel

EXPERTS, FIGURES = 3, 10
# An expert's row of figures, and the last row, which they share.
_SEEN, _COUNT, _BASE, _DISPERSION, _LOSS, _LEVEL_LOSS, _RUN, _RUN_COUNT, _RUN_BASE, _FORECAST = range(FIGURES)
_LAST_BIN, _IN_BIN, _EMPTIES, _SILENCE = range(4)
_MEAN, _LOW, _HIGH = range(3)

_MATURE = 3  # with fewer repeats, a rhythm only judges where it predicts far better
_SETTLED = 8  # windows before an expert distrusts outliers
_LASTING = 24  # strange windows in a row that are a new level
_STRANGE = 8.0  # nats
_FLOOR = 0.5  # a forecast of nothing would make one event infinitely strange

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Bins = NDArray[np.float32]


@kernel
def surprise(count: float, low: float, high: float, dispersion: float) -> float:
    """Half the negative binomial deviance, in nats, from the nearest mean in a range. Variance is m + dispersion m²."""
    mean = max(high, _FLOOR) if count > high else max(low, count)
    size = 1 / max(dispersion, 1e-9)
    nats = (count + size) * log1p((mean - count) / (count + size))
    return max(nats + count * log(count / mean) if count else nats, 0.0)


@kernel
def _median(values: Floats, size: int) -> float:
    for end in range(1, size):
        for at in range(end, 0, -1):
            if values[at] < values[at - 1]:
                values[at], values[at - 1] = values[at - 1], values[at]
    return float(values[size // 2] + values[(size - 1) // 2]) / 2


@kernel
def _learn(figures: Floats, count: float, base: float, nats: float) -> None:
    forecast, seen = figures[_FORECAST], figures[_SEEN] + 1
    figures[_SEEN] = seen
    if seen <= 2:  # the first window may be a part of one
        figures[_COUNT], figures[_BASE] = count, base
        return
    spread = sqrt(forecast + figures[_DISPERSION] * forecast**2 + 1)
    if seen > _SETTLED and nats > _STRANGE:
        if not count:
            return  # silence never becomes the level
        figures[_RUN] += 1
        figures[_RUN_COUNT] += count
        figures[_RUN_BASE] += base
        if figures[_RUN] == _LASTING:
            figures[_COUNT], figures[_BASE] = figures[_RUN_COUNT] / _LASTING, figures[_RUN_BASE] / _LASTING
            figures[_RUN] = figures[_RUN_COUNT] = figures[_RUN_BASE] = 0
        if not 1 <= figures[_RUN] <= 2:
            return
    else:
        figures[_RUN] = figures[_RUN_COUNT] = figures[_RUN_BASE] = 0
    if seen > _SETTLED:
        count = min(max(count, forecast - 3 * spread), forecast + 3 * spread)
    excess = min(((count - forecast) ** 2 - forecast) / (forecast + 1) ** 2, 10.0)
    weight = max(1 / (seen - 2), 0.02) * forecast / (forecast + 3)  # small counts say little about dispersion
    figures[_DISPERSION] = max(figures[_DISPERSION] + weight * (excess - figures[_DISPERSION]), 0.0)
    gain = max(1 / (seen - 1), 0.1)
    figures[_COUNT] += gain * (count - figures[_COUNT])
    figures[_BASE] += gain * (base - figures[_BASE])


@kernel
def _record(bins: Bins, shared: Floats, now: int, count: float, capacity: int) -> None:
    for skipped in range(max(int(shared[_LAST_BIN]), now - capacity) + 1, now + 1):
        bins[skipped % capacity, _MEAN], shared[_IN_BIN] = np.nan, 0
    shared[_LAST_BIN], shared[_IN_BIN] = now, shared[_IN_BIN] + 1
    row = bins[now % capacity]
    if shared[_IN_BIN] == 1:
        row[_MEAN] = row[_LOW] = row[_HIGH] = count
    row[_MEAN] += (count - row[_MEAN]) / shared[_IN_BIN]
    row[_LOW], row[_HIGH] = min(row[_LOW], count), max(row[_HIGH], count)


@kernel
def judge(
    counts: Floats,
    bin_numbers: Integers,
    least: Floats,
    most: Floats,
    bins: Bins,
    figures: Floats,
    lags: Integers,
    repeats: Integers,
    capacity: int,
    blur: bool,
) -> tuple[Floats, Floats, Floats]:
    """For each window: its deviance residual, the count expected, and the empty windows in a row up to it."""
    scores, expected, empties = np.empty(len(counts)), np.empty(len(counts)), np.empty(len(counts))
    shared, samples, bases = figures[EXPERTS], np.empty(8), np.empty(EXPERTS)
    memory = 1 - 1 / (20_000 if blur else 500)
    for window, count in enumerate(counts):
        now = max(bin_numbers[window], int(shared[_LAST_BIN]))
        best, best_loss, first_excuse = 0, 1.0, 1
        bases[0], figures[0, _FORECAST] = 1, figures[0, _COUNT]
        for expert in range(1, EXPERTS):
            found, own = np.int64(0), figures[expert]
            for repeat in range(1, repeats[expert] + 1):
                then = now - repeat * lags[expert]
                if 0 <= then < now and then <= shared[_LAST_BIN] and not np.isnan(bins[then % capacity, _MEAN]):
                    samples[found], found = bins[then % capacity, _MEAN], found + 1
            bases[expert] = _median(samples, found) if found else np.nan  # type: ignore[arg-type]
            own[_FORECAST] = bases[expert] * (own[_COUNT] + 1) / (own[_BASE] + 1)
            loss = (own[_LOSS] + 1) / (own[_LEVEL_LOSS] + 1)
            if found and own[_SEEN] > _SETTLED and loss < best_loss * (0.95 if found >= _MATURE else 0.4):
                best, best_loss, first_excuse = expert, loss, expert if found >= _MATURE else 1

        forecast, seen = figures[best, _FORECAST], figures[best, _SEEN]
        dispersion = figures[best, _DISPERSION] * (1 + 16 / (seen + 1))  # wider while it is little known
        nats = surprise(count, forecast * least[window], forecast * most[window], dispersion)
        for expert in range(first_excuse, EXPERTS):
            found = np.int64(0)
            for repeat in range(1, repeats[expert] + 1 if lags[expert] else 0):
                low, high = np.inf, -np.inf
                for then in range(now - repeat * lags[expert] - blur, now - repeat * lags[expert] + blur + 1):
                    if 0 <= then <= shared[_LAST_BIN] and not np.isnan(bins[then % capacity, _MEAN]):
                        low, high = min(low, bins[then % capacity, _LOW]), max(high, bins[then % capacity, _HIGH])
                if low <= high:
                    samples[found], found = (
                        surprise(count, low * least[window], high * most[window], dispersion),
                        found + 1,
                    )
            if found:
                middle = _median(samples, found)  # type: ignore[arg-type]
                # An excuse only takes the edge off, so that ordinary scores keep their spread.
                nats = min(nats, max(middle if found >= _MATURE else samples[0], _STRANGE / 2))

        # A slow stream is only seen to be silent over several windows.
        shared[_EMPTIES] = 0 if count else shared[_EMPTIES] + 1
        excused = nats < surprise(0.0, forecast * least[window], forecast, dispersion)
        shared[_SILENCE] = 0 if count else nats if excused else shared[_SILENCE] + nats
        scores[window] = sqrt(2 * max(nats, shared[_SILENCE])) if seen >= _SETTLED else np.nan
        expected[window], empties[window] = forecast, shared[_EMPTIES]

        if least[window] and most[window] == least[window]:
            for expert in range(EXPERTS):
                own = figures[expert]
                if not np.isnan(bases[expert]):
                    own[_LOSS] = memory * own[_LOSS] + abs(sqrt(count) - sqrt(own[_FORECAST]))
                    own[_LEVEL_LOSS] = memory * own[_LEVEL_LOSS] + abs(sqrt(count) - sqrt(figures[0, _FORECAST]))
                    _learn(own, count, bases[expert], surprise(count, own[_FORECAST], own[_FORECAST], own[_DISPERSION]))
        _record(bins, shared, now, count, capacity)
    return scores, expected, empties
