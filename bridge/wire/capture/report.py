"""A tally in words."""

from collections.abc import Iterator, Sequence

from bridge.wire.capture.network import Skip, destination_text
from bridge.wire.capture.scanner import UNLISTED, Tally
from bridge.wire.capture.unread import kind_of_link

_MAX_LISTED = 128  # Both lines of every channel of every feed.


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def some(items: Sequence[str], most: int) -> str:
    return ", ".join(items[:most]) + (f" and {len(items) - most:,} more" if len(items) > most else "")


def destinations(keys: Sequence[int]) -> str:
    return some([destination_text(key) for key in keys], _MAX_LISTED)


def contents(tally: Tally) -> str:
    """What was there instead of anything wanted."""
    if not tally.packets:
        return "there are no packets"
    found = f"the UDP destinations found are {_busiest(tally, _MAX_LISTED)}" if tally.unwanted else "no UDP was found"
    others = _causes(tally) + ([count(tally.fragments, "IP fragment")] if tally.fragments else [])
    return found + (f"; other packets: {', '.join(others)}" if others else "")


def warnings(tally: Tally) -> Iterator[str]:
    if cut := _cut(tally):
        yield f"the snap length cut {count(cut, 'packet')} short, and what was cut off is lost; capture with -s 0"
    if unknown := tally.skipped[Skip.UNKNOWN_LINK]:
        yield f"skipped {count(unknown, 'packet')} of {kind_of_link(tally.unknown_link)}"
    for wrapper, number in tally.wrapped.items():
        yield f"skipped {count(number, 'wanted datagram')} inside {wrapper.name}: {wrapper.cure}"
    if tally.untimed:
        yield f"no time was recorded for {count(tally.untimed, 'packet')}; each takes the last time seen, or 1970"


def summary(tally: Tally, files: int, files_cut: int, fragments_dropped: int) -> str:
    lines = [
        f"Read {count(tally.packets, 'packet')} from {count(files, 'file')}: {count(tally.datagrams, 'datagram')} used."
    ]
    skipped = _causes(tally)
    if tally.unwanted:
        skipped.insert(0, f"{sum(tally.unwanted.values()):,} to other destinations [{_busiest(tally, 3)}]")
    if skipped:
        lines.append(f"Skipped: {', '.join(skipped)}.")
    losses = [
        (_cut(tally), "packet", "cut by the snap length"),
        (fragments_dropped, "IP fragment", "dropped"),
        (files_cut, "file", "cut short"),
    ]
    if lost := [f"{count(number, noun)} {how}" for number, noun, how in losses if number]:
        lines.append(f"Incomplete: {', '.join(lost)}.")
    return "\n".join(lines)


def _cut(tally: Tally) -> int:
    return tally.cut + tally.skipped[Skip.CUT]


def _causes(tally: Tally) -> list[str]:
    return [f"{tally.skipped[cause]:,} {cause.value}" for cause in Skip if tally.skipped[cause]]


def _busiest(tally: Tally, most: int) -> str:
    ranked = sorted(tally.unwanted.items(), key=lambda item: (item[0] == UNLISTED, -item[1], item[0]))
    return some([f"{'others' if key == UNLISTED else destination_text(key)} ({n:,})" for key, n in ranked], most)
