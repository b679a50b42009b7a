"""Reviews a regime: whether it is really two, or really the same as an older one.

The window-by-window rule measures a change against a regime's own variation. So it cannot see a mode that has been
part of that variation from the start, such as the weekend, and it may found a regime on a swing that later proves
ordinary. Both show only over many windows, in the description length of their sketches.
"""

from copy import deepcopy

import numpy as np

from regimewatch.pipeline.detectors.compblast.excess import SLIGHT_BITS_PER_EVENT, Matches
from regimewatch.pipeline.detectors.compblast.regime import Excess, Regime
from regimewatch.pipeline.detectors.compblast.sketches import MIN_GROUP_WINDOWS, Flags, Sketches, distance
from regimewatch.schemas.durations import DAY

SPLIT_BITS = 15.0
"""What a split must save. Chosen, as are the next two, on the unchanging streams of benchmarks/compblast/regimes.py."""
CALENDAR_BITS = 6.0
"""Bits that the day or the week before must tell of a window's half, unless `PERSISTENCE_BITS` is met."""
PERSISTENCE_BITS = 8.0
"""The same for the window before. Halves that come in no order are a swinging mix, and not two regimes."""
MIN_STAY_WINDOWS = 2.8
"""The shortest mean stay that a split may leave. Weekdays and weekends give 3.5, and a mode for each hour gives 1."""
MIN_SPLIT_DISTANCE = 0.05
"""Bits an event between the halves. A busy key shows slighter modes clearly, but nobody would name them."""
STEADY_EXCESS = MIN_SPLIT_DISTANCE / 10
"""A regime whose frequencies waste less on every window has no such halves, unless they differ by time of day."""
MIN_FAMILY_DISTANCE = 0.5
"""How far a half must be from the rest of its family, as a share of the distance between those already split."""
INHERITED_WINDOWS = 2
"""Windows' worth of the whole's counts that each half starts from. They are few, so that its own soon prevail."""
MERGE_REVIEWS = 6
"""Reviews in a row at which an older regime must suit the window. With three, `bursting` regimes merged wrongly."""
MERGE_BITS = 9.0
"""Bits a window below which two regimes' sketches are one group: 3.5 standard deviations. A split takes about 5."""


def leaving_half(regime: Regime, family: list[Regime], window_length: int) -> Flags | None:
    """Which of a regime's sketched windows should leave it for a regime of their own, if any."""
    if window_length < DAY and max(regime.past.plain, default=0.0) < STEADY_EXCESS:
        return None
    sketches = regime.sketches
    cut = sketches.cut()
    if cut is None or cut.bits <= 0:
        return None
    is_upper = cut.is_upper
    calendar = _calendar_bits(sketches, is_upper, window_length)
    if cut.bits + calendar < SPLIT_BITS:
        return None
    switches = np.diff(is_upper)
    stays = 1 + np.count_nonzero(switches | (np.diff(sketches.ordinals) > 1))
    is_ordered = calendar >= CALENDAR_BITS or _information(is_upper[:-1], is_upper[1:]) >= PERSISTENCE_BITS
    if len(sketches) < MIN_STAY_WINDOWS * stays or not is_ordered or not _stand_apart(sketches, is_upper, family):
        return None
    # The number, and so the name, stays with the earlier half after a single step, and else with the larger.
    upper_leaves = is_upper[-1] if np.count_nonzero(switches) == 1 else 2 * is_upper.sum() < len(sketches)
    return is_upper if upper_leaves else ~is_upper


def _calendar_bits(sketches: Sketches, is_upper: Flags, window_length: int) -> float:
    """What is saved on the windows' halves by knowing those of a day or a week before."""
    span = int(sketches.starts[-1] - sketches.starts[0])
    best = 0.0
    for period in (DAY, 7 * DAY):
        lag = round(period / window_length)
        if lag > 1 and period <= span:
            # Rounding hides a change to summer time.
            places = np.round((sketches.starts - sketches.starts[0]) / window_length).astype(np.int64)
            _, before, after = np.intersect1d(places + lag, places, return_indices=True)
            best = max(best, _information(is_upper[before], is_upper[after]))
    return best


def _information(before: Flags, after: Flags) -> float:
    """The bits that `before` tells of `after` in all, if the two tend to agree."""
    table = np.bincount(2 * before + after, minlength=4).reshape(2, 2)
    if table[0, 0] * table[1, 1] <= table[0, 1] * table[1, 0]:
        return 0.0
    expected = np.outer(table.sum(axis=1), table.sum(axis=0)) / table.sum()
    seen = table > 0
    return float((table[seen] * np.log2(table[seen] / expected[seen])).sum())


def _stand_apart(sketches: Sketches, is_upper: Flags, family: list[Regime]) -> bool:
    """Whether both halves differ, from each other and from the family, on the scale that the family has set."""
    lower, upper = sketches.select(~is_upper).mean(), sketches.select(is_upper).mean()
    siblings = [regime.sketches.mean() for regime in family]
    scale = min((distance(sketches.mean(), sibling) for sibling in siblings), default=0.0)
    gaps = [distance(lower, upper), *(distance(half, other) for half in (lower, upper) for other in siblings)]
    return min(gaps) >= max(MIN_SPLIT_DISTANCE, MIN_FAMILY_DISTANCE * scale)


def split(regime: Regime, leaves: Flags) -> Regime:
    """Take those windows out of a regime, and give the regime that they make. It is not stored yet."""
    regime.least_typical = regime.typical
    inherited = INHERITED_WINDOWS * float(regime.sketches.events.mean())
    regime.components.fade(min(1.0, inherited / regime.components.events))
    half = Regime(
        components=deepcopy(regime.components),
        family=regime.family,
        windows=int(np.count_nonzero(leaves)),
        least_typical=regime.typical,
        sketches=regime.sketches.select(leaves),
    )
    # Its windows were the ones that the whole suited worst.
    for excess in zip(*(sorted(past)[-half.windows :] for past in regime.past), strict=True):
        half.record(Excess(*excess))
    regime.sketches = regime.sketches.select(~leaves)
    regime.savings = []
    return half


def older_duplicate(regime: Regime, others: list[Regime], matches: Matches) -> Regime | None:
    """Hold a review, and give the older regime that this one has proved to be the same as, if any."""
    # What is normal never merges into what is not, or a fault would become normal with it.
    older = [other for other in others if other.is_older_than(regime) and other.is_normal >= regime.is_normal]
    duplicate = min(older, key=lambda other: matches[other].plain_bits, default=None)
    if duplicate is None or not _suits(duplicate, regime, matches):
        regime.duplicate = regime.duplicate_reviews = 0
        return None
    regime.duplicate_reviews = regime.duplicate_reviews + 1 if regime.duplicate == duplicate.serial else 1
    regime.duplicate = duplicate.serial
    fewest_windows = min(len(duplicate.sketches), len(regime.sketches))
    if regime.duplicate_reviews < MERGE_REVIEWS or fewest_windows < MIN_GROUP_WINDOWS:
        return None
    usual = regime.sketches.mean().astype(np.float32)
    saving = duplicate.sketches.log_odds(regime.sketches, usual, float(regime.sketches.events.mean()))
    return duplicate if saving < MERGE_BITS else None


def _suits(duplicate: Regime, regime: Regime, matches: Matches) -> bool:
    """Whether the older regime describes the window nearly as briefly as its own regime does, and hides no fault."""
    own, other = matches[regime], matches[duplicate]
    margin = SLIGHT_BITS_PER_EVENT + sum(regime.typical)
    # Half of the cost is known without a pass over the events, and rules most regimes out.
    if other.plain_bits - own.plain_bits > 2 * margin * own.window.cells.events or other.cost - own.cost > margin:
        return False
    makes_normal = duplicate.is_normal and not regime.is_normal
    return not (makes_normal and other.is_notable)


def merge(regime: Regime, duplicate: Regime) -> None:
    """Add what a regime has learnt to its older duplicate."""
    duplicate.components.combine(regime.components)
    duplicate.sketches = duplicate.sketches.joined(regime.sketches)
    duplicate.windows += regime.windows
    for excess in zip(*regime.past, strict=True):
        duplicate.record(Excess(*excess))
