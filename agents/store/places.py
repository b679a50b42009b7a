"""Rows that hold a page of keys: which keys share one, and how one key's part is found."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from sqlalchemy import BigInteger, Select, Table, and_, cast, func, literal_column, select, true, union_all
from sqlalchemy.dialects.postgresql import BIT

from regimewatch.pipeline.core.ragged import Integers, group_bounds
from regimewatch.pipeline.engine.log import PAGE_KEYS
from regimewatch.schemas.tables import checkpoints, key_places


def holds(bulk: Any) -> Any:
    """Whether a row has the key of a row of `key_places`."""
    is_member = bulk.c.members.bitwise_rshift(key_places.c.bit).bitwise_and(1) == 1
    return and_(bulk.c.page == key_places.c.page, is_member)


def member(bulk: Any) -> Any:
    """How many keys come before that one in the row."""
    below = literal_column("(-1::bigint)", BigInteger).bitwise_lshift(key_places.c.bit).bitwise_not()
    return func.bit_count(cast(bulk.c.members.bitwise_and(below), BIT(64)))


def share_rows(numbers: Integers, starts: Integers, ends: Integers) -> tuple[Integers, Integers]:
    """An order for these keys' spans, and in it the bounds of those that share a row: one page's, with one span."""
    order = np.lexsort((numbers, ends, starts))
    numbers = numbers[order]
    repeats = np.cumsum(np.diff(numbers, prepend=-1) == 0)  # a row has room for a key only once
    return order, group_bounds(numbers // PAGE_KEYS, starts[order], ends[order], repeats)


@dataclass(frozen=True)
class Relation:
    """Rows that are stored for single keys and in bulk. The two tables call their times by the same names."""

    single: Table
    single_columns: Sequence[Any]
    bulk: Table
    bulk_columns: Sequence[Any]

    def of_key(
        self,
        stream: Any,
        key: Any,
        order: Callable[[Any], Any],
        limit: int,
        where: Callable[[Any], Any] = lambda _: true(),
    ) -> Select[Any]:
        """The first rows. Postgres would read all of the key's to sort a join, so each place is asked by itself.

        `order` and `where` are given a table's columns. The stream and the key may be columns of `checkpoints`.
        """

        def first(query: Select[Any], table: Table) -> Select[Any]:
            return query.where(where(table.c)).order_by(order(table.c)).limit(limit)

        def own(query: Select[Any], table: Table) -> Select[Any]:
            return query.where(table.c.stream == stream, table.c.key == key).correlate(checkpoints)

        of_place = first(select(*self.bulk_columns).where(holds(self.bulk)), self.bulk).correlate(key_places).lateral()
        both = union_all(
            first(own(select(*self.single_columns), self.single), self.single),
            own(select(of_place).join_from(key_places, of_place, true()), key_places),
        ).subquery()
        return select(both).order_by(order(both.c)).limit(limit)
