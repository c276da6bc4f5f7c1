"""Applying one channel's corrections and cancels of a day to its trades, by the rules in the feed's table.

- A correction gives its terms to the trade whose id it names, and may give that trade a new id.
- A trade falls if a cancel matches its last version. So where a cancel names one version, the correction of that
  version stands, whichever of the two came first.
- An amendment applies to the trade of the last version before it that has the id. Without one it is ignored.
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
_ORDER = [("id", "ascending"), ("session", "ascending"), ("sequence", "ascending")]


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
        numbers, is_new = row_numbers(len(versions)), compute.equal(versions[self.new_if_zero], 0)
        corrected = self._versions_named(versions, versions[self.corrected_id], versions)
        originals = _roots(compute.if_else(is_new, numbers, corrected).combine_chunks())
        trades = pyarrow.table({"original": originals, "version": numbers}).group_by("original")
        trades = trades.aggregate([("version", "max")])
        last = trades["version_max"].take(compute.index_in(numbers, trades["original"].combine_chunks()))
        if cancels:
            table = pyarrow.concat_tables(one.select(["session", "sequence", *self.cancel_match]) for one in cancels)
            cancelled = originals.take(self._versions_named(table, self._cancelled_ids(table), versions))
            final = versions.take(last.take(cancelled))
            hits = (compute.equal(table[own], final[its]) for own, its in self.cancel_match.items())
            fallen = cancelled.filter(reduce(compute.and_, hits))
            last = compute.if_else(compute.is_in(numbers, fallen), None, last)
        return versions["row"].take(last).combine_chunks()

    def _versions_named(
        self, amendments: pyarrow.Table, ids: pyarrow.ChunkedArray, versions: pyarrow.Table
    ) -> pyarrow.Array:
        """For each amendment, the number of the last version before it that has its id; or null."""

        def listed(table: pyarrow.Table, its_ids: pyarrow.ChunkedArray, role: str) -> pyarrow.Table:
            places = {name: table[name] for name in ("session", "sequence")}
            return pyarrow.table({"id": its_ids, **places, role: row_numbers(len(table))})

        # The sort is stable, so a correction comes as an amendment before it comes as a version.
        parts = listed(amendments, ids, "amendment"), listed(versions, versions[self.trade_id], "version")
        both = pyarrow.concat_tables(parts, promote_options="default").sort_by(_ORDER)
        before = compute.fill_null_forward(both["version"])
        named = compute.if_else(compute.equal(versions[self.trade_id].take(before), both["id"]), before, None)
        return named.take(compute.sort_indices(both["amendment"])[: len(amendments)]).combine_chunks()


def _roots(parents: pyarrow.Array) -> pyarrow.Array:
    """Follows each index to one that is its own parent, or to a null. Every pass doubles the length of a step."""
    while not (grandparents := parents.take(parents)).equals(parents):
        parents = grandparents
    return parents
