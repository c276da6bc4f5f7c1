"""Applying one channel's corrections and cancels of a day to its trades, by the rules in the feed's table.

- A correction gives its terms to the trade whose id it names, and may give that trade a new id.
- A trade falls if a cancel matches its last version. So where a cancel names one version, the correction of that
  version stands, whichever of the two came first.
- An amendment applies to the last new trade before it that has the id. Without one it is ignored.
"""

from dataclasses import dataclass
from functools import reduce

import pyarrow
import pyarrow.compute as compute

from bridge.client.history.columns import row_numbers
from bridge.client.reading.selection import ID_FIELDS, SYMBOL_FIELDS
from bridge.feeds import Feed
from bridge.records.own import COMMON_FIELDS

_UNCORRECTED = {*(field["name"] for field in COMMON_FIELDS), *SYMBOL_FIELDS, *ID_FIELDS}
_ORDER = [("chain", "ascending"), ("session", "ascending"), ("sequence", "ascending")]
_MOST_RENAMINGS = 256  # Of one trade. Only ids that refer to each other in a ring come to so many.


@dataclass(frozen=True)
class Amending:
    """Each is the name of a column. `cancel_match` maps a cancel's to a trade's."""

    new_if_zero: str
    corrected_id: str
    trade_id: str
    cancel_match: dict[str, str]

    @classmethod
    def of(cls, feed: Feed, topic: str) -> "Amending | None":
        rule = feed.message_of(topic).amends
        if rule is None or rule.new_if_zero is None:
            return None
        cancels = (one.amends for one in feed.messages if one.amends and one.amends.deletes)
        match = next((dict(one.match) for one in cancels if one.topic == topic), {})
        return cls(rule.new_if_zero, *next(iter(rule.match.items())), match)

    @property
    def trade_columns(self) -> list[str]:
        return [self.new_if_zero, self.corrected_id, self.trade_id, *self.cancel_match.values()]

    @property
    def cancel_columns(self) -> list[str]:
        return list(self.cancel_match)

    def standing(self, trades: pyarrow.Table, cancels: list[pyarrow.Table]) -> pyarrow.Table:
        """Few trades are ever amended, so only those are sorted."""
        is_new = compute.equal(trades[self.new_if_zero], 0).combine_chunks()
        named = [trades[self.corrected_id].filter(compute.invert(is_new)), *map(self._cancelled_ids, cancels)]
        amended_ids = pyarrow.chunked_array([chunk for ids in named for chunk in ids.chunks], named[0].type)
        if not len(amended_ids):
            return trades
        is_amended = compute.is_in(trades[self.trade_id], amended_ids.combine_chunks()).combine_chunks()
        is_involved = compute.or_(is_amended, compute.invert(is_new))
        rows = compute.indices_nonzero(is_involved).cast("int64")
        involved = trades.select(list({"session", "sequence", *self.trade_columns})).filter(is_involved)
        last_rows = self._last_rows(involved.append_column("row", rows), cancels)
        sources = compute.replace_with_mask(row_numbers(len(trades)), is_involved, last_rows)
        stands, sources = sources.is_valid(), sources.drop_null()
        columns = [
            column.filter(stands) if name in _UNCORRECTED else column.take(sources)
            for name, column in zip(trades.column_names, trades.columns, strict=True)
        ]
        return pyarrow.Table.from_arrays(columns, schema=trades.schema)

    def _cancelled_ids(self, cancels: pyarrow.Table) -> pyarrow.ChunkedArray:
        return cancels[next(own for own, its in self.cancel_match.items() if its == self.trade_id)]

    def _last_rows(self, versions: pyarrow.Table, cancels: list[pyarrow.Table]) -> pyarrow.Array:
        """For each version, the `row` of its trade's last one; null if it is no new trade, or the trade has fallen."""
        is_new = compute.equal(versions[self.new_if_zero], 0)
        names = compute.if_else(is_new, versions[self.trade_id], versions[self.corrected_id])
        renamings = versions.filter(compute.not_equal(names, versions[self.trade_id]))
        numbers = row_numbers(len(versions))
        own = {"chain": names, "version": numbers, "first": compute.if_else(is_new, numbers, None)}
        parts = [pyarrow.table(own | {name: versions[name] for name in ("session", "sequence")})]
        parts += [
            table.select(["session", "sequence", *self.cancel_match]).append_column("chain", self._cancelled_ids(table))
            for table in cancels
        ]
        messages = pyarrow.concat_tables(parts, promote_options="default")
        messages = messages.set_column(0, "chain", self._first_ids(messages["chain"], renamings)).sort_by(_ORDER)
        # Each message gets the number of the new trade before it, which must be of its own chain.
        its_chain = compute.fill_null_forward(compute.if_else(messages["first"].is_valid(), messages["chain"], None))
        messages = messages.set_column(2, "first", compute.fill_null_forward(messages["first"]))
        messages = messages.filter(compute.equal(its_chain, messages["chain"]))
        trades = messages.group_by("first").aggregate([("version", "max")])
        last = _looked_up(numbers, trades["first"], trades["version_max"])
        if cancels:
            named = messages.filter(messages["version"].is_null())
            final = versions.take(last.take(named["first"]))
            hits = (compute.equal(named[own], final[its]) for own, its in self.cancel_match.items())
            fallen = named["first"].filter(reduce(compute.and_, hits)).combine_chunks()
            last = compute.if_else(compute.is_in(numbers, fallen), None, last)
        return versions["row"].take(last).combine_chunks()

    def _first_ids(self, ids: pyarrow.ChunkedArray, renamings: pyarrow.Table) -> pyarrow.ChunkedArray:
        """The id that each trade had before any correction gave it a new one."""
        for _ in range(min(len(renamings), _MOST_RENAMINGS)):
            earlier = _looked_up(ids, renamings[self.trade_id], renamings[self.corrected_id])
            if earlier.null_count == len(earlier):
                break
            ids = compute.coalesce(earlier, ids)
        return ids


def _looked_up(wanted: pyarrow.Array, keys: pyarrow.ChunkedArray, values: pyarrow.ChunkedArray) -> pyarrow.ChunkedArray:
    return values.take(compute.index_in(wanted, keys.combine_chunks()))
