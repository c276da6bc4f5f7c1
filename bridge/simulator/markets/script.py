"""What the markets share: the tickers, and the shape of a day."""

import random
import string
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from decimal import Decimal
from typing import Any, NamedTuple

from bridge.feeds import Feed

Event = tuple[str, dict[str, Any]]  # A message's name in its feed's table, and its values.
Action = Callable[[], Iterator[Event]]

# Two to a channel, with a price in dollars.
_TICKERS = (
    *(("AAPL", 230), ("SPY", 590), ("MSFT", 430), ("QQQ", 510), ("NVDA", 135), ("IWM", 225), ("AMZN", 210)),
    *(("GLD", 245), ("TSLA", 340), ("TLT", 90), ("META", 600), ("XLF", 48), ("GOOGL", 180), ("EEM", 43)),
    *(("AMD", 130), ("SLV", 28), ("NFLX", 880), ("HYG", 79), ("JPM", 240), ("XLE", 90), ("BAC", 45), ("DIA", 430)),
    *(("XOM", 112), ("SMH", 250), ("INTC", 22), ("EFA", 78), ("DIS", 110), ("GDX", 37), ("BA", 165), ("USO", 74)),
    *(("WMT", 92), ("XLK", 235), ("KO", 63), ("FXI", 31), ("PFE", 26), ("XBI", 95), ("CSCO", 59), ("KRE", 62)),
    *(("ORCL", 175), ("XLU", 77), ("UBER", 66), ("XLV", 142), ("COST", 940), ("EWZ", 25), ("GS", 580), ("LQD", 108)),
    *(("CVX", 150), ("XLP", 80)),
)
_TEST_TICKERS = ("ZVZZT", "ZWZZT", "ZXZZT", "ZJZZT")


class Listing(NamedTuple):
    """What a script trades. Its ids start `shift` past the channel's first."""

    feed: Feed
    channel: int
    instruments: int
    shift: int
    test: bool
    now_ns: Callable[[], int]

    def ticker(self, index: int) -> tuple[str, int]:
        """The channel's `index`th ticker and its price in cents. Outside a test, no other channel has it."""
        if self.test:
            return _TEST_TICKERS[index], 1000
        if index < 2 and 2 * self.channel <= len(_TICKERS):
            name, dollars = _TICKERS[2 * (self.channel - 1) + index]
            return name, dollars * 100
        number = index * self.feed.channels + self.channel - 1
        cents, name = 500 + number * 7919 % 30_000, ""
        while number or len(name) < 3:
            number, letter = divmod(number, 26)
            name += string.ascii_uppercase[letter]
        return f"Y{name}", cents


class Script(ABC):
    def __init__(self, listing: Listing, rng: random.Random) -> None:
        self.listing, self.rng = listing, rng

    @abstractmethod
    def opening(self) -> Iterator[Event]:
        """The definitions, then whatever leads up to trading."""

    @abstractmethod
    def actions(self) -> dict[Action, int]:
        """What happens in trading, and how often in a round."""

    def play(self) -> Iterator[Event]:
        """Rounds are shuffled, not drawn, so that even the rarest action comes soon."""
        yield from self.opening()
        deck = [action for action, count in self.actions().items() for _ in range(count)]
        while True:
            self.rng.shuffle(deck)
            for action in deck:
                yield from action()


def dollars(cents: int) -> Decimal:
    return Decimal(cents).scaleb(-2)
