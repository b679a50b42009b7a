"""What a regime is made of, and how it differs from the usual one."""

from collections import Counter, defaultdict
from collections.abc import Sequence

from regimewatch.console.web.answers import Difference, Page, Part, Regime, RegimeDetail, Segment
from regimewatch.console.web.history import NotFoundError, Record

_DIFFERENCES = 10


def regime_detail(record: Record, number: int, offset: int = 0, limit: int = 25) -> RegimeDetail:
    regimes = record.regimes()
    if (regime := next((each for each in regimes if each.regime == number), None)) is None:
        raise NotFoundError(f"The key {record.key!r:.80} of {record.name} has no regime {number}.")
    windows = Counter[int]()
    for each in regimes:
        windows[_survivor(each)] += each.windows
    usual = max(regimes, key=lambda each: windows[each.regime])
    group = [each for each in regimes if _survivor(each) == _survivor(regime)]
    stays = record.segments_in([each.regime for each in group], offset, limit + 1)
    parts = record.parts(number)
    usual_parts = [] if usual in group else record.parts(usual.regime)
    compare = _levels if record.stream.channels else _shares
    return RegimeDetail(
        stream=record.name,
        key=record.key,
        regime=regime,
        usual=usual,
        same=[each for each in group if each is not regime],
        parts=parts,
        differences=compare(parts, usual_parts) if parts and usual_parts else [],
        stays=Page[Segment].of(stays, offset, limit),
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
    shares: defaultdict[tuple[str, str | None], list[float]] = defaultdict(lambda: [0.0, 0.0])
    for side, parts in enumerate((here, usual)):
        for part in parts:
            shares[part.field, part.value][side] += part.share * part.weight
    ranked = sorted(shares.items(), key=lambda item: -abs(item[1][0] - item[1][1]))[:_DIFFERENCES]
    return [Difference(field=field, value=value, here=now, usual=then) for (field, value), (now, then) in ranked]
