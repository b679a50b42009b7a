"""How much an input may hold. Each is far above what users bring, and keeps a wrong input from taking the machine."""

RECORD_BYTES = 16 * 2**20
"""A Kafka record, a line of a file, or an element of a JSON array."""
DEPTH = 100
"""Levels of nesting in a record."""
FIELDS = 10_000
"""In an event, or columns in a table."""
KEY_LENGTH = 512
"""Characters in a key. Postgres indexes up to about 2,700 bytes."""
VALUE_LENGTH = 4096
"""Characters in an attribute's value."""
EXPANSION = 500
"""Past its first FREE_BYTES, a compressed file may grow by at most this factor."""
REPEATED_EXPANSION = 100
"""The same, where its lines only repeat. gzip packs those about 400 times, and so would pass the other limit."""
FREE_BYTES = 64 * 2**20
"""What any compressed file may unpack to, however small it is."""
WORKBOOK_BYTES = 2**30
"""A workbook, unzipped. Unlike other files it is read whole."""


class UnusableError(Exception):
    """A record, or a part of one, cannot be used."""

    def __init__(self, cause: str, detail: str) -> None:
        super().__init__(detail)
        self.cause = cause
        self.detail = detail
