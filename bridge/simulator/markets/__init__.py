"""What each feed's exchange says, and when."""

import random
from collections.abc import Callable, Iterator

from bridge.errors import InputError
from bridge.feeds import Feed, codec
from bridge.feeds.common import END_OF_TEST, START_OF_HOURS, START_OF_TEST
from bridge.simulator.markets.ais import AisScript
from bridge.simulator.markets.equities import EquitiesScript
from bridge.simulator.markets.option_quotes import ComplexQuotesScript, QuotesScript, SapphireComplexScript
from bridge.simulator.markets.script import Event, Listing, Script

DEFAULT_INSTRUMENTS = 24
MAX_INSTRUMENTS = 4_000_000  # Four times this fits the 24 bits that a channel has for its product ids.

_SCRIPTS: dict[str, tuple[Callable[[Listing, random.Random], Script], str]] = {
    "options-ais": (AisScript, "AIS2.6"),
    "emerald-ais": (AisScript, "AIS1.0"),
    "pearl-equities-tom": (EquitiesScript, "ToM1.1"),
    "options-tom": (QuotesScript, "TOM2.1"),
    "pearl-options-tom": (QuotesScript, "TOM1.0"),
    "emerald-tom": (QuotesScript, "TOM1.0"),
    "sapphire-tom": (QuotesScript, "TOM1.0"),
    "options-ctom": (ComplexQuotesScript, "CTOM1.3"),
    "emerald-ctom": (ComplexQuotesScript, "CTOM1.0"),
    "sapphire-ctom": (SapphireComplexScript, "CTOM1.0"),
}


class Market:
    """One channel's messages, without end. The same seed and times give the same bytes."""

    def __init__(
        self,
        feed: Feed,
        channel: int = 1,
        *,
        seed: int = 0,
        instruments: int = DEFAULT_INSTRUMENTS,
        test_every: int = 0,
    ) -> None:
        """With `test_every`, a test session follows each that many messages of production."""
        if feed.name not in _SCRIPTS:
            raise InputError(f"the simulator has no market for {feed.name}; it has {', '.join(_SCRIPTS)}")
        if not 1 <= instruments <= MAX_INSTRUMENTS:
            raise InputError(f"a channel has 1 to {MAX_INSTRUMENTS:,} instruments, not {instruments}")
        self._feed, self._channel, self._instruments, self._test_every = feed, channel, instruments, test_every
        self._script_type, self._version = _SCRIPTS[feed.name]
        self._seed = f"{seed}/{feed.name}/{channel}"
        self._time_ns = 0
        self.begin_session(1, 0)

    @property
    def in_test(self) -> bool:
        return self._test is not None

    def begin_session(self, number: int, generation: int) -> None:
        """Each `generation` moves the ids, so that a session has some of the last one's, for other instruments."""
        self._number = number
        self._rng = random.Random(f"{self._seed}/{generation}")
        shift = generation * (self._instruments // 3 + 1) % (self._instruments + 1)
        self._listing = Listing(self._feed, self._channel, self._instruments, shift, False, lambda: self._time_ns)
        self._production = self._play(self._listing)
        self._test: Iterator[Event] | None = None
        self._begun = False
        self._until_switch = self._test_every or -1
        self.forget_second()

    def forget_second(self) -> None:
        """Send a System Time again, as after messages from elsewhere that may have held one."""
        self._second, self._second_unused = -1, False

    def take(self, count: int, now_ns: int, step_ns: int = 100) -> list[bytes]:
        """Exactly `count` messages, System Times included."""
        return [self._tick(now_ns + index * step_ns) or self._encode(self._next_event()) for index in range(count)]

    def set_test(self, on: bool, now_ns: int) -> list[bytes]:
        """The messages that start or end a test session, which then lasts until this is called again."""
        messages = [] if self._begun else self._stamped(self._next_event(), now_ns)
        messages += self._stamped(self._switch(on), now_ns)
        if on:
            self._until_switch = -1
        return messages

    def end_hours(self, now_ns: int) -> list[bytes]:
        ending = self.set_test(False, now_ns) if self.in_test else []
        return ending + self._stamped(self._state("END_OF_SYSTEM_HOURS"), now_ns)

    def _play(self, listing: Listing) -> Iterator[Event]:
        return self._script_type(listing, self._rng).play()

    def _next_event(self) -> Event:
        if not self._begun:
            self._begun = True
            return self._state(START_OF_HOURS)
        if self._until_switch == 0:
            return self._switch(not self.in_test)
        self._until_switch -= 1
        return next(self._test or self._production)

    def _switch(self, on: bool) -> Event:
        size = min(self._instruments, 4)
        self._test = self._play(self._listing._replace(instruments=size, test=True)) if on else None
        self._until_switch = self._rng.randint(20, 60) if on else self._test_every or -1
        return self._state(START_OF_TEST if on else END_OF_TEST)

    def _state(self, status: str) -> Event:
        return "system_state", {"version": self._version, "session_id": self._number, "status": status}

    def _tick(self, now_ns: int) -> bytes | None:
        """Move the clock, and give the System Time if one is due."""
        if self._second_unused:  # A System Time is sent only for a second that has a message.
            now_ns = min(now_ns, (self._second + 1) * 10**9 - 1)
        self._time_ns = max(self._time_ns, now_ns)
        if self._time_ns // 10**9 == self._second:
            return None
        self._second, self._second_unused = self._time_ns // 10**9, True
        return codec.encode(self._feed.by_name["system_time"], {"seconds": self._second})

    def _stamped(self, event: Event, now_ns: int) -> list[bytes]:
        system_time = self._tick(now_ns)
        return [*([system_time] if system_time else []), self._encode(event)]

    def _encode(self, event: Event) -> bytes:
        name, values = event
        self._second_unused = False
        return codec.encode(self._feed.by_name[name], {**values, "nanoseconds": self._time_ns % 10**9})
