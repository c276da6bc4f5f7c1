"""Messages written out field by field from MIAX's documents. Nothing here reads the feeds' tables."""


def u(size, number):
    return number.to_bytes(size, "little", signed=number < 0)


SECOND = 1_800_000_000
NANOS = bytes.fromhex("15cd5b07")  # 123,456,789
TIME = b"1" + bytes.fromhex("00d2496b")  # SECOND; ToM's type 49 is the same byte.


def state(status):
    return b"S" + NANOS + b"AIS2.0  " + u(4, 70_000) + status


def series(product=101, *, root=b"AAPL1 ", day=b"20270115", strike=1_505_000, right=b"C", codes=b"NYAPDQ"):
    """`codes` are restricted, long term, active, the two increments and the opening market."""
    option = u(4, product) + b"AAPL       " + root + day + u(4, strike) + right
    return b"P" + NANOS + option + b"09:30:00" + b"16:15:00" + codes + u(4, 50_000) + b"\xff" * 8


def strategy(*legs, codes=b"A\xffN"):
    head = b"C" + NANOS + u(4, 9) + b"AAPL       " + codes + b"\xff" * 10 + u(1, len(legs))
    return head + b"".join(u(4, product) + u(2, ratio) + side + b"\xff" * 8 for product, ratio, side in legs)


def simple_event(kind=b"O", *, product=101, side=b"B", firm=b"ABC ", origin=b"\0"):
    quantities = u(4, 11) + u(4, 12) + u(4, 13) + u(4, 2**32 - 1)
    return b"L" + NANOS + u(4, product) + kind + u(4, 77) + u(4, 12_345) + side + quantities + firm + origin + bytes(7)


def complex_event(kind=b"C", *, price=-25_000, firm=b"    ", origin=b"\0"):
    return (
        b"l" + NANOS + u(4, 9) + kind + u(4, 78) + b"A" + u(8, price) + u(4, 21) + u(4, -22) + firm + origin + bytes(7)
    )


def underlying_status(status=b"R", reason=b"M", seconds=SECOND + 60, nanoseconds=5, symbol=b"BRK.B      "):
    return b"H" + NANOS + symbol + status + reason + u(4, seconds) + u(4, nanoseconds)


def settlement_reference(option_state=b"P", price_type=b"E", side=b" ", condition=b"Q"):
    option = u(4, 202) + b"SPY        " + b"SPY   " + b"20280229" + u(4, 4_000_000) + b"P"
    prices = option_state + u(4, 10_100) + u(4, 10_200) + price_type
    interest = b"".join(u(4, quantity) for quantity in range(1, 9))
    imbalance = side + u(4, 9) + u(4, 10) + u(4, 11) + condition
    return b"M" + NANOS + option + prices + interest + imbalance + u(4, 10_000) + u(4, 10_500) + b"\xff" * 8


SETTLEMENT_PRICE = b"N" + NANOS + b"SPKCS   " + u(4, 1_875) + b"\xff" * 16


def tom_state(status):
    return b"\x53" + NANOS + b"ToM1.0  " + b"\xc8" + status


def symbol(ticker=b"MSFT       ", market=b"Q"):
    return (
        b"\x01" + NANOS + u(4, 5) + ticker + b"\xff" + b"N" + b"\xff" + u(2, 100) + b"04:00:00" + b"20:00:00" + market
    )


def trading_status(status=2, market_state=3, restricted=b"Y"):
    return b"\x04" + NANOS + u(4, 5) + u(1, status) + u(1, market_state) + restricted


COMPACT_QUOTE = b"\x02" + NANOS + u(4, 5) + u(2, 41_025) + u(2, 300) + u(2, 65_535) + u(2, 65_534)
WIDE_QUOTE = b"\x03" + NANOS + u(4, 5) + u(8, 1) + u(4, 70_000) + u(8, 2**64 - 1) + u(4, 2**32 - 1)


def trade(trade_id=1, correction=0, flags=1):
    return b"\x0a" + NANOS + u(4, 5) + u(8, trade_id) + u(1, correction) + u(8, 410_255_000) + u(4, 40) + u(1, flags)


def cancel(trade_id=1, correction=0):
    return b"\x0b" + NANOS + u(4, 5) + u(8, trade_id) + u(1, correction) + u(8, 410_255_000) + u(4, 40)
