"""The engine as a worker drives it: uneven batches, and restarts from what it stored."""

import random

from regimewatch.pipeline.core import state
from regimewatch.pipeline.core.batch import Batch
from regimewatch.pipeline.engine.engine import Engine
from tests.support import as_json, decode, plan_of


def replay(toml, records, seed, largest=3000):
    plan, draw = plan_of(toml), random.Random(seed)
    plan.load_model_files()
    stored, journal, messages = {}, [], []

    def restart():
        engine = Engine(plan, lambda keys: {key: stored[key].state for key in keys if key in stored})
        marks = {key: (each.closed, each.latest) for key, each in stored.items()}
        engine.windower.restore(marks, (Batch.load(state.unpack(data, 1, "")) for data in journal), 0)
        return engine

    def commit(engine):
        results = engine.take_results()
        assert results.rejects == []
        messages.extend(as_json(plan, results, scores=True))
        stored.update((each.key, each) for each in engine.checkpoints())
        anew, rows = engine.windower.buffer.journal()
        journal[:] = ([] if anew else journal) + ([] if rows is None else [state.pack(rows.dump(), 1)])
        engine.evict(50_000)

    engine, at = restart(), 0
    while at < len(records):
        size = draw.randrange(1, largest)
        engine.add(decode(plan, records[at : at + size]).batch)
        at += size
        if draw.random() < 0.7:
            engine.process(engine.windower.close(engine.windower.clocks(), caught_up=True))
        if draw.random() < 0.7:
            commit(engine)
            engine = restart() if draw.random() < 0.4 else engine
    engine.process(engine.windower.flush())
    engine.process(engine.windower.end(engine.windower.common_end()))
    commit(engine)
    return messages
