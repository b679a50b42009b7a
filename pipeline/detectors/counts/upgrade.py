"""Turns version 1 of the `rate` detector's state into a model, so that a key keeps its level and its rhythms.

Version 1 had a ring of the mean count in each bin of the last weeks, and a row of figures for each of three forecasts.
"""

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.detectors.counts import rhythm
from regimewatch.pipeline.detectors.counts.model import Model
from regimewatch.pipeline.detectors.counts.tables import NONE, VOLUME
from regimewatch.pipeline.detectors.protocol import State
from regimewatch.schemas.durations import DAY, MINUTE

_BIN = 30 * MINUTE
_SEEN, _LEVEL, _DISPERSION, _STRANGE_WINDOWS = 0, 1, 3, 6  # a forecast's columns; the recent level's row is first
_LAST_BIN, _EMPTIES = 0, 2  # the columns of the last row
_SETTLED_WINDOWS = 8


def convert(state: State, model: Model) -> None:
    if state["first_bin"] is None:
        return
    settings, key, volume = model.settings[0], model.key[0], model.values[VOLUME]
    forecasts, shared = state["figures"][:-1], state["figures"][-1]
    window, seen = int(settings["window"]), int(forecasts[0, _SEEN])
    times, means = _history(state, window, int(forecasts[0, _STRANGE_WINDOWS] + shared[_EMPTIES]))
    key["windows"], key["empties"] = seen, shared[_EMPTIES]
    volume["level"] = means.mean() if seen * window >= DAY and len(means) else forecasts[0, _LEVEL]

    # It had the variance m + dispersion m². What swings slowly adds up over a horizon, as chance does not.
    settled = forecasts[forecasts[:, _SEEN] > _SETTLED_WINDOWS, _DISPERSION]
    lengths = 1 / (1 - settings["decay"])
    volume["dispersion"] = 1 + (settled.min() if len(settled) else 0) * volume["level"] * np.sqrt(lengths)
    volume["experience"] = min(seen, 50) / lengths

    bins, positions = np.unique(times // settings["bin"], return_inverse=True)
    rates = np.bincount(positions, means) / np.bincount(positions)
    for first, count in ((0, settings["daily_bins"]), (settings["daily_bins"], settings["weekly_bins"])):
        for phase in np.unique(bins % count) if count else ():
            visits = rates[bins % count == phase]
            windows = len(visits) * settings["bin"] / window
            model.cells[first + phase, VOLUME] = np.median(visits), min(len(visits), rhythm.MAX_VOTES)
            model.phases[first + phase] = len(visits), windows, windows * visits.mean()


def _history(state: State, window: int, strange_windows: int) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """The local time and the mean count of each bin, without those of an incident that is going on."""
    ring, step, last = state["bins"][:, 0], max(window, _BIN), int(state["figures"][-1, _LAST_BIN])
    spoilt = -(-strange_windows * window // step) + (strange_windows > 0 and window < step)
    numbers = np.arange(max(last + 1 - len(ring), 0), last + 1 - spoilt)
    means = ring[numbers % len(ring)].astype(np.float64)
    known = ~np.isnan(means)
    return (state["first_bin"] + numbers[known]) * step, means[known]


def open_cause(model: Model, observed: float, expected: float, started: int) -> int:
    key, volume, cause = model.key[0], model.values[VOLUME], model.causes[0]
    key["causes"] += 1
    cause["number"], cause["rising"] = key["causes"], observed > expected
    cause["rows"], cause["pair"] = (VOLUME, NONE, NONE), NONE
    cause["events"], cause["usual"], cause["exposure"], cause["windows"] = observed, expected, 1, 1
    cause["steady_since"], cause["ended"], cause["steady_ratio"] = started, started, np.inf
    volume["held_by"] = volume["followed"] = 1
    return int(cause["number"])
