"""Session numbers, tombstones, test sessions and refreshes."""

import pytest

from tests.records import wire
from tests.records.wire import TIME, series, simple_event, state
from tests.support.twins import START_NS

HOUR_NS = 3600 * 10**9
REAL, IN_TEST = "AAPL1 270115C00150500", "TEST  270115C00150500"
TEST_SERIES = series(root=b"TEST  ")


def test_the_position_only_rises(options):
    def started(number, hours):
        _, _, event = options.start(number, START_NS + int(hours * HOUR_NS))[0]
        assert event["kind"] == "SESSION_STARTED"
        return event["trading_date"], event["session"]

    assert started(1, 1) == ("2027-01-15", 2)
    assert started(2, 2) == ("2027-01-15", 3)
    assert started(9, 3) == ("2027-01-15", 9)
    assert started(1, 20.99) == ("2027-01-15", 10)  # The 16th in UTC, but not yet in New York.
    assert started(1, 21) == ("2027-01-16", 1)
    assert started(1, 20) == ("2027-01-16", 2)  # The clock stepped back.
    value = options.value(TIME)
    assert (value["trading_date"], value["session"], value["sequence"]) == ("2027-01-16", 2, 1)


def test_a_new_session_deletes_every_last_value_and_forgets_the_definitions(options):
    options.send(state(b"S"), series(), wire.strategy(), wire.underlying_status())
    options.send(wire.settlement_reference(), wire.SETTLEMENT_PRICE)
    options.commit()
    assert sorted(options.start(2)[1:]) == [
        ("series.latest", "101@7", None),
        ("settlement-reference-prices.latest", "202@7", None),
        ("strategies.latest", "9@7", None),
        ("system-state.latest", "7", None),
        ("theoretical-settlement-prices.latest", "SPKCS@7", None),
        ("underlying-status.latest", "BRK.B@7", None),
    ]
    assert options.value(simple_event())["osi_symbol"] is None
    assert options.commit() == []


def test_a_last_sale_cancelled_just_before_a_new_session_is_deleted(tom):
    tom.send(wire.trade())
    assert tom.latest("trades") == {"5@7": 1}
    tom.send(wire.cancel())
    tom.start(2)
    assert tom.latest("trades") == {}


def test_tombstones_can_span_commits(options):
    options.send(*map(series, range(5)))
    options.commit()
    options.translator.start_session(2, START_NS)
    options.take()
    progress = []
    for _ in range(3):
        options.translator.clear(2)
        progress.append((len(options.take()), options.state.checkpoint.clearing))
    assert progress == [(2, True), (2, True), (1, False)]
    assert options.latest("series") == {}


def test_a_key_is_written_once_a_commit(tom):
    tom.send(wire.COMPACT_QUOTE, wire.WIDE_QUOTE, wire.COMPACT_QUOTE)
    assert [(topic, value["sequence"]) for topic, _, value in tom.commit()] == [("quotes.latest", 3)]
    assert tom.commit() == []


def test_a_test_s_records_reach_only_the_test_topic(ais):
    records = ais.send(series(), state(b"1"), TIME, TEST_SERIES, simple_event(b"P"), wire.underlying_status(), b"?")
    assert [record[:2] for record in records[1:]] == [
        ("system-state", "7"),
        ("system-time", "7"),
        ("test-session", "101@7"),
        ("test-session", "101@7"),
        ("test-session", "BRK.B@7"),
        ("undecoded", "7"),
    ]
    assert (records[4][2]["event_type"], records[4][2]["osi_symbol"]) == ("PRIME", IN_TEST)
    assert ais.latest("series", "osi_symbol") == {"101@7": REAL}
    assert ais.latest("underlying-status") == {}
    assert ais.latest("system-state", "status") == {"7": "START_OF_TEST_SESSION"}


@pytest.mark.parametrize(
    ("status", "topic", "osi"),
    [
        (b"2", "simple-liquidity-events", REAL),
        (b"S", "simple-liquidity-events", REAL),
        (b"C", "test-session", IN_TEST),
        (b"1", "test-session", IN_TEST),
        (b"!", "test-session", IN_TEST),
    ],
)
def test_what_ends_a_test_and_its_definitions(options, status, topic, osi):
    found, _, value = options.send(series(), state(b"1"), TEST_SERIES, state(status), simple_event())[-1]
    assert (found, value["osi_symbol"]) == (topic, osi)


def test_one_test_s_definitions_do_not_reach_the_next(options):
    value = options.value(series(), state(b"1"), TEST_SERIES, state(b"2"), state(b"1"), simple_event())
    assert value["osi_symbol"] == REAL


def test_a_new_session_ends_a_test(options):
    options.send(state(b"1"), TEST_SERIES)
    options.start(2)
    ((topic, _, value),) = options.send(simple_event())
    assert (topic, value["osi_symbol"]) == ("simple-liquidity-events", None)


def test_a_cancel_in_a_test_leaves_the_last_sale(tom):
    tom.send(wire.trade(), wire.tom_state(b"1"), wire.cancel(), wire.trade(2))
    assert tom.latest("trades") == {"5@7": 1}


def test_a_refresh_reaches_last_values_and_definitions_but_no_event_topic(ais):
    ais.lose(10)
    ais.send(TIME)
    messages = b"1\1\0\0\0", series(), series(), simple_event(b"P"), b"?", series(102)[:-1]
    answers = [record for message in messages for record in ais.refresh(4, message)]
    ((topic, key, value),) = ais.commit()
    assert answers == [("refreshes", key, value)]
    assert (topic, key) == ("series.latest", "101@7")
    assert (value["sequence"], value["source"], value["event_time_ns"]) == (4, "REFRESH", None)
    event = ais.value(simple_event())
    assert (event["osi_symbol"], event["event_time_ns"]) == (REAL, 1_800_000_000_123_456_789)


def test_between_a_refreshed_and_a_live_value_the_higher_sequence_wins(tom):
    tom.send(TIME, wire.COMPACT_QUOTE)
    for sequence in (1, 2):
        assert tom.refresh(sequence, wire.WIDE_QUOTE) == []
        assert tom.latest("quotes", "source") == {"5@7": "A"}
    tom.refresh(4, wire.WIDE_QUOTE)
    assert tom.send(wire.COMPACT_QUOTE)[0][0] == "quotes"
    assert tom.latest("quotes") == {"5@7": 4}
    tom.send(TIME, wire.COMPACT_QUOTE)
    assert tom.latest("quotes") == {"5@7": 5}


def test_a_refresh_says_that_a_test_is_on(options):
    options.lose(10)
    answers = (5, state(b"1")), (2, series(100)), (7, TEST_SERIES)
    assert [key for answer in answers for _, key, _ in options.refresh(*answer)] == ["7", "100@7"]
    assert options.latest("series") == {"100@7": 2}
    ((topic, _, value),) = options.send(simple_event())
    assert (topic, value["osi_symbol"]) == ("test-session", IN_TEST)
    assert options.value(state(b"2"), simple_event())["osi_symbol"] is None


def test_a_refresh_says_that_a_test_ended_in_what_was_lost(options):
    options.send(state(b"1"))
    options.lose(10)
    options.refresh(5, state(b"2"))
    assert options.send(simple_event())[0][0] == "simple-liquidity-events"


def test_a_test_that_a_refresh_shows_ahead_of_the_lines_starts_only_when_they_reach_it(options):
    options.send(state(b"S"))
    options.refresh(3, state(b"1"))
    options.refresh(4, TEST_SERIES)
    topics = [topic for topic, _, _ in options.send(simple_event(), state(b"1"), TEST_SERIES)]
    assert topics == ["simple-liquidity-events", "system-state", "test-session"]
    assert options.latest("series") == {}
