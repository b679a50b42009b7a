"""What each seed does. Seeds come in groups of four, which share an outage and together play every act."""

import random
from dataclasses import dataclass

from tests.faults.acts import OPENINGS, QUICK, SLOW

GROUP = 4

# A service, and how it ends.
OUTAGES = [
    (("postgres", "failover"), ("kafka", "stop")),
    (("postgres", "stop"), ("kafka", "lose_tail")),
    (("postgres", "kill"), ("kafka", "kill")),
]


@dataclass(frozen=True)
class Scenario:
    seed: int
    kind: str
    partitions: int
    shards: int
    workers: int
    opening: object
    before: list
    outages: tuple
    after: list

    @property
    def phases(self):
        return 2 * (len(self.before) + len(self.after)) + 2 * len(self.outages) + 3

    def __str__(self):
        outages = [f"{how}_{service}" for service, how in self.outages]
        acts = [*(act.__name__ for act in (self.opening, *self.before)), *outages, *(a.__name__ for a in self.after)]
        sizes = f"partitions={self.partitions} shards={self.shards} workers={self.workers}"
        return f"seed {self.seed}: {self.kind} {sizes}: {', '.join(acts)}"


def scenario(seed):
    group, place = divmod(seed, GROUP)
    dealer, own = random.Random(f"group {group}"), random.Random(seed)
    opening, slow, quick = (dealer.sample(deck, len(deck)) for deck in (OPENINGS, SLOW, QUICK))
    hand = (quick * 2)[2 * place : 2 * place + 2]
    # The slow acts of a group fall on one side of its outage, so that their waits overlap.
    halves = [own.sample([slow[place], hand[0]], 2), hand[1:]]
    before, after = halves if dealer.random() < 0.5 else reversed(halves)
    return Scenario(
        seed=seed,
        kind="sensors" if place == group % GROUP else "events",
        partitions=own.choice([2, 3, 6]),
        shards=own.choice([1, 2, 4, 8]),
        workers=own.choice([1, 1, 2]),
        opening=opening[place],
        before=before,
        outages=OUTAGES[group % len(OUTAGES)],
        after=after,
    )
