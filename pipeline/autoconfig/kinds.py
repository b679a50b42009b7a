"""Tells counters, angles, clocks and sequence numbers from plain channels, by their readings and their names."""

import re
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.channels.angles import TURN
from regimewatch.pipeline.channels.counters import MODULI
from regimewatch.schemas.durations import DAY, HOUR, MILLISECOND, MINUTE, SECOND

MIN_RISES = 20
"""A level that moves at random rises so often without a fall once in a million times."""
MIN_NAMED_RISES = 3
"""Rises that are enough where the name is a counter's."""
MIN_READINGS_BETWEEN_RESTARTS = 100
"""On average. Without a telling name, a channel that falls more often is a sawtooth."""
MIN_NAMED_READINGS_BETWEEN_RESTARTS = 10
"""The same where the name is a counter's."""
MIN_STEP_CORRELATION = -0.25
"""Of one step with the next: -0.5 for noise about a trend, and 0 or more for a sum of amounts."""
MAX_WRAP_STEPS = 3
"""A fall is a wrap-around if it makes a step of up to so many times a large one, the 90th percentile."""
MIN_SEAM_CROSSINGS = 5
"""Steps across 0 degrees that show an angle, where its name does not."""

_COUNTER = re.compile(
    r"\b(totals?|totali[sz]er|counters?|count|cnt|cum|cumulative|accumulated|lifetime|odometer|odo|mileage|meter"
    r"|energy|[kmg]?wh|kvarh|pulses|octets|packets|cycles|hours|today)\b"
)
_LEVEL = re.compile(
    r"\b(temp|temperature|celsius|c|f|pressure|level|humidity|volts?|voltage|current|amps|power|speed|rpm|vibration"
    r"|percent|pct|soc|position|weight|memory|mem|heap|disk|used|free)\b"
)
_SERIAL = re.compile(r"\b(id|no|nr|number|serial|seq|sequence|offset|record)$")
_CLOCK = re.compile(r"time|clock|epoch")
_DIRECTION = re.compile(r"\b(direction|dir|wd|wdir|winddir|winddirection|heading|azimuth|yaw|course|cog)\b")
_ANGLE = re.compile(r"\b(angle|bearing|phase|deg|degrees|rotation)\b")
_MIN_CROSSING_DEGREES = 0.75 * TURN
"""A larger step may be a small one across 0 degrees."""


@dataclass(frozen=True, slots=True)
class Series:
    """A channel's readings in a sample, by key and then in time order."""

    keys: NDArray[np.int64]
    times: NDArray[np.int64]
    values: NDArray[np.float64]

    def where(self, chosen: NDArray[np.bool_]) -> "Series":
        return Series(self.keys[chosen], self.times[chosen], self.values[chosen])


@dataclass(frozen=True, slots=True)
class Kind:
    """What a channel is, if not a plain level, with the reason to show the user."""

    name: Literal["counter", "angle", "left out"]
    why: str


@dataclass(frozen=True, slots=True)
class _Steps:
    """From each reading to its key's next."""

    before: NDArray[np.float64]
    after: NDArray[np.float64]
    sizes: NDArray[np.float64]
    elapsed: NDArray[np.int64]

    @classmethod
    def of(cls, series: Series) -> "_Steps":
        elapsed = np.diff(series.times)
        own = (np.diff(series.keys) == 0) & (elapsed > 0)
        before, after = series.values[:-1][own], series.values[1:][own]
        return cls(before, after, after - before, elapsed[own])


def kind_of(name: str, series: Series) -> Kind | None:
    """None for a plain level."""
    steps = _Steps.of(series)
    words = _words(name)
    if not len(steps.sizes):
        return None
    return _angle(words, series.values, steps) or _growing(words, _Steps.of(_without_dropouts(series)))


def is_named_as_counter(name: str) -> bool:
    return bool(_COUNTER.search(_words(name)))


def _words(name: str) -> str:
    return " ".join(re.findall(r"[a-z]+", re.sub(r"([a-z]{2})([A-Z])", r"\1 \2", name).lower()))


def _without_dropouts(series: Series) -> Series:
    """Meters send a lone 0 while they boot."""
    values = series.values
    is_dropout = np.zeros(len(series.values), np.bool_)
    is_dropout[1:-1] = (values[1:-1] == 0) & (values[:-2] > 0) & (values[2:] >= values[:-2])
    is_rare = is_dropout.sum() * MIN_NAMED_READINGS_BETWEEN_RESTARTS <= np.count_nonzero(values)
    return series.where(~is_dropout) if is_rare else series


def _angle(words: str, values: NDArray[np.float64], steps: _Steps) -> Kind | None:
    low, high = values.min(), values.max()
    if not (0 <= low <= high <= TURN or -TURN / 2 <= low <= high <= TURN / 2) or _COUNTER.search(words):
        return None
    could_be_radians = max(-low, high) <= 2 * np.pi
    is_named = _DIRECTION.search(words) or (_ANGLE.search(words) and high - low > TURN / 2)
    if is_named and not could_be_radians and not _LEVEL.search(words):
        return Kind("angle", "its name says so, and its readings fit degrees")

    sizes = np.abs(steps.sizes)
    crossings = TURN - sizes[sizes > _MIN_CROSSING_DEGREES]
    others = sizes[(sizes > 0) & (sizes <= _MIN_CROSSING_DEGREES)]
    if len(crossings) < MIN_SEAM_CROSSINGS or not len(others):
        return None
    # The short way round, a crossing is a step like any other. A load that goes from 0 to 350 is not.
    is_smooth = np.median(crossings) <= MAX_WRAP_STEPS * np.median(others)
    fills_seam = TURN - (high - low) <= MAX_WRAP_STEPS * np.median(others)
    if is_smooth and fills_seam and np.count_nonzero(others > TURN / 3) < len(crossings):
        return Kind("angle", f"it crosses from one end of the circle to the other {len(crossings):,} times")
    return None


def _growing(words: str, steps: _Steps) -> Kind | None:
    """For a channel that only grows, but for restarts and wrap-arounds."""
    is_named = bool(_COUNTER.search(words))
    rises = steps.sizes > 0
    falls = steps.sizes < 0
    if rises.sum() < (MIN_NAMED_RISES if is_named else MIN_RISES) or falls.sum() >= rises.sum():
        return None
    large_step = float(np.percentile(steps.sizes[rises], 90))
    wraps = _wrap_arounds(steps, falls, large_step)
    restarts = falls & ~wraps
    spacing = MIN_NAMED_READINGS_BETWEEN_RESTARTS if is_named else MIN_READINGS_BETWEEN_RESTARTS
    # A restart leaves it near zero: at most what it may have gained since, or a tenth of what it had.
    from_zero = steps.after[restarts] <= np.maximum(steps.before[restarts] / 10, MAX_WRAP_STEPS * large_step)
    halves = steps.after[restarts] <= steps.before[restarts] / 2
    if not (from_zero & halves & (steps.after[restarts] >= 0)).all() or restarts.sum() * spacing > len(falls):
        return None

    rates = steps.sizes[~falls] / steps.elapsed[~falls]
    if _keeps_time(rates) and (_CLOCK.search(words) or not is_named):
        return Kind("left out", "it is a clock")
    is_whole = (steps.after % 1 == 0).all()
    if is_whole and not is_named and ((steps.sizes[~falls] == 1).all() or _SERIAL.search(words)):
        return Kind("left out", "it is an id")
    peaks = steps.before[restarts]
    is_sawtooth = len(peaks) > 1 and np.ptp(peaks) <= MAX_WRAP_STEPS * large_step
    if not is_named and (_LEVEL.search(words) or is_sawtooth):
        return None
    if not is_named and not wraps.any() and (steps.after.min() < 0 or _is_trend(steps.sizes[~falls], rates, is_whole)):
        return None
    counts = (("restart", int(restarts.sum())), ("wrap-around", int(wraps.sum())))
    exceptions = " and ".join(f"{count:,} {what}{'s' * (count > 1)}" for what, count in counts if count)
    return Kind("counter", f"it never falls, but for {exceptions}" if exceptions else "it never falls")


def _wrap_arounds(steps: _Steps, falls: NDArray[np.bool_], large_step: float) -> NDArray[np.bool_]:
    """The falls that one modulus explains, for the modulus that explains most."""
    best = np.zeros(len(falls), np.bool_)
    for modulus in MODULI[(steps.before.max() < MODULI) & (2 * large_step < MODULI)][:4]:
        gains = steps.sizes + modulus
        wraps = falls & (gains > 0) & (gains <= min(MAX_WRAP_STEPS * large_step, modulus / 2))
        best = wraps if wraps.sum() > best.sum() else best
    return best


def _keeps_time(rates: NDArray[np.float64]) -> bool:
    """Whether it gains one for each unit of time, within 1% at nine steps in ten."""
    units = (1e-3, 1, MILLISECOND, 10 * MILLISECOND, SECOND, MINUTE, HOUR, DAY)
    return any(np.mean(np.abs(rates * unit - 1) < 0.01) > 0.9 for unit in units)


def _is_trend(sizes: NDArray[np.float64], rates: NDArray[np.float64], is_whole: bool) -> bool:
    """Whether its steps are those of a steady climb, measured with noise or rounding, and not amounts that add up."""
    rises = sizes[sizes > 0]
    if np.ptp(rises) <= 1e-6 * rises.max() and (not is_whole or len(rises) == len(sizes)):
        return True
    # Ranks, so that one burst does not decide. Jittered times would make either series alone look like noise.
    return all(_correlation(np.searchsorted(np.sort(each), each)) < MIN_STEP_CORRELATION for each in (sizes, rates))


def _correlation(ranks: NDArray[np.int64]) -> float:
    """Of each with the next."""
    centred = ranks - ranks.mean()
    return float(centred[1:] @ centred[:-1] / (centred @ centred)) if centred.any() else -1.0
