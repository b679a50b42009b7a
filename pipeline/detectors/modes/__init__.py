"""Regimes for sensors: a machine's operating modes, from its channels' levels and the way that they move.

docs/sensor-regimes.md has the method. A *block* is 16 rows of readings, a *span* is one or more blocks, and the
*segment* is the spans since the last shift. A *split* is a candidate change point between two spans. A *grain* is the
step of a quantised channel.

Start at `detector`, which goes through four steps:

1. Sum up the readings: `segment`, `features`, `shapes`, `spans`.
2. Search for a split: `splits`, with `steps` for levels and `strength` for features.
3. Date it to a window: `dating`.
4. Return to a regime or found one: `library`, `profile`, and `reasons` for the words.

`layout` has the records of the state.
"""

from regimewatch.pipeline.detectors.modes.detector import Modes

__all__ = ["Modes"]
