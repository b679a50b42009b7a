"""Picks a `sensitivity` whose incidents a person can bear."""

from regimewatch.pipeline.backtest.backtest import Backtest
from regimewatch.pipeline.backtest.noise import Noise, neighbours_of
from regimewatch.pipeline.core.batch import Batch
from regimewatch.pipeline.detectors.budget import false_alarms
from regimewatch.pipeline.engine.plan import Plan
from regimewatch.schemas.durations import WEEK
from regimewatch.schemas.streams import MIN_SENSITIVITY, Stream

BEARABLE_PER_WEEK = 14
"""Two incidents a day."""
MIN_SPARED = 10
"""A lower sensitivity must spare half of the sample's incidents, and so many. Those that it leaves may all be real."""
_STEPS = (1.0, 0.3, 0.1, 0.03, 0.01, 0.003, MIN_SENSITIVITY)


def choose_sensitivity(name: str, stream: Stream, rows: Batch, *, explains: bool) -> tuple[float, str]:
    """The setting, and the reason for it. Unless it `explains`, a bearable sample is spared its neighbours' cost."""
    keys = len(rows.key.compact().values)
    at_one = keys * false_alarms(WEEK, 1.0)
    sensitivity = next((each for each in _STEPS if each * at_one <= BEARABLE_PER_WEEK), MIN_SENSITIVITY)
    if not explains and _is_bearable(_measure(name, stream.replace(sensitivity=sensitivity), rows, is_alone=True)):
        return sensitivity, ""
    reasons = []
    if sensitivity < 1:
        reasons.append(f"At 1, chance alone would give {keys:,} healthy keys about {at_one:,.0f} alerts a week.")
    while noise := _measure(name, stream.replace(sensitivity=sensitivity), rows):
        lower = min(noise.incidents)
        spared = noise.incidents[sensitivity] - noise.incidents[lower]
        if _is_bearable(noise) or spared < max(MIN_SPARED, noise.incidents[lower]):
            break
        reasons.append(f"At {sensitivity:g}, the sample raises {noise.per_week(sensitivity):,.0f} incidents a week.")
        sensitivity = lower
    if noise is None:
        reasons.append(
            "The sample ends during warm-up, so it cannot tell how many incidents to expect. Scan a longer one."
        )
    else:
        reasons.append(str(noise))
    return sensitivity, " ".join(reasons)


def _is_bearable(noise: Noise | None) -> bool:
    return (
        noise is None
        or noise.incidents[noise.sensitivity] < MIN_SPARED
        or noise.per_week(noise.sensitivity) <= BEARABLE_PER_WEEK
    )


def _measure(name: str, stream: Stream, rows: Batch, *, is_alone: bool = False) -> Noise | None:
    backtest = Backtest(Plan.of(name, stream), noise_at=() if is_alone else neighbours_of(stream))
    for _ in backtest.of_batches([rows] * bool(len(rows))):
        pass
    return backtest.noise()
