"""One multicast line: it packs messages in its own way, then loses, delays, reorders and repeats datagrams."""

import heapq
import itertools
import random
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from bridge.wire import mach

HEARTBEAT_NS = 10**9
_MAX_DATAGRAM_BYTES = 1472  # What fits an Ethernet frame.

# Messages a datagram, a thousand times over, as on a production channel: 1 in 62%, 2 in 17%, 3 to 5 in 11%,
# 6 to 19 in 7%, 20 in 2%. The mean is 2.5.
_SHARES = {1: 626, 2: 172, 3: 55, 4: 34, 5: 22, **{size: round(545 / size**2) for size in range(6, 20)}, 20: 20}
REAL_SIZES = tuple(size for size, share in _SHARES.items() for _ in range(share))


@dataclass(slots=True)
class Conditions:
    """`loss`, `reorder` and `duplicate` are each datagram's chances. A datagram's size is drawn from `sizes`.

    `delay_ms` delays every datagram, and a reordered or repeated one comes up to `reorder_ms` later still. A line that
    is not `up` loses everything, heartbeats included.
    """

    loss: float = 0.0
    reorder: float = 0.0
    duplicate: float = 0.0
    delay_ms: float = 0.0
    reorder_ms: float = 3.0
    up: bool = True
    sizes: Sequence[int] = field(default=REAL_SIZES, repr=False)


class Line:
    def __init__(self, conditions: Conditions, seed: str, now_ns: int) -> None:
        self.conditions = conditions
        self.lost = 0
        self.in_flight: list[tuple[int, int, bytes]] = []  # A heap of due time, order of sending, and datagram.
        self._rng = random.Random(seed)
        self._control_rng = random.Random(f"{seed}/control")  # So that a heartbeat's timing changes no message's fate.
        self._order = itertools.count()
        self._heartbeat_ns = now_ns

    @property
    def next_due_ns(self) -> int:
        return min(self.in_flight[0][0], self._heartbeat_ns) if self.in_flight else self._heartbeat_ns

    def send(self, first: int, packets: list[bytes], now_ns: int) -> set[int]:
        """Send MACH packets whose sequences start at `first`. Returns the sequences that this line loses."""
        lost: set[int] = set()
        for start, stop, datagram in self._pack(packets):
            if not self._launch(datagram, now_ns, self._rng):
                lost.update(range(first + start, first + stop))
        self.lost += len(lost)
        return lost

    def send_control(self, packet: mach.Packet, now_ns: int) -> None:
        self._launch(mach.pack(packet), now_ns, self._control_rng)

    def inject(self, datagram: bytes, due_ns: int) -> None:
        """Deliver a datagram, whatever the conditions."""
        heapq.heappush(self.in_flight, (due_ns, next(self._order), datagram))

    def poll(self, session: int, last: int, now_ns: int) -> list[tuple[int, bytes]]:
        """The datagrams that have arrived by now, with their times. A heartbeat goes once a second, data or not."""
        if now_ns >= self._heartbeat_ns:
            self._heartbeat_ns = now_ns + HEARTBEAT_NS
            self.send_control(mach.Packet(mach.HEARTBEAT, session, last), now_ns)
        arrived = []
        while self.in_flight and self.in_flight[0][0] <= now_ns:
            due_ns, _, datagram = heapq.heappop(self.in_flight)
            arrived.append((due_ns, datagram))
        return arrived

    def _pack(self, packets: list[bytes]) -> Iterator[tuple[int, int, bytes]]:
        start, sizes = 0, self.conditions.sizes
        while start < len(packets):
            stop = min(len(packets), start + sizes[int(self._rng.random() * len(sizes))])
            datagram = b"".join(packets[start:stop])
            while len(datagram) > _MAX_DATAGRAM_BYTES and stop > start + 1:
                stop -= 1
                datagram = datagram[: -len(packets[stop])]
            yield start, stop, datagram
            start = stop

    def _launch(self, datagram: bytes, now_ns: int, rng: random.Random) -> bool:
        conditions = self.conditions
        if not conditions.up or rng.random() < conditions.loss:
            return False
        due_ns = now_ns + int(conditions.delay_ms * 1e6)
        if conditions.duplicate and rng.random() < conditions.duplicate:
            self.inject(datagram, due_ns + int(rng.random() * conditions.reorder_ms * 1e6))
        if conditions.reorder and rng.random() < conditions.reorder:
            due_ns += int(rng.random() * conditions.reorder_ms * 1e6)
        self.inject(datagram, due_ns)
        return True
