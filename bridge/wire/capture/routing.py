"""Which destinations are wanted, and as which channel and line."""

from collections import Counter
from collections.abc import Mapping

from bridge.wire import mach
from bridge.wire.capture.network import Datagram, destination_key

UNWANTED = -1
MAX_DESTINATIONS = 4096  # How many unwanted ones are told apart.
_MAX_TRIES = 1000  # A destination is unwanted after this many datagrams, if none of them was MACH.
_MAX_LIKELY_SEQUENCE = 1 << 48


class Router:
    """A route is `channel << 1 | line`. Given no routes, it gives route 0 to each destination that carries MACH."""

    def __init__(self, routes: Mapping[tuple[str, int], tuple[int, int]] | None) -> None:
        self.discovering = routes is None
        self.routes = {destination_key(*to): channel << 1 | line for to, (channel, line) in (routes or {}).items()}
        self.discovered: list[int] = []
        self._tries: Counter[int] = Counter()

    def route(self, datagram: Datagram) -> int:
        key = datagram.destination
        if self.discovering and key not in self.routes:
            if len(self.discovered) < MAX_DESTINATIONS and _looks_like_mach(datagram):
                self.routes[key] = 0
                self.discovered.append(key)
            elif key in self._tries or len(self._tries) < MAX_DESTINATIONS:
                self._tries[key] += 1
                if self._tries[key] == _MAX_TRIES:
                    self.routes[key] = UNWANTED
        return self.routes.get(key, UNWANTED)

    def is_line(self, datagram: Datagram) -> bool:
        return self.routes.get(datagram.destination, UNWANTED) != UNWANTED

    def would_want(self, datagram: Datagram) -> bool:
        """Unlike `route`, this discovers nothing."""
        is_new = self.discovering and datagram.destination not in self.routes
        return _looks_like_mach(datagram) if is_new else self.is_line(datagram)


def _looks_like_mach(datagram: Datagram) -> bool:
    if len(datagram.payload) < mach.HEADER.size:
        return False
    sequence, length, kind, _ = mach.HEADER.unpack_from(datagram.payload)
    if kind > mach.MESSAGE or sequence > _MAX_LIKELY_SEQUENCE:
        return False
    fits = length > mach.HEADER.size if kind == mach.MESSAGE else length == mach.HEADER.size
    return fits and (datagram.cut or mach.unpack(datagram.payload)[1])
