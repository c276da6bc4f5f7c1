"""The compiled encoder and the reference, given the same input and held to the same bytes."""

from bridge.feeds import Feed
from bridge.records.checkpoint import Checkpoint
from bridge.records.framing import Framing, single_object
from bridge.records.names import Names
from bridge.records.state import ChannelState, OutgoingRecord
from bridge.records.translator import Translator
from bridge.wire.batch import REFRESH, entries, pack_entry

CHANNEL = 7
START_NS = 1_800_000_000 * 10**9  # 03:00 US Eastern on 15 January 2027


def translator(feed: Feed, *, compiled: bool, framing: Framing = single_object) -> Translator:
    state = ChannelState(Names("miax", feed), framing, Checkpoint(CHANNEL), auction_ms=100)
    return Translator(state, entries, compiled=compiled)


class Twins:
    def __init__(self, feed: Feed, framing: Framing = single_object) -> None:
        self.both = [translator(feed, compiled=compiled, framing=framing) for compiled in (True, False)]
        self.reset()

    def reset(self) -> None:
        """As new, at much less cost."""
        for one in self.both:
            vars(one.checkpoint).update(vars(Checkpoint(CHANNEL)))
            one.state.unlisted.clear()
            one.state.undecoded.clear()
        self.new_session()
        for one in self.both:
            one.take_records()

    def new_session(self) -> None:
        for one in self.both:
            one.start_session(1, START_NS)
            one.clear(10**9)

    def lose(self, count: int) -> None:
        for one in self.both:
            one.declare_missing("GAP_LOST", START_NS, "", one.checkpoint.sequence + 1, one.checkpoint.sequence + count)
            one.checkpoint.refresh_due = True

    def live(self, messages: list[bytes], source: int = 0) -> None:
        for one in self.both:
            numbered = list(enumerate(messages, one.checkpoint.sequence + 1))
            one.translate(
                b"".join(pack_entry(sequence, START_NS + sequence, source, raw) for sequence, raw in numbered)
            )
            one.checkpoint.move_to_message(numbered[-1][0], START_NS, messages[-1])

    def refresh(self, message: bytes, ahead: int) -> None:
        """An answer whose sequence is `ahead` of the position, or behind it."""
        for one in self.both:
            one.translate(pack_entry(max(0, one.checkpoint.sequence + ahead), START_NS, REFRESH, message))

    def compare(self) -> list[OutgoingRecord]:
        """Returns the records since the last call."""
        compiled, reference = map(_outcome, self.both)
        for name in reference:
            assert compiled[name] == reference[name], f"{name}: {compiled[name]} != {reference[name]}"
        return reference["records"]


def _outcome(one: Translator) -> dict:
    state, records = one.state, one.take_records()
    one.write_last_values()
    return {
        "records": records,
        "last values written": set(one.take_records()),
        "last values held": state.latest,
        "unlisted": state.unlisted,
        "undecoded": state.undecoded,
        "checkpoint": one.checkpoint_record(),
        "refresh's test": state.refresh_test_sequence,
    }
