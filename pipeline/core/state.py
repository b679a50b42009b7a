"""State as bytes: MessagePack with numpy arrays and a checksum. Reading it cannot run code."""

import zlib
from typing import Any

import cramjam
import msgspec
import numpy as np
from numpy.typing import NDArray

from regimewatch.schemas.errors import StateError

TABLES = "tables"
"""The entry of a detector's state with its arrays of a fixed size, as bytes. A checkpoint keeps them in one record."""

_ARRAY = 1
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
_HEADER = 6  # two bytes of format version, four of CRC-32
_REMEDY = "Restore the database from a backup, or run `regimewatch reset`."


def as_bytes(table: NDArray[Any]) -> NDArray[np.uint8]:
    """A view of a contiguous array."""
    return table.reshape(-1).view(np.uint8)


def _encode_array(value: object) -> object:
    if isinstance(value, np.number | np.bool_ | np.str_):
        return value.item()
    if not isinstance(value, np.ndarray) or value.dtype.hasobject:
        raise TypeError(f"state cannot hold a {type(value).__name__}")
    data = as_bytes(np.ascontiguousarray(value)).data
    return msgspec.msgpack.Ext(_ARRAY, msgspec.msgpack.encode((value.dtype.str, value.shape, data)))


def _decode_array(code: int, data: memoryview) -> object:
    dtype, shape, raw = _array_decoder.decode(data)
    return np.frombuffer(raw, dtype).reshape(shape).copy()


_array_decoder = msgspec.msgpack.Decoder(tuple[str, list[int], memoryview])
_encoder = msgspec.msgpack.Encoder(enc_hook=_encode_array)
_decoder = msgspec.msgpack.Decoder(ext_hook=_decode_array)
encode, decode = _encoder.encode, _decoder.decode
"""Without a version or a checksum, for a part of something that has them."""


def pack(value: object, version: int) -> bytes:
    body = _encoder.encode(value)
    return version.to_bytes(2) + zlib.crc32(body).to_bytes(4) + body


def unpack(data: bytes, newest: int, what: str, remedy: str = _REMEDY) -> Any:
    """The value that `pack` was given, also if that was then compressed. `what` names it in errors."""
    data = _decompress(data, what)
    body = memoryview(data)[_HEADER:]
    version = int.from_bytes(data[:2])
    if version > newest:
        raise StateError(
            f"{what} has format {version}, from a newer Regimewatch; this one reads up to {newest}. Upgrade it."
        )
    if not body or zlib.crc32(body) != int.from_bytes(data[2:_HEADER]):
        raise StateError(f"{what} is corrupt. {remedy}")
    return _decoder.decode(body)


def compress(data: bytes) -> bytes:
    return bytes(cramjam.zstd.compress(data, level=1))


def _decompress(data: bytes, what: str) -> bytes:
    """Data that was never compressed passes as it is. It begins with its version, and no frame of zstd does."""
    if not data.startswith(_ZSTD_MAGIC):
        return data
    try:
        return bytes(cramjam.zstd.decompress(data))
    except cramjam.DecompressionError:
        raise StateError(f"{what} is corrupt. {_REMEDY}") from None
