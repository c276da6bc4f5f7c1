"""The contract's promise, checked on each committed transaction against what the exchange sent."""

from collections import Counter
from collections.abc import Callable
from datetime import date
from math import inf
from typing import Any

from bridge.feeds import codec
from bridge.records.framing import Decoder
from bridge.records.state import OutgoingRecord
from bridge.simulator.channel import Channel
from bridge.simulator.log import SessionLog

DECODER = Decoder()
Values = dict[str, Any]


class BrokenPromiseError(AssertionError):
    pass


def require(condition: object, text: str, *details: object) -> None:
    if not condition:
        raise BrokenPromiseError(" ".join([text, *map(str, details)]))


class Oracle:
    """`candidates` are the exchange's sessions, by index, that the one being published could still be."""

    def __init__(self, exchange: Channel, judge_loss: Callable[[Values], None], marks: Counter[str]) -> None:
        self.candidates: list[int] = []
        self.checkpoint: Values = {}
        self.latest: dict[tuple[str, str], Values] = {}
        self.has_holes = False  # In this session.
        self.sequence = 0
        self.reached: dict[int, float] = {}  # How far each session, by index, is published or declared.
        self.missed: list[tuple[date, int]] = []  # The sessions that are declared lost whole.
        self._exchange, self._judge_loss, self._marks = exchange, judge_loss, marks
        self._place: tuple[Any, ...] = ()
        self._is_over = self._in_test = self._had_refresh = False
        self._seconds: int | None = None
        self._events: dict[tuple[str, str], Values] = {}  # What the events add up to.
        self._refreshed_up_to = 0

    def commit(self, records: list[OutgoingRecord]) -> None:
        for topic, value, key, _ in records:
            name, record = topic.split(".", 2)[2], value and DECODER.decode(value)
            if name.endswith(".latest"):
                self._last_value((name.removesuffix(".latest"), key.decode()), record)
            elif name == "checkpoints":
                self._checkpoint(record)
            elif name == "feed-events":
                self._feed_event(record)
            elif name == "refreshes":
                require(record["source"] == "REFRESH", "a live message is among the refreshes:", record)
            elif name == "prime-auctions":
                require(record["sequence"] == self.sequence, "an auction is not beside its event:", record)
            else:
                self._message(name, key.decode(), record)

    def _narrow(self, fits: Callable[[SessionLog], bool], text: str, record: Values) -> None:
        self.candidates = [index for index in self.candidates if fits(self._exchange.sessions[index])]
        require(self.candidates, text, record)

    def _sent(self, session: SessionLog, record: Values) -> Values | None:
        """The fields of the session's message at the record's sequence, if the record has them."""
        if not 0 < record["sequence"] <= len(session.messages):
            return None
        raw = session.messages[record["sequence"] - 1]
        sent = codec.decode(self._exchange.feed.by_type[raw[0]], raw, lambda name: None)
        if "seconds" in sent:
            return sent if record.get("event_time_ns") == sent["seconds"] * 10**9 and len(record) == 7 else None
        for name, value in sent.items():
            if isinstance(value, list):
                if [{field: leg[field] for field in value[0]} for leg in record.get(name, ())] != value:
                    return None
            elif name != "nanoseconds" and record.get(name, ...) != value:
                return None
        is_timed = record["event_time_ns"] is None or record["event_time_ns"] % 10**9 == sent["nanoseconds"]
        return sent if is_timed else None

    def _message(self, topic: str, key: str, record: Values) -> None:
        require((record["trading_date"], record["session"]) == self._place, "a record is in no open session:", record)
        require(record["sequence"] == self.sequence + 1, f"after {self.sequence} came", record)
        require(record["source"] != "REFRESH", "a refresh reached the events:", record)
        self._narrow(lambda session: bool(self._sent(session, record)), "its session did not send", record)
        self.sequence, self._is_over = self.sequence + 1, False
        if topic == "system-time":
            self._seconds = record["event_time_ns"] // 10**9
        seconds = record["event_time_ns"] and record["event_time_ns"] // 10**9
        require(seconds == self._seconds, f"the event time's second is not {self._seconds}:", record)
        if topic == "system-state" and record["status"] != "END_OF_SYSTEM_HOURS":
            self._in_test = record["status"] == "START_OF_TEST_SESSION"
        elif "@" in key and not self.has_holes:
            require((topic == "test-session") == self._in_test, f"in a test: {self._in_test}, and on {topic}:", record)
        self._marks["test session"] += topic == "test-session"
        self._add_up(topic, key, record)

    def _add_up(self, topic: str, key: str, record: Values) -> None:
        sale = self._events.get(("trades", key), {})
        has_references = "reference_trade_id" in sale or "reference_trade_id" in record
        if topic == "trade-cancels":
            names = ("trade_id", "correction_number") if has_references else ("trade_id",)
            if all(sale.get(name) == record[name] for name in names):
                del self._events["trades", key]
        elif topic == "trades" and record.get("reference_trade_id" if has_references else "correction_number"):
            if sale.get("trade_id") == record["reference_trade_id" if has_references else "trade_id"]:
                self._events[topic, key] = record
        elif any(message.topic.name == topic and message.topic.latest for message in self._exchange.feed.messages):
            self._events[topic, key] = record

    def _feed_event(self, event: Values) -> None:
        kind, place, last = event["kind"], (event["trading_date"], event["session"]), event["last_sequence"]
        self._marks[kind] += 1
        if kind == "SESSION_STARTED":
            self._start(place, event)
            return
        if kind == "GAP_LOST" and place > self._place and (event["first_sequence"], last) == (1, None):
            self._judge_loss(event)
            self._place = place
            self.missed.append(place)
            return
        require(place == self._place, "an event is in no open session:", event)
        if kind in ("GAP_LOST", "HISTORY_SKIPPED"):
            require(event["first_sequence"] == self.sequence + 1, f"after {self.sequence} came", event)
            require(last is None or last > self.sequence, "a range is empty:", event)
            self._narrow(lambda session: len(session.messages) >= (last or 0), "a loss is invented:", event)
            self._judge_loss(event)
            self.sequence, self._is_over = last or self.sequence, last is None
            self.has_holes, self._seconds = True, None
        elif kind == "SESSION_ENDED" and not self._is_late_end():
            self._narrow(lambda one: one.ended and len(one.messages) == self.sequence, "it did not end here:", event)
        elif kind == "GAP_FILLED":
            require(0 < event["first_sequence"] <= last == self.sequence, "a filled range is out of place:", event)

    def _is_late_end(self) -> bool:
        """An end packet has no bytes to compare, so a lagging line's can pass for that of a session just as long."""
        earlier = self._exchange.sessions[: self.candidates[0]]
        return any(len(session.messages) == self.sequence for session in earlier[-1:])

    def _note_reach(self) -> None:
        for index in self.candidates:
            self.reached[index] = max(self.reached.get(index, 0), inf if self._is_over else self.sequence)

    def _start(self, place: tuple[Any, ...], event: Values) -> None:
        require(place > self._place, "the position fell:", event)
        self._note_reach()
        number, after = int(event["detail"].split()[-1]), min(self.candidates, default=-1)
        sessions = self._exchange.sessions
        self.candidates = [index for index in range(after + 1, len(sessions)) if sessions[index].number == number]
        require(self.candidates, "a session is invented, or published twice:", event)
        self._place, self.sequence, self._seconds, self._events = place, 0, None, {}
        self._is_over = self._in_test = self.has_holes = False

    def _last_value(self, key: tuple[str, str], record: Values | None) -> None:
        if record is None:
            self._marks["tombstone"] += 1
            self.latest.pop(key, None)
            return
        self.latest[key] = record
        if record["source"] == "REFRESH":
            self._marks["refreshed value"] += 1
            require(self.has_holes and record["event_time_ns"] is None, "a refreshed value is out of place:", record)
            # A refresh cannot be compared, so it may come from a restart under the same number not yet seen.
            own, *later = self._exchange.sessions[self.candidates[0] :]
            sent = any(self._sent(session, record) for session in (own, *later) if session.number == own.number)
            require(sent, "no session sent the refreshed", record)

    def _checkpoint(self, at: Values) -> None:
        self.checkpoint = at
        self._note_reach()
        if self._place:
            position = (at["trading_date"], at["session"], at["sequence"])
            require(position == (*self._place, self.sequence), f"the records are at {self.sequence}, but not", at)
        if at["clearing"]:
            self._marks["tombstones over several commits"] += 1
            require(not self._events, "messages went out before the tombstones")
            return
        for key in self.latest.keys() | self._events.keys():
            held, event = self.latest.get(key), self._events.get(key)
            if held and held["source"] == "REFRESH":
                is_newer = held["sequence"] >= (event["sequence"] if event else 0)
                require(is_newer and (held["trading_date"], held["session"]) == self._place, "stale:", held, event)
            else:
                require(held == event, f"the last value of {key} is", held, "and the events give", event)
