"""State as bytes: MessagePack with numpy arrays and a checksum. Reading it cannot run code."""

import zlib
from typing import Any

import msgspec
import numpy as np

from regimewatch.schemas.errors import StateError

_ARRAY = 1
_HEADER = 6  # two bytes of format version, four of CRC-32
_REMEDY = "Restore the database from a backup, or run `regimewatch reset`."


def _encode_array(value: object) -> object:
    if isinstance(value, np.number | np.bool_ | np.str_):
        return value.item()
    if not isinstance(value, np.ndarray) or value.dtype.hasobject:
        raise TypeError(f"state cannot hold a {type(value).__name__}")
    data = np.ascontiguousarray(value).reshape(-1).view(np.uint8).data
    return msgspec.msgpack.Ext(_ARRAY, msgspec.msgpack.encode((value.dtype.str, value.shape, data)))


def _decode_array(code: int, data: memoryview) -> object:
    dtype, shape, raw = _array_decoder.decode(data)
    return np.frombuffer(raw, dtype).reshape(shape).copy()


_array_decoder = msgspec.msgpack.Decoder(tuple[str, list[int], memoryview])
_encoder = msgspec.msgpack.Encoder(enc_hook=_encode_array)
_decoder = msgspec.msgpack.Decoder(ext_hook=_decode_array)


def pack(value: object, version: int) -> bytes:
    body = _encoder.encode(value)
    return version.to_bytes(2) + zlib.crc32(body).to_bytes(4) + body


def unpack(data: bytes, newest: int, what: str, remedy: str = _REMEDY) -> Any:
    """The value that `pack` was given. `what` names it in errors."""
    body = memoryview(data)[_HEADER:]
    version = int.from_bytes(data[:2])
    if version > newest:
        raise StateError(
            f"{what} has format {version}, from a newer Regimewatch; this one reads up to {newest}. Upgrade it."
        )
    if not body or zlib.crc32(body) != int.from_bytes(data[2:_HEADER]):
        raise StateError(f"{what} is corrupt. {remedy}")
    return _decoder.decode(body)
