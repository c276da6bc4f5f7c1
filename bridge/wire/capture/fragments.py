"""IPv4 reassembly in bounded memory. Fragments may come in any order, twice, or from different files."""

from dataclasses import dataclass, field

from bridge.wire.capture.frames import SECOND_NS
from bridge.wire.capture.network import Packet

MAX_PENDING = 256
MAX_FRAGMENTS = 256
MAX_WAIT_NS = SECOND_NS  # Short, because a busy sender soon uses an identification again.
_MAX_BYTES = 65_535 - 20


@dataclass(slots=True)
class _Partial:
    time_ns: int
    parts: dict[int, bytes] = field(default_factory=dict)  # by offset; they never overlap
    held: int = 0
    size: int | None = None

    def accepts(self, time_ns: int, fragment: Packet) -> bool:
        """Whether the fragment can be of the same datagram as those held."""
        start, end = fragment.offset, fragment.offset + fragment.size
        if abs(time_ns - self.time_ns) > MAX_WAIT_NS:
            return False
        if self.parts.get(start) == fragment.data:
            return True
        if len(self.parts) == MAX_FRAGMENTS or (self.size is not None and end > self.size):
            return False
        return all(first + len(part) <= start or (fragment.more and first >= end) for first, part in self.parts.items())

    def add(self, fragment: Packet) -> None:
        if fragment.offset not in self.parts:
            self.parts[fragment.offset] = fragment.data
            self.held += fragment.size
            if not fragment.more:
                self.size = fragment.offset + fragment.size


class Reassembler:
    def __init__(self) -> None:
        self._pending: dict[tuple[int, ...], _Partial] = {}
        self.dropped = 0

    def add(self, time_ns: int, fragment: Packet) -> Packet | None:
        """The whole packet, if this fragment completes it."""
        if not 0 < fragment.size == len(fragment.data) or fragment.offset + fragment.size > _MAX_BYTES:
            self.dropped += 1
            return None
        key = fragment.protocol, fragment.sender, fragment.host, fragment.identification
        if key in self._pending and not self._pending[key].accepts(time_ns, fragment):
            self._drop(key)
        if key not in self._pending:
            if len(self._pending) == MAX_PENDING:
                self._drop(next(iter(self._pending)))
            self._pending[key] = _Partial(time_ns)
        partial = self._pending[key]
        partial.add(fragment)
        if partial.held != partial.size:
            return None
        del self._pending[key]
        data = b"".join(part for _, part in sorted(partial.parts.items()))
        return fragment._replace(offset=0, more=False, size=len(data), data=data)

    def finish(self) -> None:
        for key in list(self._pending):
            self._drop(key)

    def _drop(self, key: tuple[int, ...]) -> None:
        self.dropped += len(self._pending.pop(key).parts)
