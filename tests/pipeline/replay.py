"""The engine as a worker drives it: uneven batches, evictions, and restarts from what it stored."""

import random
from collections import Counter

from regimewatch.pipeline.core import state
from regimewatch.pipeline.core.batch import Batch
from regimewatch.pipeline.engine.logged import LoggedEngine, StoredKeys
from tests.support import as_json, decode, plan_of


class MemoryStore:
    """What a shard keeps in Postgres."""

    def __init__(self):
        self.rows, self.open_rows, self.entries, self.plans, self.messages = {}, [], [], {}, []
        self.regimes, self.parts, self.reads, self.snapshots = {}, {}, Counter(), 0

    def start(self, plan, bulk=True):
        self.plans[plan.digest] = plan.settings
        engine = LoggedEngine(plan, self, 0)
        engine.min_bulk_keys = 0 if bulk else 10**9
        return engine

    def commit(self, plan, engine):
        saved = engine.save()
        results = saved.results
        assert results.rejects == []
        self.messages += as_json(plan, results, scores=True)
        for each in saved.snapshots:
            self.rows[each.key] = each._asdict() | {"number": saved.numbers[each.key], "snapshot_windows": each.windows}
            self.snapshots += 1
        for row in _rows(saved.marks):
            self.rows[row["key"]] |= row
        self.count_regimes(results.regime_counts)
        for row in _rows(saved.regime_counts):
            self._count(**row)
        self.entries = [each for each in self.entries if each.page not in saved.cleared] + saved.entries
        anew, parts = saved.journal
        self.open_rows = ([] if anew else self.open_rows) + [state.pack(rows.dump(), 1) for rows in parts]

    def count_regimes(self, counts):
        for each in counts:
            self._count(each.key, each.regime, each.last_seen, each.windows, each.first_seen)
            if each.parts:
                self.parts[each.key, each.regime] = each.parts

    def _count(self, key, regime, last_seen, windows, first_seen=None):
        first, _, before = self.regimes.get((key, regime), (first_seen, 0, 0))
        self.regimes[key, regime] = first, last_seen, before + windows

    def keys(self):
        rows = sorted(self.rows.values(), key=lambda row: row["number"])
        return StoredKeys(*([row[name] for row in rows] for name in StoredKeys._fields))

    def journal(self):
        return (Batch.load(state.unpack(data, 1, "")) for data in self.open_rows)

    def states(self, keys):
        self.reads.update(keys)
        return {key: self.rows[key]["state"] for key in keys}

    def log(self, pages, members):
        wanted = dict(zip(pages.tolist(), members.tolist(), strict=True))
        return [each for each in self.entries if each.members & wanted.get(each.page, 0)]

    def settings(self, digest):
        return self.plans[digest]


def _rows(columns):
    lists = [each if isinstance(each, list) else each.tolist() for each in columns.values()]
    return [dict(zip(columns, row, strict=True)) for row in zip(*lists, strict=True)]


def replay(toml, records, seed, largest=3000, store=None):
    plan, draw, store = plan_of(toml), random.Random(seed), store or MemoryStore()
    plan.load_model_files()
    engine, at = store.start(plan), 0
    while at < len(records):
        size = draw.randrange(1, largest)
        engine.add(decode(plan, records[at : at + size]).batch)
        at += size
        if draw.random() < 0.7:
            engine.process(engine.windower.close(engine.windower.clocks(), caught_up=True))
        if draw.random() < 0.7:
            store.commit(plan, engine)
            engine.evict(draw.choice((20_000, 10**9)))
            engine = store.start(plan, bulk=draw.random() < 0.7) if draw.random() < 0.4 else engine
    engine.process(engine.windower.flush())
    engine.process(engine.windower.end(engine.windower.common_end()))
    store.commit(plan, engine)
    return store.messages
