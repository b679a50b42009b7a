"""A key's checkpoint, in a form that a kernel can advance without making an object of it.

All that changes with an ordinary window is in one *record*: the `HEAD`, and the arrays of the converter and of the
detectors that have `tables`. The *rest*, such as open alerts and past regimes, changes only with news. The *form* says
where each array lies in the record, and is the same for nearly all keys of a stream.
"""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core import packing, state
from regimewatch.pipeline.core.state import TABLES, as_bytes
from regimewatch.pipeline.windows.clocks import NEVER

VERSION = 2
"""Version 1 is one mapping, such as `unpack` gives."""

HEAD = np.dtype(
    [
        *((name, "i8") for name in ("first", "end", "windows")),  # this and the next are the `Warmup`
        ("is_warm", "?"),
        ("last_end", "i8"),  # this and the next are of the `Silence`
        ("longest", "f8"),
        *((name, "i8") for name in ("regime", "since", "segment_windows", "base", "highest")),  # the `History`
        # The others follow from the rest, which a kernel cannot read.
        ("wake_at", "i8"),  # a window that ends at this time or later needs the monitor
        ("modes_ready_at", "i8"),
        ("signal_ready_at", "i8"),
        ("open_alerts", "i8"),
        ("has_returned", "?"),
    ],
    align=True,
)
_SHARED = ("channels", "tracker")
_WORD_BYTES = 4
_ALIGNMENT_BYTES = 8
_SHORTEST_BYTES = 2048
"""Postgres would keep a shorter checkpoint within its row, and copy it with every change of the marks."""
CONVERTER = ""
"""The owner of the tables that are no detector's."""

Tables = Mapping[str, Mapping[str, NDArray[Any]]]
"""Arrays by their owner and their name."""


class Hints(NamedTuple):
    """The last fields of `HEAD`."""

    wake_at: int
    modes_ready_at: int = 0
    signal_ready_at: int = 0
    open_alerts: int = 0
    has_returned: bool = False


class Packed(msgspec.Struct, gc=False):
    """One key's state."""

    form: bytes
    rest: bytes
    record: bytes

    def dump(self) -> bytes:
        parts = self.form, self.rest, self.record
        return state.pack([*parts, bytes(max(_SHORTEST_BYTES - sum(map(len, parts)), 0))], VERSION)


class Form:
    """Where each table lies in a record."""

    def __init__(self, form: bytes) -> None:
        self.shared, _, tables = state.decode(form)  # the detectors' versions only tell forms apart
        self.places: dict[tuple[str, str], slice] = {}
        strides, end = [], HEAD.itemsize
        for owner, name, size, row_size in tables:
            self.places[owner, name] = slice(end, end + size)
            if row_size:
                strides.append((end, end + size, row_size))
            end += -(-size // _ALIGNMENT_BYTES) * _ALIGNMENT_BYTES
        self.strides = np.array(strides, np.int64).reshape(-1, 3) // _WORD_BYTES
        self.words = -(-end // (_WORD_BYTES * packing.LINE_WORDS)) * packing.LINE_WORDS


form_of = lru_cache(maxsize=256)(Form)


def read(data: bytes, what: str) -> Packed | dict[str, Any]:
    """Stored bytes, as they were written."""
    stored = state.unpack(data, VERSION, what)
    return stored if isinstance(stored, dict) else Packed(*stored[:-1])


def pack(saved: dict[str, Any], tables: Tables, hints: Hints) -> Packed:
    """`saved` has the parts of a monitor, and `tables` the arrays that are left out of those."""
    listed = [(owner, name, table) for owner, own in tables.items() for name, table in own.items()]
    versions = {name: each.version for name, each in saved["detectors"].items()}
    sizes = [(owner, name, table.nbytes, _row_size(table)) for owner, name, table in listed]
    form = state.encode([{name: saved.pop(name) for name in _SHARED}, versions, sizes])
    layout = form_of(form)
    record = np.zeros(layout.words, np.uint32)
    data = record.view(np.uint8)
    for owner, name, table in listed:
        data[layout.places[owner, name]] = as_bytes(table)
    last_end, longest, *saved["outages"] = saved.pop("silence")
    regime, *history = saved.pop("history")
    head = *saved.pop("warmup"), NEVER if last_end is None else last_end, longest, regime or 0, *history, *hints
    data[: HEAD.itemsize].view(HEAD)[0] = head
    packed = np.empty(packing.most_words(layout.words), np.uint32)
    return Packed(form, state.encode(saved), packed[: packing.pack(record, layout.strides, packed)].tobytes())


def unpack(packed: Packed) -> dict[str, Any]:
    """What `pack` was given, with the tables back in their owners' states, as bytes."""
    layout = form_of(packed.form)
    record = np.empty(layout.words, np.uint32)
    packing.unpack(np.frombuffer(packed.record, np.uint32), layout.strides, record)
    data = record.view(np.uint8)
    saved: dict[str, Any] = state.decode(packed.rest) | layout.shared | {"converter": {}}
    for (owner, name), place in layout.places.items():
        own = saved["converter"] if owner == CONVERTER else saved["detectors"][owner][1].setdefault(TABLES, {})
        own[name] = data[place]
    first, end, windows, is_warm, last_end, longest, regime, *history = data[: HEAD.itemsize].view(HEAD)[0].item()
    saved["warmup"] = first, end, windows, is_warm
    saved["silence"] = None if last_end == NEVER else last_end, longest, *saved.pop("outages")
    saved["history"] = regime or None, *history[: -len(Hints._fields)]
    return saved


def _row_size(table: NDArray[Any]) -> int:
    """0 for a table whose rows are not worth XORing, since they hold only readings."""
    return table.strides[0] if table.dtype.names and len(table) > 1 and not table.itemsize % _WORD_BYTES else 0
