"""The counts and some records: a live table on a terminal, and plain lines anywhere else.

A fill can overtake a late datagram, so "filled" can exceed "on both".
"""

import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple

from rich import box
from rich.console import Console, Group
from rich.live import Live
from rich.table import Column, Table
from rich.text import Text

from bridge.demo.ledger import Ledger
from bridge.simulator.exchange import Exchange

_HEADINGS = ("sent", "lost on A", "lost on B", "on both", "filled", "in Kafka")

# The topics whose newest record is shown, and the fields that fit a line.
_SHOWN = {
    ("options-ais", "series"): "osi_symbol strike_price active",
    ("options-ais", "prime-auctions"): "underlying_symbol agency_side quantity start_price",
    ("emerald-ais", "simple-liquidity-events"): "osi_symbol event_type price",
    ("pearl-equities-tom", "quotes"): "symbol bid_price offer_price bid_size",
    ("pearl-equities-tom", "trades"): "symbol price size source",
}


class View(NamedTuple):
    counts: dict[str, list[int]]  # By feed, and then the total.
    records: list[tuple[str, str]]

    @classmethod
    def of(cls, exchange: Exchange, ledgers: Mapping[str, Ledger]) -> "View":
        counts = {}
        for feed, ledger in ledgers.items():
            channels = [channel.counts for channel in exchange if channel.feed == feed]
            sums = [sum(getattr(one, name) for one in channels) for name in ("sent", "lost_a", "lost_b", "lost_both")]
            counts[feed] = [*sums, ledger.filled, ledger.messages]
        counts["all"] = [sum(column) for column in zip(*counts.values(), strict=True)]
        return cls(counts, list(_records(ledgers)))


def _records(ledgers: Mapping[str, Ledger]) -> Iterator[tuple[str, str]]:
    for (feed, topic), fields in _SHOWN.items():
        if newest := ledgers[feed].newest.get(topic):
            key, value = newest
            text = " ".join(f"{name}={value[name]}" for name in fields.split())
            yield f"{feed}.{topic}, key {key}, sequence {value['sequence']}", text


@contextmanager
def display() -> Iterator[Callable[[View], None]]:
    """Gives the function to call with each new view. The last one stays."""
    console = Console()
    if sys.stdout.isatty() and not console.is_dumb_terminal:
        with Live(console=console, auto_refresh=False) as live:
            yield lambda view: live.update(_table(view), refresh=True)
    else:
        lines = _Lines()
        yield lines.update
        lines.finish()


def _table(view: View) -> Group:
    table = Table("feed", *(Column(heading, justify="right") for heading in _HEADINGS), box=box.SIMPLE_HEAD)
    table.show_edge, table.padding = False, (0, 1, 0, 0)
    for feed, counts in view.counts.items():
        table.add_row(feed, *(f"{count:,}" for count in counts), style="bold" if feed == "all" else None)
    records = [
        Text(line, style=style, no_wrap=True, overflow="ellipsis")
        for place, fields in view.records
        for line, style in ((place, "cyan"), (f"  {fields}", ""))
    ]
    return Group("", table, "", *records, "")


class _Lines:
    def __init__(self) -> None:
        self._view = View({}, [])
        self._due = time.monotonic() + 1

    def update(self, view: View) -> None:
        self._view = view
        if time.monotonic() >= self._due:
            self._due = time.monotonic() + 1
            print(_counts_line(view.counts["all"]), flush=True)

    def finish(self) -> None:
        for place, fields in self._view.records:
            print(f"{place}: {fields}")
        for feed, counts in self._view.counts.items():
            print(f"{feed}: {_counts_line(counts)}")


def _counts_line(counts: list[int]) -> str:
    return ", ".join(f"{heading} {count:,}" for heading, count in zip(_HEADINGS, counts, strict=True))
