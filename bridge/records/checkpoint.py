"""A channel's checkpoint, and the Avro schema that its fields give it."""

from dataclasses import dataclass, field, fields
from datetime import date
from typing import Any, Literal, NamedTuple

from bridge.errors import BridgeError
from bridge.records import own

FORMAT_VERSION = 1


def _avro(default: object, kind: str, doc: str) -> Any:
    """A field with its Avro type and meaning. It is nullable if it starts as None."""
    return field(default=default, metadata={"kind": kind, "doc": doc, "nullable": default is None})


class Additions(NamedTuple):
    """What was written between two checkpoints, so that a reader knows when it has all of it, without asking Kafka."""

    after_time_ns: int  # The earlier checkpoint's `time_ns`.
    last_sequences: dict[str, int]  # Of the event topics that were written to, by their short names.


@dataclass
class Checkpoint:
    """The first three fields are in every record, so `own.SESSION_FIELDS` describes them."""

    channel: int
    trading_date: date = date(1970, 1, 1)
    session: int = 0
    sequence: int = _avro(0, "long", "The last sequence committed. Before any session: 0, in session 0 of 1970-01-01.")
    time_ns: int = _avro(0, "long", "When it was written.")
    state: Literal["LIVE", "RECOVERING", "SILENT"] = _avro(
        "SILENT", "string", "LIVE; RECOVERING, while a hole or a refresh is open; or SILENT: no line for 3 s."
    )
    line_a_time_ns: int | None = _avro(None, "long", "When line A's last packet arrived.")
    line_b_time_ns: int | None = _avro(None, "long", "When line B's last packet arrived.")
    owner: str = _avro("", "string", "The writer, as host/process id.")
    open_gaps: int = _avro(0, "int", "Holes that wait to be filled.")
    format_version: int = _avro(
        FORMAT_VERSION, "int", "The meaning of the fields that follow. A bridge refuses a later one."
    )
    mach_session: int = _avro(0, "int", "The session's number on the wire.")
    origin_time_ns: int = _avro(0, "long", "When the channel's first session under this prefix was first heard.")
    session_time_ns: int = _avro(0, "long", "When this session was first heard.")
    anchor_sequence: int = _avro(0, "long", "The sequence of the session's last message in Kafka, or 0.")
    anchor_time_ns: int = _avro(0, "long", "That message's receive time.")
    anchor_message: bytes = _avro(b"", "bytes", "Its bytes. A server that has the same ones is in the same session.")
    system_time_s: int | None = _avro(None, "long", "The System Time in force.")
    test_sequence: int = _avro(0, "long", "Where the test in progress began, or 0.")
    refreshed_sequence: int = _avro(0, "long", "The highest sequence that a refresh put into the last values, or 0.")
    refresh_due: bool = _avro(False, "boolean", "Whether a refresh is still owed.")
    clearing: bool = _avro(False, "boolean", "Whether last values of earlier sessions still wait for their tombstones.")
    ended: bool = _avro(False, "boolean", "Whether the session's end packet was seen, or its rest declared lost.")

    # These three describe the topics, so they travel in the Kafka record's headers. Release 0.1.0 writes none of them.
    partition: int | None = None  # The channel's, in the event and `.latest` topics.
    last_value_counts: dict[str, int] | None = None  # How many of its keys have a last value, by event topic.
    additions: Additions | None = None  # Since the checkpoint before, unless a feed event or a restart came between.
    # These two travel there too, for `status`. They are the writer's view, and a restart does not use them.
    set_aside: dict[str, str] = field(default_factory=dict)  # Why, for each line or server that is not believed.
    is_stopped: bool = False  # The sources differ and none can be believed.
    is_of_older_release: bool = False  # Its writer makes no report to its peers, so this is all that they know of it.

    @property
    def position(self) -> tuple[date, int, int]:
        return self.trading_date, self.session, self.sequence

    @property
    def heard_ns(self) -> int:
        """When either line's last packet arrived, or 0."""
        return max(self.line_a_time_ns or 0, self.line_b_time_ns or 0)

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Checkpoint":
        """Fields that a later release added under the same format version are left out."""
        return cls(**{one.name: record[one.name] for one in fields(cls) if one.name in record})

    def start_session(self, day: date, session: int, mach_session: int, time_ns: int) -> None:
        """Of the session before, only `origin_time_ns` is kept."""
        fresh = Checkpoint(self.channel, day, session, mach_session=mach_session, session_time_ns=time_ns)
        fresh.origin_time_ns = self.origin_time_ns or time_ns
        vars(self).update(vars(fresh))

    def move_to_message(self, sequence: int, receive_time_ns: int, message: bytes) -> None:
        self.sequence = self.anchor_sequence = sequence
        self.ended = False  # An end that the session goes on from was a stray.
        self.anchor_time_ns, self.anchor_message = receive_time_ns, message

    def move_past_missing(self, last: int | None) -> None:
        """`last` is None where the rest of the session is missing."""
        self.system_time_s, self.ended = None, last is None
        if last is not None:
            self.sequence = last

    def require_known_format(self) -> None:
        if self.format_version > FORMAT_VERSION:
            raise BridgeError(
                f"channel {self.channel}'s checkpoint has format {self.format_version}, and this release reads up to "
                f"{FORMAT_VERSION}: run the newer release that wrote it"
            )


CHECKPOINT_SCHEMA = own.record(
    "miax.common.Checkpoint",
    "How far a channel is in Kafka, and what a restart needs. Written at least once a second while it has an owner.",
    [*own.SESSION_FIELDS, *(own.field(one.name, **one.metadata) for one in fields(Checkpoint) if one.metadata)],
)
