"""Message ids. They come from content, so a replay gives the same ones."""

from hashlib import blake2b


def message_id(kind: str, stream: str, key: str, time: int) -> str:
    return blake2b(f"{kind}\0{stream}\0{key}\0{time}".encode(), digest_size=12).hexdigest()
