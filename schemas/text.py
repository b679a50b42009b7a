"""What devices send must stay text wherever it is shown. `console/web/static/format.js` has the page's twin."""

_CONTROLS = (*range(0x20), *range(0x7F, 0xA0))
# Unicode's Bidi_Control, the line and paragraph separators, and the deprecated controls of mirroring and shaping.
_LAYOUT = (0x061C, 0x200E, 0x200F, *range(0x2028, 0x202F), *range(0x2066, 0x2070))
_ESCAPES = {code: f"\\x{code:02x}" for code in _CONTROLS} | {code: f"\\u{code:04x}" for code in _LAYOUT}
_JSON_ESCAPES = {code: f"\\u{code:04x}" for code in _ESCAPES if code > ord(" ")}


def printable(text: str, *, lines: bool = False) -> str:
    """Control and bidirectional characters are spelt out; with `lines`, all but newlines."""
    return "\n".join(map(printable, text.split("\n"))) if lines else text.translate(_ESCAPES)


def printable_json(encoded: bytes) -> str:
    """The same JSON, with an escape for each control that JSON allows as it is."""
    text = encoded.decode()
    return text if text.isascii() and "\x7f" not in text else text.translate(_JSON_ESCAPES)
