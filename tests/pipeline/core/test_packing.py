import numpy as np
import pytest

from regimewatch.pipeline.core import packing


def slow_pack(record, strides):
    words = record.tolist()
    for first, end, stride in strides.tolist():
        words[first + stride : end] = (record[first + stride : end] ^ record[first : end - stride]).tolist()

    def mask(items):
        return sum(1 << at for at, item in enumerate(items) if item)

    packed = []
    for group in range(0, len(words), 1024):
        lines = [words[at : at + 32] for at in range(group, min(group + 1024, len(words)), 32)]
        packed.append(mask(map(any, lines)))
        for line in filter(any, lines):
            packed += [mask(line), *filter(None, line)]
    return packed


@pytest.mark.parametrize("share", [0, 0.02, 0.5, 0.99, 1])
@pytest.mark.parametrize("lines", [1, 32, 33, 70])
def test_a_record_is_packed_as_the_slow_way_does_and_comes_back_whole(lines, share):
    random = np.random.default_rng(lines)
    record = random.integers(1, 2**32, 32 * lines, np.uint32) * (random.random(32 * lines) < share)
    strides = np.array([[2, 2 + 5 * 3 * lines, 3 * lines]], np.int64)
    packed = np.empty(packing.most_words(len(record)), np.uint32)
    packed = packed[: packing.pack(record.copy(), strides, packed)]
    assert packed.tolist() == slow_pack(record, strides)
    restored = np.full_like(record, 7)
    packing.unpack(np.frombuffer(packed.tobytes(), np.uint32), strides, restored)
    assert restored.tolist() == record.tolist()
