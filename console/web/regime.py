"""What a regime is made of, and how it differs from the usual one."""

from collections import Counter, defaultdict
from collections.abc import Sequence

from regimewatch.console.web.answers import Difference, Page, Part, Regime, RegimeDetail, Segment
from regimewatch.console.web.history import KeyHistory
from regimewatch.schemas.errors import NotFoundError

_MAX_DIFFERENCES = 10
"""Values whose shares are listed, for events."""


def regime_detail(history: KeyHistory, number: int, offset: int = 0, limit: int = 25) -> RegimeDetail:
    regimes = history.regimes()
    if (regime := next((each for each in regimes if each.regime == number), None)) is None:
        raise NotFoundError(f"The key {history.key!r:.80} of {history.name} has no regime {number}.")
    windows = Counter[int]()
    for each in regimes:
        windows[_survivor(each)] += each.windows
    usual = max(regimes, key=lambda each: windows[each.regime])
    group = [each for each in regimes if _survivor(each) == _survivor(regime)]
    segments = history.segments_in([each.regime for each in group], offset, limit + 1)
    parts = history.parts(number)
    usual_parts = [] if usual in group else history.parts(usual.regime)
    compare = _levels if history.stream.channels else _shares
    return RegimeDetail(
        stream=history.name,
        key=history.key,
        regime=regime,
        usual=usual,
        same=[each for each in group if each is not regime],
        parts=parts,
        differences=compare(parts, usual_parts) if parts and usual_parts else [],
        stays=Page[Segment].of(segments, offset, limit),
    )


def _survivor(regime: Regime) -> int:
    return regime.merged_into or regime.regime


def _levels(here: Sequence[Part], usual: Sequence[Part]) -> list[Difference]:
    """A tracker describes a channel in words, or else by its mean."""
    before = {part.field: part.value or part.weight for part in usual}
    return [
        Difference(field=part.field, value=None, here=part.value or part.weight, usual=before.get(part.field))
        for part in here
    ]


def _shares(here: Sequence[Part], usual: Sequence[Part]) -> list[Difference]:
    """Only each component's top values are kept, so a share is a lower bound."""
    now, then = _share_by_value(here), _share_by_value(usual)
    ranked = sorted(now | then, key=lambda each: -abs(now[each] - then[each]))[:_MAX_DIFFERENCES]
    return [
        Difference(field=field, value=value, here=now[field, value], usual=then[field, value])
        for field, value in ranked
    ]


def _share_by_value(parts: Sequence[Part]) -> defaultdict[tuple[str, str | None], float]:
    shares = defaultdict[tuple[str, str | None], float](float)
    for part in parts:
        shares[part.field, part.value] += part.share * part.weight
    return shares
