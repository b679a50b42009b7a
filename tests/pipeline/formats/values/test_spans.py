"""Columns of spans against the same values as plain lists."""

import json
from random import Random

import numpy as np

from regimewatch.pipeline.formats.values.categories import parse_categories
from regimewatch.pipeline.formats.values.spans import ESCAPED, LITERAL, NULL, TEXT, Spans
from regimewatch.pipeline.formats.values.times import parse_time, parse_times


def spans_of(values):
    written = Spans.of([json.dumps(value, ensure_ascii=False) for value in values])
    kinds = [
        (ESCAPED if "\\" in text else TEXT) if isinstance(value, str) else NULL if value is None else LITERAL
        for value, text in zip(values, written, strict=True)
    ]
    quotes = np.isin(kinds, (TEXT, ESCAPED))
    return Spans(written.data, written.starts + quotes, written.ends - quotes, np.array(kinds, np.uint8))


def test_texts_that_differ_in_any_one_byte_are_distinct():
    texts = ["a" * at + mark + "a" * (size - at) for size in range(20) for at in range(size + 1) for mark in "ab\0"]
    codes, values = Spans.of([*texts, "", *texts]).distinct()
    assert values == list(dict.fromkeys([*texts, ""]))
    assert [values[code] for code in codes] == [*texts, "", *texts]


def test_categories_are_those_of_the_plain_values():
    random = Random(0)
    values = [None, True, "true", 1, "1", 1.0, "1.0", -1, 0.0, -0.0, "", " ", "a", " a", "a ", "a\n", "a b", "\x7f"]
    values += ["é", "e\u0301", "a\u00a0", "\0", "a long value, of several words"]
    for _ in range(500):
        column = random.choices(random.sample(values, 3), k=random.randint(0, 6))
        missing = random.choice([(), (), ("a", -1)])
        quick, plain = parse_categories(spans_of(column), missing), parse_categories(column, missing)
        assert (quick.codes.tolist(), quick.values) == (plain.codes.tolist(), plain.values)


def test_a_time_owes_nothing_to_its_neighbour():
    time = "2024-02-29T23:59:58.1234567Z"
    column = [
        each for at in range(len(time)) for mark in "0139:x" for each in (time, time[:at] + mark + time[at + 1 :])
    ]
    assert parse_times(column, None).tolist() == [parse_times([each], None)[0] for each in column]
    assert parse_times(column, None)[0] == parse_time(time, None)


def test_numbers_at_the_bounds_of_their_units():
    numbers = [-1, 0, *(10**power + step for power in (11, 14, 17) for step in (-1, 0))]
    for column in ([first, second] for first in numbers for second in numbers):
        assert parse_times(spans_of(column), None).tolist() == [parse_time(each, None) for each in column]
