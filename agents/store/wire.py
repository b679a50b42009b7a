"""Arrays in Postgres's binary format, made from whole columns. psycopg would make them an element at a time."""

import struct
from collections.abc import Sequence
from typing import Any

import numpy as np
import psycopg
from numpy.typing import ArrayLike, NDArray
from psycopg.adapt import Dumper
from psycopg.pq import Format

POSTGRES_EPOCH = 946_684_800_000_000
"""On the wire, a timestamp is an int8 of microseconds since 2000."""

_TIME = "TIMESTAMP WITH TIME ZONE"
_FIXED = {"BOOLEAN": "?", "INTEGER": ">i4", "BIGINT": ">i8", "DOUBLE PRECISION": ">f8", _TIME: ">i8"}
_HEADER = struct.Struct(">5i")


class Encoded(bytes):
    """A parameter that goes as it is. The statement must cast it to its type."""


class _EncodedDumper(Dumper):
    format = Format.BINARY

    def dump(self, obj: Encoded) -> bytes:
        return obj


psycopg.adapters.register_dumper(Encoded, _EncodedDumper)


def array(kind: str, values: Any) -> Encoded:
    """`kind` is the elements' type, as SQLAlchemy spells it. Times are microseconds since 1970. There are no nulls."""
    if kind in _FIXED:
        return Encoded(header(kind, len(values)) + elements(kind, values).tobytes())
    items: Sequence[bytes] = list(map(str.encode, values)) if kind == "TEXT" else values
    parts = [header(kind, len(items))] * (2 * len(items) + 1)
    parts[1::2] = np.fromiter(map(len, items), ">i4", len(items)).view("V4").tolist()
    parts[2::2] = items
    return Encoded(b"".join(parts))


def header(kind: str, length: int) -> bytes:
    return _HEADER.pack(1, 0, psycopg.adapters.types[kind.lower()].oid, length, 1)


def elements(kind: str, values: ArrayLike) -> NDArray[np.void]:
    """Of a type with a fixed size. A `header` and any slice of these make an array."""
    values = np.asarray(values)
    cells = np.empty(len(values), [("size", ">i4"), ("value", _FIXED[kind])])
    cells["size"] = cells.itemsize - 4
    cells["value"] = values - POSTGRES_EPOCH if kind == _TIME else values
    return cells
