"""The default detector for sensors. docs/signal.md has the method.

A *view* is a series drawn from a channel's readings, in which one kind of fault is plain. Its *strength* is its latest
value as a multiple of its limit. A strength of 1 opens a *cause*, which *holds* the channel: it learns nothing until
the cause ends. Causes that begin together form a *group*, which is one alert. The kernel's *news* says what became of
each group in each window.

Start at `advance`, which takes each reading through these steps, and `ticks`, which does the slower ones:

1. Forecast: `forecasts`, `rhythms`, `cycles`.
2. Judge the views: `limits`, `runs`, `shape`, `joint`.
3. Follow what is strange: `causes`, `groups`, `diagnosis`, and `reasons` for the words.

`tables` lays out the state, and `model` owns it.
"""

from regimewatch.pipeline.detectors.signal.detector import Signal

__all__ = ["Signal"]
