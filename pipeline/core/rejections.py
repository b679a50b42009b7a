"""A count of the records that could not be used."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

from regimewatch.pipeline.core.batch import Reject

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
