import numpy as np

from regimewatch.pipeline.core import packing, state


def stored_size(detector):
    """Its share of a checkpoint, in bytes."""
    data = b"".join(table.tobytes() for table in detector.tables().values())
    record = np.frombuffer(data + bytes(-len(data) % (4 * packing.LINE_WORDS)), np.uint32).copy()
    words = packing.pack(record, np.zeros((0, 3), np.int64), np.empty(packing.most_words(len(record)), np.uint32))
    return 4 * words + len(state.pack(detector.dump_rest(), 1))
