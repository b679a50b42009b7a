"""A count of the records that could not be used."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

from regimewatch.pipeline.core.batch import FILTERED, Reject

_EXAMPLES = 5


@dataclass(slots=True)
class Rejections:
    """Records that were not used: how many for each cause, and the first few."""

    counts: Counter[str] = field(default_factory=Counter)
    first: dict[str, list[Reject]] = field(default_factory=dict)

    def add(self, rejects: Iterable[Reject]) -> None:
        for reject in rejects:
            self.counts[reject.cause] += 1
            if len(examples := self.first.setdefault(reject.cause, [])) < _EXAMPLES:
                examples.append(reject)

    def lines(self, place: Callable[[int], str] = str) -> Iterator[str]:
        """`place` words an origin."""
        if filtered := self.counts[FILTERED]:
            yield f"`where` left out {filtered:,} record{'s' * (filtered > 1)}"
        if total := self.counts.total() - filtered:
            yield f"{total:,} record{'s' * (total > 1)} could not be used"
        for cause, number in self.counts.most_common():
            if cause != FILTERED:
                first = self.first[cause]
                lines = ", ".join(place(reject.origin) for reject in first) + (", ..." if number > len(first) else "")
                yield f"  {cause}: {number:,} (line{'s' * (number > 1)} {lines}): {first[0].detail}"
