"""A column of values as categories: the text that a CSV file would hold."""

import unicodedata
from collections.abc import Collection

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core.batch import Labels
from regimewatch.pipeline.core.jit import kernel
from regimewatch.pipeline.formats.values.spans import LITERAL, TEXT, Bytes, Column, Places, Spans
from regimewatch.pipeline.tensors import MISSING

NESTED_VALUE = "\x00nested"
"""Stands for a list or an object where one value was wanted. No real value has a NUL."""
# Postgres takes neither a NUL nor a lone surrogate.
_UNSTORABLE = {0: "\u2400", **dict.fromkeys(range(0xD800, 0xE000), "\ufffd")}
# Copied text often has these, and they cannot be seen. The joiners stay, since some scripts need them.
_ODD_SPACES = dict.fromkeys(map(ord, "\xa0\u2007\u2009\u202f"), " ") | dict.fromkeys(map(ord, "\u200b\u2060\ufeff"), "")
_REPLACED = _UNSTORABLE | _ODD_SPACES
_SPACE, _ZERO, _NINE, _TILDE = b" 09~"


def parse_categories(column: Column, missing: Collection[float | str] = ()) -> Labels:
    """`missing` holds the markers that stand for no value."""
    if isinstance(column, Spans):
        codes, distinct = column.grouped()
        texts, are_distinct = _spell_spans(distinct)
    elif set(map(type, column)) <= {str, type(None)}:
        raw = Labels.of(column)
        codes, texts, are_distinct = raw.codes, list(map(spell_category, raw.values)), False
    else:  # 1, 1.0 and true would be one dictionary key
        codes, texts, are_distinct = np.arange(len(column), dtype=np.int32), list(map(spell_category, column)), False
    if missing and not (markers := set(map(spell_category, missing))).isdisjoint(texts):
        texts = [MISSING if text in markers else text for text in texts]
    elif are_distinct:
        return Labels(codes, texts)
    spelt = Labels.of(texts)
    return Labels(spelt.codes.take(codes), spelt.values)


def _spell_spans(distinct: Spans) -> tuple[list[str], bool]:
    """The categories of values that are written differently, and whether they are sure to differ too."""
    joined = np.empty(int((distinct.ends - distinct.starts).sum()) + len(distinct), np.uint8)
    odd = np.empty(len(distinct), np.int64)
    size, odd_count, is_mixed = _join_plain(*distinct.arrays, joined, odd)
    texts = joined[:size].tobytes().decode().split("\0")[:-1]
    if odd_count:
        for row, value in zip(odd[:odd_count].tolist(), distinct.take(odd[:odd_count]), strict=True):
            texts[row] = spell_category(value)
    return texts, not (odd_count or is_mixed)


@kernel
def _join_plain(
    data: Bytes, starts: Places, ends: Places, kinds: Bytes, joined: Bytes, odd: NDArray[np.int64]
) -> tuple[int, int, bool]:
    """Copies the values that are their own category: trimmed ASCII text, and digits. A NUL follows each row.

    Lists the other rows in `odd`. Gives the bytes used, the number of odd rows, and whether the kinds differ.
    """
    size = 0
    odd_count = 0
    is_mixed = False
    for row in range(len(starts)):
        start, end = starts[row], ends[row]
        is_text = kinds[row] == TEXT
        is_plain = is_text or kinds[row] == LITERAL
        if end > start:
            is_plain &= data[start] != _SPACE and data[end - 1] != _SPACE
        for at in range(end - start):
            byte = data[np.uint64(start + at)]
            joined[np.uint64(size + at)] = byte
            is_plain &= _SPACE <= byte <= _TILDE if is_text else _ZERO <= byte <= _NINE
        if is_plain:
            size += end - start
        else:
            odd[odd_count] = row
            odd_count += 1
        joined[size] = 0
        size += 1
        is_mixed |= kinds[row] != kinds[0]
    return size, odd_count, is_mixed


def spell_category(value: object) -> str:
    if isinstance(value, str):
        return (
            value.strip()
            if value.isascii() and "\0" not in value
            else unicodedata.normalize("NFC", value.translate(_REPLACED).strip())
        )
    if value is None:
        return MISSING
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, int | float):
        return repr(value + 0)
    return NESTED_VALUE if isinstance(value, dict | list) else value.hex() if isinstance(value, bytes) else str(value)
