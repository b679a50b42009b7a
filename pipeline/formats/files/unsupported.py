"""Kinds of file that people bring and that cannot be read, so that a refusal names the real cause."""

import re
from pathlib import Path

from regimewatch.schemas.errors import InputError

_EXPORT = "Export its rows as CSV, JSON or Parquet"
_KINDS = {
    rb"%PDF-": ("a PDF document", _EXPORT),
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": ("a picture", "Name the file with the data"),
    rb"SQLite format 3\0": ("an SQLite database", _EXPORT),
    rb"\x89HDF|CDF[\x01\x02\x05]": ("HDF5 or NetCDF", _EXPORT),
    rb"Obj\x01": ("an Avro container", _EXPORT),
    rb"ARROW1\0": ("an Arrow file", _EXPORT),
    rb"PAR1|PK\x03\x04|\x1f\x8b": ("packed twice", "Unpack it first"),
    rb"7z\xbc\xaf|Rar!\x1a|\x04\x22\x4d\x18|(?s:.{257})ustar": (
        "a tar, 7z, RAR or LZ4 archive",
        "Unpack it, and name its folder",
    ),
    rb'"TOB[123]"': ("a Campbell logger's binary table", "Convert it to TOA5"),
    rb"(?i)\s*<(!doctype html|html)": ("a web page", "If it was downloaded, the server may have asked for a login"),
    rb"\s*<\?xml": ("XML", _EXPORT),
}
_LOOKED_AT_BYTES = 4096
_CONTROLS = re.compile(rb"[\x00-\x08\x0e-\x1a]")
_MAX_CONTROL_SHARE = 0.05
"""A logger that loses power may leave a few in its text."""


def check_supported(start: bytes, path: Path) -> None:
    """`start` is a file's first block, unpacked."""
    for mark, (kind, remedy) in _KINDS.items():
        if re.match(mark, start[:_LOOKED_AT_BYTES]):
            raise InputError(f"{path} is {kind}, which cannot be read. {remedy}.")
    head = start[:_LOOKED_AT_BYTES]
    if len(_CONTROLS.findall(head)) > max(_MAX_CONTROL_SHARE * len(head), 8):
        raise InputError(f"{path} is binary, in a format that is not known. {_EXPORT}.")
